"""What a fit found, by output name and in the user's units."""

from dataclasses import asdict, astuple, dataclass, field, replace

import numpy as np
import pandas as pd

from .. import kernels
from .._types import Array
from ..calibration.validation import Validation
from ..kernels.backed import Backed
from ..kernels.shape_mixture import is_default_kernel
from ..kernels.stock import describe
from ..mean_functions import baseline_of
from ..numerics.grid import distinct_inputs
from .driven.fitted import DrivenFit
from .fitted import Fitted
from .grouped import report
from .grouped.fitted import GroupedFit, UnitFit
from .structure import break_times

_LEGENDS = {
    "validation": "stretches hidden from the fit. error and interpolation_error are root mean\n"
    "squares in the output's units, coverage is the share inside the 95% intervals, and spread is\n"
    "the factor by which the model's own intervals are widened",
    "variance": "each part's share of an output's variance, after its transform: what all units\n"
    "share, what sets their averages apart, and what moves within a unit",
    "breaks": "steps in an output's level, each at its first value on the new one",
    "responses": "share is each driver's part in an output's variance, and memory the time within\n"
    "which 63% of the answer to a pulse has come",
    "outputs": "noise_std is the scatter of a single reading",
    "correlations": "between the outputs' values at one input, noise included",
    "partial correlations": "the same, with all other outputs held fixed",
    "sharing": "how much of each output the pairwise model explains by each other one",
    "candidates": "lower is better. crps is the error of the whole predictive distribution on the\n"
    "hidden cells, in standard deviations; aic is the training loss plus the parameters",
    "components": "the shapes that add up to each output. std is a shape's size, and lengthscale\n"
    "is how far apart two inputs can lie and still be alike",
}
_MOST_ROWS = 1500  # of the covariance that correlations are averaged over
_MOST_RULES = 10  # that are printed
_DAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])


@dataclass(frozen=True, repr=False)
class Summary:
    """The result of `MOGPRegressor.summary`; print it, or take its tables.

    Deviations are in each output's units, and for a transformed output in the transform's. Lengths
    are in each input's units, and in days for dates.
    """

    kernel: str
    inference: str
    candidates: pd.DataFrame
    """The scores of the mixture, and of the same with its links cut."""
    outputs: pd.DataFrame
    """Per output: the number of observations, the transform and the deviation of the noise."""
    correlations: pd.DataFrame
    """Between the outputs' values, noise included; for the pairwise model, the sharing."""
    components: pd.DataFrame
    """Per output, part of the kernel and input: deviation, lengthscale, period, delay and phase."""
    validation: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Per output, how stretches that were hidden from the fit were filled."""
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

    def __repr__(self) -> str:
        related = "sharing" if self.inference == "pairwise" else "correlations"
        outputs = self.outputs.drop(columns="joint_weight", errors="ignore")
        tables = {"validation": self.validation, "variance": self.variance}
        tables |= {"responses": self.responses}
        tables |= {"breaks": self.breaks, "outputs": outputs}
        tables |= {related: self.correlations} if len(self.outputs) > 1 else {}
        tables |= (
            {"partial correlations": self.partial_correlations} if len(self.outputs) > 2 else {}
        )
        tables |= {"candidates": self.candidates, "components": self.components}
        legends = _LEGENDS | {"components": f"{_LEGENDS['components']}; lengths are in {self.unit}"}
        if self.units:
            legends["validation"] += (
                ".\nend_ marks the same for units' ends, where interpolation carries the last value"
            )
        legends["responses"] += f", in {self.unit}"
        sections = [
            f"{title}: {legends[title]}\n"
            + table.to_string(float_format="{:.4g}".format, na_rep="", max_rows=40, max_cols=20)
            for title, table in tables.items()
            if not table.empty
        ]
        head = f"kernel {self.kernel}{' with a rough background' * self.background}"
        head += f", inference {self.inference}"
        if self.units:
            head += f"\n{self.units} units around a mean curve"
            head += ", with shocks at shared dates" * self.shocks
        if self.periods:
            head += f"\nperiods, in {self.unit}: " + ", ".join(f"{p:.4g}" for p in self.periods)
        if self.kinds_of_day:
            head += "\ndaily profiles: " + "; ".join(self.kinds_of_day)
        if self.rules:
            more = f"; and {len(self.rules) - _MOST_RULES} more" * (len(self.rules) > _MOST_RULES)
            head += "\nrules: " + "; ".join(self.rules[:_MOST_RULES]) + more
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
    names = fitted.schema.output_names

    def of(validation: Validation) -> pd.DataFrame:
        values = zip(columns, astuple(validation), strict=False)
        return pd.DataFrame({column: own[: len(names)] for column, own in values}, names)

    table = pd.DataFrame(columns=columns) if fitted.validation is None else of(fitted.validation)
    table = report.with_ends(table, of(fitted.ends)) if isinstance(fitted, UnitFit) else table
    return table[~fitted.given_outputs] if table["hidden"].any() else pd.DataFrame(columns=columns)


def outlier_table(fitted: Fitted) -> pd.DataFrame:
    """Return a row per cell without weight: its inputs, output, value and expected value."""
    schema, wild = fitted.schema, fitted.outliers or fitted.cells.take(np.zeros(0, int))
    found = {
        "output": pd.Series([schema.output_names[p] for p in wild.output], dtype=object),
        "value": wild.y,
        "expected": fitted.median(wild.x, wild.output),
    }
    return pd.concat([schema.restored(wild.x), pd.DataFrame(found)], axis=1)


def break_table(fitted: Fitted) -> pd.DataFrame:
    """Return a row per step: its first time, output, size, and the output's last time before it."""
    schema, scaling, steps, cells = fitted.schema, fitted.scaling, fitted.steps, fitted.cells
    ends = np.zeros((len(steps), 2))
    for own, p, time in zip(ends, *break_times(steps, scaling), strict=True):
        times = cells.x[cells.output == p, 0]
        # An output that has ended has only the times of those whose step it follows.
        later = times[times > time] if times.max() > time else cells.x[cells.x > time]
        own[:] = times[times < time].max(initial=times.min()), later.min(initial=cells.x.max())
    size = np.zeros(0)
    if len(steps):
        level = fitted.moments(ends[:, 1:], steps.output, with_deviation=False)[0]
        after, before = (scaling.to_user(steps.output, level - own) for own in (0, steps.size))
        size = after - before
    found = {
        "output": pd.Series([schema.output_names[p] for p in steps.output], dtype=object),
        "size": size,
        "last_before": schema.axes[0].restore(ends[:, 0]),
    }
    first = pd.DataFrame({schema.input_names[0]: schema.axes[0].restore(ends[:, 1])})
    return pd.concat([first, pd.DataFrame(found)], axis=1)


