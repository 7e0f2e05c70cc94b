"""Reads text as dates, where it has exactly one reading, and notices dates among numbers."""

import calendar
import datetime
import re
import warnings

import numpy as np
import pandas as pd

from .._types import Array, DataWarning
from .._warnings import user_level
from .advice import edge_remedy, refusal

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
_WEEKDAY = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(?:st|nd|rd|th|m)(?![a-z])"
)
# The parts of a date in order, lettered as in strftime; q is a quarter.
_FORMATS = (
    *("Ymd", "dmY", "mdY", "dmy", "mdy", "ymd", "dbY", "bdY", "Ybd", "dby", "bdy"),
    *("Ym", "mY", "Yb", "bY", "by", "Yq", "qY", "qy"),
)
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d(?::?\d\d){0,2}(?:\.\d+)?)?"
_OFFSET = r"[-+]\d\d?(?::?\d\d)?"
_STAMP = re.compile(
    r"^(?P<day>.*?)(?:(?:t|[ ,_]+(?:at |- )?|(?<=\d{4}):)"
    r"(?P<hour>\d\d?(?=:\d\d| ?[ap]\.?m\b))(?::(?P<minute>[0-5]\d))?"
    r"(?::(?P<second>[0-6]\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\b\.?)?"
    rf" ?(?P<zone>[a-z]+)? ?(?P<offset>{_OFFSET})?(?P<year> \d{{4}})?)?$"
)
_LOOKS_LIKE_A_DATE = re.compile(
    r"\d{1,4}([-/.] ?)\d\d?\1\d{1,4}(?:[t ,_].*)?|\d{4}[-/m]\d\d?|\d\d?[-/]\d{4}|\d{8}[t ]\d.*"
    r"|\d{4}[- ]?q[1-4]|q[1-4][-/ ]?\d{2,4}"
    rf"|(?=.*\d).*(?<![a-z])(?:{'|'.join(_MONTHS)})(?![a-z]).*"
)
_A_TIME = re.compile(
    r"t|((date_?)?time|date|step|second|minute|hour|day|week|month|year)s?", re.IGNORECASE
)
# A year of two digits is at most this far after the last fitted year.
_YEARS_AHEAD = 20
_REMEDY = "Pass parse_dates=[column] and date_format= (such as '%d/%m/%Y') to read_csv."


def look_like_dates(values: pd.Series) -> pd.Series:
    """Return whether each text is written as some date is."""
    return values.map(lambda text: bool(_LOOKS_LIKE_A_DATE.fullmatch(text.lower())))


def read_dates(
    values: pd.Series, label: str, known_format: str | None = None, last_year: int | None = None
) -> tuple[pd.Series, str]:
    """Return the dates and their format. A format and a year from the fit settle any doubt."""
    for ending in ("", rf" ?(?:Z|{_OFFSET})"):
        if values.str.fullmatch(_ISO + ending).all():
            dates = pd.to_datetime(values, format="ISO8601", errors="coerce", utc=bool(ending))
            if dates.notna().all():
                return dates, "Ymd"
    compact = r"^(\d{4})(\d\d)(\d\d)(?=[t ]\d)", r"\1-\2-\3"
    text = values.str.lower().str.replace(*compact, regex=True)
    text = text.str.replace(r"(?<=\dt)(\d\d)(\d\d)(\d\d)", r"\1:\2:\3", regex=True)
    parts = text.str.extract(_STAMP)
    days = parts["day"].fillna("") + parts["year"].fillna("")
    dates, found = _read_days(days, values, label, known_format, last_year)
    dates = dates + _time_of_day(parts, values, label)
    return _in_zone(dates, parts, values, label), found


def _fields(day: str, form: str) -> tuple[int, int, int] | None:
    """Return the year, month and day, if the text has this format."""
    words = re.findall(r"q\d|\d+|[^\W\d_]+", _WEEKDAY.sub(" ", day))
    if len(words) != len(form):
        return None
    found = {"d": 1}
    for word, part in zip(words, form, strict=True):
        if part == "b" and word in _MONTHS:
            found["m"] = _MONTHS[word]
        elif part == "q" and word in ("q1", "q2", "q3", "q4"):
            found["m"] = 3 * int(word[1]) - 2
        elif word.isdecimal() and len(word) in {"Y": [4], "y": [2], "b": [], "q": []}.get(
            part, [1, 2]
        ):
            found[part.lower()] = int(word)
        else:
            return None
    year, month = found["y"], found["m"]
    valid = 1 <= month <= 12 and 1 <= found["d"] <= calendar.monthrange(year or 2000, month)[1]
    return (year, month, found["d"]) if valid and (year or "y" in form) else None


