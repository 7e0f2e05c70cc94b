"""A model of several inputs with some of them held fixed: a map at a time, a series at a place."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from .._checks import listed
from .._types import Array
from .aliases import Data
from .canvas import label
from .subject import Subject


class Section:
    """Answers as a subject of the free inputs, whose data are those that lie on the section."""

    def __init__(self, whole: Subject, fixed: dict[int, float]) -> None:
        self._whole, self._fixed = whole, fixed
        self._free = [column for column in range(whole.input_dim) if column not in fixed]
        self.input_dim = len(self._free)
        self.input_names = [whole.input_names[column] for column in self._free]
        self.inputs = None if whole.inputs is None else whole.inputs[:, self._free]
        data: Any = (None,) * 3 if whole.x is None else self._on(whole.x, whole.y, whole.index)
        self.x, self.y, self.index = data
        self.caption = ", ".join(
            f"{label(name)} = {label(own)}" for name, own in whole.spelled(fixed)
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    def _on(self, x: Array, y: Array, index: Array) -> tuple[Array, Array, Array]:
        """Return the data within half a usual step of each fixed input, which may be rounded."""
        near = np.ones(len(x), bool)
        for column, value in self._fixed.items():
            steps = np.diff(np.unique(x[:, column]))
            slack = np.median(steps) / 2 if len(steps) else 1e-6 * abs(value)
            near &= np.abs(x[:, column] - value) <= slack * (1 - 1e-6)
        return x[near][:, self._free], y[near], index[near]

    def split_users(self, data: Data) -> tuple[Array, Array, Array]:
        """As the subject's."""
        return self._on(*self._whole.split_users(data))

    def read_inputs(self, x: object) -> Array:
        """Return values of the one free input."""
        return self._whole.read_along(x, self._free[0])[:, None]

    def on_axis(self, values: Array, column: int) -> Any:
        """As the subject's."""
        return self._whole.on_axis(values, self._free[column])

    def bands(self, x: Array, outputs: list[int], level: float) -> Array:
        """As the subject's."""
        whole = np.zeros((len(x), self._whole.input_dim))
        whole[:, self._free], whole[:, list(self._fixed)] = x, list(self._fixed.values())
        return self._whole.bands(whole, outputs, level)

    def breaks(self, output: int) -> Array:
        """Return none, since steps lie along the only input."""
        return np.zeros(0)


def _of_stations(subject: Subject, at: object, free: int) -> dict[int, float] | None:
    """Return the time of a map or the place of a series, which needs no names, nor to be given."""
    if (stations := subject.stations()) is None:
        return None
    others = [column for column in range(subject.input_dim) if column != stations.time]
    if free == 2 and len(others) == 2:
        if at is None:
            return {stations.time: float(subject.x[:, stations.time].max())}
        return subject.fix({subject.input_keys[stations.time]: at})
    if free == 1 and at is None:
        fullest = stations.places[np.bincount(stations.number).argmax()]
        return dict(zip(others, fullest, strict=True))
    keys = list(dict.fromkeys(subject.input_keys[column] for column in others))
    values = np.ravel(np.array(at, object))
    fits = free == 1 and len(values) == len(keys)
    return subject.fix(dict(zip(keys, values, strict=True))) if fits else None


def section(subject: Subject, at: object, free: int) -> Subject:
    """Return the subject with all but `free` inputs fixed; its `caption` says where."""
    if at is None and subject.input_dim == free:
        return subject
    if isinstance(at, Mapping | pd.Series):
        fixed = subject.fix(dict(at))
    else:
        fixed = _of_stations(subject, at, free) or {}
    if (left := subject.input_dim - len(fixed)) != free:
        keys = list(dict.fromkeys(subject.input_keys))
        plot, other = ("plot_predictions needs one input", "For two, use plot_maps.")
        if free == 2:
            plot, other = "plot_maps needs two inputs", "For one, use plot_predictions."
        remedy = f"Hold the others of {listed(keys)} fixed, as in at={{{keys[-1]!r}: value}}. "
        raise ValueError(
            f"{plot}, but the model has {left}{' besides those in at' * bool(fixed)}. "
            + remedy * (subject.input_dim > free)
            + other
        )
    return cast(Subject, Section(subject, fixed)) if fixed else subject
