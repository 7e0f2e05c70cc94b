"""Reads `max_gap`, and measures the gaps of a table by it."""

import numbers
from typing import Any

import numpy as np

from .._checks import as_count, listed
from .._types import Array
from ..numerics.grid import JITTER
from .cells import Cells
from .schema import Schema
from .spans import read_span
from .values.options import by_output


def longest_gaps(max_gap: Any, schema: Schema) -> Array:
    """Spell out `max_gap` as `[P, 2]`: the most rows, and the longest span."""
    found = np.full((len(schema.output_names), 2), np.inf)
    for limits, own in zip(found, by_output(max_gap, "max_gap", schema.output_names), strict=True):
        if own is None:
            continue
        if len(schema.axes) - schema.has_units != 1:
            raise ValueError(
                "max_gap measures gaps along time, but the inputs are "
                f"{listed(schema.column_names)}. Leave it out, and judge each fill by its interval."
            )
        if isinstance(own, numbers.Integral) and not isinstance(own, np.timedelta64):
            limits[0] = as_count(own, "max_gap", 0)
        else:
            limits[1] = read_span(own, schema.axes[0], "max_gap")
    return found


def fillable(cells: Cells, max_gap: Any, schema: Schema) -> Array:
    """Return which cells lack a value, have their inputs, and lie in a gap that is short enough.

    A gap's span is the time between the values on its sides, less the usual step. So rows
    that the table leaves out count toward it.
    """
    placed = ~np.isnan(cells.x).any(axis=1)
    found, limits = np.isnan(cells.y) & placed, longest_gaps(max_gap, schema)
    if np.isinf(limits).all() or not found.any():
        return np.asarray(found)
    order = np.flatnonzero(placed)[np.lexsort((*cells.x[placed].T, cells.output[placed]))]
    own, missing = cells.take(order), found[order]
    series, time = np.column_stack([own.output, own.x[:, 1:]]), own.x[:, 0]
    follows = np.r_[False, (series[1:] == series[:-1]).all(axis=1), False]
    spacings = np.diff(time)[follows[1:-1]]
    step = float(np.median(spacings[spacings > 0])) if spacings.any() else 0.0
    inside = np.r_[False, missing[1:] & missing[:-1], False] & follows
    first, last = np.flatnonzero(missing & ~inside[:-1]), np.flatnonzero(missing & ~inside[1:])
    start = np.where(follows[first], time[first - 1] + step, time[first])
    end = np.where(follows[last + 1], time[(last + 1) % len(time)], time[last] + step)
    rows, (most_rows, longest) = last + 1 - first, limits[own.output[first]].T
    found[order[missing]] = np.repeat(
        (rows <= most_rows) & (end - start <= longest + JITTER * step), rows
    )
    return np.asarray(found)
