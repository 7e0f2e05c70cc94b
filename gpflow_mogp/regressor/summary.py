"""What a fit found, by output name and in the user's units."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import gpflow
import numpy as np
import pandas as pd

from .. import kernels
from .._types import Array
from ..kernels.structure import active_columns, leaves
from ..kernels.wave_packets import WavePacketKernel
from .fitted import Fitted


@dataclass(frozen=True, repr=False)
class Summary:
    """The result of `MOGPRegressor.summary`; print it, or take its tables.

    Deviations are in each output's units, and for a transformed output in the transform's. Lengths
    are in each input's units, and in days for dates.
    """

    kernel: str
    inference: str
    candidates: pd.DataFrame
    """The kernels that were compared."""
    outputs: pd.DataFrame
    """Per output: the number of observations, the transform and the deviation of the noise."""
    correlations: pd.DataFrame
    """Between the noise-free outputs at the same input; for the pairwise model, the sharing."""
    components: pd.DataFrame
    """Per output, part of the kernel and input: deviation, lengthscale, period, delay and phase."""
    validation: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Per output, how stretches that were hidden from the fit were filled."""
    periods: tuple[float, ...] = ()
    """Those that were found in the data, the strongest first."""

    def __repr__(self) -> str:
        related = "sharing" if self.inference == "pairwise" else "correlations"
        tables = {"candidates": self.candidates, "outputs": self.outputs}
        tables |= {"validation": self.validation}
        tables |= {related: self.correlations, "components": self.components}
        sections = [
            f"{title}\n{table.to_string(float_format='{:.4g}'.format, max_rows=60, max_cols=20)}"
            for title, table in tables.items()
            if not table.empty
        ]
        head = f"kernel {self.kernel}, inference {self.inference}"
        if self.periods:
            head += "\nperiods " + ", ".join(f"{period:.4g}" for period in self.periods)
        return "\n\n".join([head, *sections])


def candidate_table(fitted: Fitted) -> pd.DataFrame:
    """Return the kernels that were compared, with their scores and the choice."""
    table = pd.DataFrame(
        map(asdict, fitted.candidates), columns=["name", "crps", "aic", "seconds", "failure"]
    )
    return table.assign(chosen=table["name"] == fitted.kernel_name).set_index("name")


def validation_table(fitted: Fitted) -> pd.DataFrame:
    """Return the scores on the hidden cells; a fit that hid none gives an empty table."""
    columns = ["hidden", "error", "interpolation_error", "coverage", "spread"]
    if fitted.validation is None:
        return pd.DataFrame(columns=columns)
    values = dict(zip(columns, asdict(fitted.validation).values(), strict=True))
    return pd.DataFrame(values, fitted.schema.output_names)


def _periods(fitted: Fitted) -> tuple[float, ...]:
    """Return the periods of the default kernel's shapes that last for a cycle or more."""
    kernel, power = fitted.model.kernel, {}  # type: ignore[var-annotated]
    if not isinstance(kernel, kernels.ShapeMixture) or kernel.input_dim != 1:
        return ()
    variances = np.sum(kernel.weights.numpy() ** 2 + kernel.quadrature.numpy() ** 2, axis=(0, 2))
    frequencies, lengthscales = kernel.frequencies.numpy()[:, 0], kernel.lengthscales.numpy()[:, 0]
    for frequency, lengthscale, variance in zip(frequencies, lengthscales, variances, strict=True):
        if abs(frequency) * lengthscale >= 1:
            period = float(fitted.scaling.input_scale[0] / abs(frequency))
            power[period] = power.get(period, 0.0) + variance
    return tuple(sorted(power, key=power.__getitem__, reverse=True))


def summarize(fitted: Fitted) -> Summary:
    """Return the summary of a fit."""
    names, model, varies = fitted.schema.output_names, fitted.model, fitted.scaling.varies
    scale = np.where(varies, [output.scale for output in fitted.scaling.outputs], np.nan)
    if fitted.inference == "pairwise":
        related, components = model.sharing_matrix(), pd.DataFrame()
        rows = np.zeros((len(names), len(fitted.schema.axes) + 1))
        rows[:, -1] = np.arange(len(names))
        noise = np.ravel(model.predict_y(rows)[1] - model.predict_f(rows)[1])
    else:
        covariance = kernels.Sum([model.kernel]).output_covariance(_centre(fitted)).numpy()
        deviation = np.where(varies, np.sqrt(covariance.diagonal()), np.nan)
        related = covariance / np.outer(deviation, deviation)
        components, noise = component_table(fitted, scale), model.likelihood.variance.numpy()
    outputs = {
        "observations": np.bincount(fitted.cells.output, minlength=len(names)),
        "transform": [output.transform or "none" for output in fitted.scaling.outputs],
        "noise_std": scale * np.sqrt(np.maximum(noise, 0)),
    }
    return Summary(
        kernel=fitted.kernel_name,
        inference=fitted.inference,
        candidates=candidate_table(fitted),
        outputs=pd.DataFrame(outputs, names),
        correlations=pd.DataFrame(np.asarray(related), names, names),
        components=components,
        validation=validation_table(fitted),
        periods=() if fitted.inference == "pairwise" else _periods(fitted),
    )


def _centre(fitted: Fitted) -> Array | None:
    parts = list(leaves(fitted.model.kernel))
    sliced = any(str(part.active_dims) != str(slice(None)) for part in parts)
    return None if sliced else np.zeros(len(fitted.schema.axes))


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
    elif isinstance(kernel, WavePacketKernel | kernels.MultiOutputMatern):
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
