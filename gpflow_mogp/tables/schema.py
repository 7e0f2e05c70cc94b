"""Reads X and Y, in any container, as a flat list of cells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from .._types import Array
from .cells import Cells
from .columns import InputAxis, output_values, refuse_cells, typed


def as_frame(table: Any, name: str) -> pd.DataFrame:
    """Return any table as a frame, which may share the caller's memory."""
    if scipy.sparse.issparse(table):
        raise TypeError(f"{name} is sparse, but dense data is needed. Pass {name}.toarray().")
    if isinstance(table, pd.Series | pd.Index):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        table = _frame_of_array(table, name)
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"{name} has several columns named {repeated!r}. Rename them.")
    return table


def _frame_of_array(table: Any, name: str) -> pd.DataFrame:
    if isinstance(table, np.ma.MaskedArray):
        table = np.where(table.mask, np.nan, table.data.astype(object))
    # A list keeps its objects, so that a number beside a string stays a number.
    array = np.asarray(table, dtype=object if isinstance(table, list | tuple) else None)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a table [n, columns] or one column [n], but has shape "
            f"{list(array.shape)}. Reshape it."
        )
    if array.dtype == object and array.ndim == 1 and len(array) and np.ndim(array[0]):
        raise ValueError(
            f"The rows of {name} differ in length. Fill gaps with NaN, or give outputs on "
            "different inputs as two dicts with one array each."
        )
    frame = pd.DataFrame(array)
    if hasattr(table, "columns"):  # a frame of another library
        frame.columns = list(table.columns)
    return frame


def _has_names(table: Any) -> bool:
    return isinstance(table, Mapping) or hasattr(table, "columns")


def _label(table: str, column: Any) -> str:
    return f"Column {column!r} of {table}"


@dataclass(frozen=True)
class Schema:
    """The columns that a regressor was fitted on."""

    input_names: list[Any]
    axes: list[InputAxis]
    output_names: list[Any]
    named_inputs: bool
    named_outputs: bool
    flat: bool
    """Whether Y was one flat column."""

    @classmethod
    def of(cls, X: Any, Y: Any) -> "Schema":
        """Return the schema of training data."""
        if Y is None:
            raise ValueError("MOGPRegressor requires y to be passed, but the target y is None.")
        names = list(Y) if isinstance(Y, Mapping) else list(as_frame(Y, "Y").columns)
        if not names or (type(X) is dict and not X):
            raise ValueError(
                "Y has no columns. If a file was read as one column, pass sep=';' or sep='\\t' to "
                "read_csv."
            )
        per_output = isinstance(X, Mapping) and not scipy.sparse.issparse(X)
        first = max(X.values(), key=len) if per_output else X
        inputs = as_frame(first, "X")
        if inputs.shape[1] == 0:
            raise ValueError(
                f"X has 0 feature(s) (shape={inputs.shape}) while a minimum of 1 is required."
            )
        return cls(
            input_names=list(inputs.columns),
            axes=[InputAxis.of(typed(inputs[name], _label("X", name))) for name in inputs],
            output_names=names,
            named_inputs=_has_names(first),
            named_outputs=_has_names(Y),
            flat=not _has_names(Y) and np.asarray(Y, dtype=object).ndim == 1,
        )

    def read_inputs(self, X: Any, name: str = "X", empty: Array | None = None) -> Array:
        """Return `[n, D]`, with named columns matched by name.

        :param empty: the rows without any value, which may lack their input too; it is then NaN.
        """
        frame = as_frame(X, name)
        if self.named_inputs and _has_names(X):
            if set(frame.columns) != set(self.input_names):
                raise ValueError(
                    f"{name} has the columns {list(frame.columns)}, but the fit had "
                    f"{self.input_names}. Select or rename them."
                )
            frame = frame[self.input_names]
        if len(frame) == 0:
            return np.zeros((0, len(self.axes)))
        if frame.shape[1] != len(self.axes):
            raise ValueError(
                f"{name} has {frame.shape[1]} features, but MOGPRegressor is expecting "
                f"{len(self.axes)} features as input. Reshape your data to [n, {len(self.axes)}]."
            )
        if empty is None or len(empty) != len(frame):
            empty = np.zeros(len(frame), bool)
        labels = [_label(name, column) for column in frame]
        return np.column_stack(
            [
                axis.read(typed(frame[column], label), label, empty)
                for axis, column, label in zip(self.axes, frame, labels, strict=True)
            ]
        )

    def output_number(self, name: Any) -> int:
        """Return the position of a named output."""
        if name not in self.output_names:
            raise ValueError(
                f"{name!r} is not among the fitted outputs, {self.output_names[:20]}. Rename it, "
                "or fit again with it."
            )
        return self.output_names.index(name)

    def output_columns(self, Y: Any, name: str) -> dict[int, pd.Series]:
        """Return the columns of Y, in its own order, by output number."""
        if isinstance(Y, Mapping):
            frames = {key: as_frame(values, f"{name}[{key!r}]") for key, values in Y.items()}
            for key, frame in frames.items():
                if frame.shape[1] != 1:
                    raise ValueError(f"{name}[{key!r}] must be one column, but is {frame.shape}.")
            return {self.output_number(key): frame.iloc[:, 0] for key, frame in frames.items()}
        frame = as_frame(Y, name)
        named_series = isinstance(Y, pd.Series) and Y.name in self.output_names
        if named_series or (self.named_outputs and _has_names(Y)):
            return {self.output_number(key): frame[key] for key in frame}
        if frame.shape[1] != len(self.output_names):
            raise ValueError(
                f"{name} has {frame.shape[1]} columns, but the fit had {len(self.output_names)} "
                "outputs. Give every output, with NaN where it was not observed."
            )
        return {number: frame[key] for number, key in enumerate(frame)}

    def read_cells(self, X: Any, Y: Any, y_std: Any = None) -> Cells:
        """Return every cell of Y, observed or not, column by column in Y's own order."""
        columns = self.output_columns(Y, "Y")
        keys = [self.output_names[number] for number in columns]
        if isinstance(X, Mapping) and (not isinstance(Y, Mapping) or set(X) != set(Y)):
            raise ValueError(
                f"X is a dict with the keys {list(X)}, so Y must be a dict with the same keys, but "
                f"it has the outputs {keys}."
            )
        values = list(map(output_values, columns.values(), [_label("Y", key) for key in keys]))
        shared = None
        if not isinstance(X, Mapping):
            aligned = len(set(map(len, values))) == 1
            shared = self.read_inputs(X, empty=np.isnan(values).all(axis=0) if aligned else None)
        parts = []
        for key, number, y in zip(keys, columns, values, strict=True):
            x = self.read_inputs(X[key], f"X[{key!r}]", np.isnan(y)) if shared is None else shared
            if len(x) != len(y):
                raise ValueError(
                    f"Output {key!r} has {len(y)} values but {len(x)} inputs. Give one row of X "
                    "for each row of Y."
                )
            parts.append(Cells(x, np.full(len(y), number), y, np.zeros(len(y))))
        if y_std is not None:
            parts = self._with_error_bars(dict(zip(columns, parts, strict=True)), y_std)
        return Cells.join(parts)

    def _with_error_bars(self, parts: dict[int, Cells], y_std: Any) -> list[Cells]:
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
