"""Fits a table with drivers: the responses first, then a model of what they leave, then both."""

import warnings
from dataclasses import fields, replace

import numpy as np

from ..._checks import listed
from ..._types import Array, DataWarning
from ..._warnings import user_level
from ...numerics.grid import by_label
from ...numerics.threads import serial_blas
from ...responses.filters import memories_for
from ...responses.fitting import SAME_WAVE
from ...series.survey import Survey
from ...tables.cells import Cells
from ...tables.drivers import DriverColumns, empty_driver
from ...tables.frames import Table
from ...tables.schema import Schema
from ...tables.values.options import without_markers
from ..fitting import fit_scaled
from ..scaling import Scaling
from ..screening import ValueOptions, output_scales, screened, warn_about_empty_outputs
from ..settings import Settings, as_generator, check_settings
from ..structure import surveyed
from .fitted import DrivenFit
from .readings import Filler, Readings, averaged, without_codes
from .responding import with_responses

_YEAR, _LEAST_YEARS = 365.25, 1.5  # in days; a year that has not come round again is a trend


def fit_driven(settings: Settings, X: Table, Y: Table, y_std: Table) -> DrivenFit:
    """As `fit_table`, for settings that name drivers."""
    check_settings(settings)
    rng, columns = as_generator(settings.random_state), DriverColumns.of(settings.drivers, X, Y)
    schema = Schema.of(*columns.without(X, Y))
    _check_suits_drivers(settings, schema)
    options, of_channels = value_options(settings, schema, columns)
    responds = np.array([name not in columns.names for name in schema.output_names])
    bars = columns.error_bars(y_std)
    cells = without_markers(schema.read_cells(*columns.without(X, Y), bars), options.markers)
    cells = cells.take(responds[cells.output] & ~np.isnan(cells.x[:, 0]))
    readings = _readings(columns, schema, columns.read(schema, X, Y), cells, of_channels)
    span = np.ptp(cells.observed().x) if len(cells.observed()) else 0.0
    causes = readings.causes(
        columns.channels, memories_for(float(readings.steps.min()), span), None, np.zeros(0)
    )
    cells, outliers = screened(cells, schema, options, causes.are_unusual)
    warn_about_empty_outputs(cells, schema, responds)
    scaling = Scaling.of(cells, output_scales(cells, options.transforms, options.bounds))
    with serial_blas():
        plain = surveyed(schema, scaling, cells)[1]
    causes = replace(causes, periods=_seasons(schema, scaling, cells, plain))
    waves = np.array(plain.frequencies) / scaling.input_scale[0]
    scaling = with_responses(settings, scaling, cells, causes, waves, options)

    def look_over(first: Scaling) -> tuple[Scaling, Survey]:
        # A response takes the steady part of a wave, by which its fading parts are found.
        scaling, seen = surveyed(schema, first, cells)
        new = [
            f for f in seen.frequencies if not np.isclose(f, plain.frequencies, SAME_WAVE, 0).any()
        ]
        return scaling, replace(
            seen, frequencies=[*new, *plain.frequencies], cycle=seen.cycle or plain.cycle
        )

    rest = fit_scaled(settings, schema, scaling, cells, look_over, rng)
    parts = {field.name: getattr(rest, field.name) for field in fields(rest)}
    parts |= {"markers": options.markers, "outliers": outliers}
    readings = replace(readings, filler=readings.filler.kept())
    return DrivenFit(
        **parts, columns=columns, readings=readings, channel_markers=of_channels.markers
    ).settled(rest.cells)


def _check_suits_drivers(settings: Settings, schema: Schema) -> None:
    if len(schema.axes) != 1:
        raise ValueError(
            f"Drivers act over time, so time must be the only input, but the inputs are "
            f"{listed(schema.column_names)}. Add the others to drivers, or leave drivers out."
        )
    if settings.inference in ("pairwise", "svgp"):
        raise ValueError(
            f"inference={settings.inference!r} cannot take drivers. Leave inference out."
        )


def value_options(
    settings: Settings, schema: Schema, columns: DriverColumns
) -> tuple[ValueOptions, ValueOptions]:
    """Return those of the outputs, and those of the drivers' channels."""
    others = [driver.name for driver in columns.drivers if not driver.is_output]
    names, every = [*schema.output_names, *others], ValueOptions.of(settings, schema, others)
    for driver in columns.drivers:
        if driver.levels is not None:  # its channels are shares
            place = names.index(driver.name)
            every.bounds[place], every.transforms[place] = (0.0, 1.0), None
            if every.markers is not None:
                every.markers[place] = []
    places = [names.index(driver.name) for driver in columns.drivers for _ in range(driver.width)]
    of_channels = every.take(np.array(places))
    for place in places:
        every.transforms[place] = None
    return every.take(np.arange(len(schema.output_names))), of_channels


def _readings(
    columns: DriverColumns, schema: Schema, given: Cells, cells: Cells, options: ValueOptions
) -> Readings:
    drivers = [driver for driver in columns.drivers for _ in range(driver.width)]
    channels = replace(schema, output_names=[driver.name for driver in drivers], layout=None)
    seen = averaged(without_markers(given, options.markers).observed())
    seen = checked_readings(columns, channels, seen, options)
    directions = np.array(options.transforms, object) == "degrees"
    filler = Filler(channels, seen, directions, options.bounds, options.finds_outliers)
    return Readings.of(given, cells.x[:, 0], filler)


def checked_readings(
    columns: DriverColumns, channels: Schema, seen: Cells, options: ValueOptions
) -> Cells:
    """Return observed readings without a logger's codes, refusing a driver that has none."""
    drivers = [driver for driver in columns.drivers for _ in range(driver.width)]
    seen = without_codes(seen, channels, seen) if options.finds_outliers else seen
    own = dict(by_label(seen.output))
    for channel, driver in enumerate(drivers):
        if channel not in own:
            raise empty_driver(driver.name)
    if constant := [d.name for c, d in enumerate(drivers) if not np.ptp(seen.y[own[c]])]:
        warnings.warn(
            f"The drivers {listed(constant)} never change, so nothing is learned of what they do. "
            "Take them out of drivers.",
            DataWarning,
            stacklevel=user_level(),
        )
    return seen


def _seasons(schema: Schema, scaling: Scaling, cells: Cells, survey: Survey) -> Array:
    """Return the periods with which a response may change: the main cycle, and the year."""
    periods = [survey.cycle.day * scaling.input_scale[0]] if survey.cycle else []
    yearly = schema.axes[0].kind in ("naive", "zoned") and np.ptp(cells.x) > _LEAST_YEARS * _YEAR
    if yearly:
        periods = [own for own in periods if abs(own / _YEAR - 1) > SAME_WAVE] + [_YEAR]
    return np.array(periods)
