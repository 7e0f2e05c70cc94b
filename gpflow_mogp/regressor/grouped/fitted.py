"""Fits whose values belong to units: the columns of a wide table, or the groups of a long one."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from ..._types import Array
from ...calibration.validation import Validation
from ...numerics.threads import serial_blas
from ...panels.holdout import beyond, features
from ...panels.recipe import Timing
from ...tables.cells import NO_BREAKS, Cells
from ...tables.cubes import cube_dimensions, cube_like, long_frame
from ...tables.frames import Table
from ...tables.rules.rules import RuledQuery
from ...tables.units import UnitSchema
from ...tables.values.outliers import Caused
from ..fitted import Fitted
from .model import UnitPredictor, in_units, kinds_of, place_knots

_Fit = TypeVar("_Fit", bound="GroupedFit")
_END_STEPS = 0.3  # beyond a unit's values, over which the widths become those of the ends
_ASKED_AT_ONCE = 2**20  # cells, which bounds the memory of their many copies
_SCREENED_BESIDE = 50_000  # fitted cells, among which new units' wild values stand out


@dataclass(frozen=True, kw_only=True)
class UnitFit(Fitted):
    """Its model has a hierarchical kernel, and its `validation` is of the units' middles."""

    ends: Validation
    """Of the values before or after all that their unit kept."""
    strangers: Validation
    """Of values that were predicted without any of their unit's."""
    n_jobs: int | None = None

    @property
    def predictor(self) -> UnitPredictor:
        """That of the model as it is now."""
        trails = self.origin.trails if self.origin else None
        make = partial(UnitPredictor.of, self.model, self.n_jobs, trails)
        return self._kept[0].of_model(make, self.model)

    @property
    def _extent(self) -> tuple[Timing, Array]:
        """The members' timing, and the inputs at both ends of each unit."""
        predictor = self.predictor
        return predictor.timing, predictor.spans

    def _widths(self, x: Array, output: Array, moments: Array) -> Array:
        """Return the calibrated factor on the deviation at places with these moments."""
        ((step, _, dates, _), spans), middles = self._extent, cast(Validation, self.validation)
        x = in_units(x, output, kinds_of(self.model))[0]
        lively = features(x, moments)
        inside, outside, alone = (
            np.log(own.spread[output] * own.swing(lively))
            for own in (middles, self.ends, self.strangers)
        )
        apart = beyond(spans, x)
        outside = np.where(np.isinf(apart), alone, outside)
        # Ends that other units have passed say nothing for narrowing a forecast of them all.
        further = np.maximum(dates[0] - x[:, 0], x[:, 0] - dates[-1]).clip(0) / step
        outside = np.maximum(outside, outside / (1 + further))
        within = np.exp(-np.minimum(apart / (_END_STEPS * step), 50.0))
        return np.asarray(np.exp(within * inside + (1 - within) * outside))

    def _spread(self, x: Array, output: Array) -> Array:
        return np.ones(len(output))  # the widths need the moments, and so are applied with them

    def _model_moments(self, x: Array, output: Array, with_variance: bool) -> Array:
        at = self.scaling.places(x, output)
        if not with_variance:
            return np.array([self.predictor.mean(*at), np.zeros(len(at[1]))])
        found = self.predictor.moments(*at)
        found[1] *= self._widths(*at, found) ** 2
        return found[:2]

    def _model_deviations(
        self, x: Array, output: Array, count: int, rng: np.random.Generator
    ) -> Array:
        at, predictor = self.scaling.places(x, output), self.predictor
        with serial_blas():
            widths = self._widths(*at, predictor.moments(*at))
            return np.asarray(widths[:, None] * predictor.deviations(*at, count, rng))

    def _times(self, x: Array, output: Array) -> Array:
        return x[:, 0]  # for steps, of which it has none

    def with_more(self, new: Cells, caused: Caused | None = None) -> Fitted:
        fitted = super().with_more(new, caused)
        if fitted is not self:
            place_knots(fitted.model)
        return fitted

    def forgetting(self, before: float) -> Fitted:
        fitted = super().forgetting(before)
        if fitted is not self:
            fitted.beginning.trails.clear()
            place_knots(fitted.model)
        return fitted

    def _activity(self) -> None:
        return None


