"""The parts of a fitted kernel as a table, in the user's units."""

from collections.abc import Iterator
from typing import Any

import gpflow
import numpy as np
import pandas as pd

from .. import kernels
from .._types import Array
from ..kernels.pair_kernel import PairTableKernel
from ..kernels.structure import active_columns, leaves
from .fitted import Fitted


def component_table(fitted: Fitted, scale: Array) -> pd.DataFrame:
    """Return a row per output, component and input; `scale [P]` is that of each output."""
    schema, tables = fitted.schema, []
    P, width = len(schema.output_names), len(schema.axes) + 1
    numbered: dict[int, int] = {}
    for part in leaves(fitted.model.kernel):
        columns = active_columns(part, width)[:-1]
        for outputs, label, inputs, values in _components(part, np.arange(P), columns):
            grid = (len(outputs), len(inputs))
            unit = fitted.scaling.input_scale[inputs]
            with np.errstate(divide="ignore"):
                in_units = {
                    "std": scale[outputs, None] * np.sqrt(values["variance"]).reshape(-1, 1),
                    "lengthscale": values["lengthscale"] * unit,
                    "period": unit / np.abs(values.get("frequency", np.nan)),
                    "delay": values.get("delay", np.nan) * unit,
                    "phase": values.get("phase", np.nan),
                }
            numbered.update({p: numbered.get(p, -1) + 1 for p in outputs})
            index = [
                (p, schema.output_names[p], f"{numbered[p]} {label}", schema.input_names[d])
                for p in outputs
                for d in inputs
            ]
            table = pd.DataFrame(index, columns=["number", "output", "component", "input"])
            tables.append(
                table.assign(**{k: np.broadcast_to(v, grid).ravel() for k, v in in_units.items()})
            )
    if not tables:
        return pd.DataFrame()
    table = pd.concat(tables).sort_values("number", kind="stable").drop(columns="number")
    return table.set_index(["output", "component", "input"]).dropna(axis=1, how="all")


Component = tuple[Array, str, Array, dict[str, Any]]


def _components(kernel: Any, outputs: Array, inputs: Array) -> Iterator[Component]:
    """Yield each component's outputs, name, inputs, and values that broadcast to `[P, D]`."""
    if isinstance(kernel, kernels.ICM):
        yield from _of_base(kernel.kernel, outputs, inputs, np.diag(kernel.B))
    elif isinstance(kernel, kernels.Independent):
        for p, member in enumerate(kernel.kernels):
            yield from _of_base(member, outputs[[p]], inputs, np.ones(1))
    elif isinstance(kernel, kernels.ShapeMixture):
        variances = np.sum(kernel.weights.numpy() ** 2 + kernel.quadrature.numpy() ** 2, axis=-1)
        for q, shape in enumerate(kernel.shapes):
            values = {"variance": variances[:, q], "lengthscale": kernel.lengthscales.numpy()[q]}
            frequency = kernel.frequencies.numpy()[q]
            values["frequency"] = np.where(frequency == 0, np.nan, frequency)
            yield outputs, shape, inputs, values
    elif isinstance(kernel, PairTableKernel | kernels.MultiOutputMatern):
        parts = kernel.components().map(np.asarray)
        for q in range(parts.weights.shape[1]):
            values = {"variance": np.sum(parts.weights[:, q] ** 2, axis=-1)}
            values["lengthscale"] = np.sqrt(parts.squared_lengthscales[:, q])
            if parts.frequencies is not None and parts.phases is not None:
                values["frequency"] = parts.frequencies[:, q]
                values["phase"] = _relative_phase(parts.phases[:, q, 0], parts.weights[:, q, 0])
            if parts.delays is not None:
                values["delay"] = parts.delays[:, q] - parts.delays[0, q]
            yield outputs, type(kernel).__name__.removeprefix("MultiOutput"), inputs, values


def _relative_phase(phases: Array, weights: Array) -> Array:
    """Only differences between outputs mean anything, and a negative weight is half a turn."""
    turned = np.exp(1j * phases) * np.where(weights < 0, -1, 1)
    return np.asarray(np.angle(turned / turned[0])[:, None])


def _of_base(kernel: Any, outputs: Array, inputs: Array, variance: Array) -> Iterator[Component]:
    for part in leaves(kernel):
        own, name = inputs[active_columns(part, len(inputs))], type(part).__name__
        if isinstance(part, kernels.SpectralMixture):
            arrays = (
                array.numpy() for array in (part.weights, part.lengthscales, part.frequencies)
            )
            for weight, lengthscale, frequency in zip(*arrays, strict=True):
                values = {"lengthscale": lengthscale, "frequency": frequency}
                yield outputs, name, own, values | {"variance": variance * weight**2}
        elif isinstance(part, gpflow.kernels.Stationary):
            values = {"lengthscale": np.asarray(part.lengthscales)}
            yield outputs, name, own, values | {"variance": variance * np.asarray(part.variance)}
        elif isinstance(part, gpflow.kernels.Periodic):
            values = {"lengthscale": np.nan, "frequency": 1 / np.asarray(part.period)}
            yield (
                outputs,
                name,
                own,
                values | {"variance": variance * part.base_kernel.variance.numpy()},
            )
