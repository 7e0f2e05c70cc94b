"""Finds a column of times of day beside one of dates, and joins the two."""

import re
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from .._checks import listed
from .._types import Array
from .advice import edge_remedy
from .columns import holds_dates, plain, refuse_cells, typed
from .text import as_text

Join = tuple[Hashable, Hashable, str]
"""The dates' column or index level, that of the times of day, and how those are written."""

_DAY = 86_400
_WRITTEN = (
    r"^(\d\d?)(?=[:.h]\d\d| ?[ap])(?:[:.h]([0-5]\d))?(?:[:.]([0-5]\d(?:[.,]\d+)?))?"
    r" ?(?:([ap])\.?m\.?)?$"
)
_MIDNIGHT = r"[T ]+0?0:00(?::00(?:\.0+)?)?$"
_NAMED = re.compile(
    r"(local|utc)?[\W_]*(time([\W_]*of[\W_]*day)?|clock|hour|hr|hh?:?mm|hrmn|(uhr)?zeit|heure|hora)"
    r"([\W_].*)?",
    re.IGNORECASE,
)
_READABLE = 0.9  # of a column's cells; the others then get an error, and do not hide the clock
_MORE_TIMES = 1.5  # than dates, for a clock to be what tells the rows apart
_SAMPLE = 200


def _of_text(column: pd.Series) -> pd.Series:
    parts = as_text(column).str.lower().str.extract(_WRITTEN).dropna(subset=0)
    hour, minute, second = (
        parts[k].astype("string").fillna("0").str.replace(",", ".").astype(float) for k in range(3)
    )
    halves = parts[3].notna()
    hour = hour.mask(halves, hour.where(hour <= 12) % 12 + 12 * (parts[3] == "p"))
    return (3600 * hour + 60 * minute + second).reindex(column.index)


def _of_digits(digits: Array) -> Array:
    """Read HHMMSS."""
    hour, minute, second = digits // 10_000, digits // 100 % 100, digits % 100
    return np.where((minute < 60) & (second < 60), 3600 * hour + 60 * minute + second, np.nan)


def _seconds(column: pd.Series, notation: str) -> Array:
    """Return the seconds since midnight, and NaN for what is no time of day."""
    if column.dtype.kind in "mM":
        since = column if column.dtype.kind == "m" else column - column.dt.normalize()
        found = since.dt.total_seconds().to_numpy(float, na_value=np.nan)
    elif notation == "written" or not pd.api.types.is_numeric_dtype(column):
        codes, distinct = pd.factorize(column.astype(object))
        found = np.r_[_of_text(pd.Series(distinct, dtype=object)), np.nan][codes]
    else:
        scale = {"days": _DAY, "hours": 3600, "HH.MM": 10_000, "HHMM": 100, "HHMMSS": 1}[notation]
        found = np.round(scale * column.to_numpy(float, na_value=np.nan))
        found = found if notation in ("days", "hours") else _of_digits(found)
    return np.where((found >= 0) & (found <= _DAY), found, np.nan)


def _notation_of_numbers(column: pd.Series) -> str | None:
    """Return the one in which numbers that come round again are the most even times of day."""
    values = np.unique(column.dropna().to_numpy(float))
    if not 1 < len(values) <= column.count() / _MORE_TIMES:
        return None
    if values[-1] <= 1 and np.any(values % 1):
        return "days"
    options = ["hours", "HH.MM"] if values[-1] <= 24 else ["HHMM", "HHMMSS"]
    steps = {own: np.diff(_seconds(pd.Series(values), own)) for own in options}
    valid = [own for own in options if not np.isnan(steps[own]).any()]
    return min(valid, key=lambda own: len(np.unique(steps[own])), default=None)


