"""Reads a long table, which has one row per observed value."""

from typing import Any

import pandas as pd

from .columns import refuse_cells


def from_long(
    table: pd.DataFrame, inputs: Any, output: Any, value: Any
) -> tuple[dict[Any, pd.DataFrame], dict[Any, pd.Series]]:
    """Return the dicts `(X, Y)` for `MOGPRegressor`, with outputs in order of first appearance.

    :param inputs: the name of the input column, or a list of names.
    :param output: the name of the column that says which output a row belongs to.
    :param value: the name of the column of values.

    >>> table = pd.DataFrame({"hour": [0, 1, 0], "gauge": ["a", "a", "b"], "level": [3, 4, 9]})
    >>> X, Y = from_long(table, "hour", "gauge", "level")
    >>> Y["a"].tolist()
    [3, 4]
    """
    inputs = inputs if isinstance(inputs, list) else [inputs]
    for name in (*inputs, output, value):
        if name not in table.columns:
            raise ValueError(f"The table has no column {name!r}, only {list(table.columns)}.")
    unnamed = table[output].isna().to_numpy()
    refuse_cells(unnamed, table[output], f"Column {output!r}", "Every row must name its output.")
    groups = dict(iter(table.groupby(output, sort=False, observed=True)))
    return (
        {name: rows[inputs] for name, rows in groups.items()},
        {name: rows[value] for name, rows in groups.items()},
    )
