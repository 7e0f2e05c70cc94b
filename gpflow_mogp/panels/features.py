"""Turns the drivers of each unit into features, in blocks whose weights share a covariance.

A channel that changes within units passes through exponential filters, and acts through each of
them by a straight line and by a curve. One that is constant in each unit shifts the level, and
bends the course over time. Each two drivers also act through their product.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..responses.filters import Filters, memories_for
from .model import runs

_BUMPS = np.linspace(-1.8, 1.8, 5)  # the centres of a curve's parts, in deviations
_LEAST_LEVELS = 4  # distinct values of a channel, for a curve to be more than a line
_MOST_MEMORIES, _MOST_PRODUCTS = 5, 28
_SETTLED = 40.0  # memories, after which a filter has forgotten all


class Record(NamedTuple):
    """One channel's values `[n]` without gaps, in order of unit and time."""

    x: Array  # [n, 2]
    y: Array


class Block(NamedTuple):
    """Features `[N, f]` of one driver, or of two."""

    drivers: tuple[int, ...]
    values: Array


def _bumps(z: Array) -> Array:
    """Return `[N, 5 k]` for standardised `[N, k]`."""
    apart = (z[..., None] - _BUMPS) / (_BUMPS[1] - _BUMPS[0])
    return np.asarray(
        np.exp(-np.minimum(apart**2 / 2, 50.0)).reshape(len(z), z.shape[1] * len(_BUMPS))
    )


@dataclass(frozen=True)
class FeatureMap:
    """For C channels, on times in the user's units."""

    drivers: list[Array]
    """The channels of each."""
    constant: Array  # [C], whether it is in each unit
    directions: Array  # [C]
    curved: Array  # [C]
    centres: Array  # [C + 1], the time's last
    scales: Array  # [C + 1]
    memories: Array  # [L]
    step: float

    @classmethod
    def of(
        cls,
        drivers: list[Array],
        records: list[Record],
        directions: Array,
        x: Array,
        timing: tuple[float, float],
    ) -> "FeatureMap":
        """Return the map for observed values, and for outputs at `x` with a usual step and span."""
        constant = [np.all((np.diff(y) == 0) | (np.diff(at[:, 1]) != 0)) for at, y in records]
        curved = np.array([len(np.unique(y)) >= _LEAST_LEVELS for _, y in records]) & ~directions
        columns = [*(y for _, y in records), x[:, 0]]
        # A level of a category counts as one deviation, however rare it is.
        scales = [
            (y.std() if own else np.ptp(y) / 2) or 1.0
            for y, own in zip(columns, [*curved, True], strict=True)
        ]
        memories = memories_for(timing[0], 2 * timing[1])
        if len(memories) > _MOST_MEMORIES:
            memories = np.r_[0.0, np.geomspace(memories[1], memories[-1], _MOST_MEMORIES - 1)]
        centres = np.array([y.mean() for y in columns])
        return cls(
            drivers,
            np.array(constant),
            directions,
            curved,
            centres,
            np.array(scales),
            memories,
            timing[0],
        )

    def _filtered(self, channel: int, record: Record, x: Array) -> tuple[Array, Array]:
        """Return `[N, L, k]` twice: a channel's filters, and what is left in them of their start.

        Each unit's filters start at its first value. The second part lets a past differ from that.
        """
        z = ((record.y - self.centres[channel]) / self.scales[channel])[:, None]
        if self.directions[channel]:
            z = np.sqrt(2) * np.column_stack([f(np.radians(record.y)) for f in (np.cos, np.sin)])
        first = runs(record.x[:, 1])[:-1]
        if self.constant[channel]:
            level = z[first[np.searchsorted(record.x[first, 1], x[:, 1])], None]
            return level, level[:, :0]
        start, stop = record.x[:, 0].min() - self.step, record.x[:, 0].max() + self.step
        lead = _SETTLED * self.memories[-1] + self.step
        length, units = stop - start + lead + self.step, record.x[first, 1]

        def laid(at: Array) -> Array:
            place = np.searchsorted(units, at[:, 1])
            return np.asarray(place * length + lead + at[:, 0].clip(start, stop) - start)

        times = np.insert(laid(record.x), first, length * np.arange(len(first)))
        values = np.insert(np.hstack([z, 0 * z]), first, np.hstack([z, z])[first], axis=0)
        filters = Filters(times, values, self.memories, self.step, np.zeros(values.shape[1]))
        found, past = np.split(filters(laid(x))[..., :-1], 2, axis=-1)
        return found, past

    def blocks(self, records: list[Record], x: Array) -> Iterator[Block]:
        """Yield the features at inputs `[N, 2]`, whose units have values of every channel."""
        time, present = (x[:, :1] - self.centres[-1]) / self.scales[-1], []
        for d, channels in enumerate(self.drivers):
            parts = [self._filtered(c, records[c], x) for c in channels]
            if len({own.shape[1] for own, _ in parts}) > 1:  # only some levels ever change
                parts = [(np.repeat(f, len(self.memories) // f.shape[1], 1), p) for f, p in parts]
            filtered = np.concatenate([own for own, _ in parts], axis=-1)
            pasts = [own for _, own in parts if own.size or own.shape[1]]
            present.append(filtered[:, 0])
            for memory, z in enumerate(filtered.swapaxes(0, 1)):
                yield Block((d,), np.hstack([z, *(own[:, memory] for own in pasts if memory)]))
                if self.curved[channels].all():
                    yield Block((d,), _bumps(z))
            if not pasts:
                yield Block((d,), present[-1] * time)
                yield Block((d,), _products(present[-1], _bumps(time)))
        pairs = list(itertools.combinations(range(len(present)), 2))
        if sum(present[a].shape[1] * present[b].shape[1] for a, b in pairs) <= _MOST_PRODUCTS:
            yield from (Block((a, b), _products(present[a], present[b])) for a, b in pairs)

    def __call__(self, records: list[Record], x: Array) -> Array:
        """Return all features `[N, F]`."""
        return np.hstack([block.values for block in self.blocks(records, x)])

    def layout(self) -> list[Block]:
        """Return the blocks at one input."""
        one = Record(np.zeros((1, 2)), np.zeros(1))
        return list(self.blocks([one] * len(self.constant), one.x))

    @property
    def block_numbers(self) -> Array:
        """`[F]`, the block of each feature."""
        sizes = [block.values.shape[1] for block in self.layout()]
        return np.repeat(np.arange(len(sizes)), sizes)


def _products(left: Array, right: Array) -> Array:
    return np.asarray(
        (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * right.shape[1])
    )
