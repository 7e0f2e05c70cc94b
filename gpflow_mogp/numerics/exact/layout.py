"""The order in which the solvers see the rows, and the patterns in their inputs."""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..._types import Array

_LONGEST_SEGMENT = 256
# On fewer inputs, looking lags up saves nothing.
_LEAST_GRID = 64


class RowLayout:
    """Rows sorted so that each output is one run, in order of input, and equal sizes adjoin."""

    def __init__(self, X: Array) -> None:
        index = X[:, -1].astype(int)
        self.order = np.lexsort((*X[:, -2::-1].T, index, np.bincount(index)[index]))
        self.X = X[self.order]
        self.index = index[self.order]
        edges = [0, *(np.flatnonzero(np.diff(self.index)) + 1), len(X)]
        self.runs = {int(self.index[a]): slice(a, b) for a, b in pairwise(edges)}

    def __len__(self) -> int:
        return len(self.X)

    @cached_property
    def grid(self) -> tuple[Array, Array]:
        """The first row of each distinct input `[n]`, and each row's place among those `[N]`."""
        _, first, place = np.unique(self.X[:, :-1], axis=0, return_index=True, return_inverse=True)
        return first, place.ravel()

    @cached_property
    def has_repeats(self) -> bool:
        """Whether some output is observed twice at one input."""
        return bool(np.any(np.all(self.X[1:] == self.X[:-1], axis=1)))

    @cached_property
    def segments(self) -> Array:
        """The start, stop and output `[S, 3]` of even pieces of the runs, which make the tiles."""
        pieces = []
        for output, run in self.runs.items():
            count = math.ceil((run.stop - run.start) / _LONGEST_SEGMENT)
            edges = run.start + (run.stop - run.start) * np.arange(count + 1) // count
            pieces += [(start, stop, output) for start, stop in pairwise(edges)]
        return np.array(pieces, np.int64)

    @cached_property
    def lags(self) -> tuple[Array, Array] | None:
        """On a regular grid of one input, the lags `[L, 1]` and each row's step `[N]`."""
        x = self.X[self.grid[0], 0]
        if self.X.shape[1] != 2 or len(x) < _LEAST_GRID:
            return None
        steps = np.round((x - x[0]) / np.diff(x).min())
        step = (x[-1] - x[0]) / steps[-1]
        # Far from zero, rounding could pass for a grid that the inputs do not lie on.
        rounding = min(4 * np.finfo(x.dtype).eps * np.abs(x).max(), 1e-4 * step)
        if steps[-1] > len(x) ** 2 / 16 or np.abs(x[0] + step * steps - x).max() > rounding:
            return None
        lags = step * np.arange(steps[-1] + 1, dtype=x.dtype)
        return lags[:, None], steps.astype(np.int32)[self.grid[1]]
