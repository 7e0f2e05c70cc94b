"""Validators for arguments at the boundary of the package."""

import importlib
import numbers
from collections.abc import Collection, Iterable
from types import ModuleType

import numpy as np
import pandas as pd

from ._types import Array

_MOST_LISTED = 20


def listed(items: Iterable[object], most: int = _MOST_LISTED, *, bare: bool = False) -> str:
    """Return the first items for a message, in brackets unless `bare`, and how many follow."""
    found = list(items)
    first = repr(found[:most])[1:-1] if bare else repr(found[:most])
    return first + f" and {len(found) - most:,} more" * (len(found) > most)


def as_count(value: object, name: str, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r}. Pass a whole number.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {value}.")
    return int(value)


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        known = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {known}, but got {value!r}.")


def as_floats(values: object, name: str) -> Array:
    """Copy real numbers to a float64 array, with NaN for masked cells, None and `pd.NA`."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(values.mask, np.nan, as_floats(values.data, name))
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"{name} must be rectangular, but its rows differ in length. Fill gaps with NaN, "
            "or give outputs on different inputs as dicts with one array each."
        ) from error
    if array.dtype.kind in "cmMUS":
        raise TypeError(
            f"{name} must hold real numbers, but has dtype {array.dtype}. Convert it to numbers, "
            "or use MOGPRegressor, which reads dates and text."
        )
    try:
        if array.dtype == object:
            # NumPy would turn these into counts of their unit.
            if not {np.datetime64, np.timedelta64}.isdisjoint(map(type, array.flat)):
                raise TypeError("it holds dates or durations")
            array = np.where(pd.isna(array), np.nan, array)
        return np.array(array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold real numbers ({error}). Convert it to numbers, or use "
            "MOGPRegressor, which reads dates and text."
        ) from error


def check_finite(array: Array, name: str, *, allow_nan: bool = False, remedy: str = "") -> None:
    """Refuse infinities, and NaN unless allowed, naming the first one."""
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if bad.any():
        where = tuple(int(i) for i in np.argwhere(np.atleast_1d(bad))[0])
        value = np.atleast_1d(array)[where]
        raise ValueError(
            f"{name} must be finite, but holds {'NaN' if np.isnan(value) else value} at position "
            f"{list(where)} ({bad.sum()} such in all). {remedy or 'Correct or remove them.'}"
        )


def as_shaped(values: object, name: str, shape: tuple[int, ...]) -> Array:
    """Return finite values of `shape`; a scalar, or an axis of length one, is broadcast."""
    array = as_floats(values, name)
    # NumPy's rule would silently spread a per-output vector along the last axis instead.
    fits = array.ndim == len(shape) and all(
        given in (1, wanted) for given, wanted in zip(array.shape, shape, strict=True)
    )
    if not fits and array.size != 1:
        raise ValueError(
            f"{name} must be a scalar or have shape {list(shape)}, but has shape "
            f"{list(array.shape)}. Reshape it."
        )
    check_finite(array, name)
    return np.array(np.broadcast_to(array if fits else array.reshape(()), shape))


def check_positive(array: Array, name: str, *, allow_zero: bool = False) -> None:
    """Refuse negative values, and zero unless allowed."""
    if np.any(array < 0 if allow_zero else array <= 0):
        wanted = "zero or positive" if allow_zero else "positive"
        raise ValueError(
            f"{name} must be {wanted}, but holds {array.min()}. For a negligible amount, pass a "
            "small positive value."
        )


def check_level(level: float) -> None:
    """Refuse a level that is not a probability."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but got {level}.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which the '{extra}' extra installs: "
            f'pip install "gpflow_mogp[{extra}]", or pip install ".[{extra}]" in a clone.'
        ) from error
