"""Reads X and Y, in any container, as a flat list of cells."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from .._checks import listed
from .._types import Array, DataWarning
from .._warnings import user_level
from ..numerics.memory import check_fits
from .advice import check_header, separator_remedy
from .cells import Cells
from .columns import InputAxis, levels_of, output_values, read_levels, refuse_cells
from .frames import Table, as_frame, as_pandas, check_width, has_names, is_dict, is_unnamed_index
from .horizon import next_times
from .layout import Layout
from .stations import Stations
from .times_of_day import joined_inputs

_MAX_LEVELS = 100
_FLOATS_PER_CELL = 30  # while it is predicted


def _label(table: str, column: Hashable) -> str:
    return f"Column {column!r} of {table}"


def _levels(frames: list[pd.DataFrame], name: Hashable) -> list[Hashable]:
    """Return the levels of one column, over the inputs of all outputs."""
    found = [levels_of(frame[name]) or [] for frame in frames if name in frame]
    levels = list(dict.fromkeys(level for own in found for level in own))
    if len(levels) > _MAX_LEVELS:
        raise ValueError(
            f"{_label('X', name)} has {len(levels)} levels, but each becomes an input, so at most "
            f"{_MAX_LEVELS} can be used. If they are units, pass groups={name!r}. Otherwise make "
            "them outputs with mogp.from_long, or merge some."
        )
    return levels


def _looked_over(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return a frame, unless it is too wide or its header was misread."""
    check_width(frame, name)
    check_header(frame, name)
    index = [n for n in frame if is_unnamed_index(n) and frame[n].dtype.kind in "iu"]
    if index and (name == "Y" or len(index) < frame.shape[1]):
        warnings.warn(
            f"{_label(name, index[0])} looks like the saved index of a frame, but counts as an "
            f"{'output' if name == 'Y' else 'input'}. If it only numbers the rows, drop it.",
            DataWarning,
            stacklevel=user_level(),
        )
    return frame


