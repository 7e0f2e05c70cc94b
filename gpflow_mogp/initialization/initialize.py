"""`mogp.initialize`."""

from collections.abc import Sequence

import gpflow
import numpy as np

from .._checks import as_floats, check_finite
from .._parameters import Data, assign_start
from .._types import Array, Seed
from ..kernels import MultioutputView
from ..kernels.stock import start, start_base_kernels
from ..kernels.structure import check_columns, count_outputs, leaves
from ..kernels.traits import Peaks
from ..mean_functions import OutputConstant
from ..stacking import check_data, stack
from .alignment import align_outputs
from .likelihoods import latent_values, start_likelihood
from .periodogram import choose_period, find_peaks
from .statistics import DataSummary


class _Statistics(DataSummary):
    """All that `kernels.traits.Statistics` promises a kernel."""

    def peaks(self, count: int) -> Peaks:
        return find_peaks(self, count)

    def aligned(self, peaks: Peaks, *, delayed: bool) -> tuple[Array, Array, Array]:
        delays, phases = align_outputs(self, peaks, delayed=delayed)
        # A measured peak has its sign in its phase; broad ones take theirs from the correlations.
        weights, broad = np.sqrt(peaks.shares), ~peaks.measured
        if broad.any():
            share = peaks.shares[:, broad].sum(axis=1, keepdims=True)
            weights[:, broad] = np.sqrt(share) * self.mixed_loadings(int(broad.sum()))
        return weights, delays, phases

    def choose_period(self, given: float, found: float, others: Sequence[float]) -> float:
        return choose_period(self, given, found, others)


def initialize(
    kernel_or_model: gpflow.Module, data: Data | None = None, /, *, seed: Seed = None
) -> None:
    """Set starting values from the data, in place; for a model, its noise and mean too.

    Frequencies, widths and weights come from Lomb-Scargle periodograms, delays and phases from
    cross-correlation, coregionalization from the observed correlations, and lengthscales from the
    variogram. Parameters that are not trainable keep their values, and so does a period that you
    gave, unless the data clearly prefer another.

    :param data: stacked `(X, Y)`; by default the model's own. A single-output kernel takes plain
        inputs and one column, and an `as_multioutput` view takes `(x [n, D], Y [n, P])`.
    :param seed: the same seed gives the same start, and another seed another start.
    """
    start_from_data(kernel_or_model, data, seed=seed, fine=False)


def start_from_data(
    kernel_or_model: gpflow.Module, data: Data | None, *, seed: Seed, fine: bool
) -> None:
    """Do as `initialize`; a `fine` start has little noise and short lengthscales."""
    model = None if isinstance(kernel_or_model, gpflow.kernels.Kernel) else kernel_or_model
    kernel = kernel_or_model if model is None else getattr(model, "kernel", None)
    if not isinstance(kernel, gpflow.kernels.Kernel):
        raise TypeError(
            f"Expected a GPflow kernel or a model that has one, but got {kernel_or_model!r}."
        )
    data = getattr(model, "data", None) if data is None else data
    if data is None:
        raise ValueError(
            f"{type(kernel_or_model).__name__} holds no data. Pass (X, Y) as the second argument."
        )
    if isinstance(kernel, MultioutputView):
        kernel, data = kernel.kernel, stack(*data)
    num_outputs = count_outputs(kernel)
    x, y, index = _columns(kernel, data, num_outputs)
    rng = np.random.default_rng(seed)
    if model is not None:
        y = _less_mean(model, data, latent_values(model.likelihood, y, index), index)
    summary = _Statistics(x, y, index, num_outputs or 1, rng, fine)
    variance = (1 - summary.noise_share) * summary.std**2
    if num_outputs is None:
        start_base_kernels([kernel], summary, float(variance[0]))
    else:
        start(kernel, summary, variance)
    if model is not None:
        start_likelihood(model.likelihood, summary)


def _columns(
    kernel: gpflow.kernels.Kernel, data: Data, num_outputs: int | None
) -> tuple[Array, Array, Array]:
    if any(isinstance(part, gpflow.kernels.MultioutputKernel) for part in leaves(kernel)):
        raise TypeError(
            f"{type(kernel).__name__} is not on stacked rows. Use a kernel from mogp.kernels, "
            "through mogp.kernels.as_multioutput if the model needs a MultioutputKernel."
        )
    if num_outputs is None:
        x = as_floats(data[0], "X")
        check_finite(x, "X")
        data = np.column_stack([x, np.zeros(len(x))]), data[1]
    X, Y = check_data(data, num_outputs or 1, warn=False)
    if num_outputs is not None:
        check_columns(kernel, X.shape[1])
    return X[:, :-1], Y[:, 0], X[:, -1].astype(int)


def _less_mean(model: gpflow.models.GPModel, data: Data, y: Array, index: Array) -> Array:
    """Start a constant mean at the data's, and return what is left to the kernel."""
    mean = model.mean_function
    if isinstance(mean, OutputConstant):
        counts = np.bincount(index, minlength=mean.num_outputs)
        sums = np.bincount(index, y, mean.num_outputs)
        assign_start(mean.c, np.where(counts > 0, sums / np.maximum(counts, 1), mean.c.numpy()))
    elif isinstance(mean, gpflow.functions.Constant):
        assign_start(getattr(mean, "c", None), y.mean())
    if isinstance(model.kernel, MultioutputView):
        return y
    return np.asarray(y - np.ravel(mean(np.asarray(data[0], gpflow.default_float()))))
