"""Scores a spike, a step and a drift at every cell, and learns from a table what is ordinary.

The evidence for a fault of the shape s is `sᵀ K⁻¹ y`: what the other readings leave unexplained of
it (de Jong and Penzer 1998). For these shapes it is the weights, their sum from a row on, and the
mean of that over the drift's rows. Each is then held against how lively things are there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from .._types import Array
from ..numerics.grid import distinct_inputs
from ..numerics.memory import check_fits

KINDS = ("spike", "step", "drift")
# The rows in which each shape reaches its size. Quicker drifts score as steps.
LENGTHS = np.array([0, 1, 64, 90, 128, 181, 256, 362])
KIND_OF = np.minimum(np.arange(len(LENGTHS)), 2)
_SHARES = (0.15, 0.25, 0.5)  # of the false alarms; the rest are left to stuck readings
_APART = (5, 21, 257)  # rows within which peaks are one event
# The shares of a score's variance that follow the output's own misfit nearby, the others' changes
# in the same rows, and for a drift their swings.
_OWN, _OTHERS, _SWINGS = 0.5, 0.2, 0.7
_OWN_ROWS, _OTHERS_ROWS, _CLIPPED = 97, 3, 4.0  # the latter keeps a fault from excusing itself
_TRUST_IN_FIT = 20.0  # stretches of the checked table that count as much toward the scores' level
_TAIL, _TAIL_POWERS = 16, (0.1, 0.5)  # peaks from which a rarer one is extrapolated
_STRICTER = 100.0  # than the false alarms asked for, if scores were normal: clean tables raise none


@dataclass(frozen=True)
class Sheet:
    """Values in a table, with the rows of each unit together and in order of time."""

    x: Array  # [T, D], the time and any unit
    row: Array  # [N]
    output: Array  # [N]
    width: int

    @classmethod
    def of(cls, x: Array, output: Array, width: int) -> "Sheet":
        """Return the table of values at these inputs."""
        sites, row = distinct_inputs(x[:, ::-1])
        size = 4 * len(LENGTHS) * len(sites) * width
        check_fits(size, f"Checking {len(sites):,} rows", "Check fewer at a time.")
        return cls(sites[:, ::-1], row, output, width)

    @cached_property
    def ends(self) -> Array:
        """`[T]`, the row after the last of each row's unit."""
        unit = self.x[:, 1] if self.x.shape[1] > 1 else np.zeros(len(self.x))
        return np.searchsorted(unit, unit, "right")

    def sums(self, values: Array) -> Array:
        """Return `[T, P]`, with repeats added up."""
        cell = self.row * self.width + self.output
        return np.bincount(cell, values, len(self.x) * self.width).reshape(-1, self.width)

    @cached_property
    def seen(self) -> Array:
        """`[T, P]`, which cells have a value."""
        return self.sums(np.ones(len(self.row))) > 0

    def held(self, values: Array) -> tuple[Array, Array]:
        """Return values `[T, P]` that are held over their gaps, and the size of each change."""
        rows, counts = np.arange(len(self.x))[:, None], self.sums(np.ones(len(values)))
        last = np.maximum.accumulate(np.where(self.seen, rows, -1), axis=0)
        source = np.where(last < 0, self.seen.argmax(axis=0), last)
        table = np.take_along_axis(self.sums(values) / np.maximum(counts, 1), source, 0)
        before = np.vstack([np.full(self.width, -1), last[:-1]])
        follows = self.seen & (before >= 0) & (self.ends[before] == self.ends[:, None])
        return table, np.where(follows, np.diff(table, axis=0, prepend=table[:1]), np.nan)

    def evidence(self, weights: Array) -> Array:
        """Return `sᵀ K⁻¹ y` as `[shapes, T, P]`, for each shape starting at each cell."""
        rows, table = np.arange(len(self.x)), self.sums(weights)
        step = (total := _from_here(table))[:-1] - total[self.ends]
        total = _from_here(step)
        drifts = [(total[:-1] - total[np.minimum(rows + n, self.ends)]) / n for n in LENGTHS[2:]]
        return np.asarray(np.array([table, step, *drifts]) * self.seen)


def _from_here(table: Array) -> Array:
    return np.vstack([np.cumsum(table[::-1], axis=0)[::-1], np.zeros(table.shape[1])])


def _mean(table: Array) -> Array:
    """Return the mean size `[P]` of what is not NaN, or one."""
    sizes = np.nansum(np.abs(table), axis=0) / np.maximum(np.isfinite(table).sum(axis=0), 1)
    return np.where(sizes > 0, sizes, 1.0)


def _nearby(relative: Array, rows: int) -> Array:
    """Return the running mean of what is not NaN, and one where all is."""
    sums, counts = (
        ndimage.uniform_filter1d(own, rows, 0, mode="constant") + 1e-3
        for own in (np.nan_to_num(relative), np.isfinite(relative) * 1.0)
    )
    return np.asarray(sums / counts)