def _read_days(
    days: pd.Series, values: pd.Series, label: str, known_format: str | None, last_year: int | None
) -> tuple[pd.Series, str]:
    codes, distinct = pd.factorize(days)
    readings = {form: [_fields(day, form) for day in distinct] for form in _FORMATS}
    complete = [form for form, reading in readings.items() if None not in reading]
    if not complete:
        best = min(readings.values(), key=lambda reading: reading.count(None))
        unread = pd.Series(np.array([day is None for day in best])[codes], values.index)
        cause = "which is not a whole date" if unread.all() else "which is not a date like the rest"
        raise refusal(label, values[unread], cause, edge_remedy(unread) + _REMEDY)
    form = known_format if known_format in complete else complete[0]
    fields = np.array(readings[form])
    for other in complete[1:] if form != known_format else []:
        differs = (fields != np.array(readings[other])).any(axis=1)[codes]
        if differs.any():
            cause = "the year cannot be told" if other == "ymd" else "day and month may be swapped"
            raise refusal(label, values[differs], f"where {cause}", _REMEDY)
    years, months = fields[:, 0], fields[:, 1]
    # "Jan 24" followed by "Jan 25" is more likely a day later than a year.
    unsure = form == "by" != known_format and 0 < years.min() < years.max() <= 31
    if unsure and np.mean(np.diff(months) == 0) >= 0.5:
        raise refusal(label, values, "where the number may be a day or a year", _REMEDY)
    if "y" in form:
        fields[:, 0] = _with_century(years, last_year, values, label)
    # The 29th of February runs over into March if its century has none.
    starts = [datetime.date(year, month, 1) for year, month, _ in fields]
    dates = np.array(starts, "M8[D]") + (fields[:, 2] - 1)
    return pd.Series(dates[codes].astype("M8[us]"), values.index), form


def _with_century(years: Array, last_year: int | None, values: pd.Series, label: str) -> Array:
    """Return years of two digits in full, so that they lie together and end before 2050."""
    if last_year is None:
        distinct = np.unique(years)
        gaps = np.diff(distinct, append=distinct[0] + 100)
        if gaps.max() <= _YEARS_AHEAD:
            raise refusal(label, values, "where the century cannot be told", "Write years in full.")
        last_year = 2049 - (2049 - int(distinct[np.argmax(gaps)])) % 100
    latest = last_year + _YEARS_AHEAD
    return latest - (latest - years) % 100


def _time_of_day(parts: pd.DataFrame, values: pd.Series, label: str) -> Array:
    hour, minute, second = (
        parts[name].fillna("0").str.replace(",", ".").astype(float)
        for name in ("hour", "minute", "second")
    )
    halves = parts["half"].notna()
    invalid = (halves & (hour > 12)) | (3600 * hour + 60 * minute + second > 86_400)
    if invalid.any():
        raise refusal(label, values[invalid], "which is no time of day", "Correct it.")
    hour = hour.mask(halves, hour % 12 + 12 * (parts["half"] == "p"))
    return _as_durations(3600 * hour + 60 * minute + second)


def _as_durations(seconds: pd.Series) -> Array:
    return np.asarray(np.round(seconds.to_numpy(float) * 1e6).astype(np.int64).astype("m8[us]"))


def _in_zone(dates: pd.Series, parts: pd.DataFrame, values: pd.Series, label: str) -> pd.Series:
    named, offset = parts["zone"].notna(), parts["offset"]
    unknown = named & offset.isna() & ~parts["zone"].isin(["z", "utc", "ut", "gmt"])
    if unknown.any():
        raise refusal(
            label,
            values[unknown],
            "whose ending names no single time zone",
            "Remove it with str.replace, then use pd.to_datetime and tz_localize.",
        )
    zoned = named | offset.notna()
    if not zoned.any():
        return dates
    if not zoned.all():
        raise refusal(label, values[~zoned], "which has no time zone while others do", _REMEDY)
    ahead = offset.fillna("+0").str.extract(r"^([-+])(\d\d??):?(\d\d)?$").fillna("0")
    seconds = 3600 * ahead[1].astype(float) + 60 * ahead[2].astype(float)
    return (dates - _as_durations(seconds.mask(ahead[0] == "-", -seconds))).dt.tz_localize("UTC")


