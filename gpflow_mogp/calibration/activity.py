"""How lively each series is around a time, which tells calm weeks from stormy ones, and night."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from .._types import Array
from ..numerics.clock import Clock
from ..numerics.family import Values
from ..numerics.grid import by_label

NUM_FEATURES, _OF_ALL = 5, 2
_NEAR, _WIDE = 4.0, 24.0  # in steps
_MAX_CELLS = 3e7
_DAYS, _LEAST_DAYS, _MOST_HOURS = 7.0, 4, 48  # how far a day reaches, and its parts
_USUAL_WEIGHT = 0.1  # far from any value, a series is taken to be as lively as ever
_USUAL_APART = 3  # medians; a change across more spans a gap
# Changes are taken from row to row, from hour to hour, and from one day to the next.
_KINDS, _BY_HOUR = range(3), (1, 2)


@dataclass(frozen=True)
class Usual:
    """What a fit's values were like. Any later ones are measured against these."""

    apart: Array
    """`[3, P]`, the most places between two values whose change counts, or -1 for none."""
    sizes: Array  # [3, P], of the changes
    by_hour: Array  # [2, P, hours], relative to those
    most_seen: Array  # [P], the activity of all outputs while each had values
    stride: float
    """The rows per value of an output."""
    reach: float
    clock: Clock | None

    def excess(self, features: Array, output: Array) -> Array:
        """Return how many times livelier all outputs are than ever while this one had values.

        Its links were learned in calmer times, and their errors grow with what they carry.
        """
        return np.asarray(np.exp(np.maximum(features[:, _OF_ALL] - self.most_seen[output], 0)))


class _Series(NamedTuple):
    """Values in order of time, each at a place in a series that its key names."""

    key: Array
    output: Array
    place: Array
    y: Array

    def take(self, which: Array) -> "_Series":
        return _Series(*(array[which] for array in self))

    def changes(self) -> tuple[Array, Array, Array, "_Series"]:
        """Return each change's output, places `[2, K]` and size, and each series' last value."""
        key, output, place, y = ordered = self.take(np.argsort(self.key, kind="stable"))
        goes_on = np.append(key[1:] == key[:-1], False)[: len(key)]
        first = np.flatnonzero(goes_on)
        ends = np.array([place[first], place[first + 1]])
        return output[first], ends, np.abs(y[first + 1] - y[first]), ordered.take(~goes_on)


def _series(values: Values, row: Array, day: Array, hour: Array, hours: int) -> list[_Series]:
    """Return one of each kind, for values in order of time."""
    output, y, slot = values.output, values.y, day * hours + hour
    places = (output, row), (output, slot), (output * hours + hour, slot)
    return [_Series(key, output, place, y) for key, place in places]


def _days(time: Array, clock: Clock | None, hours: int) -> tuple[Array, Array]:
    slots = np.zeros(len(time), int) if clock is None else clock.slots(time, hours)
    return slots // hours, slots % hours


def _counted(changes: tuple[Array, ...], usual: Usual, kind: int) -> tuple[Array, Array, Array]:
    """Return the output, the place and the relative size at both ends of each usual change."""
    output, ends, sizes = changes
    own = ends[1] - ends[0] <= usual.apart[kind, output]
    relative = sizes[own] / usual.sizes[kind, output[own]]
    return np.tile(output[own], 2), ends[:, own].ravel(), np.tile(relative, 2)


def _sums(label: Array, sizes: Array, shape: tuple[int, ...], weights: Array | float) -> Array:
    """Return the sum of the sizes and their number, as `[2, *shape]`. Each end counts half."""
    halves, size = weights * np.full(len(label), 0.5), int(np.prod(shape))
    return np.reshape([np.bincount(label, w, size) for w in (halves * sizes, halves)], (2, *shape))


def _log_mean(sums: Array, rows: float, stride: float, usual: Array | float = 1.0) -> Array:
    sizes, counts = sums * (stride / (2 * rows))
    mean = (sizes + usual * _USUAL_WEIGHT / 4) / (counts + _USUAL_WEIGHT / 4)
    return np.asarray(np.log(0.1 + 0.9 * mean), np.float32)


def _smoothed(table: Array, rows: float) -> Array:
    ahead, back = (lfilter([1], [1, -np.exp(-1 / rows)], own) for own in (table, table[..., ::-1]))
    return np.asarray(ahead + back[..., ::-1] - table)


