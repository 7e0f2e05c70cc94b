"""Columns that always sit at a bound at some hours, as solar power does at night."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...numerics.clock import WEEK, Clock
from ...numerics.grid import JITTER
from ..cells import Cells

_LEAST_VALUES = 4  # in a slot
_CHANCE = 1e-3  # that any slot is always at the bound, if that is as common as in the others
_EXCEPTIONS = 0.005  # a share that no interval in use would reach for


@dataclass(frozen=True)
class Rest:
    """An output has this value in some slots of the week."""

    output: int
    value: float
    clock: Clock
    slots: Array
    """A mask `[7, S]`."""

    def applies(self, time: Array) -> Array:
        """Return which times lie in those slots, or between two of them."""
        position, slots = self.clock(time) * self.slots.shape[1], self.slots.ravel()
        beside = np.floor(position + JITTER), np.ceil(position - JITTER)
        return np.asarray(np.all(slots[np.array(beside, np.int64) % len(slots)], axis=0))

    def counts(self, own: Cells) -> Array:
        """Return for each slot `[2, 7, S]` the number of values, and of those at rest."""
        slot = self.clock.slots(own.x[:, 0], self.slots.shape[1]) % self.slots.size
        counts = [np.bincount(slot, w, self.slots.size) for w in (None, own.y == self.value)]
        return np.reshape(counts, (2, *self.slots.shape))

    def kept_by(self, cells: Cells) -> "Rest":
        """Return the rule without the slots in which these cells break it."""
        counts = self.counts(cells.take(cells.output == self.output))
        daily = self.slots.all(axis=0) & _always(counts.sum(axis=1))
        return replace(self, slots=daily | (self.slots & _always(counts)))


def _always(counts: Array) -> Array:
    return np.asarray(counts[1] >= (1 - _EXCEPTIONS) * counts[0])


def _beyond_chance(counts: Array) -> Array:
    """Return which slots are always at rest, in more values than chance would allow."""
    always = _always(counts)
    seen, resting = counts[:, ~always].sum(axis=1)
    chance = always.size * ((resting + 1) / (seen + 2)) ** counts[0]
    return np.asarray(always & (counts[0] >= _LEAST_VALUES) & (chance < _CHANCE))


def find_rests(own: Cells, clock: Clock) -> list[Rest]:
    """Return the hours at which one output's cells are always at their lowest, or highest."""
    found = []
    for value in (own.y.min(), own.y.max()):
        if np.sum(own.y == value) >= _LEAST_VALUES:
            slotted, count = clock.slotted(own.x[:, 0])
            rule = Rest(int(own.output[0]), float(value), slotted, np.zeros((WEEK, count), bool))
            counts = rule.counts(own)
            daily = _beyond_chance(counts.sum(axis=1))
            found.append(replace(rule, slots=daily | _beyond_chance(counts * ~daily)))
    return [rule for rule in found if rule.slots.any()]
