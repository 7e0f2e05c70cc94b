"""Joint draws of all the gaps of a long table, under autoregressions of a high order.

One has the true covariance up to its order, and a banded precision. The block of the missing cells
is factorised once, so a draw costs a few products per missing cell, and nothing per observed one.
In a gap that outlasts the order, every few rows are drawn first, in the same way, from the table of
those rows alone.
"""

from collections.abc import Iterator

import numpy as np

from ..._types import Array
from ...numerics.triangular import cholesky, whiten
from .gaps import precision_stencil, whiteners, window_sums
from .spectra import Stationary

_MOST_STATES = 2000  # the order times the number of outputs, whose cube it costs
_MOST_ENTRIES = 3e7  # of the factor
_LEAST_ORDER, _ORDER_RATIO = 12, 1.25
_ENOUGH_ORDER, _ENOUGH_GAPS = 100, 3  # the higher of so many rows and so many longest gaps
_LEAST_BLOCK = 128  # cells
_THINNING = 5  # the rows that are kept pass through all hours of a day, and all days of a week
_PINNED = 1e6  # the precision that holds a cell at its earlier draw, over its own


def affordable_order(unknown: Array) -> int:
    """Return the highest order for a mask `[T, P]` of cells, or zero if even a low one is dear."""
    per_row = unknown.sum(axis=1)
    order = min(_MOST_STATES // unknown.shape[1], len(unknown) - 1)
    while order >= _LEAST_ORDER and per_row @ window_sums(per_row, order) > 2 * _MOST_ENTRIES:
        order = int(order / _ORDER_RATIO)
    return order * (order >= _LEAST_ORDER)


def _depths(missing: Array) -> Array:
    """Return `[2, T, P]`, the rows back and ahead to an output's next value, or to its ends."""
    rows, found = np.arange(len(missing))[:, None], []
    for own in (missing, missing[::-1]):
        found.append(rows - np.maximum.accumulate(np.where(own, -1, rows), axis=0))
    return np.array([found[0], found[1][::-1]])


class GapDraws:
    """The errors of the fill of a table's gaps, as readings with the outputs' `noise [P]`.

    :param excess: `[T, P]`, each cell's further noise: infinite in a gap, and mostly zero.
    :param step: between its rows, in the covariance's lags.
    """

    def __init__(self, covariance: Stationary, noise: Array, excess: Array, step: int = 1) -> None:
        self._row, self._output = row, output = np.nonzero(excess)
        depths = _depths(np.isinf(excess))[:, row, output]
        enough = max(_ENOUGH_ORDER, _ENOUGH_GAPS * int(depths.sum(axis=0).max()))
        self._shape, self._order = excess.shape, min(affordable_order(excess > 0), enough)
        lags = covariance.at_lags(step * np.arange(self._order + 1.0))
        lags[0] += np.diag(noise)
        self._whiteners = whiteners(lags)
        long = depths.sum(axis=0) > self._order
        long &= (row % _THINNING == 0) & (depths.min(axis=0) > _THINNING)
        thinned, self._pinned = excess[::_THINNING], np.flatnonzero(long)
        self._coarser = None
        if long.any() and self._order < len(excess) - 1 and affordable_order(thinned > 0):
            self._coarser = GapDraws(covariance, noise, thinned, step * _THINNING)
        stencil, own = precision_stencil(self._whiteners[0])[self._order :], 1 / excess[row, output]
        self._holds = _PINNED * stencil[0].diagonal()[output[long]] * (self._coarser is not None)
        own[long] += self._holds
        self._blocks = list(self._factorised(np.pad(stencil, [(0, 1), (0, 0), (0, 0)]), own))

    def _beyond(self, cells: slice) -> Array:
        """Return `[n, K]`, by which innovations beyond the table's ends would read some cells."""
        row, output, order = self._row[cells, None], self._output[cells, None], self._order
        (forward, backward), found = self._whiteners, [np.zeros((len(row), 0))]
        for whitener, apart in ((forward[::-1], self._shape[0] - row), (backward, row + 1)):
            if apart.min() <= order:
                lag = apart + np.arange(order)
                own = whitener[np.minimum(lag, order), output] * (lag <= order)[..., None]
                found.append(own.reshape(len(row), -1))
        return np.hstack(found)

    def _factorised(self, stencil: Array, own: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield the start of each block of cells, its factor, and its links to the later cells.

        :param own: `[N]`, what each cell's precision has beside the stencil's.
        """
        row, output, order, width = self._row, self._output, self._order, self._shape[1]
        reach = np.searchsorted(row, row + order, "right")
        start, left = 0, np.zeros((0, 0))
        while start < len(row):
            size = min(max((reach[start] - start) // 2, _LEAST_BLOCK), len(row) - start)
            stop, known = reach[start + size - 1], len(left)
            new, both = slice(start + known, stop), slice(start, stop)
            # Only the lower triangle is kept.
            front = np.zeros((stop - start, stop - start))
            lag = np.clip(row[new, None] - row[both], 0, order + 1)
            front[known:] = stencil.take((lag * width + output[new, None]) * width + output[both])
            if stop > new.start and (ends := self._beyond(both)).size:
                front[known:] -= ends[known:] @ ends.T
            front[range(known, len(front)), range(known, len(front))] += own[new]
            front[:known, :known] = left
            factor = cholesky(front[:size, :size].T.copy())
            links = whiten(factor, front[size:, :size].T)
            yield start, factor, links
            start, left = start + size, front[size:, size:] - links.T @ links

    def __call__(self, row: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        """Return joint draws `[M, count]` at some of the gaps."""
        drawn = np.zeros((len(self._row), count))
        if self._coarser is not None:
            at = self._row[self._pinned] // _THINNING, self._output[self._pinned]
            drawn[self._pinned] = self._holds[:, None] * self._coarser(*at, count, rng)
            for start, factor, links in self._blocks:
                stop = start + len(factor)
                if drawn[start:stop].any():
                    drawn[start:stop] = whiten(factor, drawn[start:stop])
                    drawn[stop : stop + links.shape[1]] -= links.T @ drawn[start:stop]
        for start, factor, links in reversed(self._blocks):
            stop = start + len(factor)
            own = drawn[start:stop] + rng.standard_normal((len(factor), count))
            own -= links @ drawn[stop : stop + links.shape[1]]
            drawn[start:stop] = whiten(factor, own, transposed=True)
        width = self._shape[1]
        places = np.searchsorted(self._row * width + self._output, row * width + output)
        return np.asarray(drawn[places])
