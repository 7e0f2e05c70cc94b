"""Picks the faults that best explain a table, in rounds.

A fault shows in its neighbours' scores too, but less. So the strongest is taken out of the values
first, and a neighbour is blamed only for what is then left.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .scores import KIND_OF, KINDS, LENGTHS, Ordinary, Sheet, least_score, peaks

_ROUNDS = 8
_MARGIN = 8  # rows beside a spike or a step that its weights reach
_LEAK = 0.25  # of a score; if a stronger fault could account for more, that one goes first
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


def _apart(faults: list[Fault], strengths: Array, leaks: Array) -> list[Fault]:
    """Return those that no stronger one could account for."""
    first, last = np.reshape([fault.reach for fault in faults], (-1, 2)).T
    output, kept = np.array([fault.output for fault in faults]), np.ones(len(faults), bool)
    for k in np.argsort(-strengths):
        if kept[k]:
            leak = leaks[int(faults[k].shape > 1), output[k], output] * strengths[k]
            near = (first <= last[k]) & (first[k] <= last) & (strengths <= strengths[k])
            kept &= ~(near & (leak > _LEAK * strengths))
            kept[k] = True
    return [fault for fault, own in zip(faults, kept, strict=True) if own]


def find_faults(
    sheet: Sheet,
    y: Array,
    weigh: Callable[[Array], Array],
    ordinary: Ordinary,
    checked: Array,
    rate: float,
) -> list[Fault]:
    """Return the faults. The last call of `weigh` has them all taken out.

    :param y: the values less their baseline.
    :param weigh: returns the weights `[N]` if something is taken from the values.
    :param checked: `[T, P]`, the cells at which a fault may start.
    :param rate: the false alarms per value.
    """
    effect, found, thresholds = np.zeros(len(y)), [], ordinary.thresholds(rate)[:, None, None]
    open_ = np.broadcast_to(checked, (len(LENGTHS), *checked.shape)).copy()
    evidence = sheet.evidence(weigh(effect))
    # Fixed at the start, or else each fault that is taken out would make the rest look worse.
    scales = ordinary.scales * ordinary.liveliness(sheet, y, evidence)
    scales *= thresholds * ordinary.levels(evidence / scales, checked)
    for _ in range(_ROUNDS):
        strengths = np.abs(evidence) / ordinary.scales * (open_ & (np.abs(evidence) > scales))
        cells = np.nonzero([peaks(own, kind) for own, kind in zip(strengths, KIND_OF, strict=True)])
        faults = [_at(sheet, *cell) for cell in np.transpose(cells).tolist()]
        if not (faults := _apart(faults, strengths[cells], ordinary.leaks)):
            break
        at = tuple(np.array([(fault.shape, fault.start, fault.output) for fault in faults]).T)
        # They hardly touch each other, so one solve shows how much evidence a unit of each gives.
        tried = evidence[at] / ordinary.scales[at[0], 0, at[2]] ** 2
        left = sheet.evidence(weigh(effect + _effect(sheet, faults, tried)))[at]
        precision = (evidence[at] - left) / tried
        sizes = np.where(precision > 0, evidence[at], 0.0) / np.maximum(precision, 1e-300)
        are_sure = sizes * evidence[at] > least_score(rate) ** 2
        for fault, size, score, sure in zip(
            faults, sizes, evidence[at] / scales[at], are_sure, strict=True
        ):
            share = min((fault.full + 1 - fault.start) / max(LENGTHS[fault.shape], 1), 1)
            found += [replace(fault, size=size * share, score=abs(score))] * int(sure)
        effect, open_[at] = effect + _effect(sheet, faults, sizes), False
        evidence = sheet.evidence(weigh(effect))
    return _joined(found, sheet)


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
