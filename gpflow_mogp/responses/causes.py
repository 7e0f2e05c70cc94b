"""All that is known of the drivers: their readings, and what their gaps may have held."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .filters import SAME_TIME, Filters
from .surface import Features, calendar

_CHUNK = 4096  # times whose features are worked on together
_AT_ONCE = 2**20  # states, of several draws
_RARE_JUMP, _AFTERMATH = 3.0, 2  # in root mean squares of a driver's jumps, and in readings


def _parts(time: Array) -> Iterator[Array]:
    return (time[start : start + _CHUNK] for start in range(0, max(len(time), 1), _CHUNK))


@dataclass(frozen=True)
class Causes:
    """Filters on readings whose gaps are filled, and the seasons."""

    filters: Filters
    drivers: list[Array]
    """The channels of each."""
    periods: Array  # [S]
    gaps: Array  # [G], the places of filled values in the flattened readings
    draws: Array  # [G, K], joint draws of those
    pasts: Array | None = None
    """`[K, L, C + 1]`, draws of the filters' first state, if no response has learned it."""

    def __call__(self, time: Array) -> Features:
        """Return the features at these times."""
        return Features(self.filters(time), calendar(time, self.periods))

    def chunks(self, time: Array) -> Iterator[Features]:
        """Yield the features at these times, in order, and in bounded memory."""
        return map(self, _parts(time))

    @property
    def are_unsure(self) -> bool:
        """Whether there are `changes`."""
        return bool(len(self.gaps)) or self.pasts is not None

    def _changes(self) -> Iterator[Filters]:
        """Yield filters on what the draws add in the gaps and the past, several side by side."""
        filters, count = self.filters, self.draws.shape[1] * self.are_unsure
        (rows, width), memories = filters.values.shape, len(filters.memories)
        at_once = max(_AT_ONCE // filters.states.size, 1)
        for own in (slice(first, first + at_once) for first in range(0, count, at_once)):
            added = self.draws[:, own] - filters.values.ravel()[self.gaps, None]
            values = np.zeros((rows, added.shape[1], width + 1))
            values[self.gaps // width, :, self.gaps % width] = added
            start, values = np.zeros((memories, values[0].size + 1)), values.reshape(rows, -1)
            if self.pasts is not None:
                start[:, :-1] = np.hstack(self.pasts[own] - filters.states[0])
            yield replace(filters, values=values, usual=0 * values[0], start=start)

    def _by_draw(self, side_by_side: Array) -> Array:
        """Turn `[N, L, k (C + 1) + 1]` into `[k, N, L, C + 1]`."""
        width = self.filters.inputs.shape[1]
        shape = *side_by_side.shape[:2], side_by_side.shape[2] // width, width
        return side_by_side[..., :-1].reshape(shape).transpose(2, 0, 1, 3)

    def changes(self, time: Array) -> Iterator[Iterator[Array]]:
        """Yield for k draws at a time what they add to each of the `chunks`: `[k, n, L, C + 1]`."""
        return (map(self._by_draw, map(own, _parts(time))) for own in self._changes())

    def with_fills_of(self, other: "Causes") -> "Causes":
        """Return them with what the other has in the gaps that both have."""
        places, own, theirs = np.intersect1d(self.gaps, other.gaps, return_indices=True)
        values, draws = self.filters.values.copy(), self.draws.copy()
        values.flat[places], draws[own] = other.filters.values.flat[places], other.draws[theirs]
        return replace(self, filters=replace(self.filters, values=values), draws=draws)

    def after_a_past_like(self, other: "Causes") -> "Causes":
        """Return them as starting from the usual values, give or take what the other has seen."""
        pasts, states = other.pasts, other.filters.states
        if pasts is None or (other.filters.start is not None and other.filters.start.any()):
            pasts = states[np.random.default_rng(0).integers(len(states), size=self.draws.shape[1])]
            pasts[..., -1] = 0.0
        return replace(self, filters=replace(self.filters, start=0 * pasts[0]), pasts=pasts)

    def sound_row(self, time: float) -> int:
        """Return the last row at or before a time in which nothing is filled, or else the first."""
        sound = self.filters.times <= time
        sound[self.gaps // self.filters.values.shape[1]] = False
        return int(np.flatnonzero(sound).max(initial=0))

    def followed_by(self, row: int, later: "Causes") -> "Causes":
        """Return them with others in place of all from a row on."""
        filters, cut = self.filters, row * self.filters.values.shape[1]
        times = np.append(filters.times[:row], later.filters.times)
        values, kept = np.vstack([filters.values[:row], later.filters.values]), self.gaps < cut
        return replace(
            self,
            filters=replace(filters, times=times, values=values),
            gaps=np.append(self.gaps[kept], later.gaps + cut),
            draws=np.vstack([self.draws[kept], later.draws]),
        )

    def since(self, time: float) -> "Causes | None":
        """Return them from the last sound reading at or before a time, unless that is the first.

        What came earlier lives on in the filters' first state.
        """
        filters, width = self.filters, self.filters.values.shape[1]
        if not (row := self.sound_row(time)):
            return None
        added = [self._by_draw(own.states[row, None])[:, 0] for own in self._changes()]
        pasts = filters.states[row] + np.concatenate(added) if added else None
        times, values = filters.times[row:].copy(), filters.values[row:].copy()
        filters = replace(filters, times=times, values=values, start=filters.states[row].copy())
        later = self.gaps >= row * width
        gaps = self.gaps[later] - row * width
        return Causes(filters, self.drivers, self.periods, gaps, self.draws[later], pasts)

    def going_on_from(self, other: "Causes") -> "Causes":
        """Return them with the other's first state, if that stands for readings that are gone."""
        if other.filters.start is None:
            return self
        if abs(self.filters.times[0] - other.filters.times[0]) > SAME_TIME * self.filters.step:
            return self.after_a_past_like(other)
        filters = replace(self.filters, start=other.filters.start)
        return replace(self, filters=filters, pasts=other.pasts)

    def is_filled(self, time: Array) -> Array:
        """Return whether the latest value of some driver is a filled one."""
        return np.isin(self.filters.rows(time), self.gaps // self.filters.values.shape[1])

    def are_unusual(self, x: Array) -> Array:
        """Return whether a driver has just jumped as it seldom does, at each of `x [N, 1]`."""
        filters = self.filters
        jumps = np.abs(filters.inputs - filters.states[:, min(1, len(filters.memories) - 1)])[
            :, :-1
        ]
        rare = np.any(jumps > _RARE_JUMP * np.sqrt(np.mean(jumps**2, axis=0)), axis=1)
        rows = np.maximum(filters.rows(x[:, 0])[:, None] - np.arange(_AFTERMATH), 0)
        return np.asarray(rare[rows].any(axis=1))
