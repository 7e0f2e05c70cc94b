"""Tells which of a table's cells a fit has already, with the same value or with another."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array, DataWarning
from .._warnings import user_level
from ..numerics.grid import distinct_inputs, within_span
from ..tables.cells import Cells
from ..tables.schema import Schema
from ..tables.transforms import OutputScale
from .scaling import Scaling

# In the model's units. A value that went through a text file is still the same observation.
_PLACE_DIGITS, _SAME_VALUE = 9, 1e-6
_REPLICATED = 0.05  # of an output's cells; beyond this share, second readings are its design


class Comparison(NamedTuple):
    """Masks of new cells."""

    known: Array
    """Whether the same output was observed at the same input."""
    same: Array
    """Whether with this value."""
    differing: Array
    """Whether with another, though the output is not one that is measured several times."""


def _places(parts: list[Cells], scaling: Scaling) -> list[Array]:
    """Return labels that the cells of one output at one input share."""
    cells = Cells.join(parts)
    x = ((cells.x - scaling.input_centre) / scaling.input_scale).round(_PLACE_DIGITS)
    labels = distinct_inputs(np.column_stack([x, cells.output]))[1]
    return np.split(labels, np.cumsum([len(part) for part in parts[:-1]]))


def _nearest(place: Array, y: Array, known_place: Array, known_y: Array) -> Array:
    """Return for each cell the nearest of the values that are known at its place, or NaN."""
    ordered = np.r_[np.sort(known_place + 1j * known_y), -1]  # by place, and then by value
    beside = ordered[np.searchsorted(ordered[:-1], place + 1j * y) - np.array([[0], [1]])]
    after, before = np.where(beside.real == place, beside.imag, np.nan)
    return np.where(np.isnan(before) | (np.abs(after - y) < np.abs(before - y)), after, before)


def compare(new: Cells, known: Cells, scaling: Scaling) -> Comparison:
    """Compare observed cells."""
    near = known.take(within_span(known.x[:, 0], new.x[:, 0]))
    place, known_place = _places([new, near], scaling)
    nearest = _nearest(place, new.y, known_place, near.y)
    is_known = ~np.isnan(nearest)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        same = new.y.astype(np.float32) == nearest.astype(np.float32)
        own = new.take(open_ := is_known & ~same)
        slope = scaling.per_output(OutputScale.slope, own.output, own.y)
        same[open_] = np.abs(slope * (own.y - nearest[open_])) < _SAME_VALUE
    differing = is_known & ~same
    if differing.any():
        again = are_overwritten(known, scaling)
        shares = np.bincount(known.output, again) / np.maximum(np.bincount(known.output), 1)
        differing[differing] = shares[new.output[differing]] <= _REPLICATED
    return Comparison(is_known, same, differing)


def are_overwritten(cells: Cells, scaling: Scaling) -> Array:
    """Return which cells a later one of the same output and input follows."""
    place, found = _places([cells], scaling)[0], np.ones(len(cells), bool)
    found[len(cells) - 1 - np.unique(place[::-1], return_index=True)[1]] = False
    return found


def outside_of(cells: Cells, new: Cells, scaling: Scaling) -> Cells:
    """Return the cells at whose output and input there is no new one."""
    near, kept = within_span(cells.x[:, 0], new.x[:, 0]), np.ones(len(cells), bool)
    own, taken = _places([cells.take(near), new], scaling)
    kept[near] = ~np.isin(own, taken)
    return cells.take(kept)


def but_for(cells: Cells, wild: Cells) -> Cells:
    """Return the cells with gaps in place of these."""
    if not len(wild):
        return cells
    y = cells.y.copy()
    like = np.flatnonzero(np.isin(y.astype(np.float32), wild.y.astype(np.float32)))
    both = Cells.join([cells.take(like), wild])
    labels = distinct_inputs(np.column_stack([both.x, both.output, both.y.astype(np.float32)]))[1]
    y[like[np.isin(labels[: len(like)], labels[len(like) :])]] = np.nan
    return replace(cells, y=y)


def warn_about_repeats(new: Cells, known: Cells, scaling: Scaling, schema: Schema) -> None:
    """Warn of cells that seem to have been sent again, and so count twice."""
    found = compare(new, known, scaling)
    # Among second readings, a few have the same value by chance.
    again = found.known if found.same.sum() > found.known.sum() / 2 else found.differing
    if again.any():
        first = ", ".join(map(str, schema.restored(new.x[again][:1]).astype(object).iloc[0]))
        warnings.warn(
            f"{again.sum()} of the {len(new)} new values are at inputs where their output has one "
            f"already, such as {first}. Both count, which narrows the intervals. If the rows were "
            "sent again or corrected, pass replace=True.",
            DataWarning,
            stacklevel=user_level(),
        )
