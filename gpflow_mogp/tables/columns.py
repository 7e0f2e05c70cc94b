"""Turns one column, of any type that pandas has, into numbers."""

import datetime
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._types import Array
from .text import read_text

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SECONDS_PER_DAY = 86_400
_KINDS = {
    "number": "numbers",
    "duration": "durations",
    "naive": "dates without a time zone",
    "zoned": "dates with a time zone",
}


def typed(column: pd.Series, label: str) -> pd.Series:
    """Return the column as floats, dates or durations, with its rows numbered from zero."""
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "mM":
        return column
    if types.is_complex_dtype(column):
        raise ValueError(f"Complex data not supported: split {label} into two real columns.")
    if types.is_numeric_dtype(column) or types.is_bool_dtype(column):
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan))
    return _from_objects(column.astype(object), label)


def _from_objects(column: pd.Series, label: str) -> pd.Series:
    values = column.dropna()

    def all_are(*kinds: Any) -> bool:
        return all(isinstance(value, kinds) for value in values)

    if len(values) and all_are(datetime.timedelta, np.timedelta64):
        return pd.to_timedelta(column)
    if all_are(numbers.Real, np.bool_):
        return values.astype(float).reindex(column.index)
    if all_are(datetime.date, np.datetime64):
        zoned = {getattr(value, "tzinfo", None) is not None for value in values}
        if len(zoned) > 1:
            raise ValueError(f"{label} mixes dates with and without a time zone. Give all a zone.")
        return pd.to_datetime(column, utc=zoned.pop())
    for row, value in values.items():
        if not isinstance(value, str | bytes | numbers.Number | datetime.date):
            raise TypeError(
                f"{label} holds a {type(value).__name__} in row {row}, but each argument must be a "
                "string, a date or a real number. Give one value per cell."
            )
    return read_text(column, label)


def _kind(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return "zoned"
    return {"M": "naive", "m": "duration"}.get(column.dtype.kind, "number")


def refuse_cells(bad: Array, values: Any, label: str, rule: str) -> None:
    """Raise a ValueError that names the first bad row of a column, if there is one."""
    if bad.any():
        row = int(np.argmax(bad))
        value = np.asarray(values)[row]
        shown = "NaN" if pd.isna(value) else value
        raise ValueError(f"{label} holds {shown} in row {row} ({bad.sum()} such in all). {rule}")


def output_values(column: pd.Series, label: str) -> Array:
    """Return floats, with NaN where nothing was observed."""
    column = typed(column, label)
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

    @classmethod
    def of(cls, column: pd.Series) -> "InputAxis":
        """Return the axis of a column from `typed`."""
        kind, known = _kind(column), column.dropna()
        if kind in ("number", "duration") or known.empty:
            return cls(kind)
        zone = str(column.dt.tz) if kind == "zoned" else None
        return cls(kind, int(_seconds(known)[0].min()), zone)

    def read(self, column: pd.Series, label: str, may_be_missing: Array) -> Array:
        """Return the position of each value of a column from `typed`, and NaN for a missing one."""
        missing = column.isna().to_numpy()
        rule = "Inputs cannot be missing or infinite: drop those rows."
        refuse_cells(missing & ~may_be_missing, column, label, rule)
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
            refuse_cells(np.isinf(values), values, label, rule)
            return values
        whole, fraction = _seconds(column)
        return np.where(missing, np.nan, (whole - self.origin + fraction) / _SECONDS_PER_DAY)

    def restore(self, positions: Array) -> Any:
        """Return positions as the user would write them, dates to the microsecond."""
        if self.kind == "number":
            return positions
        ticks = np.round(positions * _SECONDS_PER_DAY * 1e6).astype(np.int64) + self.origin * 10**6
        if self.kind == "duration":
            return pd.TimedeltaIndex(ticks.astype("m8[us]"))
        dates = pd.DatetimeIndex(ticks.astype("M8[us]"))
        if self.zone is None:
            return dates
        try:
            return dates.tz_localize("UTC").tz_convert(self.zone)
        except (KeyError, ValueError):  # a zone object that has no name to look it up by
            return dates.tz_localize("UTC")


def _seconds(column: pd.Series) -> tuple[Array, Array]:
    """Return whole seconds since 1970 in UTC, and the fraction of a second."""
    ticks_per_second = _TICKS_PER_SECOND[column.dt.unit]
    whole, ticks = np.divmod(column.array.asi8, ticks_per_second)
    return whole, ticks / ticks_per_second
