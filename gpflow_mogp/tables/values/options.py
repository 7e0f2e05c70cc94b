"""Reads `na_values` and `bounds`, and applies them to cells."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._checks import listed
from ..._types import Array, DataWarning
from ..._warnings import user_level
from ..cells import Cells


def by_output(option: object, name: str, outputs: Sequence[Hashable]) -> list[object]:
    """Spell out an option that is the same for all outputs, or else a dict by their names."""
    if not isinstance(option, Mapping):
        return [option] * len(outputs)
    if unknown := [key for key in option if key not in outputs]:
        raise ValueError(f"{name} names {listed(unknown)}, but the outputs are {listed(outputs)}.")
    return [option.get(output) for output in outputs]


def markers_per_output(na_values: object, outputs: Sequence[Hashable]) -> list[list[float]] | None:
    """Spell out `na_values`: a number, a list of them, or a dict of either by output name."""
    if na_values is None:
        return None
    found = []
    for own in by_output(na_values, "na_values", outputs):
        given = [] if own is None else list(own) if isinstance(own, set) else own
        try:
            found.append(np.asarray(given, float).ravel().tolist())
        except (TypeError, ValueError):
            raise ValueError(
                f"na_values takes numbers such as -999, but got {own!r}. Markers in text belong in "
                "the na_values of pandas.read_csv."
            ) from None
    return found


def without_markers(cells: Cells, markers: list[list[float]] | None) -> Cells:
    """Return the cells with gaps in place of their output's markers."""
    if markers is None:
        return cells
    marked = np.zeros(len(cells), bool)
    for marker in {marker for own in markers for marker in own}:
        applies = np.array([marker in own for own in markers])[cells.output]
        with np.errstate(over="ignore"):  # a float32 column holds -999.9 as another number
            marked |= applies & np.isin(cells.y, [marker, float(np.float32(marker))])
    return replace(cells, y=np.where(marked, np.nan, cells.y))


def bounds_per_output(bounds: object, outputs: Sequence[Hashable]) -> Array:
    """Spell out `bounds` as `[P, 2]`, with NaN for an end that was left open."""
    found = []
    for output, own in zip(outputs, by_output(bounds, "bounds", outputs), strict=True):
        try:
            pair = np.array((None, None) if own is None else own, float)
        except (TypeError, ValueError):
            pair = np.zeros(0)
        if pair.shape != (2,) or pair[0] >= pair[1]:
            raise ValueError(
                f"The bounds of {output!r} must be a rising pair such as (0, 100) or (0, None), "
                f"but are {own!r}. For several outputs, pass a dict of pairs by name."
            )
        found.append(pair)
    return np.array(found)


def warn_about_breaches(cells: Cells, bounds: Array, outputs: Sequence[Hashable]) -> None:
    """Warn of observed values beyond their output's `bounds [P, 2]`."""
    beyond = (cells.y < bounds[cells.output, 0]) | (cells.y > bounds[cells.output, 1])
    if beyond.any():
        names = [outputs[p] for p in np.unique(cells.output[beyond])]
        warnings.warn(
            f"{beyond.sum()} observed values of {listed(names)} lie beyond the bounds, such as "
            f"{cells.y[beyond][0]:g}. They are used as they are, but predictions stay within the "
            "bounds. Widen those, or name the values in na_values.",
            DataWarning,
            stacklevel=user_level(),
        )
