"""Finds the inputs and the outputs in one table."""

import numbers
import os
from collections.abc import Hashable, Iterable, Sequence
from typing import Literal, TypedDict, cast

import numpy as np
import pandas as pd
from pandas.api import types

from .._checks import listed
from .advice import check_header, separator_remedy
from .columns import holds_dates, output_values, plain
from .cubes import STEP, cube_dimensions, long_frame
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
from .ids import says_when, split_ids
from .misreadings import warn_about_rows
from .text import as_text, guess_content
from .times_of_day import Join, find_join, with_join

_TIME = "time"  # the name of an index that has none, beside that of the units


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
    times, passing = as_frame(split(whole, layout)[0], "X"), [n for n in others if n not in numeric]
    warn_about_rows(whole, layout, times, passing, inputs is None)
    return layout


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
