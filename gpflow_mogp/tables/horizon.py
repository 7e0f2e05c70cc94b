"""Continues the times of a table past its end, by the table's own calendar."""

import contextlib
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from .._checks import as_count
from .._types import Array
from ..numerics.grid import JITTER, Grid, find_grid, islands
from .columns import InputAxis
from .spans import DAYS_PER_MONTH, as_duration, calendar_offset, months_in, read_span

_MONTHLY = (
    pd.offsets.MonthEnd,
    pd.offsets.MonthBegin,
    pd.offsets.BusinessMonthEnd,
    pd.offsets.BusinessMonthBegin,
)
# A timetable's times have a third as many values as its commonest, and all but a few of the rows.
_USUAL_SHARE, _EXCEPTIONS, _CHANCE = 1 / 3, 0.05, 0.01
_FORETOLD, _ON_TIME = 3, 1e-6  # times, and a share of a step
_LATEST_TIMES = 500  # that give the step of a feed without a schedule
_MAX_STEPS = 10_000_000
_WEEK, _LEAST_ROUNDED = as_duration(7), pd.Timedelta(1, "ms")


def next_times(axis: InputAxis, times: Array, output: Array, horizon: Any) -> pd.Index:
    """Return the `horizon` steps after the last of the times, or all steps within that span."""
    grid = find_grid(times, output, jitter=JITTER, strays=0.01, sparsity=100)
    times = np.unique(times)
    if len(times) < 2:
        raise ValueError("One time gives no step to forecast by. Call predict with later times.")
    if grid is None:
        grid = Grid(times[-1], float(np.median(np.diff(times))), 0.0)
    else:
        # A stray time stamp long after the rest is not where the table ends.
        rows = np.round(grid.position(times))
        parts = [(rows >= part.start) & (rows < part.stop) for part in islands(np.unique(rows))]
        times = times[[part for part in parts if part.mean() >= 0.02][-1]]
    months = months_in(horizon) if axis.kind in ("naive", "zoned") else 0
    span, offset = 31.0 * months or _span(horizon, axis), calendar_offset(horizon)
    if offset is not None:
        end = axis.restore(times[-1:])[0]
        span = (end + offset - end).total_seconds() / 86_400 + 1
    count = horizon if span is None else int(span / grid.step * (1 + JITTER)) + 1
    if as_count(count, "horizon") > _MAX_STEPS:
        raise ValueError(f"horizon={horizon!r} is {count:,} steps. Ask for a shorter one.")
    last = grid.origin + grid.step * np.round(grid.position(times[-1:]))
    if axis.kind == "number":
        future = _numbers(last[0], grid.step, count, whole=bool(np.all(times % 1 == 0)))
        return future if span is None else future[future <= last[0] + span + 1e-6 * grid.step]
    past = axis.restore(times)
    future, start = _by_timetable(past, count, span), past[-1]
    if future is None:
        future, start = _dates(past, axis.restore(last)[0], grid, count)
    if months:
        kind = next((k for k in _MONTHLY if all(map(k().is_on_offset, past[-36:]))), None)
        offset = kind(months) if kind else pd.DateOffset(months=months)
    if span is None:
        return future[:count]
    return future[future <= start + (as_duration(span) if offset is None else offset)]


class Upcoming(NamedTuple):
    """The times that a table is to have next, so that a feed need not work them out at each row."""

    times: pd.Index
    positions: Array

    @classmethod
    def of(cls, axis: InputAxis, times: Array, output: Array, count: int) -> "Upcoming":
        """Return so many from the last on; none if the earlier times do not foretell the last."""
        latest = np.unique(times)[-_FORETOLD - 2 :][2:]
        if len(latest) == _FORETOLD:
            earlier = times < latest[0]
            with contextlib.suppress(pd.errors.OutOfBoundsDatetime, OverflowError):
                found = next_times(axis, times[earlier], output[earlier], count + _FORETOLD)
                positions = axis.read(pd.Series(found), "", np.zeros(len(found), bool))
                if np.allclose(positions[:_FORETOLD], latest, 0, _ON_TIME * np.ptp(latest)):
                    return cls(found, positions)
        return cls(pd.Index([]), np.zeros(0))

    def after(self, axis: InputAxis, time: Array, output: Array, horizon: Any) -> pd.Index | None:
        """As `next_times`, given a table's latest cells; None if that needs all of them."""
        positions = self.positions
        slack = _ON_TIME * (positions[1] - positions[0]) if len(positions) else 0.0
        start, stop = np.searchsorted(positions, time.max() + np.array([-slack, slack]))
        if start == stop:
            own = time >= np.unique(time)[-_LATEST_TIMES:][0]
            return next_times(axis, time[own], output[own], horizon)
        if months_in(horizon) or calendar_offset(horizon) is not None:
            return None
        if (span := _span(horizon, axis)) is None:
            end = stop + as_count(horizon, "horizon")
        else:
            end = np.searchsorted(positions, time.max() + span + slack)
        return self.times[stop:end] if stop < end < len(positions) else None


def _span(horizon: Any, axis: InputAxis) -> float | None:
    """Return a span in the axis's units, or None for a count."""
    if isinstance(horizon, numbers.Integral) and not isinstance(horizon, np.timedelta64):
        return None
    return read_span(horizon, axis, "horizon")


def _numbers(last: float, step: float, count: int, *, whole: bool) -> pd.Index:
    values = last + step * np.arange(1, count + 1)
    whole = whole and bool(np.allclose(values, np.round(values), rtol=0, atol=1e-6))
    return pd.Index(np.round(values).astype(np.int64) if whole else values)


def keeps_a_timetable(axis: InputAxis, times: Array) -> bool:
    """Whether the times leave out the same hours or days in each week."""
    return _by_timetable(pd.Index(axis.restore(np.unique(times))), 1, None) is not None


