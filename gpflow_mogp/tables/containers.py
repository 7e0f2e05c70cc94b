"""Long tables in, and filled values back out in the kind of container that they came in."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from pandas.api import types

from .._checks import listed
from .._types import Array
from .advice import separator_remedy
from .columns import refuse_cells
from .frames import Table, as_frame, as_narwhals, as_pandas, is_dict
from .xarrays import is_xarray, xarray_with_columns


def refill(table: Table, values: Array) -> Any:
    """Return a container like `table` that holds `values`, given column by column."""
    if is_dict(table):
        ends = np.cumsum([len(as_frame(column, "Y")) for column in table.values()])
        parts = np.split(values, ends[:-1])
        return {key: refill(table[key], part) for key, part in zip(table, parts, strict=True)}
    return with_columns(table, dict(enumerate(values.reshape(as_frame(table, "Y").shape[::-1]))))


def with_columns(table: Table, columns: Mapping[int, Array], named: Sequence[Hashable] = ()) -> Any:
    """Return a copy of a table with these floats in the columns at these positions.

    A column of numbers that they leave as it was keeps its type.

    :param named: that of `as_pandas`.
    """
    frame = as_frame(as_pandas(table, named), "Y")
    changed = {
        place: values
        for place, values in columns.items()
        if not _holds(frame.iloc[:, place], values)
    }
    if is_xarray(table):
        return xarray_with_columns(table, changed, named)
    if (view := as_narwhals(table)) is not None:
        return _narwhals_with_columns(table, view, changed)
    if not isinstance(table, pd.Series | pd.DataFrame):
        return _array_with_columns(table, frame, changed)
    result = frame.copy()
    for place, values in changed.items():
        if (column := frame.iloc[:, place]).dtype == values.dtype == np.float64:
            result.iloc[:, place] = values  # in place; another column would split the frame's block
        else:
            result.isetitem(place, _like(column, values).array)
    return result.iloc[:, 0].rename(table.name) if isinstance(table, pd.Series) else result


def _holds(column: pd.Series, values: Array) -> bool:
    if not types.is_numeric_dtype(column):
        return False
    return np.array_equal(column.to_numpy(np.float64, na_value=np.nan), values, equal_nan=True)


def _like(column: pd.Series, values: Array) -> pd.Series:
    """Return the values in the column's type if that holds fractions, or else in its family."""
    filled = pd.Series(values)
    if types.is_float_dtype(column):
        return filled.astype(column.dtype)
    if isinstance(column.dtype, pd.ArrowDtype):
        return filled.astype("double[pyarrow]")
    nullable = types.is_numeric_dtype(column) and not isinstance(column.dtype, np.dtype)
    return filled.astype("Float64") if nullable else filled


def _array_with_columns(table: Any, frame: pd.DataFrame, changed: Mapping[int, Array]) -> Any:
    listed = isinstance(table, list | tuple)
    given = np.dtype(object) if listed else np.asarray(table).dtype
    kept = [column for place, (_, column) in enumerate(frame.items()) if place not in changed]
    dtype = np.dtype(float if all(map(types.is_numeric_dtype, kept)) else object)
    if given.kind == "f" or (
        given.kind in "iub" and not changed and not frame.isna().any(axis=None)
    ):
        dtype = given
    array = np.empty(frame.shape, dtype)
    for place in range(frame.shape[1]):
        array[:, place] = changed[place] if place in changed else frame.iloc[:, place].astype(dtype)
    array = array.reshape(np.shape(table) if listed else np.asarray(table).shape)
    if listed:
        return type(table)(array.tolist())
    if isinstance(table, np.ma.MaskedArray):
        return np.ma.masked_array(array, pd.isna(array))  # type: ignore[no-untyped-call]
    return array


def _narwhals_with_columns(
    table: Any, view: nw.DataFrame[Any] | nw.Series[Any], changed: Mapping[int, Array]
) -> Any:
    frame = view.to_frame() if isinstance(view, nw.Series) else view
    columns = []
    for place, values in changed.items():
        name, gaps = frame.columns[place], np.isnan(values)
        dtype = nw.Float32 if frame.schema[name] == nw.Float32 else nw.Float64
        cells = np.where(gaps, None, values).tolist() if gaps.any() else values  # type: ignore[call-overload]
        columns.append(
            nw.new_series(name, cells, nw.Float64, backend=frame.implementation).cast(dtype)
        )
    frame = frame.with_columns(*columns) if columns else frame
    return _native(table, frame.get_column(view.name) if isinstance(view, nw.Series) else frame)


def _native(table: Any, view: nw.DataFrame[Any] | nw.Series[Any]) -> Any:
    """Return a view in a table's type. Arrow's arrays and batches were read as chunked ones."""
    result = view.to_native()
    if not view.implementation.is_pyarrow() or isinstance(table, type(result)):
        return result
    if isinstance(view, nw.Series):
        return result.combine_chunks()
    arrays = [column.combine_chunks() for column in result.columns]
    return type(table).from_arrays(arrays, schema=result.schema)


def select(table: Table, names: list[Hashable]) -> Table:
    """Return a frame of pandas, Polars or Arrow with its columns in this order."""
    view: Any = as_narwhals(table)
    if view is not None:
        return _native(table, view.select(names))
    return table[names] if isinstance(table, pd.DataFrame) else table


def from_long(
    table: Table, inputs: Hashable | list[Hashable], output: Hashable, value: Hashable
) -> tuple[dict[Hashable, pd.DataFrame], dict[Hashable, pd.Series]]:
    """Return the dicts `(X, Y)` for `MOGPRegressor`, with outputs in order of first appearance.

    :param table: of pandas, Polars, Arrow or xarray; the dicts hold those of pandas.
    :param inputs: the name of the input column, or a list of names.
    :param output: the name of the column that says which output a row belongs to.
    :param value: the name of the column of values.

    >>> table = pd.DataFrame({"hour": [0, 1, 0], "gauge": ["a", "a", "b"], "level": [3, 4, 9]})
    >>> X, Y = from_long(table, "hour", "gauge", "level")
    >>> Y["a"].tolist()
    [3, 4]
    """
    inputs, frame = inputs if isinstance(inputs, list) else [inputs], as_frame(table, "The table")
    for name in (*inputs, output, value):
        if name not in frame.columns and name is not None and name in frame.index.names:
            frame = frame.reset_index(name)
        if name not in frame.columns:
            remedy = separator_remedy(frame.columns[0]) if frame.shape[1] == 1 else ""
            raise ValueError(
                f"The table has no column {name!r}, only {listed(frame.columns)}. {remedy}".strip()
            )
    unnamed = frame[output].isna().to_numpy()
    refuse_cells(unnamed, frame[output], f"Column {output!r}", "Every row must name its output.")
    groups = dict(iter(frame.groupby(frame[output], sort=False, observed=True)))
    return (
        {name: rows[inputs] for name, rows in groups.items()},
        {name: rows[value] for name, rows in groups.items()},
    )
