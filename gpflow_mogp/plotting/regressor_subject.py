"""The view of a fitted regressor or imputer, in the user's units and with the user's names."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..kernels import ShapeMixture
from ..tables.columns import read_levels
from ..tables.frames import as_frame
from ..tables.layout import matching_frame, split
from ..tables.stations import Stations
from .aliases import Data, Drawable, Names, Outputs
from .subject import Subject, as_names, as_pair


class RegressorSubject(Subject):
    """Dates count as days. Under a transform, covariances are those of the transformed output."""

    def __init__(self, regressor: Any, data: Data, output_names: Names) -> None:
        self._regressor, self._fitted = regressor, regressor.record_
        schema, scaling, cells = self._fitted.schema, self._fitted.scaling, self._fitted.shown_cells
        super().__init__(self._fitted.model, (np.column_stack([cells.x, cells.output]), cells.y))
        # The model has a second output for each direction.
        self.num_outputs = len(schema.output_names)
        self.names = as_names(None, self.num_outputs)
        if data is not None:
            self.x, self.y, self.index = self.split_users(data)
        if output_names is not None or schema.named_outputs:
            names = schema.output_names if output_names is None else output_names
            self.names = as_names(names, self.num_outputs)
        dated = [axis.kind != "number" for axis in schema.axes]
        self.units = ["days" if is_date else None for is_date in dated]
        self.input_names = [
            name if isinstance(name, str) else "time" if is_date else default
            for name, is_date, default in zip(
                schema.input_names, dated, self.input_names, strict=True
            )
        ]
        for column, axis in enumerate(schema.axes):
            if axis.kind == "duration":
                self.input_names[column] += " (days)"
        self.input_scales = scaling.input_scale
        # The kernel says nothing of an output that was empty or constant.
        scales = [output.scale for output in scaling.outputs]
        self.output_scales = np.where(scaling.varies, scales, np.nan)

    @property
    def schema(self) -> Any:
        """With any units that it has met."""
        return self._fitted.schema

    def pair(self, data: Data) -> tuple[object, object]:
        """Return the inputs and the outputs of an imputer's table, or of a pair."""
        layout = self._fitted.schema.layout
        if not isinstance(data, tuple | list) and layout is not None:
            data = split(matching_frame(data, layout, whole=False), layout)
        return as_pair(data)

    def split_users(self, data: Data) -> tuple[Array, Array, Array]:
        pair = self.pair(data)
        self._fitted = self._fitted.told(*pair)
        cells = self._fitted.unchecked_cells(*pair).observed()
        return cells.x, cells.y, cells.output

    def choose(self, outputs: Outputs, limit: int | None = None) -> list[int]:
        responders = np.flatnonzero(~self._fitted.given_outputs).tolist()
        return responders[:limit] if outputs is None else super().choose(outputs)

    def read_inputs(self, x: object) -> Array:
        self._fitted, x = self._fitted.under(x, None)
        return np.asarray(self._fitted.schema.read_inputs(x, "x"))

    def read_along(self, x: object, column: int) -> Array:
        values = as_frame(x, "x")
        if values.shape[1] != 1:
            raise ValueError(
                f"x must be values of {self.input_keys[column]!r} alone, since at has the others."
            )
        axis = self.schema.axes[column]
        return np.asarray(axis.read(values.iloc[:, 0], "x", np.zeros(len(values), bool)))

    @property
    def input_keys(self) -> list[Hashable]:
        spans = self.schema.spans.items()
        return [name for name, span in spans for _ in range(span.start, span.stop)]

    def _fixed(self, key: Hashable, value: object) -> Iterable[tuple[int, float]]:
        span, name = self.schema.spans[key], f"at[{key!r}]"
        if key not in self.schema.levels:
            return [(span.start, self.schema.axes[span.start].read_one(value, name))]
        found = read_levels(pd.Series([value]), self.schema.levels[key], name, np.zeros(1, bool))
        return enumerate(found[0], span.start)

    def spelled(self, fixed: dict[int, float]) -> list[tuple[Hashable, object]]:
        x = np.array([[fixed.get(column, 0.0) for column in range(self.input_dim)]])
        given, keys = self.schema.as_given(x), dict.fromkeys(self.input_keys[c] for c in fixed)
        values = [given[key].iloc[0] for key in keys]
        return [
            (
                key if isinstance(key, str) else f"x{key}",
                f"{own:.6g}" if isinstance(own, float) else str(own).removesuffix(" 00:00:00"),
            )
            for key, own in zip(keys, values, strict=True)
        ]

    def stations(self) -> Stations | None:
        found: Stations | None = self.schema.stations(self._fitted.cells.x)
        return found

    def on_axis(self, values: Array, column: int) -> Any:
        axis = self._fitted.schema.axes[column]
        return values if axis.kind == "duration" else axis.restore(values)

    def bands(self, x: Array, outputs: list[int], level: float) -> Array:
        shares = [0.5, 0.5 - level / 2, 0.5 + level / 2]
        places = np.tile(x, (len(outputs), 1)), np.repeat(outputs, len(x))
        values = self._fitted.quantiles(*places, shares)
        return np.asarray(values.reshape(len(outputs), len(x), 3).swapaxes(1, 2))

    def correlations(self, outputs: list[int], partial: bool) -> Array:
        _ = self.kernel  # which a pairwise model refuses, naming its own plot
        table, own = np.full((self.num_outputs,) * 2, np.nan), ~self._fitted.given_outputs
        table[np.ix_(own, own)] = self._regressor.correlations(partial)
        return np.asarray(table[np.ix_(outputs, outputs)])

    def breaks(self, output: int) -> Array:
        return np.asarray(self._fitted.scaling.user_inputs(super().breaks(output)[:, None])[:, 0])

    def centre(self) -> Array:
        return np.zeros(self.input_dim)


