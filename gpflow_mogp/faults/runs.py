"""Finds readings that stay the same for longer than their sensor's ever do."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..numerics.grid import by_label, distinct_inputs
from .ordinary import exceeded_by

_SHARE = 0.1  # of the false alarms
_LEAST_RUN = 5.5  # values
_SHARED = 0.5  # of a run
_LEAST_RESTS = 3  # runs at an end of the range, for an output to be one that rests there


class Runs(NamedTuple):
    """The cells in order of output, unit and time, parted where their value changes."""

    order: Array  # [N]
    starts: Array  # [K], among those
    lengths: Array  # [K]

    @classmethod
    def of(cls, x: Array, output: Array, y: Array) -> "Runs":
        """Return those of observed cells."""
        order = np.lexsort((*x.T, output))
        keys = np.column_stack([x[:, 1:], output, y])[order]
        starts = np.flatnonzero(np.append(True, np.any(keys[1:] != keys[:-1], axis=1))[: len(y)])
        return cls(order, starts, np.diff(starts, append=len(y)))

    def cells(self, run: int) -> Array:
        """Return the places of one's cells."""
        return self.order[self.starts[run] : self.starts[run] + self.lengths[run]]


@dataclass(frozen=True)
class Pauses:
    """The runs of a sound table. Those at an end of the range, such as dry days, count apart."""

    rests: Array  # [2, P], those ends, or NaN
    lengths: dict[tuple[int, bool], Array]
    counts: Array  # [P]

    @classmethod
    def of(cls, x: Array, output: Array, y: Array, width: int) -> "Pauses":
        """Return those of observed cells."""
        runs, rests = Runs.of(x, output, y), np.full((2, width), np.nan)
        lengths: dict[tuple[int, bool], Array] = {}
        first, long_ = runs.order[runs.starts], np.flatnonzero(runs.lengths > _LEAST_RUN)
        # A logger that froze says nothing of how long a sensor rests.
        frozen = long_[are_shared(list(map(runs.cells, long_)), x)]
        runs.lengths[frozen] = 1
        for p, own in by_label(output[first]):
            values, long = y[first[own]], runs.lengths[own] > 1
            for side, end in enumerate((values.min(), values.max())):
                rests[side, p] = end if np.sum(long & (values == end)) >= _LEAST_RESTS else np.nan
            resting = np.isin(values, rests[:, p])
            lengths |= {(p, r): runs.lengths[own[resting == r]] for r in (False, True)}
        return cls(rests, lengths, np.bincount(output, minlength=width))

    def stuck(self, x: Array, output: Array, y: Array, rate: float) -> list[tuple[Array, float]]:
        """Return the places of each run that is too long, and how many times so."""
        longest, runs = np.full((2, len(self.counts)), np.inf), Runs.of(x, output, y)
        for (p, resting), own in self.lengths.items():
            most = exceeded_by(own, _SHARE * rate * self.counts[p])
            longest[int(resting), p] = max(most, _LEAST_RUN)
        output, y = (own[runs.order[runs.starts]] for own in (output, y))
        scores = runs.lengths / longest[np.any(self.rests[:, output] == y, axis=0) * 1, output]
        return [
            (runs.cells(run), float(scores[run])) for run in np.flatnonzero(scores > 1).tolist()
        ]


def are_shared(runs: list[Array], x: Array) -> Array:
    """Return in which runs all other outputs that have values stand still too, if any has."""
    row, still = distinct_inputs(x)[1], np.zeros(len(x))
    for places in runs:
        still[places] = 1
    counts = np.bincount(row)
    together = ((np.bincount(row, still) == counts) & (counts > 1))[row]
    return np.array([together[places].mean() > _SHARED for places in runs], bool)
