"""Reads the spans that options such as `horizon` and `max_gap` take."""

import contextlib
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from .columns import InputAxis

DAYS_PER_MONTH = 365.25 / 12
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_CALENDAR_ALIAS = re.compile(r"\d* ?(B|B?[MQY][SE](-[A-Z]{3})?|W-[A-Z]{3})")
_ANY_TIME, _REPEATS = pd.Timestamp("2001-01-01").as_unit("s"), 20  # for an offset's mean length
_LONGEST_IN_NS = 100  # days, beyond which a float no longer holds nanoseconds


def as_duration(days: float) -> pd.Timedelta:
    """Return days as finely as a float holds them, and without the limit of 292 years."""
    unit, per_day = ("ns", 86_400e9) if abs(days) < _LONGEST_IN_NS else ("us", 86_400e6)
    ticks = round(days * per_day)
    unit, ticks = ("us", ticks // 1000) if unit == "ns" and not ticks % 1000 else (unit, ticks)
    return pd.Timedelta(np.timedelta64(ticks, unit))


def months_in(span: object) -> int:
    """Return the months in a span such as "2 years", whose days depend on the calendar; else 0."""
    found = re.fullmatch(r"(\d+) ?(month|quarter|year)s?", str(span).strip().lower())
    return int(found[1]) * _MONTHS_IN[found[2]] if found else 0


def calendar_offset(span: object) -> Any:
    """Return the offset of pandas that a span is or names, if its length depends on the date."""
    if isinstance(span, str) and _CALENDAR_ALIAS.fullmatch(span.strip()):
        with contextlib.suppress(ValueError):
            return to_offset(span.strip())
    is_fixed = isinstance(span, pd.offsets.Tick | pd.offsets.Day)
    return span if isinstance(span, pd.offsets.BaseOffset) and not is_fixed else None


def _has_no_unit(span: object) -> bool:
    if isinstance(span, np.timedelta64):
        return np.datetime_data(span.dtype)[0] == "generic"
    return isinstance(span, str) and bool(re.fullmatch(r"[-+\d.,e ]+", span))


def _days(span: Any, is_dated: bool) -> float:
    """Return the usual length, or NaN if it is no span of time."""
    if months := months_in(span):
        return months * DAYS_PER_MONTH if is_dated else np.nan
    if (offset := calendar_offset(span)) is not None:
        first = _ANY_TIME + offset
        length = (first + offset * _REPEATS - first).total_seconds() / 86_400 / _REPEATS
        return float(length) if is_dated else np.nan
    if isinstance(span, pd.offsets.Day):
        return float(span.n)
    if isinstance(span, pd.offsets.Tick):
        return float(span.nanos / 86_400e9)
    if isinstance(span, str | datetime.timedelta | np.timedelta64) and not _has_no_unit(span):
        if isinstance(span, str):
            span = re.sub(r"^(?=[A-Za-z]+$)", "1", re.sub(" ?weeks?", "W", span))
        return float(pd.to_timedelta(span, errors="coerce") / pd.Timedelta(days=1))
    return np.nan


def read_span(given: Any, axis: InputAxis, name: str) -> float:
    """Return a span in the axis's units, for an option that may also be a count."""
    if axis.kind != "number":
        span = _days(given, axis.kind != "duration")
    else:
        span = float(given) if isinstance(given, float | np.floating) else np.nan
    if not 0 < span < np.inf:
        example = "12.5" if axis.kind == "number" else "'2 days'"
        cause = ", which is neither an integer nor has a unit" * _has_no_unit(given)
        raise ValueError(
            f"{name} must be a number of steps, such as 48, or a positive span, such as "
            f"{example}, but got {given!r}{cause}."
        )
    return span