class UnitSubject(RegressorSubject):
    """A fit with groups. Its one input is the time, and its kernel is each unit's own."""

    def __init__(self, regressor: Any, data: Data, output_names: Names) -> None:
        super().__init__(regressor, None, output_names)
        if data is not None:  # its units are drawn as `transform` would fill them
            fitted, cells, new = regressor.record_.reading(*self.pair(data))
            self._fitted, cells = fitted.with_more(new), cells.observed()
            self.x, self.y, self.index = cells.x, cells.y, cells.output
        self.unit, self.x = self.x[:, 1], self.x[:, :1]
        self.input_names, self.input_scales = self.input_names[:1], self.input_scales[:1]
        own = self._fitted.model.kernel.kernel
        self._kernel = ShapeMixture.of(own.families(), own.num_outputs)

    def read_inputs(self, x: object) -> Array:
        return np.asarray(self.schema.read_times(x, "x"))

    def unit_bands(self, time: Array, unit: int | None, outputs: list[int], level: float) -> Array:
        """Do as `bands` for a unit, or for an unknown one. Where drivers are lacking it is NaN."""
        fitted, x = self._fitted.at_times(time, unit)
        shares, known = [0.5, 0.5 - level / 2, 0.5 + level / 2], np.isin(time, x[:, 0])
        found = np.full((len(outputs), 3, len(time)), np.nan)
        values = fitted.quantiles(np.tile(x, (len(outputs), 1)), np.repeat(outputs, len(x)), shares)
        found[..., known] = values.reshape(len(outputs), len(x), 3).swapaxes(1, 2)
        return found


def as_subject(model: Drawable, data: Data, output_names: Names) -> Subject:
    """Return the view of a kernel, a model or a regressor."""
    # The regressor lies in a higher layer, so it is recognised and not imported.
    if not hasattr(type(model), "record_"):
        return Subject(model, data, output_names)
    fitted: Any = model.record_  # type: ignore[attr-defined]
    return (UnitSubject if fitted.schema.has_units else RegressorSubject)(model, data, output_names)
