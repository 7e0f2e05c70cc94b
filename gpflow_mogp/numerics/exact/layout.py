"""The order in which the solvers see the rows, and cache-sized tiles of their lower triangle."""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._types import Array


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


class Band(NamedTuple):
    """Adjacent rows that form S segments of n rows, each within a different output."""

    rows: slice
    outputs: Array  # [S]
    centres: Array  # [S, D]
    offsets: Array  # [S, D, n], the inputs less their segment's centre


class Tile(NamedTuple):
    """One band of rows against one of columns, on or below the diagonal."""

    rows: Band
    columns: Band

    @property
    def size(self) -> int:
        """The number of matrix entries."""
        return self.rows.offsets[:, 0].size * self.columns.offsets[:, 0].size

    def blocks(self, matrix: Array, *, lower: bool = False) -> Array:
        """View the tile of `matrix` as `[S, S2, n, n2]`; `lower` zeroes the upper triangle."""
        part = matrix[self.rows.rows, self.columns.rows]
        if lower and self.rows is self.columns:
            part = np.tril(part)
        shape = (len(self.rows.outputs), self.rows.offsets.shape[-1], len(self.columns.outputs), -1)
        return part.reshape(shape).transpose(0, 2, 1, 3)


def lower_tiles(layout: RowLayout, columns: Array, edge: int) -> list[Tile]:
    """Tile the lower triangle with bands of at most `edge` rows, reading these input columns."""
    groups: list[list[tuple[int, Array]]] = []
    for output, run in layout.runs.items():
        rows = np.arange(run.start, run.stop)
        for segment in np.array_split(rows, math.ceil(len(rows) / edge)):
            last = groups[-1] if groups else []
            fits = last and len(last[-1][1]) == len(segment) <= edge // (len(last) + 1)
            if fits and last[-1][0] != output:
                last.append((output, segment))
            else:
                groups.append([(output, segment)])
    inputs = layout.X[:, columns].astype(np.float64)
    bands = [_band(group, inputs) for group in groups]
    return [Tile(band, other) for i, band in enumerate(bands) for other in bands[: i + 1]]


def _band(segments: list[tuple[int, Array]], inputs: Array) -> Band:
    rows = np.stack([segment for _, segment in segments])
    x = inputs[rows].transpose(0, 2, 1)
    centres = (x.min(axis=-1) + x.max(axis=-1)) / 2
    return Band(
        rows=slice(rows[0, 0], rows[-1, -1] + 1),
        outputs=np.array([output for output, _ in segments]),
        centres=centres,
        offsets=np.ascontiguousarray(x - centres[..., None]),
    )
