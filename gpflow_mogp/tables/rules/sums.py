"""Columns that add up exactly."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._types import Array
from ...numerics.grid import distinct_inputs
from ..cells import Cells

_MOST_ROWS, _MOST_COLUMNS = 5000, 300  # that are searched
_SPARE_ROWS = 6  # complete rows beyond the number of columns, in which any could be made to add up
_LEAST_CHANGES = 4  # of each column; nearly constant ones would add up by chance
# Of the columns' sizes, as float32 leaves it; and of their deviations, at most.
_ROUNDING, _NEGLIGIBLE = 2.5e-7, 1e-3
_LEAST_WEIGHT = 1e-6  # of the largest in its row


@dataclass(frozen=True)
class Sum:
    """`Σ signs · outputs = total` in every row."""

    outputs: Array
    signs: Array
    total: float

    def holds(self, cells: Cells) -> bool:
        """Whether no row with all of its outputs breaks it."""
        table = tabulated(cells, self.outputs)[1]
        table = table[~np.isnan(table).any(axis=1)]
        if not len(table):
            return True
        spread = table.std(axis=0).max() if len(table) > _SPARE_ROWS else np.inf
        slack = min(_ROUNDING * np.abs(table).max(axis=0).sum(), _NEGLIGIBLE * spread)
        return bool(np.abs(table @ self.signs - self.total).max() <= slack)


def tabulated(cells: Cells, outputs: Array, sites: Array | None = None) -> tuple[Array, Array]:
    """Return distinct inputs `[T, D]`, and some sorted outputs' observed values `[T, R]` there.

    Repeats that disagree count as a gap.

    :param sites: further inputs to have rows for.
    """
    own = cells.take(np.isin(cells.output, outputs))
    inputs, row = distinct_inputs(own.x if sites is None else np.concatenate([own.x, sites]))
    table = np.full((len(inputs), len(outputs)), np.nan)
    at = row[: len(own)], np.searchsorted(outputs, own.output)
    table[at] = own.y
    differs = table[at] != own.y
    table[at[0][differs], at[1][differs]] = np.nan
    return inputs, table


def find_sums(cells: Cells, outputs: Array) -> list[Sum]:
    """Return independent sums, with signs, among these sorted outputs."""
    outputs = outputs[:_MOST_COLUMNS]
    if len(outputs) < 2:
        return []
    firsts = np.unique(cells.x[:, 0])
    sample = cells.take(np.isin(cells.x[:, 0], firsts[:: len(firsts) // _MOST_ROWS + 1]))
    table = tabulated(sample, outputs)[1]
    # Of a gappy table, as many of the fullest columns are searched as leave enough complete rows.
    order = np.argsort(np.isnan(table).sum(axis=0), kind="stable")
    complete = np.logical_and.accumulate(~np.isnan(table[:, order]), axis=1)
    width = np.count_nonzero(complete.sum(axis=0) > np.arange(len(order)) + _SPARE_ROWS)
    kept = np.sort(order[:width])
    if width < 2:
        return []
    table = table[complete[:, width - 1]][:, kept]
    changes = np.sum(table != np.median(table, axis=0), axis=0) >= _LEAST_CHANGES
    table, outputs = table[:, changes], outputs[kept][changes]
    found = []
    for signs in _relations(table) if len(outputs) > 1 else []:
        own = np.flatnonzero(signs)
        total = float(np.median(table @ signs))
        total *= abs(total) > _ROUNDING * np.abs(table[:, own]).max(axis=0).sum()
        found.append(Sum(outputs[own], signs[own], total))
    return [rule for rule in found if rule.holds(cells)]


def _relations(table: Array) -> Array:
    """Return rows of -1, 0 and 1 by which the columns may add up to a constant."""
    centred = table - table.mean(axis=0)
    scale = np.linalg.norm(centred, axis=0)
    _, sizes, directions = np.linalg.svd(centred / scale, full_matrices=False)
    null = directions[sizes < _NEGLIGIBLE / 10]
    if not len(null):
        return np.asarray(null)
    pivots = scipy.linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]
    weights = np.linalg.solve(null[:, pivots], null) / scale * scale[pivots, None]
    signs = np.round(weights)
    return np.asarray(signs[(np.abs(signs).max(axis=1) == 1) & (np.abs(signs).sum(axis=1) > 1)])


class Balance:
    """Makes rows `[N, R]` of some sorted outputs add up."""

    def __init__(self, sums: list[Sum], outputs: Array, bounds: Array) -> None:
        self._signs, self._bounds = np.zeros((len(sums), len(outputs))), bounds
        for row, rule in zip(self._signs, sums, strict=True):
            row[np.searchsorted(outputs, rule.outputs)] = rule.signs
        self._totals = np.array([rule.total for rule in sums])

    def _gains(self, variances: Array) -> Array:
        """Return by how much `[N, C, R]` each value yields to what each sum lacks."""
        shares = variances / (variances.max(axis=1, keepdims=True) + 1e-300)
        weighted = self._signs * np.where(shares > 0, np.fmax(shares, _LEAST_WEIGHT), 0)[:, None]
        matrix = weighted @ self._signs.T
        matrix += np.eye(len(self._totals)) * (1e-13 * matrix + (matrix == 0))
        return np.asarray(np.linalg.solve(matrix, weighted))

    def implied(self, variances: Array) -> Array:
        """Return which values the known ones, whose variance is zero, leave no freedom."""
        return np.asarray(np.sum(self._gains(variances) * self._signs, axis=1) > 1 - 1e-9)

    def room(self, known: Array) -> Array:
        """Return the least and the most `[2, N, R]` that the bounds and the known values leave."""
        ends = np.where(np.isnan(known), self._bounds.T[:, None], known)
        low, high = ends.copy()
        for signs, total in zip(self._signs, self._totals, strict=True):
            for r in np.flatnonzero(signs):
                others = (signs != 0) & (np.arange(len(signs)) != r)
                terms = np.sort(-signs[r] * signs[others] * ends[:, :, others], axis=0)
                least, most = signs[r] * total + terms.sum(axis=2)
                low[:, r], high[:, r] = np.maximum(low[:, r], least), np.minimum(high[:, r], most)
        return np.array([low, high])

    def __call__(self, rows: Array, variances: Array) -> Array:
        """Return the nearest rows that add up. Each value moves as its variance, up to a bound."""
        rows, variances, open_ = rows.copy(), variances.copy(), np.arange(len(rows))
        while len(open_):
            lack = self._totals - rows[open_] @ self._signs.T
            moved = rows[open_] + np.einsum("nc,ncr->nr", lack, self._gains(variances[open_]))
            within = np.where(variances[open_] > 0, np.clip(moved, *self._bounds.T), moved)
            stopped = np.abs(within - moved) > 0
            rows[open_], variances[open_] = within, variances[open_] * ~stopped
            open_ = open_[stopped.any(axis=1)]
        return rows
