"""How lively each series is around a time, which tells calm weeks from stormy ones, and night."""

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


class Activity:
    """Local means of the size of each output's steps, as logarithms of its overall mean.

    :param cycle: the day, or another period, that the size may follow.
    """

    def __init__(self, values: Values, num_outputs: int, cycle: Clock | None = None) -> None:
        self._by_hour = None if cycle is None else _ByHour(values, num_outputs, cycle)
        self._times, row = np.unique(values.x[:, 0], return_inverse=True)
        self._tables: list[Array] = []
        self._most_seen = np.zeros(num_outputs)
        if values.x.shape[1] > 1 or not 2 < len(self._times) <= _MAX_CELLS / num_outputs:
            return
        sizes, counts = np.zeros((2, num_outputs, len(self._times)), np.float32)
        outputs = dict(by_label(values.output))
        for p, own in outputs.items():
            own = own[np.argsort(row[own], kind="stable")]
            apart, steps = np.diff(row[own]), np.abs(np.diff(values.y[own]))
            if len(own) > 2 and steps.any():
                usual = apart <= 3 * max(np.median(apart), 1)
                for end in (row[own][:-1][usual], row[own][1:][usual]):
                    np.add.at(sizes[p], end, steps[usual] / (steps[usual].mean() + 1e-12) / 2)
                    np.add.at(counts[p], end, 0.5)
        stride = max(len(self._times) * len(outputs) / len(row), 1.0)
        self._reach = _WIDE * stride * float(np.median(np.diff(self._times)))
        together = sizes.mean(axis=0, keepdims=True), counts.mean(axis=0, keepdims=True)
        self._tables = [
            _log_local_mean(*pair, steps * stride, stride)
            for pair, steps in [
                ((sizes, counts), _NEAR),
                ((sizes, counts), _WIDE),
                (together, _NEAR),
            ]
        ]
        seen = [self._tables[-1][0, row[outputs.get(p, slice(None))]] for p in range(num_outputs)]
        self._most_seen = np.array([own.max(initial=0) for own in seen])

    def excess(self, features: Array, output: Array) -> Array:
        """Return how many times livelier all outputs are than ever while this one had values.

        Its links were learned in calmer times, and their errors grow with what they carry.
        """
        return np.asarray(np.exp(np.maximum(features[:, _OF_ALL] - self._most_seen[output], 0)))

    def features(self, x: Array, output: Array) -> Array:
        """Return `[M, 5]`: the output's activity nearby and widely, that of all, and by hour."""
        found = np.zeros((len(x), NUM_FEATURES))
        if self._tables:
            found[:, : _OF_ALL + 1] = self._nearby(x, output)
        if self._by_hour is not None:
            found[:, _OF_ALL + 1 :] = self._by_hour(x[:, 0], output)
        return found

    def _nearby(self, x: Array, output: Array) -> Array:
        times, t = self._times, x[:, 0]
        place = np.interp(t, times, np.arange(len(times)))
        row = np.minimum(place.astype(int), len(times) - 2)
        share, distance = place - row, np.minimum(abs(t - times[row]), abs(t - times[row + 1]))
        found = []
        for table in self._tables:
            own = np.minimum(output, len(table) - 1)
            found.append((1 - share) * table[own, row] + share * table[own, row + 1])
        return np.asarray(np.array(found).T * np.exp(-distance / self._reach)[:, None])


class _ByHour:
    """How much values change at each time of day, in the days around: in a step, and in a day."""

    def __init__(self, values: Values, num_outputs: int, cycle: Clock) -> None:
        self._clock, count = cycle.slotted(values.x[:, 0])
        self._count = min(count, _MOST_HOURS)
        day, hour = np.divmod(self._clock.slots(values.x[:, 0], self._count), self._count)
        self._days, day = np.unique(day, return_inverse=True)
        shape = len(self._days), self._count
        self._tables = np.zeros((2, num_outputs, *shape), np.float32)
        for p, own in by_label(values.output) if len(self._days) >= _LEAST_DAYS else []:
            own = own[np.argsort(values.x[own, 0], kind="stable")]
            cell, y = day[own] * self._count + hour[own], values.y[own]
            by_hour = np.argsort(hour[own], kind="stable")
            for table, order, unit in zip(
                self._tables, (slice(None), by_hour), (1, self._count), strict=True
            ):
                table[p] = _by_day_and_hour(cell[order], y[order], unit, shape)

    def __call__(self, time: Array, output: Array) -> Array:
        """Return `[M, 2]`. Far from the data, the nearest days' sizes hold."""
        day, hour = np.divmod(self._clock.slots(time, self._count), self._count)
        day = np.round(np.interp(day, self._days, np.arange(len(self._days)))).astype(int)
        return np.asarray(self._tables[:, output, day, hour].T)


def _by_day_and_hour(cell: Array, y: Array, unit: int, shape: tuple[int, int]) -> Array:
    """Return the log mean size `[days, hours]` of the changes between values about `unit` apart."""
    apart, steps = np.diff(cell), np.abs(np.diff(y))
    usual = (apart >= 0) & (apart % unit == 0)
    usual &= apart <= 3 * max(np.median(apart[usual]) if usual.any() else 0, unit)
    if not steps[usual].any():
        return np.zeros(shape)
    ends, steps = np.r_[cell[:-1][usual], cell[1:][usual]], steps[usual] / steps[usual].mean()
    sizes, counts = (
        np.bincount(ends, weights, shape[0] * shape[1]).reshape(shape).T / 2
        for weights in (np.r_[steps, steps], None)
    )
    ever = (sizes.sum(axis=1, keepdims=True) + 1) / (counts.sum(axis=1, keepdims=True) + 1)
    return _log_local_mean(sizes, counts, _DAYS, 1.0, ever).T


def _log_local_mean(
    sizes: Array, counts: Array, rows: float, stride: float, usual: Array | float = 1.0
) -> Array:
    def smoothed(table: Array) -> Array:
        decay = np.exp(-1 / rows)
        ahead, back = (lfilter([1], [1, -decay], part) for part in (table, table[:, ::-1]))
        return np.asarray((ahead + back[:, ::-1] - table) * stride / (2 * rows))

    mean = (smoothed(sizes) + usual * _USUAL_WEIGHT / 4) / (smoothed(counts) + _USUAL_WEIGHT / 4)
    return np.asarray(np.log(0.1 + 0.9 * mean), np.float32)
