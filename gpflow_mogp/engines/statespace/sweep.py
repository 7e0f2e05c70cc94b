"""One pass forward and one back, in stretches, so that memory grows as the root of the length."""

import importlib
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...numerics.memory import scratch
from ...numerics.threads import serial_blas
from ...numerics.triangular import adjoint
from .chain import Cells, Chain

MAX_KEPT = 2**23  # floats; a longer pass is filtered twice


class State(NamedTuple):
    """What the cells on one side of a time say: `a` and `C`, or `r` and `N`."""

    time: float
    vectors: Array
    matrix: Array

    def copy(self) -> "State":
        """Return one that a pass may change."""
        return State(self.time, self.vectors.copy(), self.matrix.copy())


class Gradient(NamedTuple):
    """Of the loss. That by the matrices is half the trace term less half the fit term."""

    matrices: Array  # [2, Q, P, P]
    log_lengthscales: Array  # [Q]
    frequencies: Array  # [Q]


class Sweep:
    """Filters cells whose `y [N, R]` may hold several series, and smooths them when asked.

    :param head: the state before them, if other cells came first.
    :param by_shapes: whether a gradient by lengthscales and frequencies will be wanted.
    :param max_kept: the floats that a stretch may keep, if there are few stretches.
    """

    def __init__(
        self,
        chain: Chain,
        cells: Cells,
        head: State | None = None,
        by_shapes: bool = False,
        max_kept: int | None = None,
    ) -> None:
        self.chain, self.cells, self._by_shapes = chain, cells, by_shapes
        size, count, rows = len(chain.gain), len(cells.time), np.flatnonzero(cells.opens)
        self._width = int(np.diff(rows, append=count).max(initial=1))
        per_cell = size + self._width + by_shapes * size**2 * len(rows) / max(count, 1)
        length = int(max((max_kept or MAX_KEPT) / per_cell, size * math.sqrt(count / per_cell), 1))
        edges = np.unique(np.r_[rows, count][np.searchsorted(rows, np.r_[:count:length, count])])
        self.parts = list(map(slice, edges, edges[1:]))
        nothing = np.zeros((cells.y.shape[1], size)), np.zeros((size, size))
        self.heads = [head or State(float(cells.time[0]) if count else -np.inf, *nothing)]
        self.whitened = np.empty(cells.y.shape)
        self._log_root = 0.0
        self._kept: tuple[int, tuple[Array, ...]] = (-1, ())
        for number, part in enumerate(self.parts):
            state = self.heads[-1].copy()
            self._log_root += self._filter(number, state)
            self.heads.append(state._replace(time=float(cells.time[part.stop - 1])))

    @cached_property
    def loss(self) -> float:
        """The negative log density of the first series."""
        z = self.whitened[:, 0]
        return float(self._log_root + 0.5 * (z @ z + len(z) * math.log(2 * math.pi)))

    def _run(self, name: str, part: slice, *arguments: object, kept: tuple[Array, ...]) -> float:
        loop = getattr(importlib.import_module(".loops", __package__), name)
        size, width = len(self.chain.gain), self._width
        work = np.zeros((3, size)), np.zeros((2, self.chain.levels[0])), np.zeros(5, np.int32)
        rows = tuple(np.zeros((width, n)) for n in (size, self.chain.levels[0], width))
        cells = self.cells.take(part)._replace(y=kept[2])
        with serial_blas():
            found: float = loop(self.chain, cells, arguments[0], kept, work + rows, *arguments[1:])
        return found

    def _filter(self, number: int, state: State) -> float:
        part, size = self.parts[number], len(self.chain.gain)
        count, rows = part.stop - part.start, self.cells.opens[part].sum() * self._by_shapes
        z = np.array(self.cells.y[part].T, float, order="C")
        kept = (
            scratch(count, size),
            np.zeros((count, self._width)),
            z,
            scratch(rows, size + 1, size),
        )
        self._kept = number, kept
        log_root = self._run("forward", part, tuple(state), kept=kept)
        self.whitened[part] = z.T
        return log_root

    def whiten(self, columns: Array, means: Array) -> Array:
        """Return the innovations of many other series `[N, R]`, if each row has one cell.

        :param means: `[M, R]`, their states before the first cell; it is left at the last.
        """
        found = np.array(columns, float, order="C")
        for number, part in enumerate(self.parts):
            if self._kept[0] != number:
                self._filter(number, self.heads[number].copy())
            kept = *self._kept[1][:2], found[part], self._kept[1][3]
            self._run("whiten_columns", part, (self.heads[number].time, means), kept=kept)
        return found

    def last_tail(self) -> State:
        """Return the backward state where no cell follows."""
        return State(self.heads[-1].time, *map(np.zeros_like, self.heads[-1][1:]))

    def smooth_part(
        self,
        number: int,
        tail: State,
        normal: Array | None = None,
        sums: tuple[Array, ...] = (),
        shocks: Array | None = None,
    ) -> tuple[State, Array, Array]:
        """Return the backward state before a stretch, and its z and L as `backward` leaves them."""
        if self._kept[0] != number:
            self._filter(number, self.heads[number].copy())
        part, kept, since = self.parts[number], self._kept[1], self.heads[number].time
        self._kept, tail = (-1, ()), tail.copy()
        drawn = np.zeros((0, 0)) if normal is None else np.ascontiguousarray(normal[part].T)
        sums = sums or (np.zeros((0, 0, 0, 0)), np.zeros((0, 0)))
        shocks = np.zeros((0, 2)) if shocks is None else shocks[part]
        self._run("backward", part, tuple(tail), since, drawn, sums, shocks, kept=kept)
        return tail._replace(time=since), kept[2].T, kept[1]

    def smooth(
        self, tail: State | None = None, normal: Array | None = None, sums: tuple[Array, ...] = ()
    ) -> tuple[State, Array, Array]:
        """Smooth all stretches, and return what `smooth_part` does for them together."""
        tail = tail or self.last_tail()
        solved, blocks = np.empty(self.whitened.shape), np.empty((len(self.whitened), self._width))
        for number, part in reversed(list(enumerate(self.parts))):
            tail, solved[part], blocks[part] = self.smooth_part(number, tail, normal, sums)
        return tail, solved, blocks

    def shocks(self) -> Array:
        """Return `sᵀ K⁻¹ y` and `sᵀ K⁻¹ s` as `[N, 2]`, if the last shape is a constant.

        Here s is one in a cell's output from its row on (de Jong and Penzer 1998).
        """
        found, tail = np.zeros((len(self.whitened), 2)), self.last_tail()
        for number in reversed(range(len(self.parts))):
            tail = self.smooth_part(number, tail, shocks=found)[0]
        return found

    def gradient(self, num_shapes: int) -> tuple[Gradient, Array, Array]:
        """Return the gradient, `K⁻¹ y [N, R]` and the diagonal of `K⁻¹`.

        The fit term by the matrices is the sum of all the series' own.
        """
        chain, opens = self.chain, self.cells.opens
        sums = (
            np.zeros((2, *chain.loadings.shape)),
            np.zeros((2 * self._by_shapes, len(chain.rate))),
        )
        _, solved, blocks = self.smooth(sums=sums)
        width = chain.loadings.shape[1]
        halves = np.zeros((num_shapes, width, 2, width), complex)
        by_state = (sums[0][:, 0] + 1j * sums[0][:, 1]).transpose(2, 0, 1)
        np.add.at(halves, (chain.shape, chain.output), by_state)
        halves = halves.transpose(2, 0, 1, 3)
        by_shape = np.zeros((2, num_shapes))
        for row, of_states in zip(by_shape, sums[1], strict=False):
            row += np.bincount(chain.shape, of_states, num_shapes)
        found = Gradient(halves + adjoint(halves), by_shape[0], 2 * np.pi * by_shape[1])
        return found, solved, blocks[np.arange(len(opens)), places_in_rows(opens)]


def places_in_rows(opens: Array) -> Array:
    """Return each cell's number within its row."""
    number = np.arange(len(opens))
    return np.asarray(number - np.maximum.accumulate(number * opens))
