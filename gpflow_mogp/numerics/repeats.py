"""Tells inputs that are one point measured again from inputs that are finely spaced."""

import math

import numpy as np

from .._types import Array

# A cluster this much narrower than the gaps on both sides of it is one point.
_NARROWER = 100
_LARGEST_CLUSTER = 64


def merge_near_repeats(column: Array) -> Array:
    """Return `column [N]` with each cluster of near repeats moved to its least value.

    A few bursts of many points each are not repeats: their inner spacing is all there is.

    >>> merge_near_repeats(np.array([1.0001, 0.0, 1.0, 2.0])).tolist()
    [1.0, 0.0, 1.0, 2.0]
    """
    x, place = np.unique(column, return_inverse=True)
    gaps = np.diff(x)
    if len(x) < 4 or gaps.max() < _NARROWER * gaps.min():
        return column
    inside = gaps < 1e-9 * gaps.sum()  # rounding alone, however many
    beside = np.r_[np.inf, gaps, np.inf]
    for k in range(1, min(2 * math.isqrt(len(x)), _LARGEST_CLUSTER, len(x) // 2)):
        apart = np.minimum(beside[: -k - 1], beside[k + 1 :])
        firsts = np.flatnonzero(apart > _NARROWER * (x[k:] - x[:-k]))
        inside[firsts[:, None] + np.arange(k)] = True
    opens = np.r_[True, ~inside]
    return np.asarray(x[opens][np.cumsum(opens) - 1][place])


def nyquist(x: Array) -> Array:
    """Return, per column of `x [N, D]`, the frequency beyond which there can only be aliases."""
    gaps = [np.diff(np.unique(merge_near_repeats(column))) for column in x.T]
    return np.array([0.5 / gap.min() if len(gap) else np.inf for gap in gaps])
