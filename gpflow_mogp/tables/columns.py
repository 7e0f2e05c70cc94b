"""Turns one column, of any type that pandas has, into numbers."""

import datetime
import numbers
import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from .._checks import listed
from .._types import Array
from .advice import edge_remedy
from .dates import read_dates, warn_if_dates
from .frames import as_pandas
from .text import as_text, guess_content, read_numbers
from .xarrays import is_climate_date

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SECONDS_PER_DAY = 86_400
_KINDS = {
    "number": "numbers",
    "duration": "durations",
    "naive": "dates without a time zone",
    "zoned": "dates with a time zone",
}
_MISSING_RULE = "Inputs cannot be missing or infinite: drop those rows."


def plain(column: pd.Series) -> pd.Series:
    """Return the column with its rows numbered from zero, and no longer held by Arrow."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return as_pandas(column.array.__arrow_array__())
    return column.reset_index(drop=True)


def typed(column: pd.Series, label: str) -> pd.Series | None:
    """Return a `plain` column as floats, dates or durations, or None if it holds text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return _starts(column)
    if column.dtype.kind in "mM":
        return column
    if types.is_complex_dtype(column):
        raise ValueError(f"Complex data not supported: split {label} into two real columns.")
    if types.is_numeric_dtype(column) or column.dtype.kind == "b":
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan))
    return _from_objects(column.astype(object), label)


def _starts(periods: pd.Series) -> pd.Series:
    """Return their first instants, which `to_timestamp` of pandas 2 has only from 1677 to 2262."""
    unit = "ns" if periods.array.freqstr.endswith("ns") else "us"
    return pd.Series(periods.array.asfreq(unit, "start").asi8.view(f"M8[{unit}]"), periods.index)


def _from_climate_dates(values: pd.Series) -> pd.Series:
    """Return dates if ours has all those of their calendar, and else the time since its 1970."""
    first = values.iloc[0]
    if first.calendar in ("standard", "gregorian", "proleptic_gregorian", "noleap", "365_day"):
        return pd.Series(np.array([date.isoformat() for date in values], "M8[us]"), values.index)
    epoch = first.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return pd.Series(np.array([date - epoch for date in values], "m8[us]"), values.index)


def _from_objects(column: pd.Series, label: str) -> pd.Series | None:
    values = column.dropna()
    present = set(map(type, values))

    def all_are(*kinds: type) -> bool:
        return all(issubclass(kind, kinds) for kind in present)

    if present and all_are(datetime.timedelta, np.timedelta64):
        return pd.to_timedelta(column)
    if all_are(numbers.Real, np.bool_) and np.timedelta64 not in present:
        return values.astype(float).reindex(column.index)
    if all_are(pd.Period):
        seconds = values.map(lambda period: period.asfreq("us", "start"))
        return _starts(seconds.astype("period[us]")).reindex(column.index)
    if all(map(is_climate_date, values)):
        return _from_climate_dates(values).reindex(column.index)
    if all_are(datetime.date, np.datetime64):
        zoned = {getattr(value, "tzinfo", None) is not None for value in values}
        if len(zoned) > 1:
            raise ValueError(f"{label} mixes dates with and without a time zone. Give all a zone.")
        try:
            return pd.to_datetime(column, utc=True in zoned)
        except pd.errors.OutOfBoundsDatetime:  # pandas 2 asks for nanoseconds
            stamps = [pd.Timestamp(value).as_unit("us").asm8 for value in values]
            dates = pd.Series(np.array(stamps), values.index).reindex(column.index)
            return dates.dt.tz_localize("UTC" if True in zoned else None)
    known = str, bytes, numbers.Number, datetime.date, datetime.time, np.datetime64
    if not all_are(*known):
        row, value = next(cell for cell in values.items() if not isinstance(cell[1], known))
        raise TypeError(
            f"{label} holds a {type(value).__name__} in row {row}, but each argument must be a "
            "string, a date or a real number. Give one value per cell."
        )
    return None


