"""Arrays of units × steps × outputs, and their likes in xarray, as long tables and back."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .dates import is_named_like_a_time
from .xarrays import is_xarray, spread, time_along

UNIT, STEP = "unit", "step"  # the names of an array's first two dimensions
_A_UNIT = re.compile(
    r"(unit|group|patient|subject|individual|sample|machine|engine|animal|stay)s?(_?id)?|id",
    re.IGNORECASE,
)


def cube_dimensions(table: Any, groups: Hashable = None) -> tuple[Hashable, Hashable] | None:
    """Return the dimensions of the units and of the steps, if the table is a cube.

    Without `groups`, xarray's must come in that order, and a dataset's first must be named like a
    unit: otherwise its two dimensions may be a map, or stations that are related one by one.
    """
    if not is_xarray(table):
        nested = (
            isinstance(table, list | tuple)
            and table
            and isinstance(table[0], Sequence | np.ndarray)
        )
        depth = 1 + np.asarray(table[0], object).ndim if nested else getattr(table, "ndim", 0)
        return (UNIT, STEP) if depth == 3 else None
    is_dataset = isinstance(table, Mapping)
    widest = max(table.values(), key=np.ndim, default=table) if is_dataset else table
    names = list(widest.dims)
    dated = [name for name in names if time_along(table, name) is not None]
    times = dated or [name for name in names if is_named_like_a_time(name)]
    if groups is not None and groups in names and len(names) in (2, 3 - is_dataset):
        return groups, next(name for name in (*times, *names) if name != groups)
    if groups is not None or len(names) != 3 - is_dataset:
        return None
    if len(units := [name for name in names if _A_UNIT.fullmatch(str(name))]) == 1:
        return cube_dimensions(table, units[0]) if times or not is_dataset else None
    return (names[0], names[1]) if not is_dataset and times[:1] in ([], names[1:2]) else None


def is_numbered(table: Any, unit: Hashable) -> bool:
    """Whether a cube's units have positions, but no labels."""
    return not is_xarray(table) or unit not in table.coords


def _as_array(table: Any) -> Array:
    if isinstance(table, list | tuple):
        if len(shapes := {np.shape(unit) for unit in table}) > 1:
            raise ValueError(
                f"The units differ in shape, such as {sorted(shapes)[:2]}. Pad them with NaN to "
                "one length, or pass a long table and name its column of units in groups=."
            )
        table = np.array(table, float)
    if isinstance(table, np.ma.MaskedArray):
        return np.where(table.mask, np.array(np.nan, np.float32), table.data)
    return np.asarray(table)


def long_frame(
    table: Any, dimensions: tuple[Hashable, Hashable], wanted: Sequence[Hashable] = ()
) -> pd.DataFrame:
    """Return a row for each unit and step, with those two as the index.

    :param wanted: a dataset's variables that are to be columns though they lack a dimension.
    """
    if not is_xarray(table):
        array = _as_array(table)
        index = pd.MultiIndex.from_product(map(range, array.shape[:2]), names=dimensions)
        return pd.DataFrame(array.reshape(len(index), array.shape[2]), index)
    time = time_along(table, dimensions[1], dimensions[:1]) or dimensions[1]
    levels = [spread(table, name, dimensions) for name in (dimensions[0], time)]
    index = pd.MultiIndex.from_arrays(levels)
    if not isinstance(table, Mapping):
        array = table.transpose(*dimensions, ...)
        names = array.get_index(array.dims[2]).tolist() if array.ndim == 3 else [table.name or 0]
        return pd.DataFrame(array.to_numpy().reshape(len(index), len(names)), index, names)
    names = [n for n in table if set(table[n].dims) == set(dimensions)]
    names += [n for n in wanted if n not in names and n in table.variables]  # type: ignore[attr-defined]
    names = [name for name in names if name not in (*dimensions, time)]
    return pd.DataFrame({n: spread(table, n, dimensions).to_numpy() for n in names}, index)


def cube_like(table: Any, dimensions: tuple[Hashable, Hashable], frame: pd.DataFrame) -> Any:
    """Return a copy of a cube with the values of its long frame, in the cube's own order."""

    def like(array: Array, values: Any) -> Array:
        kept = array.dtype.kind in "fO" or np.array_equal(array.ravel(), np.ravel(values))
        return np.array(values, array.dtype if kept else float).reshape(array.shape)

    def with_values(array: Any, values: Any) -> Any:
        turned = array.transpose(*dimensions, ...)
        return turned.copy(data=like(turned.to_numpy(), values)).transpose(*array.dims)

    if not is_xarray(table):
        found = like(_as_array(table), frame)
        masked = isinstance(table, np.ma.MaskedArray)
        return np.ma.masked_invalid(found) if masked else found  # type: ignore[no-untyped-call]
    if not isinstance(table, Mapping):
        return with_values(table, frame)
    result = table.copy(deep=True)  # type: ignore[attr-defined]
    for name in (name for name in frame if set(table[name].dims) == set(dimensions)):
        if frame[name].dtype.kind in "fiu":
            result[name] = with_values(table[name], frame[name])
    return result
