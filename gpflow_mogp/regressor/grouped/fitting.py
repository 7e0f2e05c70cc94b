"""Fits a table of many units: the scales, the periods, the panel, and its widths."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._types import Array
from ...calibration.validation import validate
from ...numerics.family import Values
from ...numerics.grid import by_label
from ...panels.fitting import Effort, PanelFitter, Scored, Trained
from ...panels.holdout import stages_of
from ...panels.model import end_to_end
from ...panels.periods import find_unit_periods
from ...tables.cells import NO_BREAKS, Cells
from ...tables.clocks import clock_of
from ...tables.frames import Table
from ...tables.rules.rules import Rules
from ...tables.schema import Schema
from ...tables.transforms import OutputScale
from ...tables.units import UnitSchema
from ...tables.values.options import without_markers
from ..background import warn_unconverged
from ..default import Options, Outcome, result_of, step_reporter
from ..inference import MAX_SMALL, expecting_unobserved_outputs
from ..scaling import Scaling
from ..screening import ValueOptions, output_scales, screened, warn_about_empty_outputs
from ..settings import Settings, as_generator, check_settings, engine_options, logged
from .fitted import GroupedFit
from .model import NAME, UnitPredictor, model_of


def check_suits_groups(settings: Settings) -> None:
    """Refuse a kernel or an inference that a fit of units cannot have."""
    check_settings(settings)
    kernel_suits = isinstance(settings.kernel, str) and settings.kernel in ("auto", "mixture")
    if not kernel_suits or settings.inference not in ("auto", "exact"):
        raise ValueError(
            "With groups, each unit is a draw of the default mixture, and inference is exact. "
            "Leave kernel and inference out; or for another kernel, put it into "
            "mogp.kernels.Hierarchical and that into mogp.models.MOGPR."
        )


def fit_grouped(settings: Settings, groups: Any, X: Table, Y: Table, y_std: Table) -> GroupedFit:
    """As `fit_table`, for rows that belong to the units that `groups` names, or for a cube."""
    check_suits_groups(settings)
    rng, schema = as_generator(settings.random_state), UnitSchema.with_units(X, Y, groups)
    options = ValueOptions.of(settings, schema)
    cells = schema.read_cells(*schema.long_tables(X, Y), schema.long_tables(None, y_std)[1])
    cells, outliers = screened(without_markers(cells, options.markers), schema, options)
    warn_about_empty_outputs(cells, schema)
    scaling = unit_scaling(cells, options)
    found = fit_units(settings, schema, scaling, cells, np.zeros(0, int), rng)
    return GroupedFit(**found, markers=options.markers, outliers=outliers)


def unit_scales(cells: Cells, options: ValueOptions) -> list[OutputScale]:
    """Return the outputs' scales, comparing no values of two units while a unit has several."""
    time, series = cells.x[:, 0], end_to_end(cells.x)
    # Each unit's first value of an output follows a break.
    firsts = np.concatenate(
        [own[np.unique(cells.x[own, 1], return_index=True)[1]] for _, own in by_label(cells.output)]
    )
    starts = series[firsts, 0] - (time[firsts] - time.min()) - (np.ptp(time) or 1.0) / 2
    laid, breaks = replace(cells, x=series), (cells.output[firsts], starts)
    return output_scales(laid, options.transforms, options.bounds, breaks, stages_of(time))


def unit_scaling(cells: Cells, options: ValueOptions) -> Scaling:
    """Return the scaling of cells at a time and a unit, which leaves the units' numbers alone."""
    found = Scaling.of(cells, unit_scales(cells, options))
    centre, scale = np.r_[found.input_centre[0], 0.0], np.r_[found.input_scale[0], 1.0]
    return replace(found, input_centre=centre, input_scale=scale)


def make_fitter(
    schema: Schema, scaling: Scaling, values: Values, blocks: Array, options: Options
) -> PanelFitter:
    """Return the fitter of the model's values, whose last input is the unit."""
    centre, unit = scaling.input_centre[0], scaling.input_scale[0]
    clock = clock_of(schema.axes[0], centre + unit * values.x[:, 0])
    frequencies = find_unit_periods(values, clock.day / unit if clock else None)[
        : options.max_waves
    ]
    limits = options.max_iter, options.restarts, options.n_jobs
    effort = Effort(*limits, step_reporter(options), options.rng)
    return PanelFitter(values, scaling.num_model_outputs, frequencies, blocks, effort)


def fields_of(
    settings: Settings,
    schema: Schema,
    scaling: Scaling,
    cells: Cells,
    found: tuple[Scored, Trained],
    kinds: Array | None = None,
) -> dict[str, Any]:
    """Return the fields of a `UnitFit`. Given `kinds [P]`, each output is a unit of its kind."""
    (scored, trained), problem = found, scaling.problem(cells)
    with expecting_unobserved_outputs():
        model = model_of(problem, trained, kinds)
    loss = UnitPredictor.of(model, None).posterior.loss if len(problem) <= MAX_SMALL else None
    if not (result := result_of(trained.descent, loss)).converged:
        warn_unconverged(result)
    logged(Outcome(model, result, None), settings, schema, scaling)
    given = {"schema": schema, "scaling": scaling, "cells": cells, "n_jobs": settings.n_jobs}
    how = problem.values, scaling.num_model_outputs, scaling.to_user
    parts = [scored.hidden and scored.hidden.take(own) for own in (~scored.ends, scored.ends)]
    for name, hidden in zip(
        ("validation", "ends", "strangers"), (*parts, trained.strangers), strict=True
    ):
        if hidden is not None and kinds is not None:
            hidden = replace(hidden, output=hidden.x[:, -1].astype(int))
        own = validate(hidden, *how, kinds=kinds)
        given[name] = replace(own, spread=own.spread * scaling.along_circle(cells))
    names = {"kernel_name": NAME, "inference": "exact"}
    return given | names | {"model": model, "train_result": result, "candidates": []}


def fit_units(
    settings: Settings,
    schema: UnitSchema,
    scaling: Scaling,
    cells: Cells,
    blocks: Array,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Return the fields of a `GroupedFit` of checked cells, whose features are in `blocks [F]`."""
    with engine_options(settings, rng) as options:
        fitter = make_fitter(schema, scaling, scaling.problem(cells).values, blocks, options)
        trained = fitter.finish(scored := fitter.score())
    found = fields_of(settings, schema, scaling, cells, (scored, trained))
    rules = Rules.of(cells, scaling.varies & ~scaling.directions, None, NO_BREAKS)
    return found | {"rules": rules, "num_members": len(schema.units)}
