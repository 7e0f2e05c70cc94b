"""What a fit found, by output name and in the user's units."""

from dataclasses import asdict, astuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .. import kernels
from .._types import Array
from ..calibration.validation import Validation
from ..kernels.shape_mixture import is_default_kernel
from ..kernels.stock import describe
from ..mean_functions import baseline_of
from ..numerics.grid import by_label, distinct_inputs
from .driven.fitted import DrivenFit
from .fitted import Fitted
from .grouped import report
from .grouped.fitted import GroupedFit, UnitFit
from .structure import break_times

_MOST_ROWS = 1500  # of the covariance that correlations are averaged over
_DAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])


def candidate_table(fitted: Fitted) -> pd.DataFrame:
    """Return the kernels that were compared, with their scores and the choice."""
    table = pd.DataFrame(
        map(asdict, fitted.candidates), columns=["name", "crps", "aic", "seconds", "failure"]
    )
    table["aic"] *= 2  # files hold half of it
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
    if len(table) and (stations := fitted.station_scores) is not None:
        table = pd.concat([table, stations.add_prefix("station_")], axis=1)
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


def kinds_of_day(fitted: Fitted) -> tuple[str, ...]:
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
    return correlations_of(fitted, covariance_over_inputs(fitted), partial)


def correlations_of(fitted: Fitted, covariance: Array, partial: bool) -> pd.DataFrame:
    names, noise = fitted.schema.output_names, noise_of(fitted)
    matrix = (covariance + np.diag(noise))[: len(names), : len(names)]
    varies = np.flatnonzero(fitted.scaling.varies)
    matrix, table = matrix[np.ix_(varies, varies)], np.full(matrix.shape, np.nan)
    if partial:  # block by block, since a wide table's outputs are linked in small groups
        for _, own in by_label(connected_components(csr_array(matrix))[1]):
            matrix[np.ix_(own, own)] = np.linalg.inv(matrix[np.ix_(own, own)])
    matrix = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    table[np.ix_(varies, varies)] = 2 * np.eye(len(varies)) - matrix if partial else matrix
    return pd.DataFrame(table, names, names).iloc[~fitted.given_outputs, ~fitted.given_outputs]


def noise_of(fitted: Fitted) -> Array:
    """Return the variance for each of the model's outputs; on average, if it has grown."""
    noise = np.ones(fitted.scaling.num_model_outputs) * np.asarray(fitted.model.likelihood.variance)
    if isinstance(fitted, DrivenFit):
        noise[fitted.report.outputs] += list(map(fitted.report.grown_noise, fitted.report.outputs))
    return np.asarray(noise)


def covariance_over_inputs(fitted: Fitted) -> Array:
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


def periods_of(fitted: Fitted) -> tuple[float, ...]:
    """Return the periods of the default kernel's shapes that last for a cycle or more."""
    kernel = fitted.model.kernel.kernel if isinstance(fitted, UnitFit) else fitted.model.kernel
    power: dict[float, float] = {}
    if not isinstance(kernel, kernels.ShapeMixture):
        return ()
    variances = np.sum(kernel.weights.numpy() ** 2 + kernel.quadrature.numpy() ** 2, axis=(0, 2))
    time = np.abs(kernel.frequencies.numpy()).sum(axis=0).argmax()
    frequencies, lengthscales = (
        own.numpy()[:, time] for own in (kernel.frequencies, kernel.lengthscales)
    )
    for frequency, lengthscale, variance in zip(frequencies, lengthscales, variances, strict=True):
        if abs(frequency) * lengthscale >= 1:
            period = float(fitted.scaling.input_scale[time] / abs(frequency))
            power[period] = power.get(period, 0.0) + variance
    return tuple(sorted(power, key=power.__getitem__, reverse=True))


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
