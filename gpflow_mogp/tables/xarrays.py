"""xarray's arrays and datasets as tables, and back.

Rows run along the dimension that holds times, and every other coordinate makes a column. Without
times, they run along an array's first dimension, or over all of a dataset's, as on a map.
Coordinates that the user has `named` add their dimensions to those of the rows.
"""

import itertools
import re
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array

_A_POSITION = re.compile(
    r"(nav_)?(lat(itude)?|lon(g(itude)?)?)|[xyzt]c?|east(ing)?|north(ing)?|depth|height|distance"
    r"|time|day|year",
    re.IGNORECASE,
)


def is_xarray(table: object) -> bool:
    """Whether this is a `DataArray` or a `Dataset`, without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(table, xarray.DataArray | xarray.Dataset)


def is_climate_date(value: object) -> bool:
    """Whether this is a date in one of cftime's calendars, without importing that."""
    cftime = sys.modules.get("cftime")
    return cftime is not None and isinstance(value, cftime.datetime)


def _holds_times(array: Any) -> bool:
    is_object = array.dtype.kind == "O" and array.size > 0
    return array.dtype.kind in "mM" or (is_object and is_climate_date(array.to_numpy().flat[0]))


def time_along(table: Any, dimension: Hashable, beside: Sequence[Hashable] = ()) -> Hashable | None:
    """Return the coordinate that has a dimension's times; it may vary `beside` it too."""
    found = [
        name
        for name, own in table.coords.items()
        if dimension in own.dims and set(own.dims) <= {dimension, *beside} and _holds_times(own)
    ]
    return dimension if dimension in found else next(iter(found), None)


def spread(table: Any, name: Hashable, dimensions: Sequence[Hashable]) -> pd.Index:
    """Return a variable's values for each combination of some dimensions, its own among them."""
    sizes = {own: table.sizes[own] for own in dimensions}
    if name in table.indexes and name in sizes:  # which alone knows a time zone
        places = np.indices(tuple(sizes.values()))[dimensions.index(name)]
        return table.get_index(name).take(places.ravel())
    values = table[name].variable.set_dims(sizes).transpose(*sizes).to_numpy().ravel()
    return pd.Index(values, name=name, tupleize_cols=False)


def _row_dimensions(table: Any, named: Sequence[Hashable]) -> list[Hashable]:
    dimensions = list(table.sizes)
    asked = {own for name in named if name in table.coords for own in table[name].dims}
    asked |= set(named) & set(dimensions)
    times = [name for name in dimensions if time_along(table, name) is not None]
    times.sort(key=lambda name: time_along(table, name) != name)
    if asked and not (times and asked.isdisjoint(times) and len(named) == 1):
        return [name for name in dimensions if name in asked]
    usual = times[:1] or (dimensions if isinstance(table, Mapping) else dimensions[:1])
    return [name for name in dimensions if name in asked or name in usual]


def _row_index(table: Any, rows: list[Hashable], named: Sequence[Hashable]) -> pd.Index:
    """Return the rows' times or places, and their named coordinates."""
    own = [n for n, array in table.coords.items() if array.ndim and set(array.dims) <= set(rows)]
    times = {name: time_along(table, name) for name in rows}
    positions = [n for n in own if _A_POSITION.fullmatch(str(n)) and table[n].dtype.kind in "fiu"]
    positions = [] if any(times.values()) else [n for n in positions if n not in table.dims]
    # A dimension that only numbers or names its places gives way to their positions.
    placed = {name for position in positions for name in table[position].dims}
    placed -= {name for name in rows if name in table.coords and _A_POSITION.fullmatch(str(name))}
    names = [times[name] or name for name in rows if name not in placed]
    names += [name for name in positions if placed.intersection(table[name].dims)]
    if names == rows and set(named).intersection(own) <= set(rows):
        indexes = [table.get_index(name) for name in rows]
        return indexes[0] if len(rows) == 1 else pd.MultiIndex.from_product(indexes)
    names += [name for name in named if name not in names and name in [*own, *rows]]
    levels = [spread(table, name, rows) for name in names]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _variables(table: Any, rows: list[Hashable]) -> dict[Hashable, Any]:
    """Return the variables that vary over the rows, with those dimensions first."""
    variables = dict(table) if isinstance(table, Mapping) else {table.name: table}
    return {
        name: array.transpose(*rows, ...)
        for name, array in variables.items()
        if set(rows) <= set(array.dims)
    }


def frame_of_xarray(table: Any, named: Sequence[Hashable] = ()) -> pd.DataFrame | pd.Series:
    """Return the table; a column's name is its variable and its other coordinates."""
    rows, is_dataset = _row_dimensions(table, named), isinstance(table, Mapping)
    if not rows:
        return pd.Series(np.atleast_1d(table.to_numpy()), name=table.name)
    index, variables = _row_index(table, rows, named), _variables(table, rows)
    if not is_dataset and table.ndim == len(rows):
        return pd.Series(variables[table.name].to_numpy().ravel(), index, name=table.name)
    names, columns = [], []
    for name, array in variables.items():
        labels = [[name]] * is_dataset + [array.get_index(d) for d in array.dims[len(rows) :]]
        names += [label[0] if len(label) == 1 else label for label in itertools.product(*labels)]
        columns += list(array.to_numpy().reshape(len(index), -1).T)
    frame = pd.DataFrame(dict(enumerate(columns)), index)
    return frame.set_axis(pd.Index(names, tupleize_cols=False), axis=1)


def xarray_with_columns(
    table: Any, columns: Mapping[int, Array], named: Sequence[Hashable] = ()
) -> Any:
    """Return a copy with new values in the columns at these positions of its frame."""
    result, start, rows = table.copy(deep=True), 0, _row_dimensions(table, named)
    for name, array in _variables(table, rows).items():
        width = int(np.prod(array.shape[len(rows) :]))
        own = [place for place in range(width) if start + place in columns]
        if own:
            dtype = array.dtype if array.dtype.kind in "fO" else float
            values = np.array(array.to_numpy().reshape(-1, width), dtype)
            values[:, own] = np.column_stack([columns[start + place] for place in own])
            changed = array.copy(data=values.reshape(array.shape))
            if not isinstance(table, Mapping):
                return changed.transpose(*table.dims)
            result[name] = changed.transpose(*table[name].dims)
        start += width
    return result
