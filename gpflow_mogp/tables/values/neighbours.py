"""Each value's nearest values of the same output."""

import numpy as np
from scipy.spatial import KDTree

from ..._types import Array


def nearest_others(x: Array, count: int, asked: Array) -> Array:
    """Return the positions `[M, count]` of the rows of `x [N, D]` nearest to the asked ones.

    On one input they are the next in order, half on either side. N must exceed `count`.
    """
    if x.shape[1] == 1:
        order = np.argsort(x[:, 0], kind="stable")
        rank = np.argsort(order)[asked]
        steps = np.clip(rank - count // 2, 0, len(x) - count - 1)[:, None] + np.arange(count)
        return np.asarray(order[steps + (steps >= rank[:, None])])
    # Rounding lets ties fall the same way in any units.
    scaled = np.round((x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300), 9)
    found = KDTree(scaled).query(scaled[asked], count + 1, eps=x.shape[1] // 4)[1]
    last = np.argsort(found == asked[:, None], axis=1, kind="stable")
    return np.asarray(np.take_along_axis(found, last, axis=1)[:, :count])
