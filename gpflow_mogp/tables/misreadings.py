"""Warns where a table's layout is probably not the one that its user means."""

import re
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._types import DataWarning
from .._warnings import user_level
from .columns import output_values
from .dates import warn_if_counted_dates, warn_if_dates
from .ids import MANY_REPEATS, likely_ids
from .text import as_text, censored_remedy, guess_content, is_mostly_censored

if TYPE_CHECKING:
    from .layout import Layout

_LEAST_SPELLED_DATE = 1e7  # with fewer digits, measured values spell dates by chance
_SUMMARY_ROW = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)
_TIME_OR_PLACE = re.compile(
    r"date|day|year|(date_?)?time|timestamp|lat(itude)?|lon(gitude)?|easting|northing",
    re.IGNORECASE,
)


def _is_uneven(column: pd.Series) -> bool:
    """Whether a column has no gaps, and says more than the order of the rows."""
    steps = np.diff(output_values(column, ""))
    return bool(len(steps) and np.isfinite(steps).all() and not np.allclose(steps, steps[0], 1e-3))


def warn_about_rows(
    frame: pd.DataFrame,
    layout: "Layout",
    times: pd.DataFrame,
    passing: list[Hashable],
    guessed: bool,
) -> None:
    """Warn of columns and rows that the layout may take for what they are not.

    :param times: the inputs under it.
    :param passing: the columns that are neither inputs nor numbers.
    :param guessed: whether the user left the inputs open.
    """
    for name in passing:
        gapped = frame[name].dtype.kind == "O" and frame[name].hasnans
        text = as_text(frame[name] if gapped else frame[name].iloc[:0])
        if len(text) and (guess_content(text) == "amounts" or is_mostly_censored(text)):
            remedy = "To fill them, remove units and symbols with str.replace."
            warnings.warn(
                f"Column {name!r} holds text such as {text.iloc[0]!r}, so its gaps are not filled. "
                + (censored_remedy(text) or remedy),
                DataWarning,
                stacklevel=user_level(),
            )
        last = frame[name].iloc[-1]
        if (
            isinstance(last, str)
            and _SUMMARY_ROW.fullmatch(last)
            and last not in frame[name][:-1].tolist()
        ):
            warnings.warn(
                f"Column {name!r} ends with {last!r}, and that row counts as data. If it is none, "
                "pass skipfooter=1, engine='python' to read_csv.",
                DataWarning,
                stacklevel=user_level(),
            )
    for name in layout["outputs"]:
        if frame[name].dtype.kind in "fiu":
            values = frame[name].dropna().to_numpy(float)
            warn_if_counted_dates(values, f"Column {name!r}")
            if len(values) and values.min() >= _LEAST_SPELLED_DATE and layout["source"] == "rows":
                warn_if_dates(values, f"Column {name!r}")
    likely = [
        name
        for name in layout["outputs"]
        if _TIME_OR_PLACE.fullmatch(str(name).strip()) and _is_uneven(frame[name])
    ]
    known, problem = times.dropna(), ""
    if guessed and likely and layout["source"] == "rows":
        times = frame[likely]
        problem = (
            f"The order of the rows is the input, and {likely} count as measured values. If they "
            f"say when or where, pass inputs={likely}."
        )
        if {"year", "month"} <= {str(name).lower() for name in frame}:
            problem += " Join the parts of a date into one column first, with pd.to_datetime."
    elif guessed and (repeats := int(known.duplicated().sum())) > MANY_REPEATS * len(known):
        problem = (
            f"{repeats} of {len(known)} rows repeat the time or index of another, and count as "
            "repeated readings of the same thing. If they are of different sites or hours, give "
            "each site its own columns with pivot, or name all that tells them apart in inputs=."
        )
    others = frame.drop(
        columns=[*times, *layout["inputs"], *layout.get("join", ())[:2]], errors="ignore"
    )
    if layout["source"] == "columns" and not isinstance(frame.index, pd.RangeIndex):
        levels = [n for n in frame.index.names if n is not None and n not in [*times, *others]]
        others = others.reset_index(levels) if levels else others
    if "groups" not in layout and (ids := likely_ids(times, others)) is not None:
        problem = (
            f"{problem} The times repeat once for each {ids!r}, so if that says which unit a row "
            f"belongs to, pass groups={ids!r}. Otherwise all units get the same fill."
        )
    if problem:
        warnings.warn(problem.strip(), DataWarning, stacklevel=user_level())