def _other_days(count: int) -> str:
    return f" and {count} other day{'s' * (count > 1)}" if count else ""


def _kinds_of_day(fitted: Fitted) -> tuple[str, ...]:
    if (profiles := baseline_of(fitted.model).profiles) is None:
        return ()
    kinds = profiles.kinds
    days = (
        _DAYS if fitted.schema.axes[0].kind != "duration" else np.char.add("day ", list("0123456"))
    )
    named = tuple(
        ", ".join(days[kinds == kind])
        + _other_days(np.count_nonzero(profiles.holidays[:, 1] == kind))
        for kind in dict.fromkeys(kinds)
    )
    return named if len(named) > 1 else ("every day",)


def correlation_table(fitted: Fitted, partial: bool) -> pd.DataFrame:
    """Return the correlations `[P, P]` that the model expects in a table like the fitted one.

    Noise counts, or else the faint signals of two noisy outputs could show as a perfect link; and
    what hardly changes over the inputs does not.
    """
    if fitted.inference == "pairwise":
        raise ValueError("The pairwise model has no joint covariance. summary() shows its sharing.")
    return _correlations(fitted, _covariance_over_inputs(fitted), partial)


def _correlations(fitted: Fitted, covariance: Array, partial: bool) -> pd.DataFrame:
    names, noise = fitted.schema.output_names, _noise(fitted)
    matrix = (covariance + np.diag(noise))[: len(names), : len(names)]
    varies = np.flatnonzero(fitted.scaling.varies)
    matrix, table = matrix[np.ix_(varies, varies)], np.full(matrix.shape, np.nan)
    matrix = np.linalg.inv(matrix) if partial else matrix
    matrix = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    table[np.ix_(varies, varies)] = 2 * np.eye(len(varies)) - matrix if partial else matrix
    return pd.DataFrame(table, names, names).iloc[~fitted.given_outputs, ~fitted.given_outputs]


def _noise(fitted: Fitted) -> Array:
    """Return the variance for each of the model's outputs; on average, if it has grown."""
    noise = np.ones(fitted.scaling.num_model_outputs) * np.asarray(fitted.model.likelihood.variance)
    if isinstance(fitted, DrivenFit):
        noise[fitted.report.outputs] += list(map(fitted.report.grown_noise, fitted.report.outputs))
    return np.asarray(noise)


