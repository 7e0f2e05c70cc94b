"""Starting points and limits for standardised outputs and pairs, in the units of their inputs."""

import math
from collections.abc import Sequence

import numpy as np

from .._types import Array
from ..solvers.batch_points import PairPoint

# For data of unit variance, the covariance can always be factorised within these limits.
_LOG_WEIGHT_LIMITS = (math.log(1e-3), math.log(1e2))
_LOG_NOISE_LIMITS = (math.log(1e-6), math.log(1e1))


def _log_gap_and_span(x: Array) -> tuple[Array, Array]:
    """Return the logarithms `[D]` of the typical gap between inputs and of their range."""
    gaps = [gap if gap.any() else np.ones(1) for gap in np.diff(np.sort(x, axis=0), axis=0).T]
    # Inputs that differ by rounding alone are the same point of a grid.
    gaps = [np.sort(gap[gap > 1e-9 * gap.sum()]) for gap in gaps]
    return np.log([gap[len(gap) // 2] for gap in gaps]), np.log([gap.sum() for gap in gaps])


def output_limits(x: Array) -> Array:
    """Return the lower and upper limit `[2, D+2]` of the point of an output with inputs `x`."""
    gap, span = _log_gap_and_span(x)
    lengthscales = [gap + math.log(0.25), span + math.log(100)]
    return np.column_stack([_LOG_WEIGHT_LIMITS, _LOG_NOISE_LIMITS, lengthscales])


def pair_limits(inputs: Sequence[Array]) -> Array:
    """Return the limits `[2, 4·D + 6]` of a pair's point, which include those of its outputs."""
    own = np.stack([output_limits(x) for x in inputs])
    widest = np.stack([own[:, 0].min(axis=0), own[:, 1].max(axis=0)])
    private = np.stack([widest, widest], axis=1)
    return PairPoint(private, widest[:, 0], [-np.inf, np.inf], private[..., 2:]).flat()


def output_starts(x: Array) -> Array:
    """Return points `[3, D+2]` with long, middling and short lengthscales."""
    gap, span = _log_gap_and_span(x)
    num_rows, input_dim = x.shape
    longest = span + math.log(0.3 * math.sqrt(input_dim))
    shortest = np.maximum(gap, span - math.log(num_rows) / input_dim) + math.log(0.5)
    return np.column_stack([[[0.0, math.log(0.05)]] * 3, np.linspace(longest, shortest, 3)])


def linked_starts(alone: Array) -> Array:
    """Return points `[B, 2, size]`, one per sign of correlation, that share most of the variance.

    :param alone: the points `[B, 2, D+2]` of the independent fits.
    """
    weights = np.maximum(np.exp(alone[..., 0]), 0.5)
    private = alone.copy()
    private[..., 0] = np.log(0.3 * weights)
    private[..., 1] = np.maximum(alone[..., 1], math.log(1e-3))
    log_sharing = 0.5 * np.log(np.mean(weights**2, axis=1))
    angle = np.arctan2(weights[:, 1], weights[:, 0])
    shared = np.repeat(alone[..., 2:].mean(axis=1, keepdims=True), 2, axis=1)
    signed = [PairPoint(private, log_sharing, sign * angle, shared).flat() for sign in (1, -1)]
    return np.stack(signed, axis=1)
