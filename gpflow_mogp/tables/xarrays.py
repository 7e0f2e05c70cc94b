"""xarray's arrays and datasets as tables, and back.

Rows run along the dimension that holds times, and every other coordinate makes a column. Without
times, they run along an array's first dimension, or over all of a dataset's, as on a map.
"""

import itertools
import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array


def is_xarray(table: object) -> bool:
    """Whether this is a `DataArray` or a `Dataset`, without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(table, xarray.DataArray | xarray.Dataset)


def _row_dimensions(table: Any) -> list[Hashable]:
    dimensions = list(table.sizes)
    times = [name for name in dimensions if table[name].dtype.kind in "mM"]
    return times[:1] or (dimensions if isinstance(table, Mapping) else dimensions[:1])


def _variables(table: Any) -> dict[Hashable, Any]:
    """Return the variables that vary over the rows, with those dimensions first."""
    rows = _row_dimensions(table)
    variables = dict(table) if isinstance(table, Mapping) else {table.name: table}
    return {
        name: array.transpose(*rows, ...)
        for name, array in variables.items()
        if set(rows) <= set(array.dims)
    }


def frame_of_xarray(table: Any) -> pd.DataFrame | pd.Series:
    """Return the table; a column's name is its variable and its other coordinates."""
    rows, is_dataset = _row_dimensions(table), isinstance(table, Mapping)
    if not rows:
        return pd.Series(np.atleast_1d(table.to_numpy()), name=table.name)
    indexes = [table.get_index(name) for name in rows]
    index = indexes[0] if len(rows) == 1 else pd.MultiIndex.from_product(indexes)
    if not is_dataset and table.ndim == 1:
        return pd.Series(table.to_numpy(), index, name=table.name)
    names, columns = [], []
    for name, array in _variables(table).items():
        labels = [[name]] * is_dataset + [array.get_index(d) for d in array.dims[len(rows) :]]
        names += [label[0] if len(label) == 1 else label for label in itertools.product(*labels)]
        columns += list(array.to_numpy().reshape(len(index), -1).T)
    frame = pd.DataFrame(dict(enumerate(columns)), index)
    return frame.set_axis(pd.Index(names, tupleize_cols=False), axis=1)


def xarray_with_columns(table: Any, columns: Mapping[int, Array]) -> Any:
    """Return a copy with new values in the columns at these positions of its frame."""
    result, start = table.copy(deep=True), 0
    for name, array in _variables(table).items():
        width = int(np.prod(array.shape[len(_row_dimensions(table)) :]))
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
