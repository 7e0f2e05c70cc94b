"""Reads a column of text as numbers or dates, where it has exactly one reading."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

_MISSING = {"", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "null", "none", "<na>"}
_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u2019": "'"})
_DATE = re.compile(
    r"\d{1,4}([-/.] ?)\d{1,2}\1\d{1,4}.*|\d{4}-\d\d|.*\d.*[A-Za-z]{3}.*\d{4}.*|[A-Za-z]{3}.*\d{4}.*"
)
_ISO_DATE = re.compile(r"\d{4}[-/.]\d{1,2}.*")
_OFFSET = re.compile(r".*\d:\d\d.*(Z|UTC|[-+]\d\d(:?\d\d)?)")
_NOTATIONS = [(".", ","), (",", "."), (".", " "), (",", " "), (".", "'")]


def read_text(column: pd.Series, label: str) -> pd.Series:
    """Return the column as floats or dates. `label` names it in errors."""
    text = column.map(_clean)
    values = text.dropna()
    if values.empty:
        return pd.Series(np.nan, column.index)
    is_date = values.str.fullmatch(_DATE)
    readings = [_as_numbers(values, *notation) for notation in [(".", ""), *_NOTATIONS]]
    complete = [reading for reading in readings if reading.notna().all()]
    if not complete and is_date.mean() >= 0.5:
        return _read_dates(values, label).reindex(text.index)
    if not complete:
        unread = max(readings, key=lambda reading: reading.count()).isna()
        raise _refusal(
            label,
            values[unread],
            "which is not a number like the rest",
            f"If it marks a gap, pass na_values=[{values[unread].iloc[0]!r}] to read_csv; if "
            "numbers are written another way, pass sep=, decimal= or thousands=; if the column "
            "holds no numbers, leave it out with usecols=.",
        )
    # Plain numbers mean what they would have meant to read_csv.
    for other in [] if readings[0] is complete[0] else complete[1:]:
        if not other.equals(complete[0]):
            raise _refusal(
                label,
                values[other != complete[0]],
                "where the comma may mark decimals or thousands",
                "Pass decimal=',' or thousands=',' to read_csv.",
            )
    return complete[0].reindex(text.index)


def _clean(value: Any) -> str | None:
    if pd.isna(value):
        return None
    text = (value.decode() if isinstance(value, bytes) else str(value)).translate(_SPACES).strip()
    return None if text.lower() in _MISSING else text


def _as_numbers(values: pd.Series, decimal: str, thousands: str) -> pd.Series:
    """Read every value in one notation, with NaN for those that do not follow it."""
    point, whole = re.escape(decimal), r"\d+"
    if thousands:
        whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{re.escape(thousands)}\d{{3}})+)"
    pattern = rf"[-+]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?|inf|infinity)"
    matching = values.where(values.str.fullmatch(pattern, case=False), "nan")
    plain = matching.str.replace(thousands, "") if thousands else matching
    return plain.str.replace(decimal, ".").map(float).astype(float)


def _read_dates(values: pd.Series, label: str) -> pd.Series:
    remedy = "Pass parse_dates=[column] and date_format= (such as '%d/%m/%Y') to read_csv."
    zoned = values.str.fullmatch(_OFFSET)
    if zoned.any() and not zoned.all():
        raise _refusal(label, values[~zoned], "which has no time zone while others do", remedy)
    no_century = values.str.contains(r"^\d{1,2}[-/.]\d{1,2}[-/.]\d{2}(?:\D|$)")
    if no_century.any():
        raise _refusal(label, values[no_century], "where the year cannot be told", remedy)
    formats = {"ISO8601"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about guesses that go against `dayfirst`
        orders = [False] if values.str.fullmatch(_ISO_DATE).all() else [False, True]
        for dayfirst in orders:
            guess = pd.tseries.api.guess_datetime_format
            formats |= {guess(value, dayfirst=dayfirst) for value in values.iloc[[0, -1]]} - {None}
    readings = [
        pd.to_datetime(values, format=form, errors="coerce", utc=bool(zoned.all()))
        for form in sorted(formats)
    ]
    best = max(readings, key=lambda reading: reading.count())
    if best.isna().any():
        raise _refusal(label, values[best.isna()], "which is not a date like the rest", remedy)
    for other in readings:
        if other.notna().all() and (other != best).any():
            raise _refusal(
                label, values[other != best], "where day and month may be swapped", remedy
            )
    return best


def _refusal(label: str, offending: pd.Series, cause: str, remedy: str) -> ValueError:
    row, value = offending.index[0], offending.iloc[0]
    return ValueError(f"{label} holds {value!r} in row {row}, {cause}. {remedy}")
