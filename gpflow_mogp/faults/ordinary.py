"""Learns from a sound table what evidence is ordinary, in calm spells and in stormy ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from .._types import Array
from .evidence import KIND_OF, KINDS, LENGTHS, Regression, Sheet

_SHARES = (0.15, 0.25, 0.5)  # of the false alarms; the rest are left to stuck readings
_APART = (5, 21, 257)  # rows within which peaks are one event
# The shares of a score's variance that follow the output's own misfit nearby, the others' changes
# in the same rows, and for a drift their swings.
_OWN, _OTHERS, _SWINGS = 0.5, 0.2, 0.7
_OWN_ROWS, _OTHERS_ROWS, _CLIPPED = 97, 3, 4.0  # the latter keeps a fault from excusing itself
_TRUST_IN_FIT = 20.0  # stretches of the checked table that count as much toward the scores' level
_TRUST_IN_MODEL = 4.0  # stretches of the fitted one that count as much as the model toward a scale
_MOST_BY_REGRESSION = 0.7  # of the evidence for a drift; it flatters itself on its own table
_PER_CHANCE = np.array([1, 1, 10.0])  # the values per independent score of each kind, at least
_TAIL = 16  # peaks from which a rarer one is extrapolated
_STRICTER = 100.0  # than the false alarms asked for, if scores were normal: clean tables raise none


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
    per_halving = ordered[rank - 1] - ordered[2 * rank - 1]
    return float(ordered[rank - 1] + per_halving * np.log2(rank / count))


def least_score(rate: float, values: Array | float = 1.0) -> Array:
    """Return the normal score that any event needs, if so many values give one chance of it."""
    return np.asarray(-special.ndtri(rate * values / _STRICTER / 2))


@dataclass(frozen=True)
class Ordinary:
    """What the scores of a sound table are like."""

    precisions: Array
    """`[shapes, 1, P]`, `sᵀ K⁻¹ s` far from gaps and ends."""
    scales: Array  # [shapes, 1, P], of the evidence
    regression: Regression
    by_regression: Array  # [drifts, 1, P], its share in the evidence
    changes: Array  # [P]
    swings: Array  # [drifts, 1, P]
    misfits: Array  # [P]
    alike: Array
    """`[P, P]`, the weight of each other output in what an output's surroundings do."""
    leaks: Array
    """`[2, P, P]`, the share of an output's step, and drift, that shows in another's score."""
    peaks: tuple[Array, ...] = ()
    count: int = 0

    @classmethod
    def of(cls, sheet: Sheet, y: Array, weights: Array, precisions: Array | None) -> "Ordinary":
        """Return it for values `[N]` less their baseline, and their weights.

        :param precisions: those of `precisions_under`, if the model has them.
        """
        evidence, (table, changes), seen = sheet.evidence(weights), sheet.held(y), sheet.seen
        counts = seen.sum(axis=0)
        if precisions is None:
            precisions = np.sum(evidence**2, axis=1) / np.maximum(counts, 1)
        precisions = np.where(precisions > 0, precisions, 1.0)
        stretches, regression = counts / np.maximum(LENGTHS, 1)[:, None], Regression.of(table)
        doubt = _TRUST_IN_MODEL / (stretches + _TRUST_IN_MODEL)

        def variances(own: Array) -> Array:
            sizes = np.array([list(map(_usual_size, _columns(one, seen))) for one in own])
            return np.asarray(sizes**2 + ((precisions - sizes**2) * doubt))

        # Each of the two counts by how sure it is.
        other = np.concatenate([evidence[:2], precisions[2:, None] * regression.drifts(sheet, y)])
        share = np.minimum(1 / (1 + variances(other) / variances(evidence)), _MOST_BY_REGRESSION)
        evidence += share[:, None] * (other - evidence)
        alike = _correlations(np.nan_to_num(changes)) ** 2 + 1e-12
        np.fill_diagonal(alike, 0.0)
        found = cls(
            precisions[:, None],
            np.sqrt(variances(evidence))[:, None],
            regression,
            share[2:, None],
            _mean(changes),
            np.array(list(map(_mean, _swings(table))))[:, None],
            _mean(np.where(seen, evidence[0], np.nan)),
            alike / np.maximum(alike.sum(axis=0), 1e-12),
            np.abs([_correlations(evidence[shape]) for shape in (1, 3)]),
        )
        scores = np.abs(evidence) / found.scales / found.liveliness(sheet, y, evidence)
        by_kind = [scores[kind == KIND_OF].max(axis=0) for kind in range(len(KINDS))]
        highest = tuple(own[peaks(own, kind)] for kind, own in enumerate(by_kind))
        return replace(found, peaks=highest, count=len(y))

    def evidence(self, sheet: Sheet, y: Array, weights: Array) -> Array:
        """As `Sheet.evidence`, with what the regression says of drifts."""
        found, other = (
            sheet.evidence(weights),
            self.precisions[2:] * self.regression.drifts(sheet, y),
        )
        found[2:] += self.by_regression * (other - found[2:])
        return found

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

    def limits(self, rate: float) -> Array:
        """Return the evidence `[shapes, 1, P]` that gives so many false alarms per value."""
        by_kind = list(map(exceeded_by, self.peaks, np.multiply(_SHARES, rate * self.count)))
        thresholds = np.maximum(by_kind, least_score(rate, _PER_CHANCE))[KIND_OF, None, None]
        return np.asarray(self.scales * thresholds)

    def levels(self, evidence: Array, lively: Array, checked: Array) -> Array:
        """Return `[shapes, 1, 1]`, by how much the scores of all outputs exceed those of the fit.

        The fit has seen its own table, and seasons change. What holds for all is no sensor's fault.
        """
        scores = np.abs(evidence / self.scales / lively)[:, checked]
        level = np.maximum(np.median(scores, axis=1) / special.ndtri(0.75), 1)
        stretches = np.count_nonzero(checked) / np.maximum(LENGTHS, _APART[1])
        return np.asarray(level ** (stretches / (stretches + _TRUST_IN_FIT)))[:, None, None]


def _columns(table: Array, seen: Array) -> list[Array]:
    return [column[own] for column, own in zip(table.T, seen.T, strict=True)]


def _correlations(table: Array) -> Array:
    table = table / (np.linalg.norm(table, axis=0) + 1e-300)
    return np.asarray(table.T @ table)
