"""Reads a column of text as numbers or dates, where it has exactly one reading."""

import re
from typing import Literal

import pandas as pd

from .advice import edge_remedy, refusal, separator_remedy
from .dates import look_like_dates

_MISSING = {"", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "null", "none", "<na>"}
_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u2019": "'"})
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1B)}
_PLAIN = _SPACES | _FULL_WIDTH
_NOTATIONS = [(".", ""), (".", ","), (",", "."), (".", " "), (",", " "), (".", "'")]
_BARE = r"[-+]?[.,]?\d[\d., ']*(?:[eE][-+]?\d+)?"
_DECORATED = r"[^\w\s]{0,2} ?\d[\d., ']*(?: ?[^\d\s]{1,5})?"
_CENSORED = re.compile(
    r"[<>≤≥]=? ?(?:[-+]?[.,]?\d.*|[a-z]{2,4})|n\.?d\.?|b\.?[dq]\.?l\.?|blq|l?lo[dq]"
    r"|non-?detect|not detected|below (?:the )?detection.*",
    re.IGNORECASE,
)
_CENSORED_REMEDY = (
    "Such values are censored: they are known only to lie beyond a limit, so both the limit and a "
    "gap in their place would bias the fit. If a few lie below a limit L, put L/2 there, and give "
    "MOGPRegressor.fit an error bar of 0.29 L for them in y_std. If many do, leave the column out, "
    "or give models.MOSVGP a likelihood for censored values."
)
_SAMPLE = 200


def as_text(column: pd.Series) -> pd.Series:
    """Return the cells that are no gaps as tidy text, under their row numbers."""
    return pd.Series([_clean(value) for value in column], column.index, object).dropna()


def _clean(value: object) -> str | None:
    if pd.isna(value) is True:
        return None
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    text = text.translate(_PLAIN).strip()
    return None if text.lower() in _MISSING else text


def guess_content(text: pd.Series) -> Literal["dates", "numbers", "amounts", "words"]:
    """Return what at least half of the text is like; amounts are numbers with a unit or sign."""
    sample = text.iloc[:: max(1, len(text) // _SAMPLE)]
    if look_like_dates(sample).mean() >= 0.5:
        return "dates"
    if sample.str.fullmatch(_BARE).mean() >= 0.5:
        return "numbers"
    return "amounts" if sample.str.fullmatch(_DECORATED).mean() >= 0.5 else "words"


def censored_remedy(text: pd.Series) -> str:
    """Return the advice for cells such as "<0.2", or nothing if there are none."""
    censored = text[text.map(lambda cell: bool(_CENSORED.fullmatch(cell))).astype(bool)]
    return (
        f"It has {len(censored)} like {censored.iloc[0]!r}. {_CENSORED_REMEDY}"
        if len(censored)
        else ""
    )


def is_mostly_censored(text: pd.Series) -> bool:
    """Whether text has numbers, and besides those only marks such as "ND"."""
    others = text[~text.str.fullmatch(_BARE).astype(bool)]
    return len(others) < len(text) and all(map(_CENSORED.fullmatch, others))


def read_numbers(text: pd.Series, label: str, *, is_input: bool) -> pd.Series:
    """Return floats. `label` names the column in errors."""
    plain = _as_numbers(text, *_NOTATIONS[0])
    # Plain numbers mean what they would have meant to read_csv.
    if plain.notna().all():
        return plain
    readings = [plain, *(_as_numbers(text, *notation) for notation in _NOTATIONS[1:])]
    complete = [reading for reading in readings if reading.notna().all()]
    if not complete:
        unread = max(readings, key=lambda reading: reading.count()).isna()
        cause = "which is not a number" + ("" if unread.all() else " like the rest")
        raise refusal(label, text[unread], cause, _remedy(text, unread, is_input))
    for other in complete[1:]:
        if not other.equals(complete[0]):
            raise refusal(
                label,
                text[other != complete[0]],
                "where the comma may mark decimals or thousands",
                "Pass decimal=',' or thousands=',' to read_csv.",
            )
    return complete[0]


def _remedy(text: pd.Series, unread: pd.Series, is_input: bool) -> str:
    first = text[unread].iloc[0]
    if remedy := separator_remedy(first) or censored_remedy(text[:0] if is_input else text):
        return remedy.strip()
    if re.fullmatch(r"\d\d?:\d\d.*", first):
        return "Put their dates beside them, or make them durations with pd.to_timedelta."
    if re.fullmatch(_BARE, first):
        return "Pass decimal= and thousands= to read_csv, and write all numbers one way."
    if re.fullmatch(_DECORATED, first):
        return (
            "Remove units and symbols with str.replace, and write a negative number with a minus "
            "in front. If the column holds labels, convert it with astype('category')."
        )
    if unread.mean() <= 0.5:
        return edge_remedy(unread) + f"If it marks a gap, pass na_values=[{first!r}] to read_csv."
    if is_input:
        return (
            "If the column says which unit a row belongs to, name it in groups=. "
            "If the column holds labels, convert it with astype('category'); if it names each "
            "row's output, use mogp.from_long; if it holds dates, convert it with pd.to_datetime."
        )
    return (
        "Outputs must be numbers: leave the column out, or use MOGPImputer, which passes text "
        f"through. If {first!r} marks a gap, pass na_values=[{first!r}] to read_csv."
    )


def _as_numbers(values: pd.Series, decimal: str, thousands: str) -> pd.Series:
    """Read every value in one notation, with NaN for those that do not follow it."""
    point, whole = re.escape(decimal), r"\d+"
    if thousands:
        whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{re.escape(thousands)}\d{{3}})+)"
    pattern = rf"[-+]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?|inf|infinity)"
    matching = values.where(values.str.fullmatch(pattern, case=False), "nan")
    plain = matching.str.replace(thousands, "") if thousands else matching
    return plain.str.replace(decimal, ".").map(float).astype(float)
