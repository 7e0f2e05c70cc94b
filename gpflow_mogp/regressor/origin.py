"""What a fit remembers of the table that it was trained on, and when later rows teach it more.

Profiles and responses are learned from all rows, which costs as much as the history is long. So
they are learned anew only at checkpoints, which lie a fixed share of the history apart. That keeps
the cost per row level. The checkpoints follow from the rows alone, and not from how they arrived.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..calibration.activity import Usual
from ..models.memo import Memo
from ..numerics.clock import Clock
from ..panels.carried import Trails

_SHARE = 1 / 32  # checkpoints lie from half of this apart to this; a profile's knots lie no closer
_LEAST_KEPT = 0.5  # of the fit's span; fewer rows would teach less than the fit knows


class Periods(NamedTuple):
    """The shortest stretches between checkpoints, of so many slots each."""

    clock: Clock
    slots: int

    def of(self, time: Array) -> Array:
        """Return the number of the one that each time lies in."""
        return np.asarray(self.clock.slots(time, self.slots) // self.slots)

    def checkpoint(self, first: float, last: float) -> int:
        """Return the period at which the latest one lies, for rows from one time to another."""
        opening, closing = self.clock.slots(np.array([first, last]), self.slots)
        start, end = opening // self.slots, (closing + 1) // self.slots
        stride = 2 ** int(math.log2(max(_SHARE * (end - start), 1)))
        # When the stride doubles, the last checkpoint of the shorter one still holds.
        before = (start + round(stride / _SHARE) - 1) // (stride // 2) if stride > 1 else -np.inf
        return int(max(end // stride * stride, before * max(stride // 2, 1)))


@dataclass(frozen=True)
class Origin:
    """Times are the model's."""

    first: float
    last: float
    count: int
    usual: Usual | None
    learns: bool = True
    """Whether further rows belong to the same table."""

    @cached_property
    def memo(self) -> Memo:
        """For what is found out about that table, and holds through all updates."""
        return Memo()

    @cached_property
    def trails(self) -> Trails:
        """The filters of long units, which each update's posterior hands to the next."""
        return Trails()

    def lesson(self, periods: Periods, time: Array) -> int | None:
        """Return the checkpoint before which cells at these times have more to teach, if any."""
        if not self.learns or not len(time):
            return None
        checkpoint = periods.checkpoint(time.min(), time.max())
        first, last, start = periods.of(np.array([self.first, self.last, time.min()]))
        if checkpoint - start < _LEAST_KEPT * (last - first):
            return None
        later = checkpoint > max(periods.checkpoint(self.first, self.last), last)
        fuller = np.count_nonzero(periods.of(time) < checkpoint) > (1 + _SHARE) * self.count
        return checkpoint if later or fuller else None
