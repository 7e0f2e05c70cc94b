"""Checks the regressor's settings, and turns them into what a fit needs."""

import contextlib
import numbers
import warnings
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, TypeAlias

import gpflow
import numpy as np

from .._checks import as_count, check_choice
from .._progress import progress_bar, wants_progress
from .._warnings import user_level
from ..numerics.threads import serial_blas
from ..tables.schema import Schema
from ..training.monitoring.runs import RunLogs
from ..training.monitoring.tensorboard import require_tensorboard
from .catalogue import KERNELS, WITHOUT_COMPONENTS
from .default import Options, Outcome
from .inference import INFERENCES
from .scaling import Scaling

Settings: TypeAlias = Any  # the regressor, whose attributes are as the user set them

ENGINES = ("exact", "fourier", "neighbors")
FILLER = SimpleNamespace(
    kernel="auto",
    inference="auto",
    num_components=None,
    num_inducing=None,
    restarts=0,
    max_iter=None,
    n_jobs=None,
    verbose=False,
    logdir=None,
)
"""Those of a fit that fills the gaps of drivers."""


def as_generator(random_state: object) -> np.random.Generator:
    """Return a generator for a scikit-learn `random_state`."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if random_state is None or isinstance(random_state, numbers.Integral | np.random.Generator):
        return np.random.default_rng(random_state)  # type: ignore[arg-type]
    raise TypeError(f"random_state must be None, an integer or a generator, not {random_state!r}.")


def check_settings(settings: Settings) -> None:
    """Refuse options that are malformed or at odds, and warn of idle ones."""
    kernel, inference = settings.kernel, settings.inference
    if not isinstance(kernel, gpflow.kernels.Kernel):
        check_choice(kernel, "kernel, unless it is a kernel object,", ("auto", *KERNELS))
    check_choice(inference, "inference", INFERENCES)
    check_choice(settings.outliers, "outliers", ("auto", "keep"))
    if not isinstance(settings.background, bool | np.bool_):
        raise TypeError(f"background must be True or False, but got {settings.background!r}.")
    as_count(settings.restarts, "restarts", 0)
    for name in ("num_components", "num_inducing", "max_iter"):
        if getattr(settings, name) is not None:
            as_count(getattr(settings, name), name)
    if inference == "pairwise" and kernel not in ("auto", "convolution"):
        raise ValueError(
            "inference='pairwise' has a convolution kernel of its own. Leave kernel out."
        )
    if settings.logdir is not None:
        require_tensorboard()
    unused = {
        "num_inducing": inference in ENGINES,
        "num_components": inference == "pairwise"
        or not isinstance(kernel, str)
        or kernel in WITHOUT_COMPONENTS,
    }
    for name in [name for name in unused if unused[name] and getattr(settings, name) is not None]:
        warnings.warn(
            f"{name} has no effect with this kernel and inference.", stacklevel=user_level()
        )


@contextlib.contextmanager
def engine_options(settings: Settings, rng: np.random.Generator) -> Iterator[Options]:
    """Yield what the NumPy engines need, with a progress bar if one is wanted."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(serial_blas())
        shown = wants_progress(settings.verbose)
        bar = stack.enter_context(progress_bar("Fitting", 100)) if shown else None

        def report(share: float) -> None:
            if bar is not None:
                bar.update(int(100 * share) - bar.n)

        limits = settings.max_iter, settings.restarts, settings.num_components
        yield Options(*limits, settings.n_jobs, report, rng)
        report(1.0)


def logged(outcome: Outcome, settings: Settings, schema: Schema, scaling: Scaling) -> Outcome:
    """Write the TensorBoard logs of a fit that no GPflow loop has run."""
    if settings.logdir is not None:
        logs = RunLogs(settings.logdir, outcome.model, None, None, scaling.model_names(schema))
        logs.write_finished(outcome.result.history)
    return outcome
