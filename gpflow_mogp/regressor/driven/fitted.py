"""A fit whose outputs respond to drivers: the responses, and a model of what they leave."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..._checks import listed
from ..._types import Array
from ...numerics.clock import Clock
from ...responses.causes import Causes
from ...tables.cells import Cells
from ...tables.frames import Table
from ...tables.values.outliers import Caused
from ..conditioning import conditioned
from ..fitted import Fitted
from ..inference import Model
from ..latest import NeedsHistory
from ..origin import Periods
from ..structure import relearn_profiles
from .given import GivenDrivers
from .model import DrivenModel
from .readings import Readings
from .report import ResponseReport
from .scaling import Doubt, DrivenScaling

_VAGUE = 1e3  # an error bar, in the model's units
_OPEN_GAPS = 24  # readings after a gap, beyond which further ones hardly change its fill
_LEAST_LESSON = 16  # readings; the responses are not learned anew for fewer


@dataclass(frozen=True, kw_only=True)
class DrivenFit(GivenDrivers):
    """Its cells and its model lack the drivers, and its scaling takes their responses away."""

    scaling: DrivenScaling = field(kw_only=False)
    readings: Readings
    """Those that the cells were measured under."""
    scenario: Readings | None = None
    """Those to predict under, if they are others."""
    learns: bool = True
    """Whether further cells change the responses' weights."""

    @cached_property
    def whole_model(self) -> Model:
        return DrivenModel(self.model, self.scaling, self.cells)

    @property
    def report(self) -> ResponseReport:
        """What the responses say of each driver."""
        return ResponseReport(self.scaling, self.cells, self.columns, self.readings)

    @property
    def shown_cells(self) -> Cells:
        given, read = np.flatnonzero(self.given_outputs), self.readings.cells
        own = [read.take(read.output == self._channel_of[p]) for p in given]
        return Cells.join(
            [
                self.cells,
                *(replace(c, output=0 * c.output + p) for p, c in zip(given, own, strict=True)),
            ]
        )

    @property
    def _asked(self) -> Readings:
        return self.scenario or self.readings

    @cached_property
    def _causes(self) -> Causes:
        """Those to predict under. A feed's filters have seen the draws in the gaps so far."""
        if self.latest is None or self.scenario is None:
            return self._refilled
        return self._refilled.with_fills_of(self.scaling.responses.causes)

    @cached_property
    def _refilled(self) -> Causes:
        """The causes of the scenario, whose readings inform the gaps before them."""
        causes = self.scaling.responses.causes
        if self.scenario is None:
            return causes
        same = causes.filters.memories, causes.filters.usual, causes.periods
        if self.latest is not None:
            row = causes.sound_row(self.refilled_from)
            start = float(causes.filters.times[row])
            return causes.followed_by(
                row, self.scenario.causes(self.columns.channels, *same, start)
            )
        found = self.scenario.causes(self.columns.channels, *same)
        return found.going_on_from(causes) if self.learns else found.after_a_past_like(causes)

    @cached_property
    def _first_change(self) -> float:
        """The first time at which the scenario has another reading."""
        return float(self.readings.news(self._asked.cells).x.min(initial=np.inf))

    @property
    def refilled_from(self) -> float:
        """The time from which a feed fills the gaps of its drivers anew, under the scenario."""
        end = min(self._first_change, self.scaling.responses.causes.filters.times[-1])
        return float(end - _OPEN_GAPS * self.readings.steps.max())

    def _supposing(self, given: Cells, times: Array) -> "DrivenFit":
        """Return the fit under further readings. Any in the gaps of its past are news to it."""
        seen = given.observed()
        past = seen.x[:, 0] <= self.cells.x.max(initial=-np.inf)
        if self.latest is not None and len(self._asked.news(seen.take(past))):
            raise NeedsHistory
        news = seen.take(past & np.isnan(self._asked.at(seen.x[:, 0], seen.output)))
        if len(news) and self.scenario is None:
            informed = self._with_scenario(news, times[:0]).taking_in(seen.take(np.zeros(0, int)))
            return informed._with_scenario(given, times)
        return self._with_scenario(given, times)

    def _with_scenario(self, given: Cells, times: Array) -> "DrivenFit":
        readings = self._asked.with_more(given, times[~np.isnan(times)])
        if readings is self._asked:
            return self
        other = replace(self, scenario=readings)
        vars(other)["_kept"] = self._kept  # the model is the same, and so is its factorisation
        return other

    def under(self, X: Table, drivers: Table) -> tuple[Fitted, Table]:
        fitted, inputs = self.told(X, None), self.columns.inputs(X)
        if drivers is not None:
            fitted = fitted.told(*self.columns.timed(self.schema, drivers, inputs))
        return fitted, inputs

    def told(self, X: Table, Y: Table) -> "DrivenFit":
        return self._supposing(self._read_drivers(X, Y), np.zeros(0))

    def among(self, X: Table, Y: Table) -> Fitted:
        # A table that tells another story of the fitted past is another table, unless its outputs
        # are the fitted ones: then it asks what would have been.
        cells, given = self.unchecked_cells(X, Y), self._read_drivers(X, Y)
        fitted = self._supposing(given, cells.x[:, 0])
        past = self.readings.cells.take(
            self.readings.cells.x[:, 0] <= self.cells.x.max(initial=-np.inf)
        )
        if fitted is self or np.array_equal(fitted._asked.at(past.x[:, 0], past.output), past.y):
            return fitted
        if len(seen := self._of_responders(cells.observed())) and not len(self.unseen(cells)):
            return fitted
        other = self.for_another_table()._with_scenario(given, cells.x[:, 0])
        return other if len(seen) else other.taking_in(self._placeholder(np.nanmin(cells.x)))

    def _placeholder(self, time: float) -> Cells:
        """Return a cell that says nothing, since a model cannot be conditioned on none."""
        cell = self.cells.take(np.argmax(self.scaling.varies[self.cells.output], keepdims=True))
        slope = self.scaling.outputs[cell.output[0]].slope(cell.y)
        return replace(cell, x=np.array([[time]]), y_std=_VAGUE / slope)

    def news(self, X: Table, Y: Table, y_std: Table, replaces: bool) -> tuple[Fitted, Cells]:
        cells = self._of_responders(self.read(X, Y, y_std))
        return self._with_scenario(self._read_drivers(X, Y), cells.x[:, 0]), cells.observed()

    def unseen(self, cells: Cells) -> Cells:
        return super().unseen(self._of_responders(cells))

    def with_more(self, new: Cells, caused: Caused | None = None) -> Fitted:
        new = self._of_responders(new)
        return self.taking_in(new) if len(new) else self

    def committed(self) -> tuple["DrivenFit", float]:
        """Return it with the scenario as its readings, and the first time at which those differ.

        Its model is yet to be conditioned on what the responses then leave.
        """
        if self.scenario is None:
            return self, np.inf
        responses = replace(self.scaling.responses, causes=self._refilled)
        readings = replace(self.scenario, filler=self.scenario.filler.kept())
        scaling = replace(self.scaling, responses=responses)
        fitted = replace(
            self, scaling=scaling, readings=readings, scenario=None, origin=self.beginning
        )
        return fitted, self._first_change

    def as_members(self) -> Fitted:
        return self.committed()[0]

    def taking_in(self, new: Cells) -> "DrivenFit":
        fitted, changed = self.committed()
        if not len(new) and (fitted is self or not self.scaling.varies[self.cells.output].any()):
            return fitted
        return cast(DrivenFit, fitted._revised(new, self._causes.are_unusual, changed))

    @property
    def periods(self) -> Periods | None:
        step = float(self.readings.steps.min() / self.scaling.input_scale[0])
        return super().periods or Periods(Clock(0.0, _LEAST_LESSON * step), _LEAST_LESSON)

    def _relearned(self, cells: Cells) -> Fitted:
        # Under the first weights, profiles do not depend on how often both have been learned.
        responses = self.scaling.responses
        first = {p: replace(own, weights=own.gauge) for p, own in responses.of.items()}
        scaling = replace(self.scaling, responses=responses.reweighted(first))
        if super().periods is not None:
            relearn_profiles(self.model, scaling.problem(cells).values)
        return self.settled(cells)

    def settled(self, cells: Cells) -> "DrivenFit":
        """Return it with the responses that some cells and the rest of the model call for."""
        scaling = self.scaling.settled(cells, self.model)
        return replace(
            self, scaling=scaling, model=conditioned(self.model, scaling.problem(self.cells))
        )

    def since(self, time: float) -> Fitted:
        if (causes := self.scaling.responses.causes.since(time)) is None:
            return self
        scaling = replace(self.scaling, responses=replace(self.scaling.responses, causes=causes))
        return replace(self, scaling=scaling, readings=self.readings.since(causes.filters.times[0]))

    def for_another_table(self) -> "DrivenFit":
        other = cast(DrivenFit, super().for_another_table())
        return replace(other, readings=self.readings.emptied(), scenario=None, learns=False)

    def check_known(self, x: Array) -> None:
        readings, axis = self._asked, self.schema.axes[0]
        if not (unknown := readings.unknown(x[:, 0])).any():
            return
        row, channel = np.argwhere(unknown)[0]
        asked, first, last = axis.restore(np.r_[x[row], readings.spans[channel]])
        names = [
            d.name
            for d, own in zip(self.columns.drivers, self.columns.channels, strict=True)
            if unknown[:, own].any()
        ]
        raise ValueError(
            f"The drivers {listed(names)} are known from {first} to {last}, but not at {asked}. "
            "Pass drivers=, a frame of their values up to the last time that you ask for, or add "
            "them with update. NaN in that frame is forecast, and its uncertainty is carried."
        )

    def _doubt(self, x: Array) -> Doubt:
        self.check_known(x)
        remainders = self.latest.remainders if self.latest else None
        return Doubt(self.scaling, self.cells, self._causes, remainders)

    def _model_moments(self, x: Array, output: Array, with_variance: bool) -> Array:
        found = super()._model_moments(x, output, with_variance)
        doubt, at = self._doubt(x), (x[:, 0], output)
        found[0, : len(x)] += doubt.means(*at)
        if with_variance:
            found[1, : len(x)] += doubt.variances(*at) + doubt.noise(*at)
        return found

    def _model_deviations(
        self, x: Array, output: Array, count: int, rng: np.random.Generator
    ) -> Array:
        doubt, found = self._doubt(x), super()._model_deviations(x, output, count, rng)
        found[: len(x)] += doubt.deviations(x[:, 0], output, count, rng)
        return found

    def _driver_readings(self, x: Array, channel: Array) -> Array:
        if self.latest is not None and np.any(x[:, 0] <= self.readings.spans.min()):
            raise NeedsHistory
        return self._asked.at(x[:, 0], channel)

    def _driver_query(self, x: Array, channel: Array) -> tuple[Fitted, Array, Array]:
        return self._asked.predictor, x, channel
