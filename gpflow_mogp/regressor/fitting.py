"""The steps of `MOGPRegressor.fit`, from checked settings to a trained model."""

import copy
import numbers
import warnings
from typing import Any

import gpflow
import numpy as np

from .._checks import as_count, check_choice
from ..kernels.structure import require_outputs
from ..solvers.stationary import is_stationary
from ..tables.cells import Cells
from ..tables.schema import Schema
from ..tables.transforms import transforms_per_output
from ..training import TrainResult
from ..training.monitoring.runs import RunLogs
from ..training.monitoring.tensorboard import require_tensorboard
from .catalogue import KERNELS, WITHOUT_COMPONENTS, build_kernel
from .effort import Effort, fit_model
from .fitted import Fitted
from .inference import (
    INFERENCES,
    build_model,
    choose_inference,
    exact_model,
    expecting_unobserved_outputs,
    pairwise_model,
    step_flops,
)
from .on_grid import check_on_grid, fit_on_grid, grid_for
from .resuming import revive, worth_resuming
from .scaling import Problem, Scaling, check_domain
from .selection import Selection, select_kernel
from .validation import validate

_SLOW_EXACT_FLOPS = 6e10
_MAX_WHITTLE_OUTPUTS = 40


def as_generator(random_state: Any) -> np.random.Generator:
    """Return a generator for a scikit-learn `random_state`."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if random_state is None or isinstance(random_state, numbers.Integral | np.random.Generator):
        return np.random.default_rng(random_state)  # type: ignore[arg-type]
    raise TypeError(f"random_state must be None, an integer or a generator, not {random_state!r}.")


def _check_settings(settings: Any) -> None:
    kernel, inference = settings.kernel, settings.inference
    if not isinstance(kernel, gpflow.kernels.Kernel):
        check_choice(kernel, "kernel, unless it is a kernel object,", ("auto", *KERNELS))
    check_choice(inference, "inference", INFERENCES)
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
        "num_inducing": inference == "exact",
        "num_components": inference == "pairwise"
        or not isinstance(kernel, str)
        or kernel in WITHOUT_COMPONENTS,
    }
    for name in [name for name in unused if unused[name] and getattr(settings, name) is not None]:
        warnings.warn(f"{name} has no effect with this kernel and inference.", stacklevel=4)


def _warn_about_empty_outputs(cells: Cells, schema: Schema) -> None:
    counts = np.bincount(cells.output, minlength=len(schema.output_names))
    empty = [name for name, count in zip(schema.output_names, counts, strict=True) if not count]
    if empty:
        warnings.warn(
            f"Output {', '.join(map(repr, empty[:10]))} has no observations. Not even its scale is "
            "known, so it is predicted as the placeholder 0 ± 1. Drop it, or give it data.",
            stacklevel=4,
        )


def fit_table(settings: Any, X: Any, Y: Any, y_std: Any) -> Fitted:
    """Read a table and fit it as the parameters of the regressor `settings` say."""
    _check_settings(settings)
    rng, schema = as_generator(settings.random_state), Schema.of(X, Y)
    cells = schema.read_cells(X, Y, y_std)
    choice = None if str(settings.output_transform) == "auto" else settings.output_transform
    transforms = transforms_per_output(choice, schema.output_names)
    check_domain(cells, transforms, schema)
    cells = cells.observed()
    if not len(cells):
        raise ValueError("Y has 0 samples with an observed value. At least one is needed.")
    _warn_about_empty_outputs(cells, schema)
    grid = grid_for(cells, settings.inference)
    scaling = Scaling.of(cells, transforms, grid)
    problem = scaling.problem(cells)
    if grid is not None and settings.inference == "auto" and not _suits_grid(settings, problem):
        grid, scaling = None, Scaling.of(cells, transforms)
        problem = scaling.problem(cells)
    if grid is not None:
        check_on_grid(grid, cells, 0)
    if grid is not None and settings.kernel == "auto" and scaling.varies.any():
        with expecting_unobserved_outputs():
            model, result, hidden = fit_on_grid(problem, settings.max_iter, settings.verbose, rng)
        if settings.logdir is not None:
            logs = RunLogs(settings.logdir, model, None, None, schema.output_names)
            logs.write_finished(result.history)
        validation = validate(hidden, scaling)
        return Fitted(schema, scaling, cells, model, "mixture", "fourier", [], result, validation)
    effort = Effort(
        max_iter=settings.max_iter,
        restarts=settings.restarts,
        progress=None if settings.verbose is None else bool(settings.verbose),
        logdir=settings.logdir,
        output_names=schema.output_names,
    )
    with expecting_unobserved_outputs():
        selection = _select(settings, problem, effort, rng)
        inference = settings.inference if grid is None else "fourier"
        model, inference = _build(settings, inference, selection, problem, rng)
        result = TrainResult(np.nan, np.zeros(0), True, "no output varies")
        if scaling.varies.any():
            result = fit_model(model, selection.name, problem, effort, rng)
    return Fitted(
        schema, scaling, cells, model, selection.name, inference, selection.candidates, result
    )


def _suits_grid(settings: Any, problem: Problem) -> bool:
    """Whether the kernel is stationary and, if it is not the default, too costly to fit exactly."""
    kernel = settings.kernel
    if kernel == "auto":
        return True
    if isinstance(kernel, str):
        kernel = build_kernel(kernel, problem, settings.num_components)
    elif require_outputs(kernel) != problem.num_outputs:
        return False
    slow = step_flops(kernel, problem) > _SLOW_EXACT_FLOPS
    return (
        slow
        and problem.num_outputs <= _MAX_WHITTLE_OUTPUTS
        and is_stationary(kernel, problem.X[:, 0], problem.step)
    )


def _select(settings: Any, problem: Problem, effort: Effort, rng: np.random.Generator) -> Selection:
    if settings.inference == "pairwise":
        return Selection("convolution", None, [])
    if not isinstance(settings.kernel, str):
        return Selection(type(settings.kernel).__name__, None, [])
    if settings.kernel != "auto":
        return Selection(settings.kernel, None, [])
    return select_kernel(problem, settings.num_components, effort, settings.n_jobs, rng)


def _build(
    settings: Any, inference: str, selection: Selection, problem: Problem, rng: np.random.Generator
) -> tuple[Any, str]:
    if settings.inference == "pairwise":
        return pairwise_model(problem, settings.num_inducing, settings.n_jobs, rng), "pairwise"
    start = None
    if selection.model is not None and worth_resuming(selection, problem):
        kernel, start = selection.model.kernel, revive(selection.model)
    elif isinstance(settings.kernel, str):
        kernel = build_kernel(selection.name, problem, settings.num_components)
    else:
        kernel = copy.deepcopy(settings.kernel)
        if require_outputs(kernel) != problem.num_outputs:
            raise ValueError(
                f"The kernel has {require_outputs(kernel)} outputs, but Y has "
                f"{problem.num_outputs}. Build it with num_outputs={problem.num_outputs}."
            )
    if inference == "auto":
        inference = choose_inference(kernel, problem)
    if inference == "exact" and selection.name == "independent":  # it finds its own starts
        return exact_model(kernel, problem), inference
    return build_model(inference, kernel, start, problem, settings.num_inducing, rng), inference