def _read(column: pd.Series, label: str, axis: "InputAxis | None") -> tuple[pd.Series, str | None]:
    """Return floats, dates or durations, and the format of dates in text. Outputs have no axis."""
    if column.dtype == np.float64 or isinstance(column.array, pd.arrays.DatetimeArray):
        return column, None  # as it is, which is much of the time that a feed's row takes
    column = plain(column)
    values = typed(column, label)
    if values is not None:
        return values, None
    text = as_text(column)
    if text.empty:
        return pd.Series(np.nan, column.index), None
    if guess_content(text) != "dates":
        return read_numbers(text, label, is_input=axis is not None).reindex(column.index), None
    known = (None, None) if axis is None else (axis.date_format, axis.last_year)
    dates, date_format = read_dates(text, label, *known)
    return dates.reindex(column.index), date_format


def holds_dates(column: pd.Series) -> bool:
    """Whether a column holds dates or periods, as such or as text."""
    column = plain(column)
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    known = column.dropna()
    if column.dtype.kind != "O" or known.empty:
        return False
    if not types.is_scalar(known.iloc[0]):
        return is_climate_date(known.iloc[0])
    sample = known.iloc[:: max(1, len(known) // 200)]
    if all(isinstance(value, datetime.date | np.datetime64 | pd.Period) for value in sample):
        return True
    text = as_text(sample)
    return not text.empty and guess_content(text) == "dates"


def levels_of(column: pd.Series) -> list[Hashable] | None:
    """Return the levels that occur in a column of categories, and None for any other column.

    Times, and numbers in a stated order, remain quantities even as categories.
    """
    column = plain(column)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    levels = column.cat.remove_unused_categories().cat.categories
    quantities = levels.dtype.kind == "m" or (column.cat.ordered and levels.dtype.kind in "iuf")
    return None if quantities or holds_dates(column) else list(levels.tolist())


def read_levels(
    column: pd.Series, levels: list[Hashable], label: str, may_be_missing: Array
) -> Array:
    """Return an indicator `[n, levels]` of each level; of two, the second says it all."""
    column = plain(column).astype(object)
    missing = _refuse_missing(column, label, may_be_missing)
    places = {level: place for place, level in enumerate(levels)}
    codes = np.array([places.get(value, -1) for value in column], int)
    rule = (
        f"The fit saw only the levels {listed(levels)}. Correct it, or fit again with that level."
    )
    refuse_cells((codes < 0) & ~missing, column, label, rule)
    indicators = np.where(missing[:, None], np.nan, codes[:, None] == np.arange(len(levels)))
    return indicators[:, int(len(levels) == 2) :]


def _refuse_missing(column: pd.Series, label: str, may_be_missing: Array) -> Array:
    missing: Array = np.asarray(column.array.isna())
    bad = missing & ~may_be_missing
    if bad.any():
        remedy = edge_remedy(pd.Series(bad)[bad | ~missing])
        refuse_cells(bad, column, label, f"{_MISSING_RULE} {remedy}".strip())
    return missing


def _kind(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return "zoned"
    return {"M": "naive", "m": "duration"}.get(column.dtype.kind, "number")


def refuse_cells(bad: Array, values: ArrayLike, label: str, rule: str) -> None:
    """Raise a ValueError that names the first bad row of a column, if there is one."""
    if bad.any():
        row = int(np.argmax(bad))
        value = np.asarray(values)[row]
        shown = "NaN" if pd.isna(value) else repr(value) if isinstance(value, str) else value
        raise ValueError(f"{label} holds {shown} in row {row} ({bad.sum()} such in all). {rule}")


def output_values(column: pd.Series, label: str) -> Array:
    """Return floats, with NaN where nothing was observed."""
    column, _ = _read(column, label, None)
    if _kind(column) != "number":
        raise ValueError(
            f"{label} holds {_KINDS[_kind(column)]}, but outputs must be numbers. Pass it as X, "
            "or make it the index with index_col= in read_csv."
        )
    values: Array = column.to_numpy(np.float64, copy=True)
    refuse_cells(np.isinf(values), values, label, "Values must be finite; mark a gap with NaN.")
    return values


@dataclass(frozen=True)
class InputAxis:
    """How one input column is read. Dates and durations become days since `origin`."""

    kind: str
    origin: int = 0
    """Whole seconds since 1970, taken from the data so that nanoseconds survive in a float."""
    zone: str | None = None
    date_format: str | None = None
    """The order of the parts of the dates, if they came as text."""
    last_year: int | None = None
    """Of the fitted dates; it gives a century to years of two digits."""
    in_nanoseconds: bool = False
    """Whether the fitted times need those, and lie so close together that floats keep them."""

    @classmethod
    def of(cls, column: pd.Series, label: str) -> "InputAxis":
        """Return the axis of a column of training data."""
        column, date_format = _read(column, label, cls("number"))
        kind, known = _kind(column), column.dropna()
        if kind == "number":
            warn_if_dates(known.to_numpy(), label)
        if kind == "number" or known.empty:
            return cls(kind)
        whole = _seconds(known)[0]
        origin = 0 if kind == "duration" else int(whole.min())
        fine = known.array.unit == "ns" and bool(np.any(known.array.asi8 % 1000))
        fine = fine and bool(np.abs(whole - origin).max() < _SECONDS_PER_DAY)
        if kind == "duration":
            return cls(kind, in_nanoseconds=fine)
        zone = str(column.dt.tz) if kind == "zoned" else None
        return cls(kind, origin, zone, date_format, int(known.max().year), fine)

    def read(self, column: pd.Series, label: str, may_be_missing: Array) -> Array:
        """Return the position of each value of a column, and NaN for a missing one."""
        column, _ = _read(column, label, self)
        missing = _refuse_missing(column, label, may_be_missing)
        if not missing.all() and _kind(column) != self.kind:
            remedy = "Give it as in fit."
            if {self.kind, _kind(column)} == {"naive", "zoned"}:
                remedy = "Say which instants are meant, with tz_localize."
            raise ValueError(
                f"{label} holds {_KINDS[_kind(column)]}, but was fitted on {_KINDS[self.kind]}. "
                + remedy
            )
        if _kind(column) == "number":
            values: Array = column.to_numpy(np.float64)
            refuse_cells(np.isinf(values), values, label, _MISSING_RULE)
            return values
        whole, fraction = _seconds(column)
        return np.where(missing, np.nan, (whole - self.origin + fraction) / _SECONDS_PER_DAY)

    def read_one(self, time: object, name: str) -> float:
        """Return the position of one value. A date without a zone is taken in the table's own."""
        if not pd.api.types.is_scalar(time) or pd.isna(time):
            raise ValueError(
                f"{name} must be one time or place, as X has them, but got {time!r:.60}."
            )
        if isinstance(time, str) and self.kind == "duration":
            time = pd.Timedelta(time)
        elif isinstance(time, str) and re.match(r"\d{4}(-|$)", time) and self.kind != "number":
            time = pd.Timestamp(time)
        if self.kind == "zoned" and isinstance(time, datetime.date | np.datetime64):
            stamp, zone = pd.Timestamp(time), self.restore(np.zeros(1)).tz  # type: ignore[union-attr]
            time = stamp if stamp.tz else stamp.tz_localize(zone, True, "shift_forward")
        return float(self.read(pd.Series([time]), name, np.zeros(1, bool))[0])

    def restore(self, positions: Array) -> Array | pd.Index:
        """Return positions as the user would write them."""
        if self.kind == "number":
            return positions
        per_second = _TICKS_PER_SECOND[unit := "ns" if self.in_nanoseconds else "us"]
        ticks = np.round(positions * _SECONDS_PER_DAY * per_second).astype(np.int64)
        if self.kind == "duration":
            return pd.TimedeltaIndex(ticks.astype(f"m8[{unit}]"))
        dates = pd.DatetimeIndex((ticks + self.origin * per_second).astype(f"M8[{unit}]"))
        if self.zone is None:
            return dates
        try:
            return dates.tz_localize("UTC").tz_convert(self.zone)
        except (KeyError, ValueError):  # a zone object that has no name to look it up by
            return dates.tz_localize("UTC")


def _seconds(column: pd.Series) -> tuple[Array, Array]:
    """Return whole seconds since 1970 in UTC, and the fraction of a second."""
    ticks_per_second = _TICKS_PER_SECOND[column.array.unit]
    whole, ticks = np.divmod(column.array.asi8, ticks_per_second)
    return whole, ticks / ticks_per_second