def _swings(table: Array) -> Array:
    """Return `[drifts, T, P]`, the range of each output over the rows of each drift."""
    filters = ndimage.maximum_filter1d, ndimage.minimum_filter1d
    ends = (
        [f(table, n, 0, mode="nearest", origin=-(n // 2)) for f in filters] for n in LENGTHS[2:]
    )
    return np.array([high - low for high, low in ends])


def _usual_size(scores: Array) -> float:
    """Return the deviation of normal scores, however large a few of them are."""
    return float(np.quantile(np.abs(scores), 0.8) / special.ndtri(0.9)) if len(scores) else 0.0


def peaks(sizes: Array, kind: int) -> Array:
    """Return which sizes `[T, P]` are the largest near them."""
    return np.asarray((sizes == ndimage.maximum_filter1d(sizes, _APART[kind], 0)) & (sizes > 0))


def exceeded_by(sizes: Array, count: float) -> float:
    """Return the size that so many exceed. A few that stand far out have no say in it."""
    ordered = np.sort(sizes)[::-1]
    if (rank := min(max(_TAIL, int(2 * count)), len(ordered)) // 2) < 1:
        return 0.0
    power = np.clip(np.log2(ordered[rank - 1] / ordered[2 * rank - 1]), *_TAIL_POWERS)
    return float(ordered[rank - 1] * (rank / count) ** power)


def least_score(rate: float) -> float:
    """Return the normal score that any event needs, for so many false alarms per value."""
    return float(-special.ndtri(rate / _STRICTER / 2))


@dataclass(frozen=True)
class Ordinary:
    """What the scores of a sound table are like."""

    scales: Array  # [shapes, 1, P], of the evidence
    changes: Array  # [P]
    swings: Array  # [drifts, 1, P]
    misfits: Array  # [P]
    alike: Array
    """`[P, P]`, the weight of each other output in what an output's surroundings do."""
    leaks: Array
    """`[2, P, P]`, the share of an output's step, and of its drift, that shows in another's score."""
    peaks: tuple[Array, ...] = ()
    count: int = 0

    @classmethod
    def of(cls, sheet: Sheet, y: Array, weights: Array) -> "Ordinary":
        """Return it for values `[N]` less their baseline, and their weights."""
        evidence, (table, changes), seen = sheet.evidence(weights), sheet.held(y), sheet.seen
        scales = np.array([list(map(_usual_size, _columns(own, seen))) for own in evidence])
        alike = _correlations(np.nan_to_num(changes)) ** 2 * (1 - np.eye(sheet.width)) + 1e-12
        np.fill_diagonal(alike, 0.0)
        parts = (
            np.where(scales > 0, scales, np.inf)[:, None],
            _mean(changes),
            np.array(list(map(_mean, _swings(table))))[:, None],
            _mean(np.where(seen, evidence[0], np.nan)),
            alike / np.maximum(alike.sum(axis=0), 1e-12),
            np.abs([_correlations(evidence[shape]) for shape in (1, 3)]),
        )
        sizes = np.abs(evidence) / parts[0] / cls(*parts).liveliness(sheet, y, evidence)
        by_kind = [sizes[kind == KIND_OF].max(axis=0) for kind in range(len(KINDS))]
        return cls(*parts, tuple(own[peaks(own, k)] for k, own in enumerate(by_kind)), len(y))

    def liveliness(self, sheet: Sheet, y: Array, evidence: Array) -> Array:
        """Return `[shapes, T, P]`, how many times its usual size a sound score has there."""
        table, changes = sheet.held(y)
        misfit = np.where(sheet.seen, np.abs(evidence[0]), np.nan) / self.misfits
        for _ in range(2):
            misfit = np.minimum(misfit, _CLIPPED * _nearby(misfit, _OWN_ROWS))
        alone = 1 - self.alike.sum(axis=0)
        others = _nearby(np.abs(changes) / self.changes, _OTHERS_ROWS) @ self.alike + alone
        sudden = 1 + _OWN * (_nearby(misfit, _OWN_ROWS) ** 2 - 1) + _OTHERS * (others**2 - 1)
        slow = 1 + _SWINGS * ((_swings(table) / self.swings @ self.alike + alone) ** 2 - 1)
        return np.asarray(np.sqrt([sudden, sudden, *slow]))

    def levels(self, scores: Array, checked: Array) -> Array:
        """Return `[shapes, 1, 1]`, by how much the scores of all outputs exceed those of the fit.

        The fit has seen its own table, and seasons change. What holds for all is no sensor's fault.
        """
        count = np.count_nonzero(checked) / np.maximum(LENGTHS, _APART[1])
        sizes = np.median(np.abs(scores[:, checked]), axis=1) / special.ndtri(0.75)
        return np.asarray(np.maximum(sizes, 1) ** (count / (count + _TRUST_IN_FIT)))[:, None, None]

    def thresholds(self, rate: float) -> Array:
        """Return the score `[shapes]` that gives so many false alarms per value, all together."""
        counts = np.multiply(_SHARES, rate * self.count)
        return np.maximum(list(map(exceeded_by, self.peaks, counts)), least_score(rate))[KIND_OF]


def _columns(table: Array, seen: Array) -> list[Array]:
    return [column[own] for column, own in zip(table.T, seen.T, strict=True)]


def _correlations(table: Array) -> Array:
    table = table / (np.linalg.norm(table, axis=0) + 1e-300)
    return np.asarray(table.T @ table)