@dataclass(frozen=True)
class Schema:
    """The columns that a regressor was fitted on."""

    input_names: list[Hashable]
    axes: list[InputAxis]
    """Like `input_names`, one per column of what `read_inputs` returns."""
    output_names: list[Hashable]
    named_inputs: bool
    named_outputs: bool
    flat: bool
    """Whether Y was one flat column."""
    columns: list[Hashable] | None = None
    """The columns of X, where categories make them differ from `input_names`."""
    levels: dict[Hashable, list[Hashable]] = field(default_factory=dict)
    """Of each column of categories."""
    layout: Layout | None = None
    """Where an imputer finds X and Y in its one table."""
    given: list[Hashable] | None = None
    """The columns of X, if its times of day were joined to its dates."""
    has_units: ClassVar[bool] = False
    """Whether the inputs are a time and the number of a unit."""

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"levels": {}} | state)  # an earlier release's pickle has none

    @property
    def column_names(self) -> list[Hashable]:
        """The columns of X as the user gives them."""
        return self.input_names if self.columns is None else self.columns

    @property
    def spans(self) -> dict[Hashable, slice]:
        """The inputs that each column of X becomes."""
        counts = [len(self.levels.get(name, [name])) for name in self.column_names]
        widths = [1 if count == 2 else count for count in counts]
        ends = np.cumsum(widths).tolist()
        return {
            n: slice(end - w, end)
            for n, w, end in zip(self.column_names, widths, ends, strict=True)
        }

    def stations(self, x: Array) -> Stations | None:
        """Return the places of inputs `[N, D]`, if those are places and a time."""
        if self.has_units:
            return None
        quantities = {
            own.start: name for name, own in self.spans.items() if name not in self.levels
        }
        return Stations.of(x, self.axes, quantities)

    @classmethod
    def of(cls, X: Table, Y: Table) -> "Schema":
        """Return the schema of training data."""
        if Y is None:
            raise ValueError(
                "MOGPRegressor requires y to be passed, but the target y is None. To fill the "
                "gaps of one table, use MOGPImputer."
            )
        check_width(Y, "Y")
        check_width(X, "X")
        Y = as_pandas(Y)
        names = list(Y) if is_dict(Y) else list(_looked_over(as_frame(Y, "Y"), "Y"))
        if not names or (is_dict(X) and not X):
            remedy = separator_remedy(getattr(X, "name", None)) or (
                "If a file was read as one column, pass sep=';' or sep='\\t' to read_csv; if a "
                "title lies above the column names, pass skiprows=."
            )
            raise ValueError(f"Y has no columns. {remedy.strip()}")
        tables = list(X.values()) if is_dict(X) else [X]
        given = [_looked_over(as_frame(table, "X"), "X") for table in tables]
        frames = list(map(joined_inputs, given))
        longest = int(np.argmax([len(frame) for frame in frames]))
        inputs = frames[longest]
        if inputs.shape[1] == 0:
            raise ValueError(
                f"X has 0 feature(s) (shape={inputs.shape}) while a minimum of 1 is required."
            )
        levels = {name: found for name in inputs if (found := _levels(frames, name))}
        axes: list[tuple[Hashable, InputAxis]] = []
        for name in inputs:
            if name in levels:
                shown = levels[name][len(levels[name]) == 2 :]
                axes += [(f"{name}={level}", InputAxis("number")) for level in shown]
            else:
                axes.append((name, InputAxis.of(inputs[name], _label("X", name))))
        schema = cls(
            input_names=[name for name, _ in axes],
            axes=[axis for _, axis in axes],
            output_names=names,
            named_inputs=has_names(tables[longest]),
            named_outputs=has_names(Y),
            flat=not has_names(Y) and np.asarray(Y, dtype=object).ndim <= 1,
            columns=list(inputs.columns) if levels else None,
            levels=levels,
            given=list(given[longest]) if given[longest].shape != inputs.shape else None,
        )
        if levels:
            schema._warn_about_idle_levels(schema.read_cells(X, Y).observed())
        return schema

    def _warn_about_idle_levels(self, cells: Cells) -> None:
        for column, levels in self.levels.items():
            own = cells.x[:, self.spans[column]]
            own = np.hstack([1 - own, own]) if len(levels) == 2 else own
            idle = [level for level, seen in zip(levels, own.any(axis=0), strict=True) if not seen]
            if idle:
                warnings.warn(
                    f"{_label('X', column)} has the levels {listed(idle)} only in rows without any "
                    "value, so their predictions are guesses from the other levels.",
                    DataWarning,
                    stacklevel=user_level(),
                )

    def read_inputs(self, X: Table, name: str = "X", empty: Array | None = None) -> Array:
        """Return `[n, D]`, with named columns matched by name.

        :param empty: the rows without any value, which may lack their input too; it is then NaN.
        """
        wanted = self.column_names
        if isinstance(X, pd.DatetimeIndex) and len(X) and len(wanted) == 1 and not self.levels:
            # A feed's rows come this way, and a frame of them would cost more than their filter.
            empty = np.zeros(len(X), bool) if empty is None or len(empty) != len(X) else empty
            label = _label(name, 0 if X.name is None else X.name)
            return self.axes[0].read(pd.Series(X.array, copy=False), label, empty)[:, None]
        frame = as_frame(X, name)
        frame = joined_inputs(frame) if frame.shape[1] > len(wanted) else frame
        if self.named_inputs and has_names(X):
            if set(frame.columns) != set(wanted):
                raise ValueError(
                    f"{name} has the columns {listed(frame.columns)}, but the fit had "
                    f"{listed(wanted)}. Select or rename them."
                )
            frame = frame[wanted]
        if len(frame) == 0:
            return np.zeros((0, len(self.axes)))
        if frame.shape[1] != len(wanted):
            raise ValueError(
                f"{name} has {frame.shape[1]} features, but MOGPRegressor is expecting "
                f"{len(wanted)} features as input. Reshape your data to [n, {len(wanted)}]."
            )
        if empty is None or len(empty) != len(frame):
            empty = np.zeros(len(frame), bool)
        parts: list[Array] = []
        for fitted, (given, column) in zip(wanted, frame.items(), strict=True):
            label = _label(name, given)
            if fitted in self.levels:
                parts.extend(read_levels(column, self.levels[fitted], label, empty).T)
            else:
                parts.append(self.axes[len(parts)].read(column, label, empty))
        return np.column_stack(parts)

    def read_time(self, time: object, name: str) -> float:
        """Return the position of one time, which must be the only input."""
        if len(self.axes) - self.has_units != 1:
            raise ValueError(
                f"{name} is a time, but the fit had the inputs {listed(self.column_names)}. Fit "
                "again on the rows that you want."
            )
        return self.axes[0].read_one(time, name)

    def shaped(self, X: Table, table: Array) -> Array:
        """Return a table with a row for each of `read_inputs(X)`, in the shape that X asks for."""
        return table

    def restored(self, x: Array) -> pd.DataFrame:
        """Return inputs `[n, D]` as the user would write them."""
        columns = zip(self.input_names, self.axes, x.T, strict=True)
        return pd.DataFrame({name: axis.restore(own) for name, axis, own in columns})

    def as_given(self, x: Array) -> pd.DataFrame:
        """Do as `restored`, with each category in one column again."""
        columns = {}
        for name, span in self.spans.items():
            if (levels := self.levels.get(name)) is None:
                columns[name] = self.axes[span.start].restore(x[:, span.start])
            else:
                codes = x[:, span.start].astype(int) if len(levels) == 2 else x[:, span].argmax(1)
                columns[name] = pd.Index(levels, tupleize_cols=False)[codes]
        return pd.DataFrame(columns)

    def ahead(self, cells: Cells, horizon: object) -> pd.Index:
        """Return the times of a forecast after these cells; with stations, each place before."""
        if len(self.axes) == 1:
            times, name = (
                next_times(self.axes[0], cells.x[:, 0], cells.output, horizon),
                self.input_names[0],
            )
            return times.rename(name if isinstance(name, str) else None)
        if (stations := self.stations(cells.x)) is None:
            raise ValueError(
                "forecast needs a time as the only input, or beside places that recur, but the "
                f"inputs are {listed(self.column_names)}. If one is the time, give it dates or "
                "name it 'time'; or call predict and predict_interval with the later inputs."
            )
        time, name = stations.time, self.input_names[stations.time]
        times = next_times(self.axes[time], cells.x[:, time], stations.number, horizon)
        check_fits(
            _FLOATS_PER_CELL * len(times) * len(stations.places) * len(self.output_names),
            "That forecast",
            "Ask for a shorter one.",
        )
        places = self.as_given(stations.at_times(np.zeros(len(times)))).drop(columns=[name])
        places[name] = times[np.tile(np.arange(len(times)), len(stations.places))]
        return pd.MultiIndex.from_frame(places)

    def output_number(self, name: Hashable) -> int:
        """Return the position of a named output."""
        if name not in self.output_names:
            raise ValueError(
                f"{name!r} is not among the fitted outputs, {listed(self.output_names)}. Rename "
                "it, or fit again with it."
            )
        return self.output_names.index(name)

    def output_columns(self, Y: Table, name: str) -> dict[int, pd.Series]:
        """Return the columns of Y, in its own order, by output number."""
        Y = as_pandas(Y)
        if is_dict(Y):
            frames = {key: as_frame(values, f"{name}[{key!r}]") for key, values in Y.items()}
            for key, frame in frames.items():
                if frame.shape[1] != 1:
                    raise ValueError(f"{name}[{key!r}] must be one column, but is {frame.shape}.")
            return {self.output_number(key): frame.iloc[:, 0] for key, frame in frames.items()}
        frame = as_frame(Y, name)
        named_series = isinstance(Y, pd.Series) and Y.name in self.output_names
        if named_series or (self.named_outputs and has_names(Y)):
            return {self.output_number(key): frame[key] for key in frame}
        if frame.shape[1] != len(self.output_names):
            raise ValueError(
                f"{name} has {frame.shape[1]} columns, but the fit had {len(self.output_names)} "
                "outputs. Give every output, with NaN where it was not observed."
            )
        return {number: frame[key] for number, key in enumerate(frame)}

    def read_cells(self, X: Table, Y: Table, y_std: Table = None) -> Cells:
        """Return every cell of Y, observed or not, column by column in Y's own order."""
        columns = self.output_columns(Y, "Y")
        keys = [self.output_names[number] for number in columns]
        if is_dict(X) and (not is_dict(Y) or set(X) != set(Y)):
            raise ValueError(
                f"X is a dict with the keys {listed(X)}, so Y must be a dict with the same keys, "
                f"but it has the outputs {listed(keys)}."
            )
        values = list(map(output_values, columns.values(), [_label("Y", key) for key in keys]))
        shared = np.zeros(0)
        if not is_dict(X):
            aligned = len(set(map(len, values))) == 1
            shared = self.read_inputs(X, empty=np.isnan(values).all(axis=0) if aligned else None)
        parts = []
        for key, number, y in zip(keys, columns, values, strict=True):
            x = self.read_inputs(X[key], f"X[{key!r}]", np.isnan(y)) if is_dict(X) else shared
            if len(x) != len(y):
                raise ValueError(
                    f"Output {key!r} has {len(y)} values but {len(x)} inputs. Give one row of X "
                    "for each row of Y."
                )
            parts.append(Cells(x, np.full(len(y), number), y, np.zeros(len(y))))
        if y_std is not None:
            parts = self._with_error_bars(dict(zip(columns, parts, strict=True)), y_std)
        return Cells.join(parts)

    def _with_error_bars(self, parts: dict[int, Cells], y_std: Table) -> list[Cells]:
        if np.isscalar(y_std):
            columns = {p: pd.Series(np.full(len(part), y_std)) for p, part in parts.items()}
        else:
            columns = self.output_columns(y_std, "y_std")
        for number in parts.keys() & columns.keys():
            label, part = _label("y_std", self.output_names[number]), parts[number]
            values = output_values(columns[number], label)
            if len(values) != len(part):
                raise ValueError(f"{label} has {len(values)} rows, but Y has {len(part)}.")
            rule = "Each observed value needs an error bar of zero or more; zero means none known."
            refuse_cells(~np.isnan(part.y) & ~(values >= 0), values, label, rule)
            parts[number] = replace(part, y_std=values)
        return list(parts.values())
