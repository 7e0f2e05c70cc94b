"""The local time of day and day of the week at positions on an input."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._types import Array

WEEK = 7
_MOST_SLOTS = 288  # five minutes each
_REGULAR = 0.8  # the length of the mean phase vector, for times that keep to their slots


@dataclass(frozen=True)
class Clock:
    """Counts local days from a Monday's midnight."""

    monday: float
    day: float
    """The length of one."""
    changes: Array = field(default_factory=lambda: np.zeros(0))
    """`[C]`, the rising positions at which clocks are changed."""
    shifts: Array = field(default_factory=lambda: np.zeros(1))
    """`[C + 1]`, in days; how far ahead they are before, between and after those."""

    def __call__(self, time: Array) -> Array:
        """Return the days since that Monday."""
        shift = self.shifts[np.searchsorted(self.changes, time, "right")]
        return np.asarray((time - self.monday) / self.day + shift)

    def standardised(self, centre: float, scale: float) -> "Clock":
        """Return the same clock for the positions `(time - centre) / scale`."""
        monday, changes = (self.monday - centre) / scale, (self.changes - centre) / scale
        return Clock(monday, self.day / scale, changes, self.shifts)

    def unchanging(self) -> "Clock":
        """Return the clock that is never put forward, as the sun's is not."""
        return Clock(self.monday, self.day, shifts=self.shifts.min(keepdims=True))

    def slotted(self, time: Array) -> tuple["Clock", int]:
        """Return how many slots these times part a day into, and a clock that starts at the first.

        Times on a grid get a slot each, and others as many as a usual day has of them.
        """
        days = self(np.unique(time))
        if len(days) < 2:
            return self, 1
        step = max(float(np.quantile(np.abs(np.diff(days)), 0.25, method="lower")), 1e-9)
        for count in (round(1 / step), round(1 / np.median(np.abs(np.diff(days))))):
            phase = np.mean(np.exp(2j * np.pi * count * days))
            if 1 <= count <= _MOST_SLOTS and abs(phase) > _REGULAR:
                # Times that are a little early still belong to their own day.
                first = ((np.angle(phase) / (2 * np.pi) + 0.1) % 1 - 0.1) / count
                return replace(self, monday=self.monday + first * self.day), count
        usual = np.median(np.unique(np.floor(days), return_counts=True)[1])
        return self, int(np.clip(usual, 1, _MOST_SLOTS))

    def slots(self, time: Array, count: int) -> Array:
        """Return the number of the nearest slot since that Monday, with `count` to a day."""
        return np.asarray(np.round(self(time) * count), np.int64)
