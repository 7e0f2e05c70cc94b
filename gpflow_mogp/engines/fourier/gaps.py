"""Fills gaps under a short vector autoregression, which is what makes the FFT solves converge.

Its precision is banded in time, so the block of the missing cells is sparse and is factorised
directly. That takes care of the pattern of gaps and of outputs that nearly determine each other.
"""

import numpy as np

from ..._types import Array
from ...numerics import compiled
from ...numerics.triangular import cholesky, whiten
from .spectra import Stationary, fast_length

_ORDERS = (32, 16, 8, 4, 2, 1)
_MAX_STATE = 256  # the order times the number of outputs
_ENTRIES_PER_CELL = 20
_MAX_ENTRIES = 25_000_000


def padded_length(rows: int) -> int:
    """Return the length of a circulant with room to lead the end of a table back to its start."""
    least = rows + min(rows // 4, 64 + rows // 100)
    return _ORDERS[0] * fast_length(least // _ORDERS[0] + 1)


class Autoregression:
    """The autoregression that matches a covariance plus `noise [P]` over its first lags.

    :param missing: a mask `[length, P]`, of a `padded_length`.
    :param effort: the share of the usual memory to spend on a higher order.
    """

    def __init__(
        self, covariance: Stationary, noise: Array, missing: Array, effort: float = 1.0
    ) -> None:
        self.shape = length, width = missing.shape
        # The factorisation leaves out the link from the last row to the first, so those are made
        # to lie where least is missing.
        per_row = missing.sum(axis=1)
        first = int(np.argmin(window_sums(per_row, _ORDERS[0])))
        order, size = _order_and_group_size(per_row, width, effort)
        group = np.arange(width) // size
        lags = covariance.at_lags(np.arange(order + 1.0)) * (group[:, None] == group)
        lags[0] += np.diag(noise)
        stencil = precision_stencil(whiteners(lags)[0])
        row, output = np.nonzero(missing)
        place = (row - first) % length + group[output] * (length + order + 1)
        by_place = np.argsort(place, kind="stable")
        self.cells = (row * width + output)[by_place]
        place, output = place[by_place], output[by_place]
        widths = np.arange(1, len(place) + 1) - place.searchsorted(place - order)
        starts = np.r_[0, np.cumsum(widths)]
        self._factor = starts, compiled.loops().factorize_skyline(stencil, place, output, starts)
        # Rows are taken `order` at a time, which makes the precision block tridiagonal.
        lag = np.arange(order)[:, None] - np.arange(-order, 2 * order)
        blocks = stencil[np.clip(lag + order, 0, 2 * order)] * (abs(lag) <= order)[..., None, None]
        self._blocks = blocks.transpose(1, 3, 0, 2).reshape(3, order * width, order * width)

    def _precision_times(self, table: Array) -> Array:
        before, same, after = table.reshape(-1, self._blocks.shape[1]) @ self._blocks
        same += np.roll(before, 1, axis=0)
        same += np.roll(after, -1, axis=0)
        return np.asarray(same.reshape(self.shape))

    def spread(self, values: Array) -> Array:
        """Return a table with these values in its gaps, and zeros elsewhere."""
        table = np.zeros(self.shape)
        table.ravel()[self.cells] = values
        return table

    def pick(self, table: Array) -> Array:
        """Return the values in the gaps."""
        return np.asarray(table.ravel()[self.cells])

    def solve(self, values: Array) -> Array:
        """Multiply by the covariance of the missing cells given the others."""
        return np.asarray(compiled.loops().solve_skyline(*self._factor, values.copy()))

    def fill(self, table: Array) -> Array:
        """Return a table that has zeros in its gaps, padded and with conditional means there."""
        filled = np.pad(table, [(0, self.shape[0] - len(table)), (0, 0)])
        filled.ravel()[self.cells] = -self.solve(self.pick(self._precision_times(filled)))
        return filled

    def fill_transposed(self, table: Array) -> Array:
        """Apply the transpose of `fill`, leaving the padding on."""
        result = table - self._precision_times(self.spread(self.solve(self.pick(table))))
        result.ravel()[self.cells] = 0.0
        return np.asarray(result)


def window_sums(counts: Array, reach: int) -> Array:
    """Return the sum of the counts within so many rows of each, round the ends."""
    total = np.cumsum(np.pad(counts, (reach + 1, reach), mode="wrap"))
    return np.asarray(total[2 * reach + 1 :] - total[: -2 * reach - 1])


def _order_and_group_size(per_row: Array, width: int, effort: float) -> tuple[int, int]:
    """Return the highest affordable order; where even one is too dear, split up the outputs."""
    budget = effort * min(_ENTRIES_PER_CELL * len(per_row) * width + 2e6, _MAX_ENTRIES / 2)
    for order in _ORDERS:
        entries = int(per_row @ window_sums(per_row, order))
        if order * width <= _MAX_STATE and entries <= budget:
            return order, width
    return 1, max(1, width // -(-entries // _MAX_ENTRIES))


def whiteners(lags: Array) -> Array:
    """Return what turns a window of rows into the innovations of its last, and of its first.

    :param lags: `[order + 1, P, P]`, covariances with noise. The result is `[2, order + 1, P, P]`,
        by the row and the output that are read, and the innovation.
    """
    order, width = len(lags) - 1, lags.shape[1]
    both_ways, steps = np.concatenate([lags[:0:-1].swapaxes(1, 2), lags]), np.arange(order + 1)
    window = (
        both_ways[steps[:, None] - steps + order].swapaxes(1, 2).reshape(-1, len(steps) * width)
    )
    window[np.diag_indices_from(window)] *= 1 + 1e-11
    factor, ends = cholesky(window), np.zeros((2, len(window), width))
    ends[0, -width:] = ends[1, :width] = np.eye(width)
    first = whiten(factor, ends[1])
    ends[1] = whiten(cholesky(first.T @ first), first.T).T
    return np.array([whiten(factor, own, transposed=True) for own in ends]).reshape(2, *lags.shape)


def precision_stencil(whitener: Array) -> Array:
    """Return the precision between a row and those from `order` after it to `order` before."""
    count, width, _ = whitener.shape
    flat = whitener.swapaxes(0, 1).reshape(width, -1)
    later = [flat[:, lag * width :] @ flat[:, : (count - lag) * width].T for lag in range(count)]
    return np.array([*(own.T for own in later[:0:-1]), *later])