def _notation(name: Hashable, column: pd.Series, of_any_type: bool) -> str | None:
    """Return how a column spells times of day, if it does."""
    is_named, known = bool(_NAMED.fullmatch(str(name).strip())), column.dropna()
    sample = known.iloc[:: max(1, len(known) // _SAMPLE)]
    is_text = column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype)
    if known.empty or not (is_text or (of_any_type and is_named)):
        return None
    if column.dtype.kind in "fiu":
        return _notation_of_numbers(column)
    if column.dtype.kind == "M":  # times that were parsed alone all get one date
        return "written" if known.dt.normalize().nunique() == 1 else None
    if not all(map(pd.api.types.is_scalar, sample)):
        return None
    if np.isfinite(_seconds(sample, "written")).mean() < _READABLE:
        return None
    # 10.11.12 may be a date, and 13.30 a number.
    text = as_text(sample)
    unsure = text.str.fullmatch(r"\d+\.(\d+|(0[1-9]|1[0-2])\.\d+)").all()
    return "written" if is_named or not unsure else None


def _days(column: pd.Series) -> pd.Series | None:
    """Return dates as text or as such, unless they have times of day of their own."""
    if (dates := typed(column, "")) is not None:
        known = dates.dropna()
        return dates if dates.dtype.kind == "M" and known.equals(known.dt.normalize()) else None
    text = as_text(column).str.replace(_MIDNIGHT, "", regex=True)
    return None if text.str.contains(r":|\dT\d").any() else text.reindex(column.index)


def _parts(frame: pd.DataFrame) -> dict[Hashable, pd.Series]:
    """Return the index levels and the columns. A lone index without a name has the key None."""
    index = frame.index
    levels = {
        name: index.get_level_values(place).to_series()
        for place, name in enumerate(index.names)
        if name is not None or (index.nlevels == 1 and index.dtype.kind in "MO")
    }
    return {name: plain(column) for name, column in (levels | dict(frame.items())).items()}


def find_join(
    frame: pd.DataFrame, named: Collection[Hashable] | None, spared: Collection[Hashable] = ()
) -> Join | None:
    """Return the dates and the times of day that belong together, if the frame has any.

    :param named: the inputs, if the user has named them. Among those only text and `datetime.time`
        are joined, since numbers and durations are inputs in their own right.
    :param spared: columns that have another part.
    """
    parts, inputs = {n: own for n, own in _parts(frame).items() if n not in spared}, named or ()
    clocks = {n: how for n, own in parts.items() if (how := _notation(n, own, n not in inputs))}
    others = [n for n in (inputs or parts) if n in parts and n not in clocks] if clocks else []
    dates = [name for name in others if holds_dates(parts[name])]
    if len(dates) != 1 or (days := _days(parts[dates[0]])) is None:
        return None

    def is_needed(name: Hashable) -> bool:
        seconds = _seconds(parts[name], clocks[name])[days.notna()]
        times = pd.DataFrame({"day": pd.factorize(days.dropna())[0], "second": seconds})
        if len(times.drop_duplicates()) > _MORE_TIMES * days.nunique():
            return True
        is_whole = parts[name].dtype.kind == "O" and not np.isnan(seconds).any()
        return is_whole and bool(_NAMED.fullmatch(str(name).strip()))

    found = [n for n in clocks if n in inputs] or [n for n in clocks if is_needed(n)]
    found = [name for name in found if _NAMED.fullmatch(str(name).strip())] or found
    if len(found) > 1:
        raise ValueError(
            f"The columns {listed(found)} each hold times of day for the dates in {dates[0]!r}. "
            f"Name the one to join to them, as in inputs={[dates[0], found[0]]}, or drop the "
            "others."
        )
    return (dates[0], found[0], clocks[found[0]]) if found else None


def _joined(dates: pd.Series, clock: pd.Series, join: Join) -> pd.Series:
    seconds, days = _seconds(clock, join[2]), _days(dates)
    if days is None:
        raise ValueError(
            f"{join[0]!r} must hold whole days, since {join[1]!r} has their times. Give both as in "
            "fit."
        )
    if (unread := np.isnan(seconds) & days.notna().to_numpy()).any():
        rule = edge_remedy(pd.Series(unread)[days.notna().to_numpy()])
        rule += "Each date needs its time of day: correct it, or drop the row."
        refuse_cells(unread, clock, f"Column {join[1]!r}", rule)
    ticks = np.round(np.nan_to_num(seconds) * 1e6).astype(np.int64)
    if days.dtype.kind != "M":  # it stays text, so that the fit's order of day and month holds
        codes, distinct = pd.factorize(ticks)
        spelled = [
            f" {t // 3_600_000_000:02}:{t // 60_000_000 % 60:02}:{t % 60_000_000 / 1e6:09.6f}"
            for t in distinct
        ]
        return days.astype(object) + np.array(spelled, object)[codes]
    local = days.dt.tz_localize(None) + ticks.astype("m8[us]")
    # Of an hour that comes twice, the first in the table is taken for summer time.
    return local.dt.tz_localize(days.dt.tz, ~local.duplicated().to_numpy(), "shift_forward")


def with_join(frame: pd.DataFrame, join: Join) -> pd.DataFrame:
    """Return the frame with the times of day added to the dates, and no longer apart."""
    (date, clock, _), parts = join, _parts(frame)
    if lacking := [name for name in (date, clock) if name not in parts]:
        raise ValueError(
            f"The fit joined {date!r} and {clock!r} into one time, but X lacks {lacking[0]!r}. "
            "Give both."
        )
    times = _joined(parts[date], parts[clock], join).array
    frame = frame.drop(columns=[clock], errors="ignore")
    frame = frame.reset_index([clock], drop=True) if clock in frame.index.names else frame
    if date in frame.index.names:
        levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
        levels[frame.index.names.index(date)] = pd.Index(times, name=date)
        frame.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    if date in frame:
        frame.isetitem(frame.columns.get_loc(date), times)
    return frame


def joined_inputs(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame of inputs alone, with any times of day in text joined to its dates."""
    if frame.shape[1] < 2 or all(dtype.kind in "fiubM" for dtype in frame.dtypes):
        return frame
    bare = frame.reset_index(drop=True)
    return frame if (join := find_join(bare, list(bare))) is None else with_join(bare, join)
