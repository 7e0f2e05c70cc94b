"""Finds the inputs and the outputs in one table."""

import numbers
import os
import re
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Literal, TypedDict, cast

import numpy as np
import pandas as pd
from pandas.api import types

from .._checks import listed
from .._types import DataWarning
from .._warnings import user_level
from .advice import check_header, separator_remedy
from .columns import holds_dates, output_values, plain
from .cubes import STEP, cube_dimensions, long_frame
from .dates import warn_if_counted_dates, warn_if_dates
from .frames import (
    Table,
    as_frame,
    as_pandas,
    check_width,
    has_names,
    is_dict,
    is_unnamed_index,
    saved_index,
)
from .ids import MANY_REPEATS, likely_ids, says_when, split_ids
from .text import as_text, censored_remedy, guess_content, is_mostly_censored
from .times_of_day import Join, find_join, with_join

_TIME = "time"  # the name of an index that has none, beside that of the units
_LEAST_SPELLED_DATE = 1e7  # with fewer digits, measured values spell dates by chance
_SUMMARY_ROW = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)
_TIME_OR_PLACE = re.compile(
    r"date|day|year|(date_?)?time|timestamp|lat(itude)?|lon(gitude)?|easting|northing",
    re.IGNORECASE,
)


class _Optional(TypedDict, total=False):
    labels: list[Hashable]
    """Drivers that are no outputs, since they hold categories or booleans."""
    groups: Hashable
    """The column or index level of the units. The order of the rows is then that within each."""
    join: Join
    """The times of day that belong to the dates."""
    cube: bool
    """Whether the table was one of units × steps × outputs."""


class Layout(_Optional):
    """The part of each column of a table. Those that are not listed again pass through."""

    columns: list[Hashable]
    named: bool
    source: Literal["rows", "index", "columns"]
    """Where the inputs are: in the order of the rows, in the index, or in `inputs`."""
    inputs: list[Hashable]
    """Columns, or levels of the index."""
    outputs: list[Hashable]
    empty: list[Hashable]
    """Columns that would be outputs if they had any value."""


def named_coordinates(inputs: object, groups: Hashable) -> list[Hashable]:
    """Return the names that an xarray object's rows must have."""
    names = inputs if isinstance(inputs, Iterable) and not isinstance(inputs, str) else [inputs]
    return [name for name in (*names, groups) if name is not None and isinstance(name, Hashable)]


def coordinates_of(layout: Layout) -> list[Hashable]:
    """Return the `named_coordinates` of a fit."""
    return named_coordinates(layout["inputs"], layout.get("groups"))


def whole_frame(table: Table, named: Sequence[Hashable] = ()) -> pd.DataFrame:
    """Return a table as a frame, refusing what is no table; `named` is that of `as_pandas`."""
    if isinstance(table, str | os.PathLike) or is_dict(table):
        remedy = "pd.DataFrame(X)" if is_dict(table) else "pd.read_csv(X)"
        raise TypeError(f"X must be a table, but is a {type(table).__name__}. Pass {remedy}.")
    converted = as_pandas(table, named)
    frame = as_frame(converted, "X")
    if not isinstance(converted, pd.DataFrame | pd.Series) and np.asarray(table).ndim < 2:
        raise ValueError(
            "X must be a table [n, columns], but is flat. Reshape your data with reshape(-1, 1) "
            "for one column, or reshape(1, -1) for one row."
        )
    return frame


def has_index(table: Table) -> bool:
    """Whether the rows of a table have labels, and not only an order."""
    return isinstance(table, pd.DataFrame | pd.Series) or hasattr(table, "coords")


def holds_numbers(column: pd.Series, named: bool) -> bool:
    """Whether a column is meant as numbers; if some then cannot be read, that is an error."""
    column = plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM":
        return False
    if types.is_numeric_dtype(column):
        return not (named and column.dtype.kind == "b")
    known = column.dropna()
    if not all(isinstance(value, str | bytes | numbers.Number) for value in known):
        return not named and not holds_dates(column)
    text = as_text(known)
    # Codes such as 007 are names.
    return text.empty or (
        guess_content(text) == "numbers" and not text.str.fullmatch(r"0\d+").any()
    )


