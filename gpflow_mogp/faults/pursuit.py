"""Picks the faults that best explain a table, in rounds.

A fault shows in its neighbours' scores too, but less. So the strongest is taken out of the values
first, and a neighbour is blamed only for what is then left.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from .._types import Array
from .evidence import KIND_OF, KINDS, LENGTHS, Sheet
from .ordinary import Ordinary, peaks

_ROUNDS = 6
_SETTLED = 0.25  # of its threshold, the evidence that may be left of a fault
_LEAST_KNOWN = 0.1  # of the usual precision; other faults blur what is measured
_MARGIN = 8  # rows beside a spike or a step that its weights reach
_LEAK = 0.25  # of a score; if a stronger fault could account for more, that one goes first
_WHOLE = 0.9
_UNDONE = 0.5  # the share of a fault's size that a step back takes, to end it


@dataclass(frozen=True)
class Fault:
    """In the rows of a sheet, and the model's units."""

    output: int
    shape: int
    start: int
    full: int
    """The row at which it has its size."""
    end: int
    size: float = 0.0
    score: float = 0.0
    """Over its threshold."""

    @property
    def kind(self) -> str:
        """One of `KINDS`."""
        return KINDS[KIND_OF[self.shape]]

    @property
    def reach(self) -> tuple[int, int]:
        """The first and the last row whose scores it changes much."""
        margin = max(_MARGIN, (self.full - self.start) // 2)
        return self.start - margin, self.full + margin


def _at(sheet: Sheet, shape: int, row: int, output: int) -> Fault:
    last = int(sheet.ends[row]) - 1 if shape else row
    return Fault(output, shape, row, min(row + max(LENGTHS[shape] - 1, 0), last), last)


def _effect(sheet: Sheet, faults: list[Fault], sizes: Array) -> Array:
    """Return what faults add to the values `[N]`, given the sizes of their whole shapes."""
    table = np.zeros(sheet.seen.shape)
    for fault, size in zip(faults, sizes, strict=True):
        rows = np.arange(1, fault.end + 2 - fault.start) / max(LENGTHS[fault.shape], 1)
        table[fault.start : fault.end + 1, fault.output] += size * np.minimum(rows, 1)
    return np.asarray(table[sheet.row, sheet.output])


def _apart(faults: list[Fault], strengths: Array, ordinary: Ordinary) -> Array:
    """Return a mask of those that no stronger one could account for."""
    first, last = np.reshape([fault.reach for fault in faults], (-1, 2)).T
    shape, _, output = _cells(faults)
    kept = np.ones(len(faults), bool)
    for k in np.argsort(-strengths):
        if kept[k]:
            sharpness = (
                ordinary.precisions[shape, 0, output] / ordinary.precisions[shape[k], 0, output]
            )
            leak = ordinary.leaks[int(shape[k] > 1), output[k], output] * strengths[k]
            leak *= np.sqrt(np.minimum(sharpness, 1 / sharpness))
            near = (first <= last[k]) & (first[k] <= last) & (strengths <= strengths[k])
            same = (output == output[k]) & (KIND_OF[shape] == KIND_OF[shape[k]])
            kept &= ~(near & (same | (leak > _LEAK * strengths)))
            kept[k] = True
    return kept


def _is_whole(sheet: Sheet, fault: Fault) -> bool:
    """Whether its output has values in nearly all the rows that it reaches."""
    (first, last), end = fault.reach, sheet.ends[fault.start]
    inside = first >= 0 and sheet.ends[first] == end and last < end
    return bool(inside and sheet.seen[first : last + 1, fault.output].mean() > _WHOLE)


def _cells(faults: list[Fault]) -> tuple[Array, ...]:
    return tuple(np.array([(f.shape, f.start, f.output) for f in faults], int).reshape(-1, 3).T)


def find_faults(
    sheet: Sheet,
    y: Array,
    weigh: Callable[[Array], Array],
    ordinary: Ordinary,
    checked: Array,
    rate: float,
) -> tuple[list[Fault], Array]:
    """Return the faults, and what they add to the values `[N]`.

    :param y: the values less their baseline.
    :param weigh: returns the weights `[N]` if something is taken from the values.
    :param checked: `[T, P]`, the cells at which a fault may start.
    :param rate: the false alarms per value.
    """
    effect, found = np.zeros(len(y)), list[Fault]()
    evidence = ordinary.evidence(sheet, y, weigh(effect))
    lively = ordinary.liveliness(sheet, y, evidence)
    sizes, precisions = np.zeros(evidence.shape), ordinary.precisions * np.ones(evidence.shape)
    for _ in range(_ROUNDS):
        limits = ordinary.limits(rate) * lively * ordinary.levels(evidence, lively, checked)
        strengths = np.abs(evidence) / np.sqrt(precisions)
        passing = strengths * (checked & (np.abs(evidence) > limits))
        open_ = np.array([peaks(own, kind) for own, kind in zip(passing, KIND_OF, strict=True)])
        open_ = np.where(sizes, np.abs(evidence) > _SETTLED * limits, open_)
        faults = [_at(sheet, *cell) for cell in np.argwhere(open_).tolist()]
        if not (faults := list(compress(faults, _apart(faults, strengths[open_], ordinary)))):
            break
        found += compress(faults, is_new := sizes[at := _cells(faults)] == 0)
        before, change = evidence[at], evidence[at] / precisions[at]
        tried = _effect(sheet, faults, change)
        taken = evidence - ordinary.evidence(sheet, y - effect - tried, weigh(effect + tried))
        # Near gaps and ends less is known of a size than elsewhere, which the change has shown.
        learns = is_new & [not _is_whole(sheet, fault) for fault in faults]
        precisions[at] *= np.where(learns, np.clip(taken[at] / before, _LEAST_KNOWN, 1), 1)
        # Faults touch each other a little, so together they may overshoot.
        share = min(change @ before / max(change @ taken[at], 1e-300), 1.0)
        effect, evidence = effect + share * tried, evidence - share * taken
        sizes[at] += share * change
    at = _cells(found)
    sizes = sizes[at] + evidence[at] / precisions[at]
    scores, kept = np.abs(sizes * precisions[at]) / limits[at], []
    for fault, size, score in zip(found, sizes.tolist(), scores.tolist(), strict=True):
        share = min((fault.full + 1 - fault.start) / max(LENGTHS[fault.shape], 1), 1)
        kept += [replace(fault, size=size * share, score=score)] * (score > 1)
    return _joined(kept, sheet), effect


def _joined(faults: list[Fault], sheet: Sheet) -> list[Fault]:
    """Return one fault for those of an output that touch, and for a shift and its step back."""
    by_series: dict[tuple[int, int], list[Fault]] = {}
    for fault in faults:  # the strongest of those that touch came first
        own = by_series.setdefault((fault.output, int(sheet.ends[fault.start])), [])
        at = next((k for k, other in enumerate(own) if _belongs_to(fault, other)), None)
        if at is None:
            own.append(fault)
        elif fault.shape and own[at].shape > 1:
            first, grows = own[at], fault.size * own[at].size > 0
            start = min(first.start, fault.start) if grows else first.start
            full = max(first.full, fault.full) if grows else first.full
            own[at] = replace(first, start=start, full=full, size=first.size + grows * fault.size)
    found: list[Fault] = []
    for own in by_series.values():
        shifted: list[int] = []
        for fault in sorted(own, key=lambda fault: fault.start):
            back = fault.size / found[shifted[-1]].size if shifted and fault.shape else 0.0
            if abs(back + 1) < _UNDONE:
                earlier = found[at := shifted.pop()]
                end = max(fault.full - 1, earlier.start)
                found[at] = replace(earlier, full=min(earlier.full, end), end=end)
            else:
                shifted += [len(found)] * (fault.shape > 0)
                found.append(fault)
    return found


def _belongs_to(fault: Fault, stronger: Fault) -> bool:
    """Whether it only mends the stronger one's shape."""
    (first, last), (start, stop) = fault.reach, stronger.reach
    if first > stop or start > last:
        return False
    drifts_on = min(fault.shape, stronger.shape) > 1 and fault.size * stronger.size > 0
    return drifts_on or abs(fault.size) < _UNDONE * abs(stronger.size)
