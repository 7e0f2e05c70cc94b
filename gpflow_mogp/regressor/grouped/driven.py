"""A fit of units whose outputs respond to drivers, all by the same weights."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listed
from ..._types import Array
from ..._warnings import ignoring
from ...panels.features import FeatureMap
from ...panels.recipe import Timing
from ...tables.cells import Cells
from ...tables.cubes import cube_dimensions
from ...tables.drivers import DriverColumns
from ...tables.frames import Table, as_frame, has_names, is_dict
from ...tables.times_of_day import find_join, with_join
from ...tables.units import UnitSchema, long_tables
from ...tables.values.options import without_markers
from ...tables.values.outliers import Caused
from ..conditioning import conditioned
from ..driven.fitting import checked_readings, value_options
from ..driven.given import GivenDrivers
from ..fitted import Fitted
from ..screening import ValueOptions, screened, warn_about_empty_outputs
from ..settings import FILLER, Settings, as_generator
from .fitted import GroupedFit
from .fitting import check_suits_groups, fit_units, unit_scaling
from .readings import NUM_DRAWS, FeatureScaling, UnitReadings, at_one_time, records, tidied


@dataclass(frozen=True, kw_only=True)
class DrivenGroups(GivenDrivers, GroupedFit):
    """Its scaling has the readings to predict under; its model's rows keep those they had."""

    schema: UnitSchema = field(kw_only=False)
    scaling: FeatureScaling = field(kw_only=False)

    @property
    def readings(self) -> UnitReadings:
        """Of the drivers."""
        return self.scaling.readings

    def refilled(self, Y: Table, values: Array) -> Table:
        if cube_dimensions(Y, self.schema.group) is None:
            return super().refilled(Y, values)
        return GroupedFit.refilled(self, Y, values)

    def updated(self, X: Table, Y: Table, y_std: Table, replaces: bool = False) -> Fitted:
        fitted = super().updated(X, Y, y_std, replaces)
        if fitted.model is self.model and fitted.scaling is not self.scaling:
            return replace(
                fitted, model=conditioned(self.model, fitted.scaling.problem(self.cells))
            )
        return fitted

    def since(self, time: float) -> Fitted:
        readings = self.readings.since(time, np.unique(self.cells.x[:, 1]))
        return replace(self, scaling=replace(self.scaling, readings=readings))

    def _inputs(self, X: Table) -> Table:
        return self.columns.inputs(X)

    def unchecked_cells(self, X: Table, Y: Table, y_std: Table = None) -> Cells:
        bars = self.schema.long_tables(None, y_std)[1]
        return super().unchecked_cells(*self.schema.long_tables(X, Y), bars)

    def _reading(self, X: Table, Y: Table, needed: Array) -> "DrivenGroups":
        """Return the fit under a table's drivers, with gaps where `needed` inputs lack them."""
        given = self._read_drivers(X, Y)
        self._check_constants(given.observed())
        readings = self.readings.with_more(given, needed)
        same = readings is self.readings
        return self if same else self.but(scaling=replace(self.scaling, readings=readings))

    def _check_constants(self, seen: Cells) -> None:
        seen = seen.take(self.readings.features.constant[seen.output])
        counts = pd.Series(seen.y).groupby([seen.output, seen.x[:, 1]]).nunique()
        if (counts > 1).any():
            channel, unit = counts.idxmax()
            raise ValueError(
                f"The driver {self._names_of(np.array([channel]))[0]!r} was constant in each unit "
                f"of the fit, but changes in {self.schema.units[int(unit)]!r}. Give that unit one "
                "value, or fit again with it."
            )

    def _names_of(self, channels: Array) -> list[Any]:
        pairs = zip(self.columns.names, self.columns.channels, strict=True)
        return [name for name, own in pairs if np.isin(own, channels).any()]

    def told(self, X: Table, Y: Table) -> "DrivenGroups":
        fitted, (X, Y) = super().told(X, Y), self.schema.long_tables(X, Y)
        return fitted._reading(X, Y, fitted.unchecked_cells(X, Y).x)

    def under(self, X: Table, drivers: Table) -> tuple[Fitted, Table]:
        inputs = self._inputs(X)
        fitted = self._knowing(inputs)
        parts = inputs.values() if is_dict(inputs) else [inputs]
        x = np.concatenate([fitted.schema.read_inputs(own) for own in parts])
        fitted = fitted._reading(X, None, x[:0])
        if drivers is not None:
            at, values = fitted._placed(drivers, inputs)
            fitted = fitted._knowing(at)._reading(at, values, x[:0])
        # A constant that a unit lacks is a gap. One that changes must be asked for, as NaN.
        lacking = np.flatnonzero(self.readings.features.constant)
        cells = Cells(
            np.tile(x, (len(lacking), 1)),
            np.repeat(lacking, len(x)),
            *np.full((2, len(x) * len(lacking)), np.nan),
        )
        readings = fitted.readings.with_more(cells, x[:0])
        return fitted.but(scaling=replace(fitted.scaling, readings=readings)), inputs

    def _placed(self, drivers: Table, inputs: Table) -> tuple[Table, pd.DataFrame]:
        """Return the inputs and the values in a table that is passed as `drivers=`."""
        schema, names = self.schema, self.columns.names
        frame = pd.DataFrame(drivers) if is_dict(drivers) else as_frame(drivers, "drivers")
        if not has_names(drivers) and frame.shape[1] == len(names) and not set(names) & set(frame):
            frame = frame.set_axis(pd.Index(names, tupleize_cols=False), axis=1)
        if join := find_join(frame, None, [*names, schema.group]):
            frame = with_join(frame, join)
        values = frame[[name for name in names if name in frame]]
        levels = [
            name for name in schema.input_names if name in frame.index.names and name not in frame
        ]
        frame = frame.reset_index(levels) if levels else frame
        time, constant = schema.input_names[0], self.readings.features.constant
        changing = self._names_of(np.flatnonzero(~constant))
        if values.shape[1] and schema.group in frame:
            if time in frame:
                return frame[schema.input_names], values
            if not set(changing) & set(values):
                anytime = schema.axes[0].restore(np.zeros(len(frame)))
                return pd.DataFrame(
                    {time: anytime, schema.group: frame[schema.group].array}
                ), values
        if values.shape[1] and not is_dict(inputs) and len(as_frame(inputs, "X")) == len(frame):
            return inputs, values
        raise ValueError(
            f"drivers has {len(frame)} rows of {listed(frame)}. Give it the columns "
            f"{schema.input_names} beside some of {names}, or one row for each that is asked for."
        )

    def unseen(self, cells: Cells) -> Cells:
        return super().unseen(self._of_responders(cells))

    def with_more(self, new: Cells, caused: Caused | None = None) -> Fitted:
        return super().with_more(self._of_responders(new), caused)

    def at_times(self, time: Array, unit: int | None) -> tuple[Fitted, Array]:
        x = super().at_times(time, unit)[1]
        if unit is not None:
            return self, x[~self.readings.unknown(x).any(axis=1)]
        readings = self.readings.with_more(self.readings.cells.take(np.zeros(0, int)), x)
        return self.but(scaling=replace(self.scaling, readings=readings)), x

    def check_known(self, x: Array) -> None:
        if (unknown := self.readings.unknown(x)).any():
            time, unit = self.schema.restored(x[unknown.any(axis=1)][:1]).astype(object).iloc[0]
            raise ValueError(
                f"The drivers {listed(self._names_of(np.flatnonzero(unknown.any(axis=0))))} are "
                f"not known for {unit!r} at {time}. Pass drivers=, a frame of their values with "
                f"the columns {self.schema.input_names}, or add them with update. NaN in that "
                "frame is forecast, and its uncertainty is carried."
            )

    def _driver_readings(self, x: Array, channel: Array) -> Array:
        return self.readings.at(x, channel)

    def _driver_query(self, x: Array, channel: Array) -> tuple[Fitted, Array, Array]:
        return self.readings.predictor, self.readings.for_filler(x, channel), channel

    def _doubts(self, x: Array, output: Array) -> Array:
        """Return `[M, K]`, how the response at the cells' places changes with draws of the gaps."""
        self.check_known(x)
        readings, (at, output) = self.readings, self.scaling.plain().places(x, output)
        found = np.zeros((len(output), NUM_DRAWS))
        if len(rows := np.flatnonzero(readings.are_unsure(at))):
            x = self.scaling.plain().user_inputs(at[rows])
            weights = self.predictor.posterior.effects(len(self.predictor.means))[:, output[rows]].T
            usual = readings.features(readings.filled, x)
            for column, own in zip(found.T, readings.alternatives(), strict=True):
                column[rows] = np.sum((readings.features(own, x) - usual) * weights, axis=1)
        return found

    def _model_moments(self, x: Array, output: Array, with_variance: bool) -> Array:
        self.check_known(x)
        found = super()._model_moments(x, output, with_variance)
        if with_variance and self.readings.are_unsure(x).any():
            found[1] += np.mean(self._doubts(x, output) ** 2, axis=1)
        return found

    def _model_deviations(
        self, x: Array, output: Array, count: int, rng: np.random.Generator
    ) -> Array:
        doubts = self._doubts(x, output) @ rng.standard_normal((NUM_DRAWS, count))
        return np.asarray(
            super()._model_deviations(x, output, count, rng) + doubts / NUM_DRAWS**0.5
        )