def _usual_changes(changes: tuple[Array, ...], unit: int, width: int) -> Array:
    """Return `[2, P]`: how far apart each output's values usually are at most, and their change."""
    (output, ends, sizes), found = changes, np.array([np.full(width, -1.0), np.ones(width)])
    for p, own in by_label(output):
        apart = ends[1, own] - ends[0, own]
        most = _USUAL_APART * max(np.median(apart), unit)
        if len(own) > 1 and (usual := sizes[own][apart <= most]).any():
            found[:, p] = most, usual.mean()
    return found


class Activity:
    """Local means of the size of each output's steps, as logarithms of its usual mean.

    :param cycle: the day, or another period, that the size may follow.
    :param usual: by default that of these values.
    """

    def __init__(
        self,
        values: Values,
        num_outputs: int,
        cycle: Clock | None = None,
        usual: Usual | None = None,
    ) -> None:
        values, P = values.take(np.argsort(values.x[:, 0], kind="stable")), num_outputs
        time, is_first = values.x[:, 0], usual is None
        self._times, row = np.unique(time, return_inverse=True)
        self._tables: list[Array] = []
        self._by_hour = np.zeros((2, P, 1, 1))
        by_row = values.x.shape[1] == 1 and 2 < len(self._times) <= _MAX_CELLS / P
        usual = usual or self._blank(values, P, cycle, by_row)
        hours = usual.by_hour.shape[2]
        day, hour = _days(time, usual.clock, hours)
        self._days, day = np.unique(day, return_inverse=True)
        used = [by_row, *[usual.clock is not None] * 2]
        for kind, series in enumerate(_series(values, row, day, hour, hours)):
            if not used[kind]:
                continue
            changes = series.changes()[:3]
            if is_first:
                found = _usual_changes(changes, hours if kind == 2 else 1, P)
                usual.apart[kind], usual.sizes[kind] = found
            if kind in _BY_HOUR:
                self._add_hours(_counted(changes, usual, kind), usual, kind - 1, is_first)
            else:
                self._add_rows(_counted(changes, usual, kind), usual.stride, P)
        for p, own in by_label(values.output) if is_first and by_row else []:
            usual.most_seen[p] = self._tables[_OF_ALL][0, row[own]].max(initial=0)
        self.usual = usual

    def _blank(self, values: Values, width: int, cycle: Clock | None, by_row: bool) -> Usual:
        """Return what is usual, with its arrays yet to be filled."""
        time, clock, hours = values.x[:, 0], None, 1
        if cycle is not None:
            clock, hours = cycle.slotted(time)
            hours = min(hours, _MOST_HOURS)
            if len(np.unique(_days(time, clock, hours)[0])) < _LEAST_DAYS:
                clock, hours = None, 1
        stride = max(len(self._times) * len(np.unique(values.output)) / max(len(time), 1), 1.0)
        reach = _WIDE * stride * float(np.median(np.diff(self._times))) if by_row else 1.0
        apart, sizes = np.full((len(_KINDS), width), -1.0), np.ones((len(_KINDS), width))
        return Usual(
            apart, sizes, np.ones((2, width, hours)), np.zeros(width), stride, reach, clock
        )

    def _add_rows(self, counted: tuple[Array, ...], stride: float, width: int) -> None:
        (output, row, sizes), length = counted, len(self._times)
        sums = _sums(output * length + row, sizes, (width, length), 1.0).astype(np.float32)
        self._tables = [
            _log_mean(_smoothed(own, steps * stride), steps * stride, stride)
            for own, steps in [(sums, _NEAR), (sums, _WIDE), (sums.mean(1, keepdims=True), _NEAR)]
        ]

    def _add_hours(self, counted: tuple[Array, ...], usual: Usual, at: int, is_first: bool) -> None:
        (output, slot, sizes), (width, hours) = counted, usual.by_hour.shape[1:]
        shape = width, hours, len(self._days)
        label = np.ravel_multi_index((output, slot % hours, slot // hours), shape)
        sums = _sums(label, sizes, shape, 1.0)
        if is_first:
            usual.by_hour[at] = np.divide(*(sums.sum(axis=-1) + 1))
        if not at:
            self._by_hour = np.zeros((2, *shape), np.float32)
        self._by_hour[at] = _log_mean(
            _smoothed(sums, _DAYS), _DAYS, 1.0, usual.by_hour[at, ..., None]
        )

    def features(self, x: Array, output: Array) -> Array:
        """Return `[M, 5]`: the output's activity nearby and widely, that of all, and by hour.

        Far from the data, the nearest days' sizes by hour hold.
        """
        found = np.zeros((len(x), NUM_FEATURES))
        if self._tables:
            found[:, : _OF_ALL + 1] = self._nearby(x[:, 0], output)
        if self.usual.clock is not None and len(self._days):
            day, hour = _days(x[:, 0], self.usual.clock, self._by_hour.shape[2])
            day = np.round(np.interp(day, self._days, np.arange(len(self._days)))).astype(int)
            found[:, _OF_ALL + 1 :] = self._by_hour[:, output, hour, day].T
        return found

    def _nearby(self, t: Array, output: Array) -> Array:
        times = self._times
        place = np.interp(t, times, np.arange(len(times)))
        row = np.minimum(place.astype(int), len(times) - 2)
        share, distance = place - row, np.minimum(abs(t - times[row]), abs(t - times[row + 1]))
        found = []
        for table in self._tables:
            own = np.minimum(output, len(table) - 1)
            found.append((1 - share) * table[own, row] + share * table[own, row + 1])
        return np.asarray(np.array(found).T * np.exp(-distance / self.usual.reach)[:, None])


@dataclass(frozen=True)
class Lately:
    """What `Activity` says from the last time on, kept as sums that later values are added to."""

    usual: Usual
    by_row: Array  # [2, 2, P], near and wide
    by_hour: Array  # [2, 2, P, hours]
    ends: tuple[_Series, ...] = ()
    """The last value of each series. Their places count back from the last row, or day."""
    time: float = -np.inf
    day: int = np.iinfo(np.int32).min

    @classmethod
    def none(cls, usual: Usual) -> "Lately":
        """Return it before any value."""
        _, width, hours = usual.by_hour.shape
        return cls(usual, np.zeros((2, 2, width)), np.zeros((2, 2, width, hours)))

    def after(self, values: Values) -> "Lately":
        """Return it with later values, which are in order of time."""
        usual, time, (width, hours) = self.usual, values.x[:, 0], self.by_hour.shape[2:]
        date, hour = _days(time, usual.clock, hours)
        row = np.cumsum(time != np.append(self.time, time[:-1]))
        day = np.cumsum(date != np.append(self.day, date[:-1]))
        rows, ends = np.array([_NEAR, _WIDE]) * usual.stride, []
        by_row = self.by_row * np.exp(-row[-1] / rows)[:, None, None]
        by_hour = self.by_hour * np.exp(-day[-1] / _DAYS)
        every = _series(values, row - row[-1], day - day[-1], hour, hours)
        for kind, series in enumerate(every[: 1 if usual.clock is None else None]):
            if self.ends:
                passed, earlier = day[-1] * hours if kind else row[-1], self.ends[kind]
                earlier = earlier._replace(place=earlier.place - passed)
                series = _Series(*map(np.append, earlier, series))
            *changes, last = series.changes()
            output, place, sizes = _counted(tuple(changes), usual, kind)
            if kind in _BY_HOUR:
                label, weights = output * hours + place % hours, np.exp(place // hours / _DAYS)
                by_hour[kind - 1] += _sums(label, sizes, (width, hours), weights)
            else:
                by_row += [_sums(output, sizes, (width,), np.exp(place / own)) for own in rows]
            ends.append(last)
        found = {"by_row": by_row, "by_hour": by_hour, "ends": tuple(ends)}
        return replace(self, **found, time=float(time[-1]), day=int(date[-1]))

    def features(self, x: Array, output: Array) -> Array:
        """As `Activity.features`."""
        usual, found, (near, wide) = self.usual, np.zeros((len(x), NUM_FEATURES)), self.by_row
        parts = (near[:, output], _NEAR), (wide[:, output], _WIDE), (near.mean(axis=1), _NEAR)
        fading = np.exp((self.time - x[:, 0]) / usual.reach)
        for column, (sums, steps) in zip(found.T, parts, strict=False):
            column[:] = fading * _log_mean(sums, steps * usual.stride, usual.stride)
        if usual.clock is not None:
            hour = _days(x[:, 0], usual.clock, self.by_hour.shape[3])[1]
            sums, ever = self.by_hour[:, :, output, hour], usual.by_hour[:, output, hour]
            found[:, _OF_ALL + 1 :] = _log_mean(sums.swapaxes(0, 1), _DAYS, 1.0, ever).T
        return found