@dataclass(frozen=True, kw_only=True)
class GroupedFit(UnitFit):
    """The first units are members, which the model holds. Later ones are guests of one call."""

    schema: UnitSchema = field(kw_only=False)
    num_members: int
    guests: Cells | None = None

    def but(self: _Fit, **changes: object) -> _Fit:
        """Return it with other fields but the same model, whose factorisation is kept."""
        other = replace(self, **changes)  # type: ignore[arg-type]
        vars(other)["_kept"] = self._kept
        return other

    @cached_property
    def _with_guests(self) -> UnitPredictor:
        return super().predictor.with_guests(self.scaling.problem(cast(Cells, self.guests)).values)

    @property
    def predictor(self) -> UnitPredictor:
        return super().predictor if self.guests is None else self._with_guests

    def moments(self, x: Array, output: Array, with_deviation: bool = True) -> tuple[Array, Array]:
        found, order = np.zeros((2, len(x))), np.argsort(x[:, 1], kind="stable")
        for part in np.array_split(order, len(x) // _ASKED_AT_ONCE + 1):
            found[:, part] = super().moments(x[part], output[part], with_deviation)
        return found[0], found[1]

    def _ruled(self, x: Array, output: Array) -> RuledQuery:
        linked = self.guests is not None and len(self.rules.linked)
        cells = Cells.join([self.cells, cast(Cells, self.guests)]) if linked else self.cells
        return RuledQuery(self.rules, cells, self.scaling.limits, x, output)

    def unchecked_cells(self, X: Table, Y: Table, y_std: Table = None) -> Cells:
        bars = self.schema.long_tables(None, y_std)[1]
        return super().unchecked_cells(*self.schema.long_tables(X, Y), bars)

    def refilled(self, Y: Table, values: Array) -> Table:
        if (dimensions := cube_dimensions(Y, self.schema.group)) is None:
            return super().refilled(Y, values)
        return cube_like(Y, dimensions, super().refilled(long_frame(Y, dimensions), values))

    def _knowing(self: _Fit, X: Table) -> _Fit:
        schema = self.schema.knowing(X)
        return self if schema is self.schema else self.but(schema=schema)

    def _telling_apart(self: _Fit, X: Table, Y: Table, numbered_only: bool = False) -> _Fit:
        """Return the fit with new numbers for a table's new units, and for any namesakes.

        A unit that contradicts the fitted one of its label is another. So are all if most do, or
        if they are only numbered, and have no value in common with the fitted ones.
        """
        fitted = self._knowing(self._inputs(self.schema.long_tables(X, Y)[0]))
        if numbered_only and not self.schema.numbered:
            return fitted
        cells = fitted.unchecked_cells(X, Y)
        units = np.unique(cells.x[cells.x[:, 1] < self.num_members, 1])
        same, other = _compared(cells.observed(), self.all_cells, units)
        if self.schema.numbered:
            other = units if len(other) or not (len(same) or numbered_only) else other
        elif len(other) > len(same):
            other = np.setdiff1d(units, same)
        labels = [self.schema.units[int(number)] for number in other]
        return fitted.but(schema=fitted.schema.with_new(labels))

    def _inputs(self, X: Table) -> Table:
        """Return X with the time and the unit alone."""
        return X

    def under(self, X: Table, drivers: Table) -> tuple[Fitted, Table]:
        return super().under(X, drivers)[0]._knowing(X), X  # type: ignore[attr-defined]

    def told(self: _Fit, X: Table, Y: Table) -> _Fit:
        return self._knowing(self._inputs(self.schema.long_tables(X, Y)[0]))

    def among(self, X: Table, Y: Table) -> Fitted:
        return self._telling_apart(X, Y).told(X, Y)

    def news(self, X: Table, Y: Table, y_std: Table, replaces: bool) -> tuple[Fitted, Cells]:
        fitted = (self if replaces else self._telling_apart(X, Y, numbered_only=True)).told(X, Y)
        new, schema = fitted.read(X, Y, y_std).observed(), fitted.schema
        if schema.numbered:
            schema = replace(schema, units=list(range(len(schema.units))))
        return replace(fitted, schema=schema).as_members(), new

    def as_members(self) -> Fitted:
        return replace(self, num_members=len(self.schema.units))

    def unseen(self, cells: Cells) -> Cells:
        own = np.isin(self.cells.x[:, 1], np.unique(cells.x[:, 1]))
        return Fitted.unseen(replace(self, cells=self.cells.take(own)), cells)

    def is_contradicted_by(self, new: Cells) -> bool:
        return False  # `among` has told such units apart

    def with_more(self, new: Cells, caused: Caused | None = None) -> Fitted:
        is_guest = new.x[:, 1] >= self.num_members
        fitted = cast(GroupedFit, super().with_more(new.take(~is_guest), caused))
        if not is_guest.any():
            return fitted
        unit, guests = self.cells.x[:, 1], new.take(is_guest)
        some = unit <= np.quantile(unit, min(_SCREENED_BESIDE / len(unit), 1))
        some = self.cells.take(some | ~self.scaling.varies[self.cells.output])
        guests = replace(fitted, cells=some).admitted(guests, caused)[2]
        return fitted.hosting(guests.take(guests.x[:, 1] >= self.num_members))

    def at_times(self, time: Array, unit: int | None) -> tuple[Fitted, Array]:
        """Return a fit, and the inputs at which it can answer for a unit, or for an unknown one."""
        number = len(self.schema.units) if unit is None else unit
        return self, np.column_stack([time, np.full(len(time), number)])

    def hosting(self: _Fit, guests: Cells) -> _Fit:
        """Return the fit with checked cells of units that are no members."""
        guests = guests.take(self.scaling.varies[guests.output])
        guests = guests if self.guests is None else Cells.join([self.guests, guests])
        rules, scaling = self.rules.kept_by(guests, NO_BREAKS), self.scaling.admitting(guests)
        return self.but(guests=guests, rules=rules, scaling=scaling) if len(guests) else self


def _compared(new: Cells, known: Cells, units: Array) -> tuple[Array, Array]:
    """Return those of some units whose cells in both sets agree, and those whose cells do not."""
    frames = [
        pd.DataFrame(
            {"time": own.x[:, 0].round(9), "unit": own.x[:, 1], "p": own.output, "y": own.y}
        )
        for own in (cells.take(np.isin(cells.x[:, 1], units)) for cells in (new, known))
    ]
    both = frames[0].reset_index().merge(frames[1], on=["time", "unit", "p"])
    both["same"] = np.isclose(both["y_x"], both["y_y"], 1e-6, 0)
    agrees = both.groupby(["unit", "index"])["same"].any().groupby("unit").all()
    return agrees.index[agrees].to_numpy(), agrees.index[~agrees].to_numpy()
