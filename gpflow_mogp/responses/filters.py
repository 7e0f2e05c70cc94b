"""Passes drivers through exponential filters, which look back and never ahead."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from ..numerics import compiled

# Memories start at two steps. Mixtures of neighbours a factor of three apart match any between.
_FIRST_MEMORY, _MEMORY_RATIO, _MOST_MEMORIES = 2.0, 3.0, 7
_LONGEST_SHARE = 0.25  # of the outputs' span; a longer memory could not be told from a trend
SAME_TIME = 1e-3  # in steps; a reading so little after a time is at that time, but for rounding


def memories_for(step: float, span: float) -> Array:
    """Return the filters' time constants, from none at all up."""
    first = _FIRST_MEMORY * step
    reach = max(_LONGEST_SHARE * span / first, 1.0)
    ratio = max(_MEMORY_RATIO, reach ** (1 / _MOST_MEMORIES) * (1 + 1e-9))
    return np.asarray(
        np.r_[0.0, first * ratio ** np.arange(int(np.log(reach) / np.log(ratio)) + 1)]
    )


def decay(lag: Array, memories: Array) -> Array:
    """Return the share `[N, L]` of each filter's state that is left after these lags."""
    return np.asarray(np.exp(-np.minimum(lag[:, None] / np.maximum(memories, 1e-200), 200.0)))


@dataclass(frozen=True)
class Filters:
    """L filters on each of C channels, which hold each of their readings until the next.

    The past before the first reading is unknown. The filters start at the channels' usual values,
    and one more channel stands for how far off that is: it starts at one and has no input.
    """

    times: Array  # [T], rising
    values: Array  # [T, C]
    memories: Array  # [L]
    step: float
    """How long a reading has acted when its time comes."""
    usual: Array  # [C]
    start: Array | None = None
    """`[L, C + 1]`, if the first state is another."""

    @cached_property
    def inputs(self) -> Array:
        """`[T, C + 1]`, less the usual values."""
        return np.column_stack([self.values - self.usual, np.zeros(len(self.times))])

    @cached_property
    def states(self) -> Array:
        """`[T, L, C + 1]`, just before each reading."""
        states = np.zeros((len(self.times), len(self.memories), self.inputs.shape[1]))
        states[0] = np.eye(states.shape[2])[-1] if self.start is None else self.start
        kept = decay(np.diff(self.times), self.memories)
        compiled.loops().filter_states(kept, np.ascontiguousarray(self.inputs, float), states)
        return states

    def rows(self, time: Array) -> Array:
        """Return the latest reading at each time, and -1 before the first."""
        return np.asarray(np.searchsorted(self.times, time + SAME_TIME * self.step, "right") - 1)

    def __call__(self, time: Array) -> Array:
        """Return `[N, L, C + 1]`. Before the first reading, all is as just before that."""
        row = self.rows(time)
        begun, row = row >= 0, np.maximum(row, 0)
        held = (self.inputs[row] * begun[:, None])[:, None]
        left = decay(begun * (time - self.times[row] + self.step), self.memories)[..., None]
        return np.asarray(held + left * (self.states[row] - held))
