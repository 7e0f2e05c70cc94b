"""Reads tables whose rows belong to units. A cell's inputs are its time and its unit's number."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listed
from .._types import Array
from ..panels.visits import Visits
from .cells import Cells
from .columns import InputAxis, refuse_cells
from .cubes import cube_dimensions, is_numbered, long_frame
from .frames import Table, as_frame, has_names, is_dict
from .horizon import next_times
from .ids import says_when, split_ids
from .schema import Schema
from .times_of_day import joined_inputs

_LIKE_STEPS = 0.75  # the least ratio of the step between all dates to that in a unit, on a schedule


def long_tables(X: Table, Y: Table, groups: Hashable) -> tuple[Table, Table]:
    """Return X and Y with a row for each unit and step, if Y is a cube and X has its steps."""
    if (dimensions := cube_dimensions(Y, groups)) is None:
        return X, Y
    outputs = long_frame(Y, dimensions)
    inputs = outputs.index.to_frame(index=False).iloc[:, ::-1]
    if X is not None:
        times, units = as_frame(X, "X"), outputs.index.levshape[0]
        steps = len(outputs) // units
        if times.shape not in ((steps, 1), (units, steps)):
            raise ValueError(
                f"Y has {units} units of {steps} steps, so X must be their times, [{steps}] or "
                f"[{units}, {steps}], or None, but it is {list(times.shape)}."
            )
        shared = times.shape == (steps, 1)
        column = pd.concat([times.iloc[:, 0]] * units) if shared else times.stack(future_stack=True)
        inputs.isetitem(0, column.array)
    return inputs, outputs.reset_index(drop=True)


def schedule(visits: Visits) -> tuple[Array, bool]:
    """Return the times that a forecast continues, and whether the units share their dates."""
    dates, step = visits.dates, visits.step
    apart = np.diff(dates)
    if len(apart) and np.median(apart) < _LIKE_STEPS * step:
        return dates[-1] - step * np.arange(3.0)[::-1], False
    usual = dates[np.r_[True, apart >= _LIKE_STEPS * step]]
    return usual + (dates[-1] - usual[-1]), True


def _ids_and_times(frame: pd.DataFrame, group: Hashable, name: str) -> tuple[pd.Series, Table]:
    ids, rest = split_ids(frame, group, name)
    if not rest.shape[1] and not says_when(rest.index):
        raise ValueError(
            f"{name} has the units, but no time. Add a column for it; to number each unit's rows, "
            f"use X.groupby({group!r}).cumcount()."
        )
    return ids, joined_inputs(rest) if rest.shape[1] else rest.index


@dataclass(frozen=True, kw_only=True)
class UnitSchema(Schema):
    """Its inputs are the time and the unit."""

    units: list[Hashable]
    """The label of each number. Where one occurs twice, it means the later."""
    numbered: bool = False
    """Whether the labels are only positions in an array."""
    cube: bool = False
    """Whether Y was one, so that times alone ask for all units."""
    has_units = True

    @classmethod
    def with_units(cls, X: Table, Y: Table, groups: Hashable) -> "UnitSchema":
        """Return the schema of training data, from which any drivers in X are gone."""
        cube = cube_dimensions(Y, groups)
        group, numbered = (cube[0], is_numbered(Y, cube[0])) if cube else (groups, False)
        X, Y = long_tables(X, Y, groups)
        frames = {key: as_frame(x, "X") for key, x in (X if is_dict(X) else {0: X}).items()}
        times = {key: _ids_and_times(frame, group, "X")[1] for key, frame in frames.items()}
        plain = Schema.of(times if is_dict(X) else times[0], Y)
        if len(plain.column_names) != 1 or plain.levels:
            raise ValueError(
                f"With groups, time must be the only other input, but the others are "
                f"{listed(plain.column_names)}. Name all but the time in drivers=, or leave them "
                "out."
            )
        first = next(iter(X.values())) if is_dict(X) else X
        own: dict[str, Any] = {
            field.name: getattr(plain, field.name) for field in fields(plain)
        } | {
            "input_names": [*plain.input_names, group],
            "axes": [*plain.axes, InputAxis("number")],
            "named_inputs": has_names(first),
            "given": None,
            "columns": list(as_frame(first, "X").columns),
        }
        return cls(**own, units=[], numbered=numbered, cube=cube is not None).knowing(X)

    @property
    def group(self) -> Hashable:
        """The name of the column of ids."""
        return self.input_names[1]

    @cached_property
    def numbers(self) -> dict[Hashable, int]:
        """Of the labels."""
        return {label: number for number, label in enumerate(self.units)}

    def _frame(self, X: Table, name: str) -> pd.DataFrame:
        frame = as_frame(X, name)
        if self._asks_all(frame):
            frame = pd.concat([frame] * len(self.numbers)).reset_index(drop=True)
            frame[self.group] = np.repeat(list(self.numbers), len(frame) // len(self.numbers))
        elif not has_names(X) and frame.shape[1] == len(self.column_names) > 1:
            frame = frame.set_axis(pd.Index(self.column_names, tupleize_cols=False), axis=1)
        return frame

    def _asks_all(self, frame: pd.DataFrame) -> bool:
        return self.cube and frame.shape[1] == 1 and self.group not in [*frame, *frame.index.names]

    def knowing(self, X: Table) -> "UnitSchema":
        """Return it with numbers for any new units in X."""
        labels: dict[Hashable, None] = {}
        for x in X.values() if is_dict(X) else [X]:
            ids = split_ids(self._frame(x, "X"), self.group)[0]
            labels |= dict.fromkeys(ids.dropna().drop_duplicates().tolist())
        new = [label for label in labels if label not in self.numbers]
        spelled = {str(label): label for label in self.numbers} if new else {}
        if twins := [label for label in new if str(label) in spelled]:
            raise ValueError(
                f"{self.group!r} holds {twins[0]!r}, where the fit had {spelled[str(twins[0])]!r}. "
                "Convert the ids to their type in the fit, or else they would be other units."
            )
        return self.with_new(new)

    def with_new(self, labels: Iterable[Hashable]) -> "UnitSchema":
        """Return it with a further unit for each label."""
        return replace(self, units=[*self.units, *new]) if (new := list(labels)) else self

    def read_times(self, times: Table, name: str = "X", empty: Array | None = None) -> Array:
        """Return `[n, 1]` for times without units."""
        plain = Schema(self.input_names[:1], self.axes[:1], [], False, False, False)
        return plain.read_inputs(times, name, empty)

    def read_inputs(self, X: Table, name: str = "X", empty: Array | None = None) -> Array:
        ids, times = _ids_and_times(self._frame(X, name), self.group, name)
        if as_frame(times, name).shape[1] != 1:
            raise ValueError(
                f"{name} has the columns {listed(as_frame(X, name))}, but the fit had "
                f"{self.column_names}. Select or rename them."
            )
        time, (codes, labels) = self.read_times(times, name, empty)[:, 0], pd.factorize(ids)
        rule = "Each row must say which unit it belongs to: fill in the id, or drop the row."
        refuse_cells((codes < 0) & ~np.isnan(time), ids, f"Column {self.group!r} of {name}", rule)
        numbers = np.array([*(self.numbers[label] for label in labels.tolist()), np.nan])
        return np.column_stack([time, numbers[codes]])

    def long_tables(self, X: Table, Y: Table) -> tuple[Table, Table]:
        """Return X and Y with a row for each unit and step."""
        return long_tables(X, Y, self.group)

    def shaped(self, X: Table, table: Array) -> Array:
        asks_all = self._asks_all(as_frame(X, "X"))
        return table.reshape(len(self.numbers), -1, *table.shape[1:]) if asks_all else table

    def labels(self, numbers: Array) -> pd.Index:
        """Return the labels of units."""
        return pd.Index(self.units, tupleize_cols=False)[numbers.astype(int)]

    def restored(self, x: Array) -> pd.DataFrame:
        found = super().restored(x)
        found.isetitem(1, self.labels(x[:, 1]))
        return found

    def ahead(self, cells: Cells, horizon: object) -> pd.Index:
        """Return the steps after each unit's last, on any schedule that the units share."""
        times = schedule(visits := Visits.of(cells.x))[0]
        future = next_times(self.axes[0], times, np.zeros(len(times), int), horizon)
        return self.following(visits, future)

    def following(self, visits: Visits, future: pd.Index) -> pd.Index:
        """Do as `ahead`, given the times that continue the `schedule`."""
        dates, last, axis = visits.dates, visits.ends[:, 1:], self.axes[0]
        later = self.read_times(future)[:, 0]
        if schedule(visits)[1]:
            places = np.searchsorted(dates, last, "right") + np.arange(len(later))
            ahead = np.r_[dates, later][places].ravel()
        else:
            ahead = (last + (later - dates[-1])).ravel()
        times = pd.Index(axis.restore(ahead))
        whole = future.dtype.kind == "i" and not np.any(ahead % 1)
        labels = self.labels(np.repeat(visits.units, len(later)))
        name = self.input_names[0] if isinstance(self.input_names[0], str) else None
        parts = [labels, times.astype(np.int64) if whole else times]
        return pd.MultiIndex.from_arrays(parts, names=[self.group, name])
