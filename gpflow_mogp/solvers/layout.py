"""The order in which the tuned solvers see the rows, and the inputs that outputs share."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from .._types import Array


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