def _holds_labels(column: pd.Series) -> bool:
    text = as_text(column) if column.dtype.kind == "O" and not holds_dates(column) else []
    return len(text) > 0 and guess_content(text) == "words"


def _find_inputs(frame: pd.DataFrame, saved: list[Hashable]) -> list[Hashable]:
    """Return the lone date column, or else a saved index, or nothing if the index is to serve."""
    index = frame.index.to_frame(index=False)
    if any(holds_dates(level) or level.dtype.kind == "m" for _, level in index.items()):
        return []
    dates = [name for name, column in frame.items() if holds_dates(column)]
    if len(dates) > 1:
        raise ValueError(
            f"X has several date columns, {listed(dates)}. Name the time with inputs=."
        )
    if not dates and all(_holds_labels(level) for _, level in index.items()):
        remedy = separator_remedy(frame.columns[0]) or (
            "Name the input columns with inputs=, or call reset_index(drop=True) to use the order "
            "of the rows. If a title lies above the column names, pass skiprows= to read_csv."
        )
        raise ValueError(
            f"The index of X holds labels such as {frame.index[0]!r}, which are neither times nor "
            f"places. {remedy.strip()}"
        )
    return dates or saved


def _places_rows(saved: pd.Series, groups: Hashable) -> bool:
    """Whether a saved index says more than the order of the rows, as it would in pandas."""
    index = pd.Index(saved).rename(None if is_unnamed_index(saved.name) else saved.name)
    if index.dtype.kind not in "fium":
        return False
    return says_when(index) if groups is not None else not index.equals(pd.RangeIndex(len(index)))


def _named_inputs(frame: pd.DataFrame, inputs: Hashable | Iterable[Hashable]) -> list[Hashable]:
    known = [*frame.columns, *(name for name in frame.index.names if name is not None)]
    single = isinstance(inputs, str) or (isinstance(inputs, tuple) and inputs in known)
    names = (
        list(inputs) if isinstance(inputs, Iterable) and not single else [cast(Hashable, inputs)]
    )
    if not names or len(set(names)) < len(names) or not set(names) <= set(known):
        raise ValueError(
            f"inputs must name columns of X, each once, but is {inputs!r} while X has "
            f"{listed(known)}. {separator_remedy(known[0])}".strip()
        )
    return names


def find_layout(
    table: Table,
    inputs: Hashable | Iterable[Hashable],
    groups: Hashable = None,
    drivers: Sequence[Hashable] = (),
) -> Layout:
    """Return the layout of a training table, whose `inputs` are column names or None."""
    check_width(table, "X")
    whole = frame = whole_frame(table, named_coordinates(inputs, groups))
    check_width(frame, "X")
    named = has_names(table)
    if 0 in frame.shape:
        what = "sample(s)" if frame.shape[1] else "feature(s)"
        raise ValueError(
            f"X has 0 {what} (shape={frame.shape}) while a minimum of 1 is required. "
            f"{separator_remedy(frame.index.name)}".strip()
        )
    check_header(frame, "X")
    names = None if inputs is None else _named_inputs(whole, inputs)
    if join := find_join(frame, names, [*drivers, *[groups] * (groups is not None)]):
        frame = with_join(frame, join)
    if groups is not None:
        frame = split_ids(frame, groups)[1]
        frame = frame if says_when(frame.index) else frame.reset_index(drop=True)
    saved = [name for name in saved_index(table, frame) if name not in drivers]
    if names is None:
        names = _find_inputs(frame, [name for name in saved if _places_rows(frame[name], groups)])
    names = [name for name in names if name not in (groups, join and join[1])]
    others = [name for name in frame if name not in names and name not in saved]
    numeric = [name for name in others if holds_numbers(frame[name], named)]
    empty = [n for n in numeric if np.isnan(output_values(frame[n], f"Column {n!r} of X")).all()]
    if len(empty) == len(numeric):
        remedy = separator_remedy(frame.columns[0]) or (
            "If a title lies above the column names, pass skiprows= to read_csv."
        )
        raise ValueError(f"X has no numbers to fill among {listed(frame)}. {remedy.strip()}")
    in_order = frame.index.equals(pd.RangeIndex(len(frame)))
    in_order &= groups is None or not says_when(frame.index)
    layout = Layout(
        columns=list(whole.columns),
        named=named,
        source="columns" if names else "rows" if in_order else "index",
        inputs=names,
        outputs=[name for name in numeric if name not in empty],
        empty=empty,
    )
    if groups is not None:
        layout["groups"] = groups
    if join:
        layout["join"] = join
    _warn_about_rows(whole, layout, [n for n in others if n not in numeric], inputs is None)
    return layout


