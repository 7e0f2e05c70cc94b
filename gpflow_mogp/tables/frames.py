"""Any container as a pandas frame: lists, arrays, Polars, Arrow and xarray."""

import functools
import re
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias, TypeGuard

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import scipy.sparse

from .._types import Array
from ..numerics.memory import ProblemTooLargeError
from .xarrays import frame_of_xarray, is_xarray

Table: TypeAlias = object
"""A list, an array, or a column or table of pandas, Polars, Arrow or xarray."""

MAX_COLUMNS = 10_000  # time and memory for finding which are related grow as the square
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|Unnamed: 0|")


def is_dict(table: Table) -> TypeGuard[Mapping[Any, Table]]:
    """Whether this holds one entry per output; some tables are mappings too."""
    return isinstance(table, Mapping) and not (is_xarray(table) or scipy.sparse.issparse(table))


def has_names(table: Table) -> bool:
    """Whether the columns have names that later tables can be matched by."""
    if is_xarray(table):
        return isinstance(as_pandas(table), pd.DataFrame)
    return isinstance(table, Mapping) or hasattr(table, "columns")


def as_narwhals(table: Table) -> nw.DataFrame[Any] | nw.Series[Any] | None:
    """Return the common view of a Polars or Arrow table or column, and None for anything else."""
    if isinstance(table, pd.DataFrame | pd.Series | pd.Index | np.ndarray | list | tuple):
        return None
    native: Any = table
    if arrow := sys.modules.get("pyarrow"):
        if isinstance(table, arrow.Array):
            native = arrow.chunked_array([table])
        elif isinstance(table, arrow.RecordBatch):
            native = arrow.Table.from_batches([table])
    view = nw.from_native(native, allow_series=True, pass_through=True)
    if isinstance(view, nw.LazyFrame):
        raise TypeError("The table is lazy. Load it first, with collect() or compute().")
    return view if isinstance(view, nw.DataFrame | nw.Series) else None


def _pandas_column(column: nw.Series[Any]) -> pd.Series:
    # Polars' own to_pandas needs pyarrow, which its users may lack.
    dtype, name = column.dtype, column.name or None
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants, name=name).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if isinstance(dtype, nw.Date):
        column = column.cast(nw.Datetime("us"))
    elif isinstance(dtype, nw.Decimal):
        column = column.cast(nw.Float64)
    elif isinstance(dtype, nw.Categorical | nw.Enum):
        return pd.Series(column.to_list(), dtype="category", name=name)
    elif isinstance(dtype, nw.Boolean):
        return pd.Series(column.to_list(), dtype="boolean", name=name)
    elif not (dtype.is_numeric() or isinstance(dtype, nw.Datetime | nw.Duration)):
        return pd.Series(column.to_list(), dtype=object, name=name)
    return pd.Series(column.to_numpy(), name=name)


def check_width(table: Table, name: str) -> None:
    """Refuse more columns than a fit can take, before any of them is read."""
    shape: Any = getattr(table, "shape", ())
    if is_xarray(table) or len(shape) != 2:
        shape = (None, len(table)) if is_dict(table) else (None, 0)
    if shape[1] > MAX_COLUMNS:
        rows = "" if shape[0] is None else f"{shape[0]:,} rows and "
        raise ProblemTooLargeError(
            f"{name} has {rows}{shape[1]:,} columns, but a fit takes at most {MAX_COLUMNS:,}. Rows "
            f"are times or places, so if the columns are those, pass the transpose, {name}.T. If "
            "they are like units, stack them and name their id in groups=. Otherwise fit them in "
            "parts."
        )


def is_unnamed_index(name: Hashable) -> bool:
    """Whether a column has the name that Arrow or `read_csv` gives to an index without one."""
    return isinstance(name, str) and bool(_UNNAMED_INDEX.fullmatch(name))


def saved_index(table: Table, frame: pd.DataFrame) -> list[Hashable]:
    """Return the columns that were the index of a frame, before it went to Arrow or a file."""
    metadata = getattr(getattr(table, "schema", None), "pandas_metadata", None)
    named = metadata.get("index_columns", []) if isinstance(metadata, dict) else []
    return [n for n in frame if (n in named or is_unnamed_index(n)) and not frame[n].hasnans]


def as_pandas(table: Table, named: Sequence[Hashable] = ()) -> Any:
    """Return a table or column of another library as that of pandas, and anything else as it is.

    :param named: coordinates of xarray that are to be in the index.
    """
    if is_xarray(table):
        return frame_of_xarray(table, named)
    view = as_narwhals(table)
    if isinstance(view, nw.DataFrame):
        return pd.DataFrame({name: _pandas_column(view.get_column(name)) for name in view.columns})
    return table if view is None else _pandas_column(view)


def as_frame(table: Table, name: str) -> pd.DataFrame:
    """Return any table as a frame, which may share the caller's memory."""
    if scipy.sparse.issparse(table):
        raise TypeError(f"{name} is sparse, but dense data is needed. Pass {name}.toarray().")
    frame = as_pandas(table)
    if isinstance(frame, pd.api.extensions.ExtensionArray):
        frame = pd.Series(frame)
    if isinstance(frame, pd.Series | pd.Index):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        frame = _frame_of_array(frame, name)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{name} has several columns named {repeated!r}. Rename them.")
    return frame


@functools.lru_cache(maxsize=8)
def _columns(outputs: tuple[Hashable, ...], parts: tuple[str, ...], _: str) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([pd.Index(outputs, tupleize_cols=False), parts])


def by_output_and_part(
    values: Array, index: pd.Index, outputs: Sequence[Hashable], parts: Sequence[str]
) -> pd.DataFrame:
    """Return `[n, outputs, parts]` as a frame whose columns have two levels."""
    # Making the columns is much of a feed's time. Names such as 1 and True are equal, but differ.
    columns = _columns(tuple(outputs), tuple(parts), repr(outputs)).copy()
    return pd.DataFrame(values.reshape(len(index), len(columns)), index, columns)


def _unpacked(item: Any) -> Any:
    """Return an entry of a list so that NumPy keeps its dates and masks as an array of objects."""
    if isinstance(item, list | tuple):
        return [_unpacked(part) for part in item]
    if item is np.ma.masked:
        return None
    if isinstance(item, np.ndarray) and (item.dtype.kind in "mM" or np.ma.isMA(item)):  # type: ignore[no-untyped-call]
        return _unpacked(list(item) if item.ndim else item[()])
    return item


def _frame_of_array(table: Any, name: str) -> pd.DataFrame:
    if table is not None and (pd.api.types.is_scalar(table) or getattr(table, "ndim", 1) == 0):
        table = [table]
    # A list keeps its objects, so that a number beside a string stays a number.
    listed = isinstance(table, list | tuple)
    array = np.asarray(_unpacked(table), dtype=object) if listed else np.asarray(table)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a table [n, columns] or one column [n], but has shape "
            f"{list(array.shape)}. Reshape it."
        )
    if array.dtype == object and array.ndim == 1 and len(array) and np.ndim(array[0]):
        raise ValueError(
            f"The rows of {name} differ in length. Fill gaps with NaN, or give outputs on "
            "different inputs as two dicts with one array each."
        )
    frame = pd.DataFrame(array)
    if isinstance(table, np.ma.MaskedArray):
        frame = frame.mask(np.broadcast_to(table.mask, table.shape).reshape(frame.shape))
    if hasattr(table, "columns"):  # a frame of yet another library
        frame.columns = list(table.columns)
    return frame
