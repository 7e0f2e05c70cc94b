"""Finds the drivers among the columns of X and Y, and reads them as channels of numbers."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._checks import listed
from .._types import Array
from .cells import Cells
from .columns import holds_dates, output_values, plain, read_levels
from .containers import refill, with_columns
from .frames import Table, as_frame, as_pandas, has_names, is_dict
from .layout import Layout, holds_numbers
from .schema import Schema
from .times_of_day import find_join, with_join

_MAX_LEVELS = 30  # each is filtered, and has relevances of its own


def names_drivers(option: Any) -> bool:
    """Whether `drivers` is neither None nor an empty list."""
    return option is not None and not (
        isinstance(option, list | tuple | set | np.ndarray | pd.Index) and not len(option)
    )


def driver_names(option: Any, columns: list[Hashable]) -> list[Hashable]:
    """Spell out `drivers`, one name or several, and refuse any that is not among the columns."""
    if option is None:
        return []
    if isinstance(option, pd.DataFrame | pd.Series | Mapping):
        raise TypeError(
            f"drivers takes the names of columns, but got a {type(option).__name__}. Join the "
            "drivers to the table, and name them."
        )
    single = isinstance(option, str) or (isinstance(option, tuple) and option in columns)
    names = list(option) if isinstance(option, Iterable) and not single else [option]
    names = [name.item() if isinstance(name, np.generic) else name for name in names]
    if unknown := [name for name in names if name not in columns]:
        raise ValueError(
            f"drivers names {listed(unknown)}, but the table has the columns {listed(columns)}. "
            "Correct the name, or join that driver to the table."
        )
    return list(dict.fromkeys(names))


@dataclass(frozen=True)
class Driver:
    """One column that acts on the outputs."""

    name: Hashable
    levels: list[Hashable] | None
    """Of a column of categories or booleans."""
    is_input: bool
    """Whether it is a column of X, and not of Y."""

    @classmethod
    def of(cls, name: Hashable, column: pd.Series, is_input: bool) -> "Driver":
        """Return the driver in a column of training data."""
        column = plain(column)
        if column.isna().all():
            raise empty_driver(name)
        if holds_dates(column) or column.dtype.kind == "m":
            raise ValueError(
                f"The driver {name!r} holds times, but must hold numbers, categories or booleans. "
                "Take it out of drivers."
            )
        if types.infer_dtype(column, skipna=True) == "boolean":
            return cls(name, [False, True], is_input)
        if holds_numbers(column, named=True):
            return cls(name, None, is_input)
        levels = column.astype("category").cat.remove_unused_categories().cat.categories.tolist()
        if len(levels) > _MAX_LEVELS:
            raise ValueError(
                f"The driver {name!r} has {len(levels)} levels, such as {levels[0]!r}, but at most "
                f"{_MAX_LEVELS} can be used. Merge some, or convert it with pd.to_numeric."
            )
        return cls(name, levels, is_input)

    @property
    def is_output(self) -> bool:
        """Whether it keeps its place among the columns that are filled and predicted."""
        return self.levels is None and not self.is_input

    @property
    def width(self) -> int:
        """The number of its channels: one, or one for each of more than two levels."""
        return len(self.levels) if self.levels and len(self.levels) > 2 else 1

    def read(self, column: pd.Series) -> Array:
        """Return `[n, width]`, with NaN in the gaps."""
        label = f"The driver {self.name!r}"
        if self.levels is None:
            return output_values(column, label)[:, None]
        return read_levels(column, self.levels, label, np.ones(len(column), bool))


def empty_driver(name: Hashable) -> ValueError:
    """Return the error for a driver without any value."""
    return ValueError(
        f"The driver {name!r} has no values. Take it out of drivers, or check how it was joined to "
        "the table: its times may not match the table's."
    )


def _columns(table: Table, name: str) -> dict[Hashable, pd.Series]:
    table = as_pandas(table)
    if is_dict(table):
        return {key: as_frame(own, f"{name}[{key!r}]").iloc[:, 0] for key, own in table.items()}
    return dict(as_frame(table, name).items())


@dataclass(frozen=True)
class DriverColumns:
    """The drivers of a fit. Their channels are numbered in order."""

    drivers: list[Driver]
    width: int
    """The number of columns that Y had, by which one without names is matched."""
    features: list[Hashable]
    """The columns of X, if a driver is among them."""

    @classmethod
    def of(cls, option: Any, X: Table, Y: Table) -> "DriverColumns":
        """Return the drivers that the option names in training data."""
        outputs = {} if Y is None else _columns(Y, "Y")
        inputs = _columns(X, "X") if has_names(X) and not is_dict(X) else {}
        columns = inputs | outputs
        names = driver_names(option, list(columns))
        if outputs and set(outputs) <= set(names):
            raise ValueError(
                f"drivers names every column, {listed(names)}, so none is left to respond. Name "
                "only the causes."
            )
        drivers = [Driver.of(name, columns[name], name not in outputs) for name in names]
        return cls(drivers, len(outputs), list(inputs) * any(d.is_input for d in drivers))

    @property
    def names(self) -> list[Hashable]:
        """Of the drivers."""
        return [driver.name for driver in self.drivers]

    @property
    def channels(self) -> list[Array]:
        """Of each driver."""
        widths = [driver.width for driver in self.drivers]
        return np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])

    def inputs(self, X: Table) -> Table:
        """Return X without drivers. If it has no other column, its index is the time."""
        if is_dict(X) or not has_names(X) or not set(self.names) & set(frame := as_frame(X, "X")):
            return X
        rest = frame.drop(columns=[name for name in self.names if name in frame])
        return rest if rest.shape[1] else frame.index

    @property
    def _passing(self) -> list[Hashable]:
        """The columns of Y that are no outputs."""
        return [d.name for d in self.drivers if not d.is_output and not d.is_input]

    def error_bars(self, y_std: Table) -> Table:
        """Return `y_std` for the outputs alone."""
        return y_std if y_std is None or np.isscalar(y_std) else self.without(None, y_std)[1]

    def refilled(self, Y: Table, values: Array) -> Table:
        """Return a container like Y whose outputs hold `values`, given column by column."""
        outputs = self.without(None, Y)[1]
        if is_dict(Y):
            return {**Y, **refill(outputs, values)}
        kept = as_frame(outputs, "Y").columns
        places = as_frame(Y, "Y").columns.get_indexer(kept)
        return with_columns(Y, dict(zip(places, values.reshape(len(kept), -1), strict=True)))

    def without(self, X: Table, Y: Table) -> tuple[Table, Table]:
        """Return X and Y with the time and the outputs alone."""
        others = self._passing
        if is_dict(Y):
            X = {key: X[key] for key in X if key not in others} if is_dict(X) else X
            Y = {key: Y[key] for key in Y if key not in others}
        elif others and Y is not None:
            frame = as_frame(Y, "Y")
            if has_names(Y) or frame.shape[1] == self.width:
                Y = frame.drop(columns=others, errors="ignore")
        return self.inputs(X), Y

    def read(self, schema: Schema, X: Table, Y: Table = None) -> Cells:
        """Return every cell of the drivers that X and Y have, with its channel for its output."""
        columns = _columns(X, "X") if has_names(X) and not is_dict(X) else {}
        outputs = {} if Y is None else _columns(Y, "Y")
        if has_names(Y) or (
            isinstance(Y, pd.Series) and Y.name in schema.output_names + self.names
        ):
            columns |= outputs
        elif len(outputs) in (self.width, len(schema.output_names)):
            by_name = schema.named_outputs and len(outputs) == len(schema.output_names)
            columns |= dict(
                zip(schema.output_names if by_name else outputs, outputs.values(), strict=True)
            )
        parts = [Cells(np.zeros((0, len(schema.axes))), np.zeros(0, int), np.zeros(0), np.zeros(0))]
        for driver, channels in zip(self.drivers, self.channels, strict=True):
            if driver.name in columns:
                values = driver.read(columns[driver.name])
                times = X[driver.name] if is_dict(X) else self.inputs(X)
                x = schema.read_inputs(times, empty=np.isnan(values[:, 0]))
                if len(x) != len(values):
                    raise ValueError(
                        f"The driver {driver.name!r} has {len(values)} values but {len(x)} times. "
                        "Give one time for each value."
                    )
                own = Cells(x, np.zeros(len(x), int), values[:, 0], np.zeros(len(x)))
                parts += [
                    replace(own, output=own.output + c, y=y)
                    for c, y in zip(channels, values.T, strict=True)
                ]
        cells = Cells.join(parts)
        return cells.take(~np.isnan(cells.x[:, 0]))

    def timed(self, schema: Schema, table: Table, steps: Table) -> tuple[Table, pd.DataFrame]:
        """Return the times and the values in a table that is passed as `drivers=`.

        :param steps: the times that are asked for, which the rows of a table without any are at.
        """
        frame = pd.DataFrame(table) if is_dict(table) else as_frame(table, "drivers")
        named = has_names(table) or getattr(table, "name", None) in self.names
        if not named and frame.shape[1] == len(self.drivers):
            frame = frame.set_axis(pd.Index(self.names, tupleize_cols=False), axis=1)
        if join := find_join(frame, None, self.names):
            frame = with_join(frame, join)
        time, known = schema.column_names[0], [*self.names, *schema.output_names]
        known += schema.layout["columns"] if schema.layout else []
        others = [name for name in frame if name not in known]
        if dated := [name for name in others if holds_dates(frame[name])]:
            time = dated[0]
        if set(others) - {time} or not set(self.names) & set(frame):
            raise ValueError(
                f"drivers has the columns {listed(frame)}, but the fit's drivers are "
                f"{listed(self.names)}. Select or rename them."
            )
        values = frame[[name for name in self.names if name in frame]]
        if time in frame and time not in known[: len(self.names) + len(schema.output_names)]:
            return pd.Index(frame[time]).rename(None), values
        numbered = types.is_integer_dtype(frame.index) and schema.axes[0].kind != "number"
        if numbered or frame.index.equals(pd.RangeIndex(len(frame))):
            if not is_dict(steps) and len(as_frame(steps, "X")) == len(frame):
                return steps, values
            if numbered:
                raise ValueError(
                    f"drivers has {len(frame)} rows and no times. Give it an index of times, or "
                    "one row for each time that is asked for."
                )
        return frame.index, values


def with_drivers(layout: Layout, option: Any) -> Layout:
    """Return the layout of an imputer's table in which the option names drivers."""
    if not names_drivers(option):
        return layout
    names = driver_names(option, layout["columns"])
    for name in names:
        if name in layout["empty"]:
            raise empty_driver(name)
        if name in layout["inputs"] or name == layout.get("groups"):
            what = "time" if name in layout["inputs"] else "id of the units"
            raise ValueError(
                f"{name!r} is the {what}, and so cannot be a driver. Take it out of drivers."
            )
    return layout | {"labels": [name for name in names if name not in layout["outputs"]]}