def _is_uneven(column: pd.Series) -> bool:
    """Whether a column has no gaps, and says more than the order of the rows."""
    steps = np.diff(output_values(column, ""))
    return bool(len(steps) and np.isfinite(steps).all() and not np.allclose(steps, steps[0], 1e-3))


def _warn_about_rows(
    frame: pd.DataFrame, layout: Layout, passing: list[Hashable], guessed: bool
) -> None:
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
    times, problem = as_frame(split(frame, layout)[0], "X"), ""
    known = times.dropna()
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


def matching_frame(table: Table, layout: Layout, *, whole: bool = True) -> pd.DataFrame:
    """Return a later table under the fitted column names; unless `whole`, it may lack some."""
    if layout.get("cube") and not isinstance(table, pd.DataFrame):
        if (cube := cube_dimensions(table, layout["groups"])) is None:
            shape = list(getattr(table, "shape", ()))
            raise ValueError(
                f"The fit had units × steps × outputs, but X has the shape {shape}. "
                "Give it the same dimensions; for one unit of an array, pass X[None]."
            )
        table = long_frame(table, cube, layout["columns"])
    frame, wanted = whole_frame(table, coordinates_of(layout)), layout["columns"]
    if layout["source"] == "index" and not has_index(table):
        raise ValueError(
            "The fit took its inputs from the index, but this table has none. Pass a pandas frame."
        )
    if layout["named"] and has_names(table):
        if "groups" in layout:
            split_ids(frame, layout["groups"])
        needed = wanted if whole else layout["inputs"]
        missing = [name for name in wanted if name not in frame and name in needed]
        extra = [name for name in frame if name not in wanted]
        if missing or extra:
            raise ValueError(
                f"X must have the columns of the fit, but lacks {listed(missing)} and adds "
                f"{listed(extra)}. Add a missing column as NaN, drop a new one, or fit again."
            )
        return frame
    if frame.shape[1] != len(wanted):
        raise ValueError(
            f"X has {frame.shape[1]} features, but MOGPImputer is expecting {len(wanted)} features "
            "as input. Give every column, with NaN where it was not observed."
        )
    return frame.set_axis(pd.Index(wanted, tupleize_cols=False), axis=1)


def _without(layout: Layout, key: str) -> Layout:
    return cast(Layout, {name: own for name, own in layout.items() if name != key})


def split(frame: pd.DataFrame, layout: Layout) -> tuple[pd.DataFrame | pd.Index, pd.DataFrame]:
    """Return X and Y."""
    if "join" in layout:
        return split(with_join(frame, layout["join"]), _without(layout, "join"))
    read = [*layout["outputs"], *layout.get("labels", [])]
    outputs = frame[[name for name in read if name in frame]]
    if "groups" in layout:
        ids, rest = split_ids(frame, layout["groups"])
        if layout["source"] == "rows":
            times = pd.DataFrame({STEP: ids.groupby(pd.factorize(ids)[0]).cumcount()})
        else:
            times = split(rest, _without(layout, "groups"))[0]
            times = as_frame(times, "X").reset_index(drop=True)
        if layout["source"] == "index" and rest.index.names == [None]:
            times.columns = pd.Index([_TIME])
        times.insert(times.shape[1], layout["groups"], ids)
        return times, outputs
    if layout["source"] != "columns" and isinstance(frame.index, pd.MultiIndex):
        # A level of labels beside others, such as the site of a panel, is a category.
        index = frame.index.to_frame(index=False)
        labels = [name for name in index if _holds_labels(index[name])]
        return index.astype(dict.fromkeys(labels, "category")), outputs
    if layout["source"] != "columns":
        return frame.index, outputs
    levels = [name for name in layout["inputs"] if name not in frame]
    if not set(levels) <= set(frame.index.names):
        raise ValueError(f"X must have the inputs {layout['inputs']} of the fit, but lacks some.")
    return (frame.reset_index(levels) if levels else frame)[layout["inputs"]], outputs
