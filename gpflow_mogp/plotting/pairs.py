"""Which pairs of outputs to draw, and along which input."""

import itertools
from typing import Any

import numpy as np

from .._checks import as_count, as_floats, check_finite
from .._types import Array
from .canvas import MAX_PANELS
from .subject import Subject

_MAX_OUTPUTS_IN_ALL_PAIRS = 4


def choose_pairs(
    subject: Subject, outputs: Any, *, with_self: bool
) -> tuple[list[int], list[tuple[int, int]]]:
    """Return outputs, and pairs of places among them: all, or of many each with the first."""
    chosen = subject.choose(outputs, MAX_PANELS)
    places = range(len(chosen))
    firsts = places if len(chosen) <= _MAX_OUTPUTS_IN_ALL_PAIRS else [0]
    with_self = with_self or len(chosen) == 1
    return chosen, [(i, j) for j, i in itertools.product(firsts, places) if i > j - with_self]


def check_dimension(subject: Subject, dimension: int) -> None:
    """Refuse an input column that the model does not have."""
    if as_count(dimension, "dimension", 0) >= subject.input_dim:
        raise ValueError(f"dimension must be below {subject.input_dim}, but is {dimension}.")


def along(subject: Subject, values: Array, dimension: int) -> Array:
    """Return points `[L, D]` that are zero but in one column."""
    return np.outer(values, np.eye(subject.input_dim)[dimension])


def as_axis(values: Any, name: str) -> Array:
    """Return the user's lags or frequencies, sorted."""
    axis = as_floats(values, name)
    check_finite(axis, name)
    if axis.size < 2 or axis.size != len(axis):
        raise ValueError(f"{name} must be a flat array of several values, not {list(axis.shape)}.")
    return np.sort(axis.ravel())
