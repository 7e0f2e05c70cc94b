"""When each unit was seen, in a form that later rows can be added to."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .model import runs


class Visits(NamedTuple):
    """All but the `ends` are in rising order."""

    dates: Array
    """The distinct times."""
    steps: Array
    """From each time of a unit to its next."""
    units: Array  # [U]
    ends: Array  # [U, 2], their first and last times

    @classmethod
    def of(cls, x: Array) -> "Visits":
        """Return those of inputs `[N, D]`, of which the first is the time and the last the unit."""
        time, unit = x[np.lexsort((x[:, 0], x[:, -1]))][:, [0, -1]].T
        edges, steps = runs(unit), np.diff(time)
        steps = np.sort(steps[(np.diff(unit) == 0) & (steps > 0)])
        ends = np.column_stack([time[edges[:-1]], time[edges[1:] - 1]])
        return cls(np.unique(time), steps, unit[edges[:-1]], ends)

    @property
    def step(self) -> float:
        """The median of the steps, or zero if there is none."""
        count = len(self.steps)
        return float(self.steps[(count - 1) // 2 : count // 2 + 1].mean()) if count else 0.0

    @property
    def spans(self) -> Array:
        """Inputs `[2 U, 2]` at the first and the last time of each unit."""
        return np.column_stack([self.ends.ravel(), np.repeat(self.units, 2)])

    def last(self, unit: Array) -> Array:
        """Return the last time of each of some units, and minus infinity for an unknown one."""
        place = np.minimum(np.searchsorted(self.units, unit), len(self.units) - 1)
        return np.where(self.units[place] == unit, self.ends[place, 1], -np.inf)

    def after(self, x: Array) -> "Visits":
        """Return them with inputs `[N, 2]` that are no earlier than their units' last."""
        if not len(x):
            return self
        new = Visits.of(np.r_[np.column_stack([self.ends[:, 1], self.units]), x])
        place = np.searchsorted(self.dates, new.dates)
        fresh = self.dates[np.minimum(place, len(self.dates) - 1)] != new.dates
        new.ends[np.searchsorted(new.units, self.units), 0] = self.ends[:, 0]
        return new._replace(
            dates=np.insert(self.dates, place[fresh], new.dates[fresh]),
            steps=np.insert(self.steps, np.searchsorted(self.steps, new.steps), new.steps),
        )
