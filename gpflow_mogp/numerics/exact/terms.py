"""Summands of a dense covariance that compiled loops build, and whose gradients they reduce."""

from collections.abc import Sequence

import numpy as np

from ..._types import Array
from ..compiled import loops
from ..family import SAME_INPUT
from ..threads import map_tiles
from .layout import RowLayout

# In the order of their numbers in the loops.
ENVELOPES = ("gaussian", "white", "matern12", "matern32", "matern52")
# Less work than this does not pay for starting a thread.
_ENTRIES_PER_TASK = 50_000
_MAX_TASKS = 24


def _count_tasks(layout: RowLayout, passes: int) -> int:
    return int(np.clip(passes * len(layout) ** 2 // (2 * _ENTRIES_PER_TASK), 1, _MAX_TASKS))


class PacketTerm:
    """`Σ_q envelope_q(Σ precision·t²) · (in_phase · cos θ - quadrature · sin θ)`.

    Here `t = x - x' - delay` and `θ = 2π frequency·t`. A Gaussian envelope is `exp(-s)`; the others
    take s as the squared distance in lengthscales.

    :param columns: those of the layout's rows that hold x.
    :param support: the mask `[P, Q]` of components that reach each output, or None for all.
    :param names: the fields of the packet table that `arrays` hold; the others are zero. All
        but the first may broadcast.
    """

    def __init__(
        self,
        layout: RowLayout,
        columns: Array,
        envelopes: Sequence[str],
        support: Array | None,
        names: Sequence[str],
        arrays: list[Array],
    ) -> None:
        (P, _, Q), D = arrays[0].shape[:3], len(columns)
        places: dict[str, int | slice] = {"in_phase": 0, "quadrature": 1}
        for k, name in enumerate(("precision", "frequency", "delay")):
            places[name] = slice(2 + k * D, 2 + (k + 1) * D)
        self._places, self._table = [places[name] for name in names], np.zeros((P, P, Q, 2 + 3 * D))
        for place, array in zip(self._places, arrays, strict=True):
            self._table[..., place] = array
        self._layout, self._shapes = layout, [array.shape for array in arrays]
        self._x = np.array(layout.X[:, columns].T, np.float64, order="C")
        self._kinds = np.array([ENVELOPES.index(name) for name in envelopes])
        self._support = (
            np.ones((P, Q), bool) if support is None else np.array(support, bool, order="C")
        )

    def _run(self, matrix: Array, width: int) -> Array:
        segments, rows = self._layout.segments, loops().packet_rows
        gradients = np.zeros((len(segments), *self._table.shape[1:3], width))
        count = min(_count_tasks(self._layout, len(self._kinds)), len(segments))
        fixed = segments, self._x, self._kinds, SAME_INPUT, self._support, self._table
        # The longest rows come first, so that the threads end together.
        tasks = [np.arange(len(segments) - 1 - k, -1, -count) for k in range(count)]
        map_tiles(lambda chosen: rows(chosen, *fixed, matrix, gradients), tasks)
        return gradients

    def add_to(self, covariance: Array) -> None:
        self._run(covariance, 0)

    def gradients(self, weights: Array) -> list[Array]:
        by_segment, total = self._run(weights, self._table.shape[-1]), np.zeros_like(self._table)
        for output, part in zip(self._layout.segments[:, 2], by_segment, strict=True):
            total[output] += part
        parts = zip(self._places, self._shapes, strict=True)
        return [_sum_to(total[..., place], shape) for place, shape in parts]


def _sum_to(values: Array, shape: tuple[int, ...]) -> Array:
    padded = (1,) * (values.ndim - len(shape)) + shape
    return np.asarray(values.sum(tuple(np.flatnonzero(np.equal(padded, 1))))).reshape(shape)


class CoregionalTerm:
    """`B[i, j] · C[u, v]`, from the arrays `B [P, P]` and `C [n, n]` on the distinct inputs."""

    def __init__(self, layout: RowLayout, arrays: list[Array]) -> None:
        self._layout = layout
        self._B, self._C = (np.require(array, requirements=["C", "W"]) for array in arrays)

    def _run(self, matrix: Array, size: int, by_C: Array) -> Array:
        layout, rows = self._layout, loops().coregional_rows
        place, count = layout.grid[1].astype(np.uint32), _count_tasks(layout, 1)
        fixed = layout.segments, layout.index, place, self._B, self._C

        def work(task: int) -> Array:
            # All rows at one input go to one task, so no two threads write the same row of by_C.
            by_B = np.zeros((size, size))
            rows(np.flatnonzero(place % count == task), *fixed, matrix, by_B, by_C)
            return by_B

        return np.asarray(sum(map_tiles(work, range(count))))

    def add_to(self, covariance: Array) -> None:
        self._run(covariance, 0, np.zeros((0, 0)))

    def gradients(self, weights: Array) -> list[Array]:
        by_C = np.zeros_like(self._C)
        return [self._run(weights, len(self._B), by_C), by_C]


class LagTerm:
    """A stationary term on a grid, from its covariance `[2L - 1, P, P]` at falling lags."""

    def __init__(self, layout: RowLayout, steps: Array, arrays: list[Array]) -> None:
        self._fixed = layout.segments, layout.index, steps.astype(np.uint32)
        self._table = np.array(np.moveaxis(arrays[0], 0, -1), order="C")

    def add_to(self, covariance: Array) -> None:
        loops().lag_rows(*self._fixed, self._table, covariance, False)

    def gradients(self, weights: Array) -> list[Array]:
        by_table = np.zeros_like(self._table)
        loops().lag_rows(*self._fixed, by_table, weights, True)
        return [np.moveaxis(by_table, -1, 0)]
