"""`Summary`, and how a fit fills it."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .. import kernels
from ..kernels.backed import Backed
from ..kernels.stock import describe
from .display import as_html, as_text
from .driven.fitted import DrivenFit
from .findings import (
    break_table,
    candidate_table,
    component_table,
    correlations_of,
    covariance_over_inputs,
    kinds_of_day,
    noise_of,
    outlier_table,
    periods_of,
    validation_table,
)
from .fitted import Fitted
from .grouped import report
from .grouped.fitted import UnitFit
from .relevance import relevance_table


@dataclass(frozen=True, repr=False)
class Summary:
    """The result of `MOGPRegressor.summary`; print it, or take its tables.

    Printed, or shown in a notebook, it has how well hidden values were filled, and what was found.

    Deviations are in each output's units, and for a transformed output in the transform's. Lengths
    are in each input's units, and in days for dates.
    """

    kernel: str
    inference: str
    candidates: pd.DataFrame
    """The scores of the mixture, and of the same with its links cut; lower is better."""
    outputs: pd.DataFrame
    """Per output: the number of observations, the transform and the deviation of the noise."""
    correlations: pd.DataFrame
    """Between the outputs' values, noise included; for the pairwise model, the sharing."""
    components: pd.DataFrame
    """Per output, part of the kernel and input: deviation, lengthscale, period, delay and phase."""
    validation: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Per output, how values that were hidden from the fit were filled, as in `validation_`."""
    periods: tuple[float, ...] = ()
    """Those that were found in the data, the strongest first."""
    partial_correlations: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Between each two outputs, with all others held fixed."""
    unit: str = "the inputs' units"
    """Of lengthscales, periods and delays."""
    background: bool = False
    """Whether the last components are a rough background, which the fit added to the kernel."""
    breaks: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The steps in an output's level."""
    kinds_of_day: tuple[str, ...] = ()
    """The days of the week that share a daily profile, if the fit has any."""
    rules: tuple[str, ...] = ()
    """What the table obeys without exception, and so the predictions too."""
    responses: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Per output and driver: its share of the variance, and its memory. The correlations and the
    components are then of what the responses leave."""
    variance: pd.DataFrame = field(default_factory=pd.DataFrame)
    """For a fit of units, per output: the shares that are shared, between units and within them."""
    units: int = 0
    """Their number, for such a fit."""
    shocks: bool = False
    """Whether they share shocks at single dates, beyond their mean curve."""

    relevance: pd.DataFrame = field(default_factory=pd.DataFrame)
    """With several inputs, per output: the share of the prediction's variance that involves each,
    alone or with others (Sobol's total effect), as the inputs vary independently."""
    stations: int = 0
    """Their number, if the inputs are a time and places that recur."""
    outliers: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The cells that were given no weight."""
    converged: bool = True

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def summarize(fitted: Fitted) -> Summary:
    """Return the summary of a fit."""
    names, model, varies = fitted.schema.output_names, fitted.model, fitted.scaling.varies
    scale = np.where(varies, [output.scale for output in fitted.scaling.outputs], np.nan)
    if fitted.inference == "pairwise":
        sharing = np.asarray(model.sharing_matrix())[: len(names), : len(names)]
        related, partial = pd.DataFrame(sharing, names, names), pd.DataFrame()
        rows, components = np.zeros((len(names), len(fitted.schema.axes) + 1)), pd.DataFrame()
        rows[:, -1] = np.arange(len(names))
        noise = np.ravel(model.predict_y(rows)[1] - model.predict_f(rows)[1])
    else:
        covariance = covariance_over_inputs(fitted)
        related, partial = (correlations_of(fitted, covariance, own) for own in (False, True))
        components, noise = component_table(fitted, scale), noise_of(fitted)
        for part in describe(model.kernel, model.count_inputs() + 1):
            noise = noise + (part.variance if part.name in ("white", "own white") else 0.0)
    outputs = {
        "observations": np.bincount(fitted.cells.output, minlength=len(names)),
        "transform": [output.label for output in fitted.scaling.outputs],
        "noise_std": scale * np.sqrt(np.maximum(noise[: len(names)], 0)),
    }
    if fitted.kernel_name == "mixture":
        weights = fitted.blend.joint_weights if fitted.blend else np.ones(len(names))
        outputs["joint_weight"] = weights[: len(names)]
    if isinstance(getattr(model, "kernel", None), kernels.OutputsAsUnits):
        outputs["kind"] = model.kernel.kinds
    axes = fitted.schema.axes[: 1 if isinstance(fitted, UnitFit) else None]
    dated = [axis.kind != "number" for axis in axes]
    stations = fitted.schema.stations(fitted.cells.x)
    found = Summary(
        kernel=fitted.kernel_name,
        inference=fitted.inference,
        candidates=candidate_table(fitted),
        outputs=pd.DataFrame(outputs, names)[~fitted.given_outputs],
        correlations=related,
        components=components,
        validation=validation_table(fitted),
        periods=() if fitted.inference == "pairwise" else periods_of(fitted),
        partial_correlations=partial,
        unit="days" if all(dated) else Summary.unit + ", or days for dates" * any(dated),
        background=isinstance(getattr(model, "kernel", None), Backed),
        breaks=break_table(fitted),
        kinds_of_day=kinds_of_day(fitted),
        rules=fitted.rules.described(names),
        responses=fitted.report.table(names) if isinstance(fitted, DrivenFit) else pd.DataFrame(),
        relevance=relevance_table(fitted),
        stations=0 if stations is None or fitted.schema.levels else len(stations.places),
        outliers=outlier_table(fitted),
        converged=bool(fitted.train_result.converged),
    )
    return (
        replace(found, **report.of_units(fitted, noise)) if isinstance(fitted, UnitFit) else found
    )
