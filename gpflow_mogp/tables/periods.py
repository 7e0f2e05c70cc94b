"""Reads the `by` of a total: which rows of a table are added up together."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._checks import listed
from .._types import Array, DataWarning
from .._warnings import user_level
from ..numerics.grid import JITTER, find_grid
from .horizon import keeps_a_timetable
from .schema import Schema


def _is_name(key: Any, frame: pd.DataFrame) -> bool:
    return bool(types.is_hashable(key) and key is not None and key in [*frame, *frame.index.names])


def _key(key: Any, frame: pd.DataFrame, time: pd.Index | None) -> Any:
    """Return what pandas groups a frame by, if that has the times as its index."""
    if _is_name(key, frame):
        values = frame[key] if key in frame else frame.index.get_level_values(key)
        return pd.Index(values, name=key, tupleize_cols=False)
    if types.is_list_like(key) and len(key) == len(frame):
        if isinstance(key, pd.Series) and set(key.index) == set(frame.index):
            key = key if key.index.equals(frame.index) else key.reindex(frame.index)
        return pd.Index(key, name=getattr(key, "name", None), tupleize_cols=False)
    remedy = f"Pass one of the columns {listed(frame)}, a label for each of the {len(frame)} rows"
    if time is None:
        raise ValueError(f"by={key!r:.60} is no column, and the table has no dates. {remedy}.")
    try:
        return key if isinstance(key, pd.Grouper) else pd.Grouper(freq=key or "")
    except (TypeError, ValueError):
        raise ValueError(
            f"by={key!r:.60} is neither a column nor a period. {remedy}, or a period of pandas "
            "such as 'D', 'MS' or 'YS'."
        ) from None


def label_rows(by: Any, frame: pd.DataFrame, x: Array, schema: Schema) -> tuple[Array, pd.Index]:
    """Return the number of each row's total, or -1 for none, and the totals' labels.

    :param x: `[n, D]`, the rows' inputs, or NaN.
    """
    placed, numbers = ~np.isnan(x).any(axis=1), np.full(len(frame), -1)
    if by is None:
        return placed - 1, pd.Index(["all"][: int(placed.any())])
    time, dated = None, [k for k, axis in enumerate(schema.axes) if axis.kind != "number"]
    if len(dated) == 1:
        name = schema.input_names[dated[0]]
        time = pd.Index(schema.axes[dated[0]].restore(x[placed, dated[0]]))
        time = time.rename(name if isinstance(name, str) else None)
    are_labels = isinstance(by, list) and len(by) == len(frame) and not _is_name(by[0], frame)
    keys = [
        _key(key, frame, time) for key in (by if isinstance(by, list) and not are_labels else [by])
    ]
    rows = pd.Series(np.flatnonzero(placed), time)
    order = np.arange(len(rows)) if time is None else time.argsort()
    keys = [key[placed][order] if isinstance(key, pd.Index) else key for key in keys]
    grouped = rows.iloc[order].groupby(
        keys if len(keys) > 1 else keys[0], observed=True, dropna=False
    )
    sizes, found = grouped.size(), grouped.ngroup().to_numpy()
    # A period without any row has no total, and not one of zero.
    numbers[rows.iloc[order]] = np.unique(found, return_inverse=True)[1]
    return numbers, sizes.index[sizes > 0]


def warn_about_absent_rows(x: Array, schema: Schema) -> None:
    """Warn if the times `[n, D]` are regular but for rows that are left out, which no total has."""
    x = x[~np.isnan(x).any(axis=1)]
    if len(schema.axes) - schema.has_units != 1 or len(x) < 3:
        return
    time, unit = x[:, 0], x[:, 1].astype(int) if schema.has_units else np.zeros(len(x), int)
    grid = find_grid(time, unit, jitter=JITTER, strays=0.01, sparsity=2)
    if grid is None or keeps_a_timetable(schema.axes[0], time):
        return
    rows = pd.Series(np.round(grid.position(time))).groupby(unit)
    if absent := int((rows.max() - rows.min() + 1 - rows.nunique()).sum()):
        warnings.warn(
            f"The table has no rows for {absent} of its regular times, and the totals leave those "
            "out. To have them filled, add them as empty rows, with asfreq or reindex.",
            DataWarning,
            stacklevel=user_level(),
        )
