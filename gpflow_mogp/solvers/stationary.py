"""A stationary kernel on one input, as its covariance by lag."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import ChangePoints, Kernel

from .._types import Array
from ..engines.fourier.spectra import Stationary
from ..kernels.base import rows_for_all_outputs
from ..kernels.shape_mixture import is_default_kernel
from ..kernels.stock import is_stationary
from ..kernels.structure import require_outputs

_CHUNK_ENTRIES = 2**21


def covariance_by_lag(
    kernel: Kernel, lags: Array, start: float = 0.0, width: int | None = None
) -> tf.Tensor:
    """Return `cov(f_i(start + lag), f_j(start))` as `[L, P, P]`; `width` is P, if given."""
    width, dtype = width or require_outputs(kernel), gpflow.default_float()
    rows, others = (
        tf.reshape(rows_for_all_outputs(tf.constant(x[:, None], dtype), width), [-1, 2])
        for x in (start + lags, np.array([start]))
    )
    return tf.reshape(kernel(rows, others), [-1, width, width])


def row_variance(kernel: Kernel, input_dim: int = 1) -> tf.Tensor:
    """Return what each output's row shares with itself alone, as under GPflow's `White`, `[P]`."""
    dtype, width = gpflow.default_float(), require_outputs(kernel)
    if is_stationary(kernel):
        return tf.zeros([width], dtype)
    rows = rows_for_all_outputs(tf.zeros([input_dim], dtype), width)
    return tf.nn.relu(tf.linalg.diag_part(kernel(rows) - kernel(rows, rows)))


def is_seen_to_change(kernel: Kernel, times: Array, step: float) -> bool:
    """Whether a kernel has changepoints, or differs at a few times. If not, it still may change."""
    if any(isinstance(part, ChangePoints) for part in kernel.submodules):
        return True
    lags = np.array([0, 1, 7.3, np.ptp(times) / step / 3]) * step
    starts = np.array([0.0, times.min(), np.median(times) + 0.37 * step, times.max()])
    dtype, width = gpflow.default_float(), require_outputs(kernel)

    def at(start: float) -> Array:
        alone = kernel(rows_for_all_outputs(tf.constant([start], dtype), width))
        return np.concatenate([[alone], covariance_by_lag(kernel, lags, start)])

    first, *others = map(at, starts)
    # GPflow takes distances from squares, so far from zero they have few digits.
    slack = 1e-4 if first.dtype == np.float64 else 1e-2
    scale = np.sqrt(np.abs(np.outer(first[0].diagonal(), first[0].diagonal())))
    return not all(np.all(np.abs(other - first) <= slack * scale) for other in others)


class _KernelLags:
    def __init__(self, kernel: Kernel, step: float) -> None:
        self._kernel, self._step = kernel, step
        self._chunk = max(_CHUNK_ENTRIES // require_outputs(kernel) ** 2, 1)

    def at_lags(self, lags: Array) -> Array:
        parts = np.array_split(lags * self._step, len(lags) // self._chunk + 1)
        tables = [np.asarray(covariance_by_lag(self._kernel, part)) for part in parts]
        return np.asarray(np.concatenate(tables), np.float64)


def independent_groups(kernel: Kernel, step: float) -> list[tuple[Array, Stationary]]:
    """Return sets of outputs with their covariance by lag in steps, under a frozen kernel."""
    if is_default_kernel(kernel):
        return [(outputs, family.in_units_of(step)) for outputs, family in kernel.families()]
    return [(np.arange(require_outputs(kernel)), _KernelLags(kernel, step))]