def fit_driven_groups(
    settings: Settings, groups: Any, X: Table, Y: Table, y_std: Table
) -> DrivenGroups:
    """As `fit_grouped`, for settings that name drivers."""
    check_suits_groups(settings)
    rng, tables = as_generator(settings.random_state), long_tables(X, Y, groups)
    columns = DriverColumns.of(settings.drivers, *tables)
    schema = UnitSchema.with_units(
        *((X, Y) if tables[1] is not Y else columns.without(X, Y)), groups
    )
    options, of_channels = value_options(settings, schema, columns)
    responds = np.array([name not in columns.names for name in schema.output_names])
    bars = columns.error_bars(schema.long_tables(None, y_std)[1])
    cells = without_markers(schema.read_cells(*columns.without(*tables), bars), options.markers)
    cells = cells.take(responds[cells.output] & ~np.isnan(cells.x[:, 0]))
    readings = _readings(columns, schema, columns.read(schema, *tables), cells.x, of_channels)
    cells, outliers = screened(cells, schema, options)
    warn_about_empty_outputs(cells, schema, responds)
    plain = unit_scaling(cells, options)
    scaling = FeatureScaling(
        plain.input_centre, plain.input_scale, plain.outputs, readings=readings
    )
    found = fit_units(settings, schema, scaling, cells, readings.features.block_numbers, rng)
    found |= {"markers": options.markers, "channel_markers": of_channels.markers}
    return DrivenGroups(**found, outliers=outliers, columns=columns)


def _readings(
    columns: DriverColumns, schema: UnitSchema, given: Cells, x: Array, options: ValueOptions
) -> UnitReadings:
    given = tidied(without_markers(given, options.markers))
    names = [driver.name for driver in columns.drivers for _ in range(driver.width)]
    channels = replace(schema, output_names=names, layout=None)
    seen = checked_readings(columns, channels, given.observed(), options)
    directions = np.array(options.transforms, object) == "degrees"
    features = FeatureMap.of(
        columns.channels, records(seen, len(names)), directions, x, Timing.of(x)[:2]
    )
    seen = tidied(at_one_time(features, seen))
    # A filter adds values up, so it needs their mean and not their median.
    plain = options._replace(transforms=["degrees" if turns else None for turns in directions])
    with ignoring(Warning):
        rng = np.random.default_rng(0)
        filler = fit_units(FILLER, channels, unit_scaling(seen, plain), seen, np.zeros(0, int), rng)
    gaps = replace(given, y=np.full(len(given), np.nan))
    return UnitReadings(features, GroupedFit(**filler), seen).with_more(gaps, x)
