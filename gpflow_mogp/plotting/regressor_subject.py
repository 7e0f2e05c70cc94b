"""The view of a fitted `MOGPRegressor`, in the user's units and with the user's names."""

from typing import Any

import numpy as np
from scipy.stats import norm

from .._types import Array
from .subject import Subject, as_names


class RegressorSubject(Subject):
    """Dates count as days. Under a transform, covariances are those of the transformed output."""

    def __init__(self, regressor: Any, data: Any, output_names: Any) -> None:
        self._fitted = regressor.record_
        schema, scaling, cells = self._fitted.schema, self._fitted.scaling, self._fitted.cells
        super().__init__(self._fitted.model, (np.column_stack([cells.x, cells.output]), cells.y))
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

    def split_users(self, data: Any) -> tuple[Array, Array, Array]:
        cells = self._fitted.schema.read_cells(*data).observed()
        return cells.x, cells.y, cells.output

    def read_inputs(self, x: Any) -> Array:
        return np.asarray(self._fitted.schema.read_inputs(x, "x"))

    def on_axis(self, values: Array, column: int) -> Any:
        axis = self._fitted.schema.axes[column]
        return values if axis.kind == "duration" else axis.restore(values)

    def bands(self, x: Array, outputs: list[int], level: float) -> Array:
        index = np.repeat(outputs, len(x))
        mean, std = self._fitted.moments(np.tile(x, (len(outputs), 1)), index)
        ends = mean[:, None] + np.outer(norm.ppf(0.5 + level / 2) * std, [0, -1, 1])
        values = self._fitted.to_user_units(index, ends)
        return np.asarray(values.reshape(len(outputs), len(x), 3).swapaxes(1, 2))

    def centre(self) -> Array:
        return np.zeros(self.input_dim)


def as_subject(model: Any, data: Any, output_names: Any) -> Subject:
    """Return the view of a kernel, a model or a regressor."""
    # The regressor lies in a higher layer, so it is recognised and not imported.
    kind = RegressorSubject if hasattr(type(model), "record_") else Subject
    return kind(model, data, output_names)