# How dates are written as numbers: the format, its decimals, its width, and the least number of
# distinct values at which a match is hardly chance.
_AS_NUMBERS = [
    ("%Y%m%d", 0, 8, 2),
    ("%Y%m%d%H", 0, 10, 3),
    ("%Y%m%d%H%M", 0, 12, 2),
    ("%Y%m%d%H%M%S", 0, 14, 2),
    ("%d%m%Y", 0, 8, 3),
    ("%m%d%Y", 0, 8, 3),
    ("%Y%m", 0, 6, 3),
    ("%y%m%d", 0, 6, 8),
    ("%Y%j", 0, 7, 8),
    ("%m.%Y", 4, 7, 3),
    ("%Y.%m", 2, 7, 3),
]


def _is_written_as(number: float, form: str, decimals: int, width: int) -> bool:
    text = f"{number:0{width}.{decimals}f}"
    try:
        date = datetime.datetime.strptime(text, form)
    except ValueError:
        return False
    return float(text) == number and 1800 < date.year < 2100 and date.strftime(form) == text


def warn_if_dates(numbers: Array, label: str) -> None:
    """Warn if every number spells a date, since the distances between them are then wrong."""
    distinct = np.unique(numbers[np.isfinite(numbers)])
    sample = distinct[:: max(1, len(distinct) // 500)]
    for form, decimals, width, least in _AS_NUMBERS:
        if len(sample) >= least and all(_is_written_as(n, form, decimals, width) for n in sample):
            spelled = f"{{:0{width}.{decimals}f}}"
            warnings.warn(
                f"{label} holds numbers that look like dates, such as {spelled.format(sample[0])}. "
                "They are read as numbers, so the end of a month or a year is a long jump. If they "
                f"are dates, pass pd.to_datetime(column.map({spelled!r}.format), format={form!r}).",
                DataWarning,
                stacklevel=user_level(),
            )
            return


# Numbers that count from an epoch: their range, their unit in days, and how to read them.
_COUNTED = [
    ((20_000, 60_000), 1, "a spreadsheet's dates", "unit='D', origin='1899-12-30'"),
    ((5e8, 2.5e9), 1 / 86_400, "seconds since 1970", "unit='s'"),
    ((5e11, 2.5e12), 1 / 86_400_000, "milliseconds since 1970", "unit='ms'"),
]
# In days, from a second to a year; a month or a year may be off by a tenth, as may a rounded step.
_USUAL_STEPS = np.r_[
    np.outer([1 / 86_400, 1 / 1440], [1, 2, 5, 10, 15, 20, 30]).ravel(),
    np.array([1, 2, 3, 4, 6, 8, 12]) / 24,
    1,
    7,
    14,
    30.5,
    91.3,
    365.25,
]
_LEAST_COUNTED, _EVEN_SHARE = 5, 0.8


def warn_if_counted_dates(numbers: Array, label: str) -> None:
    """Warn if an output looks like times that are counted from an epoch."""
    if len(numbers) < _LEAST_COUNTED or not numbers.min() >= _COUNTED[0][0][0]:
        return
    distinct = np.unique(numbers)
    for (low, high), unit, what, how in _COUNTED if len(distinct) >= _LEAST_COUNTED else []:
        steps = np.diff(distinct) * unit
        usual = _USUAL_STEPS[np.argmin(np.abs(np.log(_USUAL_STEPS / np.median(steps))))]
        is_even = np.mean(np.abs(steps / usual - 1) < 0.1) >= _EVEN_SHARE
        if is_even and low <= distinct[0] and distinct[-1] <= high:
            warnings.warn(
                f"{label} counts as measured values, but looks like {what}, such as "
                f"{numbers[0]:.12g}. If they are times, convert them with "
                f"pd.to_datetime(column, {how}).",
                DataWarning,
                stacklevel=user_level(),
            )


def is_named_like_a_time(name: object) -> bool:
    """Whether a column or dimension of plain numbers is a time, by its name."""
    return bool(_A_TIME.fullmatch(str(name)))
