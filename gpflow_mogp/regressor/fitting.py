"""The steps of `MOGPRegressor.fit`, from checked settings to a trained model."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from .._types import Array
from ..calibration.validation import validate
from ..kernels.stock import is_shift_invariant
from ..numerics.grid import Grid
from ..series.survey import Survey
from ..tables.cells import Cells
from ..tables.frames import Table
from ..tables.schema import Schema
from ..tables.values.options import (
    without_markers,
)
from ..training import TrainResult
from .background import better_of, warn_unconverged, with_background
from .by_gpflow import hide_from, kernel_for, separate_model, train_model
from .default import Outcome, fit_default, model_of
from .fitted import Fitted
from .grids import check_on_grid, grid_for
from .grouped.columns import fit_as_units
from .inference import (
    MAX_SMALL,
    Model,
    affords_exact,
    build_model,
    choose_inference,
    expecting_unobserved_outputs,
    pairwise_model,
)
from .scaling import Problem, Scaling
from .screening import ValueOptions, output_scales, screened, warn_about_empty_outputs
from .settings import ENGINES, Settings, as_generator, check_settings, engine_options, logged
from .structure import break_times, find_rules, surveyed

LookOver: TypeAlias = Callable[[Scaling], tuple[Scaling, Survey]]

_DEFAULT_KERNELS = ("auto", "mixture")
_MAX_WHITTLE_OUTPUTS = 40


def fit_table(settings: Settings, X: Table, Y: Table, y_std: Table) -> Fitted:
    """Read a table and fit it as the parameters of the regressor `settings` say."""
    check_settings(settings)
    rng, schema = as_generator(settings.random_state), Schema.of(X, Y)
    options = ValueOptions.of(settings, schema)
    cells = without_markers(schema.read_cells(X, Y, y_std), options.markers)
    cells, outliers = screened(cells, schema, options)
    warn_about_empty_outputs(cells, schema)
    fitted = fit_as_units(settings, schema, cells, options, rng) or fit_cells(
        settings, schema, cells, options.transforms, options.bounds, rng
    )
    return replace(fitted, markers=options.markers, outliers=outliers)


def fit_cells(
    settings: Settings,
    schema: Schema,
    cells: Cells,
    transforms: list[str | None],
    bounds: Array,
    rng: np.random.Generator,
) -> Fitted:
    """Fit observed cells that have been checked."""
    scales = partial(output_scales, cells, transforms, bounds)

    def look_over(first: Scaling) -> tuple[Scaling, Survey]:
        scaling, seen = surveyed(schema, first, cells)
        steps, profiles = seen.baseline.steps, seen.baseline.profiles
        if len(steps) or profiles is not None:  # the transforms were chosen without them
            time = first.rows(cells.x, cells.output)[:, 0].astype(float)
            seasons = None if profiles is None else profiles.seasons(time, cells.output)
            if (outputs := scales(break_times(steps, first), seasons)) != first.outputs:
                return surveyed(schema, replace(first, outputs=outputs), cells)
        return scaling, seen

    return fit_scaled(settings, schema, Scaling.of(cells, scales()), cells, look_over, rng)


def fit_scaled(
    settings: Settings,
    schema: Schema,
    scaling: Scaling,
    cells: Cells,
    look_over: LookOver,
    rng: np.random.Generator,
) -> Fitted:
    """Train a model on what a scaling makes of the cells, and calibrate it."""
    by_default = _is_default(settings, scaling, cells)
    with expecting_unobserved_outputs():
        train = partial(_fit_default, look_over) if by_default else _train_named
        scaling, name, inference, outcome = train(settings, schema, scaling, cells, rng)
    rules = find_rules(schema, scaling, cells, outcome.model, outcome.cycle)
    hidden, values = outcome.hidden, scaling.problem(cells).values
    if hidden is not None:  # what a rule predicts says nothing of the model's spread
        hidden = hidden.take(np.isnan(rules.resting(scaling.user_inputs(hidden.x), hidden.output)))
    # Parameters that have seen the hidden cells flatter them, so those can only widen intervals.
    least = float(not by_default)
    validation = validate(hidden, values, scaling.num_model_outputs, scaling.to_user, least)
    spread = validation.spread * scaling.along_circle(cells)
    validation = replace(validation, spread=spread, cycle=outcome.cycle)
    found = outcome.model, name, inference, list(outcome.candidates), outcome.result
    return Fitted(schema, scaling, cells, *found, validation, rules=rules)


def _is_default(settings: Settings, scaling: Scaling, cells: Cells) -> bool:
    """Whether the mixture is fitted by its own loop, and not as a GPflow model."""
    wants_points = settings.num_inducing is not None and len(cells) > MAX_SMALL
    by_engine = settings.inference in ENGINES or (settings.inference == "auto" and not wants_points)
    return bool(settings.kernel in _DEFAULT_KERNELS and by_engine and scaling.varies.any())


def _onto_grid(scaling: Scaling, grid: Grid | None, cells: Cells) -> Scaling:
    if grid is not None:
        check_on_grid(grid, cells, 0)
    return replace(scaling, grid=grid)


def _fit_default(
    look_over: LookOver,
    settings: Settings,
    schema: Schema,
    scaling: Scaling,
    cells: Cells,
    rng: np.random.Generator,
) -> tuple[Scaling, str, str, Outcome]:
    """Return the final scaling, the names of the kernel and the inference, and the outcome."""
    grid = grid_for(cells, settings.inference)
    with engine_options(settings, rng) as options:
        scaling, seen = look_over(scaling.centred_on(grid))
        standard = grid and scaling.standardised(grid)
        found = fit_default(scaling.problem(cells), seen, standard, options)
    if not found.result.converged:
        warn_unconverged(found.result)
    inference = found.inference if settings.inference == "auto" else settings.inference
    scaling = _onto_grid(scaling, grid if inference == "fourier" else None, cells)
    model = model_of(scaling.problem(cells), found, inference, settings.n_jobs)
    outcome = Outcome(model, found.result, found.hidden, found.candidates, seen.cycle)
    return scaling, "mixture", inference, logged(outcome, settings, schema, scaling)


def _suits_grid(settings: Settings, problem: Problem) -> bool:
    """Whether a named kernel is stationary, and too costly to fit exactly."""
    if settings.inference != "auto" or settings.kernel in _DEFAULT_KERNELS:
        return bool(settings.inference == "fourier")
    kernel = kernel_for(settings.kernel, problem, settings.num_components)
    return (
        not affords_exact(kernel, problem)
        and problem.num_outputs <= _MAX_WHITTLE_OUTPUTS
        and is_shift_invariant(kernel, problem.input_dim + 1)
    )


def _train_named(
    settings: Settings, schema: Schema, scaling: Scaling, cells: Cells, rng: np.random.Generator
) -> tuple[Scaling, str, str, Outcome]:
    """As `_fit_default`, for any other kernel or inference."""
    choice, varies = settings.kernel, scaling.varies.any()
    grid = grid_for(cells, settings.inference)
    if grid is not None and _suits_grid(settings, scaling.problem(cells)):
        scaling = _onto_grid(scaling, grid, cells)
    problem = scaling.problem(cells)
    inference = settings.inference if scaling.grid is None else "fourier"
    if inference == "pairwise":
        name = "convolution"
        model = pairwise_model(problem, settings.num_inducing, settings.n_jobs, rng)
    else:
        if choice == "auto":
            choice = "icm" if problem.is_short or problem.num_outputs == 1 else "lmc"
        name = choice if isinstance(choice, str) else type(choice).__name__
        kernel = kernel_for(choice, problem, settings.num_components)
        if inference == "auto":
            inference = choose_inference(kernel, problem, settings.num_inducing is not None)
        if choice == "independent" and inference == "exact" and varies:
            with engine_options(settings, rng) as options:
                model, result = separate_model(kernel, problem, options)
            outcome = Outcome(model, result, hide_from(model, problem, rng))
            return scaling, name, inference, logged(outcome, settings, schema, scaling)
        model = build_model(inference, kernel, problem, settings.num_inducing, settings.n_jobs, rng)
    if not varies:
        result = TrainResult(np.nan, np.zeros(0), True, "no output varies")
        return scaling, name, inference, Outcome(model, result, None)

    def train(model: Model, folder: str = "") -> TrainResult:
        logged = settings.logdir is not None
        return train_model(
            model,
            problem,
            settings.max_iter,
            restarts=settings.restarts,
            progress=None if settings.verbose is None else bool(settings.verbose),
            logdir=os.path.join(settings.logdir, folder) if logged else None,
            output_names=scaling.model_names(schema) if logged else None,
            seed=rng,
        )

    backed = with_background(model, problem) if settings.background else None
    return scaling, name, inference, better_of(model, backed, problem, train, rng)
