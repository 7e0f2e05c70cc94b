"""What a fit found, by output name and in the user's units."""

from dataclasses import asdict, dataclass, field

import numpy as np
import pandas as pd

from .. import kernels
from .._types import Array
from ..kernels.structure import leaves
from .components import component_table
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
