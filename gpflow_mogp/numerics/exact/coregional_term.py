"""The term `B[i, j] · C[u, v]` of an ICM, whose kernel is evaluated on distinct inputs only."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._types import Array
from ..threads import map_tiles
from .layout import RowLayout

_STRIP_WIDTH = 128


class Strip(NamedTuple):
    """Some columns of the lower triangle, with matrices that sum rows by input and by output."""

    columns: slice
    rows_to_inputs: scipy.sparse.csr_matrix
    rows_to_outputs: scipy.sparse.csr_matrix


def lower_strips(layout: RowLayout, num_outputs: int) -> list[Strip]:
    """Cut the lower triangle into strips of columns."""
    (first, place), size = layout.grid, len(layout)

    def summing(labels: Array, count: int) -> scipy.sparse.csr_matrix:
        cells = (labels, np.arange(len(labels)))
        return scipy.sparse.csr_matrix((np.ones(len(labels)), cells), (count, len(labels)))

    return [
        Strip(
            slice(start, min(start + _STRIP_WIDTH, size)),
            summing(place[start:], len(first)),
            summing(layout.index[start:], num_outputs),
        )
        for start in range(0, size, _STRIP_WIDTH)
    ]


class CoregionalTerm:
    """One ICM, from the arrays `B [P, P]` and `C [n, n]`."""

    passes = 1

    def __init__(self, layout: RowLayout, strips: list[Strip], arrays: list[Array]) -> None:
        self._index, self._place, self._strips = layout.index, layout.grid[1], strips
        self._B, self._C = arrays

    @staticmethod
    def _spread(matrix: Array, labels: Array, columns: slice) -> Array:
        return matrix.take(labels[columns], axis=1).take(labels[columns.start :], axis=0)

    def add_to(self, covariance: Array) -> None:
        def build(strip: Strip) -> None:
            values = self._spread(self._C, self._place, strip.columns)
            values *= self._spread(self._B, self._index, strip.columns)
            covariance[strip.columns.start :, strip.columns] += values

        map_tiles(build, self._strips)

    def gradients(self, weights: Array) -> list[Array]:
        def reduce(strip: Strip) -> tuple[Array, Array]:
            columns, width = strip.columns, strip.columns.stop - strip.columns.start
            part = weights[columns.start :, columns].copy()
            part[:width] = np.tril(part[:width])
            for_B = self._spread(self._C, self._place, columns)
            for_B *= part
            part *= self._spread(self._B, self._index, columns)
            return (strip.rows_to_outputs @ for_B).T, (strip.rows_to_inputs @ part).T

        by_B, by_C = zip(*map_tiles(reduce, self._strips), strict=True)
        # B and C are symmetric, so these transposes are gradients too.
        whole = self._strips[0]
        return [
            whole.rows_to_outputs @ np.concatenate(by_B),
            whole.rows_to_inputs @ np.concatenate(by_C),
        ]
