"""A fit whose outputs respond to drivers: the responses, and a model of what they leave."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..._types import Array
from ...responses.causes import Causes
from ...tables.cells import Cells
from ...tables.drivers import DriverColumns
from ...tables.frames import Table
from ...tables.values.options import without_markers
from ...tables.values.outliers import Caused
from ..conditioning import conditioned
from ..fitted import Fitted
from ..inference import Model
from .model import DrivenModel
from .readings import Readings
from .report import ResponseReport
from .scaling import Doubt, DrivenScaling

_VAGUE = 1e3  # an error bar, in the model's units


@dataclass(frozen=True, kw_only=True)
class DrivenFit(Fitted):
    """Its cells and its model lack the drivers, and its scaling takes their responses away.

    A driver among the columns of Y keeps its number as an output, and is predicted by its readings.
    """

    scaling: DrivenScaling = field(kw_only=False)
    columns: DriverColumns
    readings: Readings
    """Those that the cells were measured under."""
    channel_markers: list[list[float]] | None
    scenario: Readings | None = None
    """Those to predict under, if they are others."""
    learns: bool = True
    """Whether further cells change the responses' weights."""

    @cached_property
    def _channel_of(self) -> Array:
        """`[P]`, the channel of each output that is a driver, and else -1."""
        found = np.full(len(self.schema.output_names), -1)
        for driver, channels in zip(self.columns.drivers, self.columns.channels, strict=True):
            if driver.is_output:
                found[self.schema.output_number(driver.name)] = channels[0]
        return found

    @property
    def given_outputs(self) -> Array:
        return self._channel_of >= 0

    @cached_property
    def whole_model(self) -> Model:
        return DrivenModel(self.model, self.scaling, self.cells)

    @property
    def feature_names(self) -> list[Hashable]:
        return self.columns.features or super().feature_names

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
        """Those to predict under."""
        causes = self.scaling.responses.causes
        if self.scenario is None:
            return causes
        same = causes.filters.memories, causes.filters.usual, causes.periods
        found = self.scenario.causes(self.columns.channels, *same)
        return found if self.learns else found.after_a_past_like(causes)

    def unchecked_cells(self, X: Table, Y: Table, y_std: Table = None) -> Cells:
        bars = self.columns.error_bars(y_std)
        return super().unchecked_cells(*self.columns.without(X, Y), bars)

    def _read_drivers(self, X: Table, Y: Table) -> Cells:
        return without_markers(self.columns.read(self.schema, X, Y), self.channel_markers)

    def _supposing(self, given: Cells, times: Array) -> "DrivenFit":
        """Return the fit under further readings. Any in the gaps of its past are news to it."""
        seen = given.observed()
        past = seen.x[:, 0] <= self.cells.x.max(initial=-np.inf)
        news = seen.take(past & np.isnan(self._asked.at(seen.x[:, 0], seen.output)))
        if len(news) and self.scenario is None:
            informed = self._with_scenario(news, times[:0])._taking_in(seen.take(np.zeros(0, int)))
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
        return other if len(seen) else other._taking_in(self._placeholder(np.nanmin(cells.x)))

    def _placeholder(self, time: float) -> Cells:
        """Return a cell that says nothing, since a model cannot be conditioned on none."""
        cell = self.cells.take(np.argmax(self.scaling.varies[self.cells.output], keepdims=True))
        slope = self.scaling.outputs[cell.output[0]].slope(cell.y)
        return replace(cell, x=np.array([[time]]), y_std=_VAGUE / slope)

    def updated(self, X: Table, Y: Table, y_std: Table) -> Fitted:
        cells = self.read(X, Y, y_std)
        new = self._of_responders(cells.observed())
        fitted = self._with_scenario(
            self._read_drivers(X, Y), cells.x[~self.given_outputs[cells.output], 0]
        )
        return fitted._taking_in(new) if len(new) or fitted is not self else self

    def _of_responders(self, cells: Cells) -> Cells:
        return cells.take(~self.given_outputs[cells.output])

    def unseen(self, cells: Cells) -> Cells:
        return super().unseen(self._of_responders(cells))

    def with_more(self, new: Cells, caused: Caused | None = None) -> Fitted:
        new = self._of_responders(new)
        return self._taking_in(new) if len(new) else self

    def _taking_in(self, new: Cells) -> "DrivenFit":
        """Return the fit with the scenario as its readings, and with further cells."""
        scaling = replace(
            self.scaling, responses=replace(self.scaling.responses, causes=self._causes)
        )
        readings = replace(self._asked, filler=self._asked.filler.kept())
        fitted = replace(self, scaling=scaling, readings=readings, scenario=None)
        fitted = cast(DrivenFit, Fitted.with_more(fitted, new, self._causes.are_unusual))
        return fitted.settled() if self.learns else fitted

    def settled(self) -> "DrivenFit":
        """Return it with the responses that the cells and the rest of the model call for."""
        scaling = self.scaling.settled(self.cells, self.model)
        return replace(
            self, scaling=scaling, model=conditioned(self.model, scaling.problem(self.cells))
        )

    def for_another_table(self) -> "DrivenFit":
        other = cast(DrivenFit, super().for_another_table())
        return replace(other, readings=self.readings.emptied(), scenario=None, learns=False)

    def refilled(self, Y: Table, values: Array) -> Table:
        return self.columns.refilled(Y, values)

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
            f"The drivers {names[:20]} are known from {first} to {last}, but not at {asked}. Pass "
            "drivers=, a frame of their values up to the last time that you ask for, or add them "
            "with update. NaN in that frame is forecast, and its uncertainty is carried."
        )

    def _doubt(self, x: Array) -> Doubt:
        self.check_known(x)
        return Doubt(self.scaling, self.cells, self._causes)

    def _model_moments(self, x: Array, output: Array, with_variance: bool) -> Array:
        doubt, at = self._doubt(x), (x[:, 0], output)
        found = super()._model_moments(x, output, with_variance)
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

    def _answered(
        self, ask: Callable[[Fitted, Array, Array], Array], x: Array, output: Array, certain: Array
    ) -> Array:
        """Return `[N, K]`: for a driver its reading times `certain [K]`, or else what a fit says.

        :param ask: calls a method as `Fitted` has it, on this fit or on that of the drivers.
        """
        found, channel = np.empty((len(x), len(certain))), self._channel_of[output]
        given, read = channel >= 0, np.full(len(x), np.nan)
        if not given.all():
            found[~given] = ask(self, x[~given], output[~given])
        read[given] = self._asked.at(x[given, 0], channel[given])
        found[given] = np.outer(read[given], certain)
        if (gaps := given & np.isnan(read)).any():
            found[gaps] = ask(self._asked.predictor, x[gaps], channel[gaps])
        return found

    def median(self, x: Array, output: Array) -> Array:
        return self._answered(lambda *a: Fitted.median(*a)[:, None], x, output, np.ones(1))[:, 0]

    def median_and_deviation(self, x: Array, output: Array) -> tuple[Array, Array]:
        both = self._answered(
            lambda *a: np.column_stack(Fitted.median_and_deviation(*a)), x, output, np.eye(2)[0]
        )
        return both[:, 0], both[:, 1]

    def quantiles(self, x: Array, output: Array, probabilities: Sequence[float]) -> Array:
        certain = np.ones(len(probabilities))
        return self._answered(
            lambda f, x, p: Fitted.quantiles(f, x, p, probabilities), x, output, certain
        )

    def sample(self, x: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        return self._answered(
            lambda f, x, p: Fitted.sample(f, x, p, count, rng), x, output, np.ones(count)
        )