def _by_timetable(past: pd.Index, count: int, span: float | None) -> pd.Index | None:
    """Return enough further times, if the table keeps to the same uneven ones each week."""
    if not isinstance(past, pd.DatetimeIndex):
        return None
    local = past.tz_localize(None)
    monday = local[-1].normalize() - as_duration(local[-1].dayofweek)
    since = local.round("s") - monday
    if len(np.unique(local.normalize())) == len(local):  # one a day, at whatever hour
        since = local.normalize() - monday + (local - local.normalize()).median().round("s")
    slots, counts = np.unique(since % _WEEK, return_counts=True)
    weeks = len(np.unique(since // _WEEK))
    turns = (since[-1] - slots) // _WEEK + (slots - since[0]) // _WEEK + 1  # that each time has had
    usual = counts >= np.maximum(_USUAL_SHARE * counts.max(), np.minimum(turns, 2))
    if weeks < 2 or counts[usual].sum() < (1 - _EXCEPTIONS) * len(past):
        return None
    slots = slots[usual]
    spacings = np.diff(slots, append=slots[0] + _WEEK.to_numpy())
    # Where the usual times have many gaps of their own, an empty one may be chance.
    filled = counts[usual].sum() / len(slots) / ((local[-1] - local[0]) / _WEEK + 1 / len(slots))
    chance = len(slots) * stats.binom.cdf(counts[~usual].max(initial=0), weeks, min(filled, 1))
    if spacings.max() == spacings.min() or chance > _CHANCE:
        return None
    ahead = np.arange(int(count / len(slots) if span is None else span / 7) + 3) * _WEEK.to_numpy()
    future = (ahead[:, None] + slots).ravel()
    future = pd.DatetimeIndex(monday + future[future > since[-1]]).as_unit(past.unit)
    return future.tz_localize(past.tz, np.ones(len(future), bool), "shift_forward").unique()


def _dates(past: pd.Index, last: Any, grid: Grid, count: int) -> tuple[pd.Index, Any]:
    """Return at least `count` further times, and the time that they follow."""
    step, zone = _round_step(grid), getattr(past, "tz", None)
    if isinstance(past, pd.DatetimeIndex) and grid.step > 1 - JITTER:
        local = past.tz_localize(None)
        absolute = past if zone is None else past.tz_convert("UTC").tz_localize(None)
        if len(set(local.time)) == 1 or len(set(local.time)) < len(set(absolute.time)):
            future = _by_calendar(local, grid.step, count)
            if future is not None:
                zoned = future.tz_localize(zone, np.ones(len(future), bool), "shift_forward")
                return zoned, past[-1]
    start = past[-1] if grid.tolerance <= 1e-6 else past[-1] + _round_off(last, step, past[-1])
    if isinstance(past, pd.TimedeltaIndex):
        return pd.timedelta_range(start + step, periods=count, freq=step, unit=past.unit), start
    return _in_opening_hours(past, start, step, count), start


def _round_step(grid: Grid) -> pd.Timedelta:
    """Return the step as the roundest duration that the jitter allows."""
    step = as_duration(grid.step)
    for unit in ("D", "h", "min", "s", "ms", "us"):
        if abs(step.round(unit) / step - 1) <= max(grid.tolerance / 50, 1e-7):
            return step.round(unit)
    return step.round("us") if step >= _LEAST_ROUNDED else step


def _round_off(fitted: Any, step: pd.Timedelta, seen: Any) -> pd.Timedelta:
    """Return the way from a jittered time to its place on the grid, or on the clock nearby."""
    plain = fitted.tz_localize(None) if isinstance(fitted, pd.Timestamp) else fitted
    to_clock = plain.round(step) - plain
    return (fitted - seen) + (to_clock if abs(to_clock) <= JITTER * step else as_duration(0))


def _by_calendar(past: pd.DatetimeIndex, days: float, count: int) -> pd.DatetimeIndex | None:
    months = round(days / DAYS_PER_MONTH)
    if months and abs(days / DAYS_PER_MONTH / months - 1) < 0.02:
        for kind in _MONTHLY:
            if all(map(kind().is_on_offset, past[-36:])):
                return pd.date_range(past[-1], None, count + 1, kind(months), unit=past.unit)[1:]
        if past.day.nunique() == 1:
            steps = range(months, months * (count + 1), months)
            return pd.DatetimeIndex([past[-1] + pd.DateOffset(months=n) for n in steps])
    if abs(days - round(days)) < 0.02:
        return _in_opening_hours(past, past[-1], as_duration(round(days)), count)
    return None


def _in_opening_hours(
    past: pd.DatetimeIndex, start: pd.Timestamp, step: pd.Timedelta, count: int
) -> pd.DatetimeIndex:
    """Step on, leaving out the times of the week that the table has always left out."""
    regular = (
        step <= _WEEK / 7 and _WEEK % step == pd.Timedelta(0) and past[-1] - past[0] >= 2 * _WEEK
    )

    def slots(times: pd.DatetimeIndex) -> Array:
        since = (times.tz_localize(None) - start.tz_localize(None)) / step
        return np.asarray(np.round(np.asarray(since)).astype(np.int64) % (_WEEK // step))

    if regular:
        used = np.unique(slots(past))
        filled = len(past) / len(used) / ((past[-1] - past[0] + step) / _WEEK)
        # Where the used slots have gaps of their own, an empty one may be chance.
        if filled > 0.85 and len(used) < _WEEK // step:
            enough = (count // len(used) + 2) * (_WEEK // step)
            future = pd.date_range(start + step, periods=enough, freq=step, unit=past.unit)
            return future[np.isin(slots(future), used)]
    return pd.date_range(start + step, periods=count, freq=step, unit=past.unit)