def _covariance_over_inputs(fitted: Fitted) -> Array:
    if isinstance(fitted, GroupedFit):
        return np.asarray(report.own_covariances(fitted).sum(axis=0))
    kernel, width = fitted.model.kernel, fitted.scaling.num_model_outputs
    sites = distinct_inputs(fitted.scaling.rows(fitted.cells.x, fitted.cells.output)[:, :-1])[0]
    count = 60 if is_default_kernel(kernel) else int(np.clip(_MOST_ROWS // width, 2, 60))
    x = sites[np.random.default_rng(0).permutation(len(sites))[:count]]
    kept = float(len(x) > 1)
    if is_default_kernel(kernel):
        found, lags = np.zeros((width, width)), (x[:, None] - x).reshape(-1, x.shape[1])
        for outputs, family in kernel.families():
            changing = 1 - kept * family.waves(lags).mean(axis=1).real
            found[np.ix_(outputs, outputs)] = np.tensordot(changing, family.matrices.real, 1)
        return found
    rows = np.column_stack([np.repeat(x, width, axis=0), np.tile(np.arange(width), len(x))])
    blocks = np.reshape(kernel(rows.astype(x.dtype)), (len(x), width, len(x), width))
    return np.asarray(np.einsum("ninj->ij", blocks) / len(x) - kept * blocks.mean(axis=(0, 2)))


def _periods(fitted: Fitted) -> tuple[float, ...]:
    """Return the periods of the default kernel's shapes that last for a cycle or more."""
    kernel = fitted.model.kernel.kernel if isinstance(fitted, UnitFit) else fitted.model.kernel
    power: dict[float, float] = {}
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
        sharing = np.asarray(model.sharing_matrix())[: len(names), : len(names)]
        related, partial = pd.DataFrame(sharing, names, names), pd.DataFrame()
        rows, components = np.zeros((len(names), len(fitted.schema.axes) + 1)), pd.DataFrame()
        rows[:, -1] = np.arange(len(names))
        noise = np.ravel(model.predict_y(rows)[1] - model.predict_f(rows)[1])
    else:
        covariance = _covariance_over_inputs(fitted)
        related, partial = (_correlations(fitted, covariance, own) for own in (False, True))
        components, noise = component_table(fitted, scale), _noise(fitted)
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
    found = Summary(
        kernel=fitted.kernel_name,
        inference=fitted.inference,
        candidates=candidate_table(fitted),
        outputs=pd.DataFrame(outputs, names)[~fitted.given_outputs],
        correlations=related,
        components=components,
        validation=validation_table(fitted),
        periods=() if fitted.inference == "pairwise" else _periods(fitted),
        partial_correlations=partial,
        unit="days" if all(dated) else Summary.unit + ", or days for dates" * any(dated),
        background=isinstance(getattr(model, "kernel", None), Backed),
        breaks=break_table(fitted),
        kinds_of_day=_kinds_of_day(fitted),
        rules=fitted.rules.described(names),
        responses=fitted.report.table(names) if isinstance(fitted, DrivenFit) else pd.DataFrame(),
    )
    return (
        replace(found, **report.of_units(fitted, noise)) if isinstance(fitted, UnitFit) else found
    )


def component_table(fitted: Fitted, scale: Array) -> pd.DataFrame:
    """Return a row per output, component and input; `scale [P]` is that of each output."""
    schema, tables = fitted.schema, []
    names, width = fitted.scaling.model_names(schema), fitted.model.count_inputs() + 1
    scale = np.pad(scale, (0, len(names) - len(scale)), constant_values=np.nan)
    numbered: dict[int, int] = {}
    for part in describe(fitted.model.kernel, width):
        outputs, inputs, unit = part.outputs, part.inputs, fitted.scaling.input_scale[part.inputs]
        with np.errstate(divide="ignore"):
            in_units = {
                "std": scale[outputs, None] * np.sqrt(part.variance).reshape(-1, 1),
                "lengthscale": (np.nan if part.name.endswith("white") else part.lengthscale) * unit,
                "period": unit / np.abs(part.frequency),
                "delay": part.delay * unit,
                "phase": np.asarray(part.phase),
            }
        numbered.update({p: numbered.get(p, -1) + 1 for p in outputs})
        index = [
            (p, names[p], f"{numbered[p]} {part.name}", schema.input_names[d])
            for p in outputs
            for d in inputs
        ]
        table = pd.DataFrame(index, columns=["number", "output", "component", "input"])
        grid = (len(outputs), len(inputs))
        tables.append(
            table.assign(**{k: np.broadcast_to(v, grid).ravel() for k, v in in_units.items()})
        )
    if not tables:
        return pd.DataFrame()
    table = pd.concat(tables).sort_values("number", kind="stable")
    table = table[~table["number"].isin(np.flatnonzero(fitted.given_outputs))].drop(
        columns="number"
    )
    return table.set_index(["output", "component", "input"]).dropna(axis=1, how="all")
