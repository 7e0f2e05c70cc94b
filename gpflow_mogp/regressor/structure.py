"""Carries steps, profiles and rules between a table's cells and its model."""

import copy
from dataclasses import replace

import numpy as np

from .. import models
from .._types import Array
from ..kernels.shape_mixture import is_default_kernel
from ..mean_functions import baseline_of, mean_function_of
from ..mixture.model import Fit
from ..models.engine import EngineRegression, observed_values
from ..numerics.clock import Clock
from ..numerics.family import Values
from ..numerics.grid import by_label
from ..numerics.threads import serial_blas
from ..panels.periods import find_station_periods
from ..series.step_search import revise_steps
from ..series.steps import Steps
from ..series.survey import Baseline, Survey, survey
from ..tables.cells import Breaks, Cells
from ..tables.clocks import clock_of
from ..tables.rules.rules import Rules
from ..tables.schema import Schema
from .inference import Model
from .scaling import Problem, Scaling

_MOST_STATES = 5  # an output with so few distinct values is a switch, which steps all the time
_LEAST_LEFT = 1e-6  # of an output's deviation, when its steps are taken out


def steady_outputs(scaling: Scaling, cells: Cells) -> Array:
    """Return the model's outputs in which no steps are sought."""
    steady = np.ones(scaling.num_model_outputs, bool)
    for p, own in by_label(cells.output):
        steady[p] = scaling.directions[p] or len(np.unique(cells.y[own])) <= _MOST_STATES
    return steady


def _among_stations(schema: Schema, scaling: Scaling, cells: Cells) -> Survey:
    """Return the periods in the series of any stations."""
    values = scaling.problem(cells).values
    if (stations := schema.stations(values.x)) is None:
        return Survey()
    time = stations.time
    series = values._replace(x=np.column_stack([values.x[:, time], stations.number]))
    day = None if schema.axes[time].kind == "number" else 1 / scaling.input_scale[time]
    return Survey(frequencies=find_station_periods(series, day), time=time)


def surveyed(schema: Schema, scaling: Scaling, cells: Cells) -> tuple[Scaling, Survey]:
    """Return what the cells show, and a scaling in which steps do not count toward the scale."""
    if len(schema.axes) > 1:
        return scaling, _among_stations(schema, scaling, cells)
    clock, values = clock_of(schema.axes[0], cells.x[:, 0]), scaling.problem(cells).values
    clock = clock and clock.standardised(scaling.input_centre[0], scaling.input_scale[0])
    found = survey(values, steady_outputs(scaling, cells), clock)
    steps, outputs = found.baseline.steps, list(scaling.outputs)
    rest, factors = Baseline(steps).removed(values), np.ones(scaling.num_model_outputs)
    for p in np.unique(steps.output):
        own, y = outputs[p], rest.y[rest.output == p]
        factors[p] = max(y.std(), _LEAST_LEFT)
        centre, scale = own.centre + own.scale * y.mean(), own.scale * factors[p]
        outputs[p] = replace(own, centre=float(centre), scale=float(scale))
    baseline = found.baseline.in_units_of(factors)
    return replace(scaling, outputs=outputs), replace(found, baseline=baseline)


def break_times(steps: Steps, scaling: Scaling) -> Breaks:
    """Return the output of each step, and a time in its gap in the user's units."""
    return steps.output, scaling.user_inputs((steps.start + steps.end)[:, None] / 2)[:, 0]


def find_rules(
    schema: Schema, scaling: Scaling, cells: Cells, model: Model, cycle: Clock | None
) -> Rules:
    """Return the table's rules. Without dates, hours are those of the model's `cycle`."""
    clock = clock_of(schema.axes[0], cells.x[:, 0]) if len(schema.axes) == 1 else None
    if clock is None and cycle is not None:
        clock = Clock(0.0, cycle.day * scaling.input_scale[0])
    eligible = scaling.varies & ~scaling.directions
    return Rules.of(cells, eligible, clock, break_times(baseline_of(model).steps, scaling))


def is_default_series(model: Model) -> bool:
    """Whether an engine's model has the default kernel, on one input."""
    by_engine = type(model) is models.MOGPR or isinstance(model, EngineRegression)
    return bool(by_engine and model.data[0].shape[1] == 2 and is_default_kernel(model.kernel))


def fit_of(model: Model) -> Fit:
    """Return the parameters of a model with the default kernel."""
    parameters = model.likelihood.variance, model.mean_function.c
    return Fit(model.kernel.families(), *(own.numpy().astype(float) for own in parameters))


def revise_model(
    model: Model, scaling: Scaling, cells: Cells, problem: Problem, news: Cells
) -> None:
    """Revise the steps of the default's model on one input, which has more cells."""
    baseline, news = baseline_of(model), news.take(scaling.varies[news.output])
    values, fit = Baseline(profiles=baseline.profiles).removed(problem.values), fit_of(model)
    at = Values(
        scaling.rows(news.x, news.output, observed=True)[:, :1], news.output, news.y, news.y_std
    )
    with serial_blas():
        steps = revise_steps(baseline.steps, fit, values, at, steady_outputs(scaling, cells))
    if len(steps) or len(baseline.steps):
        model.mean_function = mean_function_of(fit.means, replace(baseline, steps=steps))


def relearn_profiles(model: Model, values: Values) -> None:
    """Give a model that has profiles those that these values show."""
    if (profiles := (baseline := baseline_of(model)).profiles) is not None:
        with serial_blas():
            found = baseline.relearned(values).profiles
        # Flat ones keep the clock and the kinds of day, for later values that show some again.
        baseline = replace(baseline, profiles=found or replace(profiles, table=0 * profiles.table))
        model.mean_function = mean_function_of(fit_of(model).means, baseline)


def without_steps(model: Model) -> Model:
    """Return a model whose means are at the average of the levels that its steps lie between."""
    baseline = baseline_of(model)
    if not len(baseline.steps):
        return model
    (x, output, _, _), means = observed_values(model), model.mean_function.c.numpy().astype(float)
    sums, counts = (
        np.bincount(output, w, len(means)) for w in (baseline.steps(x[:, 0], output), None)
    )
    model = copy.deepcopy(model)
    rest = Baseline(profiles=baseline.profiles)
    model.mean_function = mean_function_of(means + sums / np.maximum(counts, 1), rest)
    return model
