"""Finds the column or index level that says which unit a row belongs to."""

import re
from collections.abc import Hashable
from typing import Any, cast

import numpy as np
import pandas as pd

from .._checks import listed
from .advice import separator_remedy
from .columns import holds_dates, plain

_LIKE_AN_ID = re.compile(
    r"(.*[\W_])?(id|unit|group|patient|subject|site|station|machine|firm|state|country)",
    re.IGNORECASE,
)
# Of the rows: those that repeat a time, and those that still do within a unit.
MANY_REPEATS, _FEW_REPEATS = 0.4, 0.05


def group_name(option: Any) -> Hashable:
    """Spell out `groups`, which is one name."""
    if isinstance(option, list) and len(option) == 1:
        option = option[0]
    if not isinstance(option, Hashable):
        raise TypeError(
            f"groups takes the name of one column or index level, but got a "
            f"{type(option).__name__}. Put the units' ids into one column and name it."
        )
    return option.item() if isinstance(option, np.generic) else option


def split_ids(
    frame: pd.DataFrame, group: Hashable, name: str = "X"
) -> tuple[pd.Series, pd.DataFrame]:
    """Return the ids, and the frame without them."""
    in_index = group is not None and group in frame.index.names
    if group not in frame and not in_index:
        known = [*frame.columns, *(level for level in frame.index.names if level is not None)]
        remedy = separator_remedy(known[0]) if known else ""
        raise ValueError(
            f"groups={group!r} must name the column or index level of {name} that says which unit "
            f"each row belongs to, but {name} has {listed(known)}. "
            + (remedy.strip() or "Add the ids, or correct the name.")
        )
    ids = frame[group] if group in frame else frame.index.get_level_values(group).to_series()
    rest = frame.drop(columns=[group], errors="ignore")
    return plain(ids), rest.reset_index([group], drop=True) if in_index else rest


def says_when(index: pd.Index) -> bool:
    """Whether an index holds times, and does not just number the rows of all units."""
    if index.nlevels > 1 or index.dtype.kind in "fmM" or holds_dates(index.to_series()):
        return True
    return index.dtype.kind in "iu" and index.name is not None


def likely_ids(times: pd.DataFrame, others: pd.DataFrame) -> Hashable | None:
    """Return the name of one of the other columns under which repeated times no longer repeat."""
    time = pd.factorize(pd.util.hash_pandas_object(times, index=False))[0]
    if len(time) - time.max() - 1 <= _FEW_REPEATS * len(time):
        return None
    for name, column in others.items():
        is_number = column.dtype.kind in "fiu"
        if column.hasnans or (is_number and np.any(column % 1)):
            continue
        if column.dtype.kind == "O" and not all(map(pd.api.types.is_scalar, column[:100])):
            continue
        unit = pd.factorize(column)[0]
        # Whole numbers may be measured, unless they are named like ids, or come in runs or turns.
        in_runs = np.count_nonzero(np.diff(unit)) == unit.max()
        in_turns = np.array_equal(unit, np.arange(len(unit)) % (unit.max() + 1))
        if is_number and not (in_runs or in_turns or _LIKE_AN_ID.fullmatch(str(name))):
            continue
        repeats = len(time) - len(np.unique(time * (unit.max() + 1) + unit))
        if 0 < unit.max() < len(unit) / 1.5 and repeats <= _FEW_REPEATS * len(time):
            return cast(Hashable, name)
    return None
