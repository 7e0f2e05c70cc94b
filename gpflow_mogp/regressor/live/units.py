"""The latest rows of a feed of units, each of which has a filter that has seen its earlier ones."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._types import Array
from ...numerics.grid import by_label
from ...numerics.threads import serial_blas
from ...panels.carried import MOST_FLOATS
from ...panels.fed import FedPosterior
from ...panels.posterior import asked_of, of_outputs
from ...panels.recipe import Timing
from ...panels.visits import Visits
from ...tables.cells import NO_BREAKS, Cells
from ...tables.frames import Table
from ...tables.horizon import Upcoming
from ...tables.units import schedule
from ...tables.values.gate import Gate
from ...tables.values.options import warn_about_breaches
from ...tables.values.outliers import warn_about_outliers
from ..conditioning import conditioned
from ..fitted import Fitted
from ..grouped.fitted import GroupedFit
from ..grouped.model import UnitPredictor, knot_width, place_knots
from ..latest import NeedsHistory
from ..repeats import are_overwritten
from .window import MOST_NEW, Chain, chained, check_ordinary, latest_of_each

_CELLS_PER_FILTER = 500  # that a pass over all takes in the time of one unit's step
_KEPT_EACH, _LEAST_SCREENED = 600, 100  # values per output, among which a unit's new ones stand out
_FORETOLD_SHARE, _LEAST_FORETOLD = 1 / 8, 1000  # of the dates; the knots move before those are used
_ASKED_AT_ONCE = 2**22  # cells times nodes


@dataclass(frozen=True)
class _Start:
    """The whole fit that a window goes on from, and what is measured on it when needed."""

    fitted: GroupedFit

    @cached_property
    def seen(self) -> Visits:
        return Visits.of(self.fitted.all_cells.x)

    @cached_property
    def modelled(self) -> Visits:
        return Visits.of(self.fitted.scaling.problem(self.fitted.cells).values.x)

    @cached_property
    def settled(self) -> Timing | None:
        """What the knots follow from, unless they were placed otherwise."""
        model = self.fitted.model
        timing = Timing.of_visits(self.modelled).settled(width := knot_width(model))
        return timing if np.array_equal(timing.knots(width), model.kernel.knots) else None

    @cached_property
    def predictor(self) -> UnitPredictor:
        return self.fitted.predictor

    @cached_property
    def parts(self) -> list[tuple[Array, FedPosterior]]:
        trails, parts = self.fitted.beginning.trails, self.predictor.posterior.parts
        return [(outputs, FedPosterior.of(part, trails)) for outputs, part in parts]

    @cached_property
    def gate(self) -> Gate:
        fitted = self.fitted
        return Gate.of(fitted.cells.end_to_end(), fitted.outliers, ~fitted.scaling.directions)

    @cached_property
    def upcoming(self) -> Upcoming:
        times = schedule(self.seen)[0]
        count = max(int(_FORETOLD_SHARE * len(times)), _LEAST_FORETOLD)
        return Upcoming.of(self.fitted.schema.axes[0], times, np.zeros(len(times), int), count)

    @cached_property
    def _rows(self) -> dict[int, Array]:
        return dict(by_label(self.fitted.cells.x[:, 1].astype(int)))

    def cells_of(self, unit: int) -> Cells:
        return self.fitted.cells.take(self._rows.get(unit, np.zeros(0, int)))

    def has_few(self, units: int) -> bool:
        """Whether so many filters are quicker than a pass over all cells."""
        return units * _CELLS_PER_FILTER <= len(self.fitted.cells)

    def has_room(self, units: int) -> bool:
        return units * sum(part.floats_per_unit for _, part in self.parts) <= MOST_FLOATS


@dataclass(frozen=True, kw_only=True)
class _Recent(GroupedFit):
    """Answers for each unit from its last time on. It has a cell of each constant output."""

    start: _Start = field(repr=False)
    parts: list[tuple[Array, FedPosterior]]
    seen: Visits
    """Of all cells, in the user's time."""
    modelled: Visits
    """Of those that the model has, in its time."""

    @property
    def _extent(self) -> tuple[Timing, Array]:
        return Timing.of_visits(self.modelled), self.modelled.spans

    def moments(self, x: Array, output: Array, with_deviation: bool = True) -> tuple[Array, Array]:
        since = x[:, 0] - self.seen.last(x[:, 1])
        # Under a sum, a row's other cells count too.
        if np.any(since <= 0 if len(self.rules.linked) else since < 0):
            raise NeedsHistory
        if len(x) * max(part.nodes.size for _, part in self.parts) > _ASKED_AT_ONCE:
            raise NeedsHistory
        units, kept = set(x[:, 1].astype(int).tolist()), self.parts[0][1].start.units
        if not (self.start.has_few(len(units)) and self.start.has_room(len(units.union(kept)))):
            raise NeedsHistory
        return Fitted.moments(self, x, output, with_deviation)

    def _model_moments(self, x: Array, output: Array, with_variance: bool) -> Array:
        (x, output), first = self.scaling.places(x, output), self.start.predictor
        found = np.zeros((4, len(x)))
        with serial_blas():
            for places, part, at, own in asked_of(self.parts, x, output):
                found[:, places] = part.moments(at, own)
        found[:2] += first.means[output], first.noise[output]
        found[1] *= self._widths(x, output, found) ** 2
        return found[:2]

    def sample(self, *_: object, **__: object) -> Array:
        raise NeedsHistory


@dataclass(frozen=True)
class UnitWindow:
    """Raises `NeedsHistory` for whatever it cannot do as the whole fit would."""

    start: _Start
    recent: GroupedFit
    """The start's own fit, until a row is added."""
    tails: dict[int, Cells]
    """The latest cells of each unit that has had rows since, in order of time."""
    past: Chain = ()
    """The cells of those rows."""

    @classmethod
    def of(cls, fitted: Fitted) -> "UnitWindow | None":
        """Return the window at the end of a fit of units without drivers."""
        return cls(_Start(fitted), fitted, {}) if type(fitted) is GroupedFit else None

    @cached_property
    def whole(self) -> Fitted:
        """The fit with all its rows."""
        first = self.start.fitted
        if self.recent is first:
            return first
        cells = Cells.join([first.cells, *chained(self.past)])
        model = conditioned(first.model, self.recent.scaling.problem(cells))
        place_knots(model)
        return GroupedFit(**_fields(self.recent, cells=cells, model=model))

    def ahead(self, horizon: object) -> pd.Index | None:
        """Return the times of a forecast, if they can be told without the earlier rows."""
        if not isinstance(recent := self.recent, _Recent):
            return None
        times = schedule(recent.seen)[0]
        future = self.start.upcoming.after(
            recent.schema.axes[0], times, np.zeros(len(times), int), horizon
        )
        return None if future is None else recent.schema.following(recent.seen, future)

    def updated(self, X: Table, Y: Table, y_std: Table, replaces: bool) -> "UnitWindow":
        """As `Fitted.updated`."""
        start, recent = self.start, self.recent
        fitted, new = recent.news(X, Y, y_std, replaces)
        new = new.take(~are_overwritten(new, fitted.scaling)) if replaces else new
        if not len(new) and cast(GroupedFit, fitted).num_members == recent.num_members:
            return self
        units = set(new.x[:, 1].astype(int).tolist())
        most = MOST_NEW * len(units) * len(fitted.schema.output_names)
        if not 0 < len(new) <= most or not start.has_few(len(units)):
            raise NeedsHistory
        seen = recent.seen if isinstance(recent, _Recent) else start.seen
        if np.any(new.x[:, 0] < seen.last(new.x[:, 1])):
            raise NeedsHistory
        fitted.check_unmodelled(new)
        wild, used = new.take(coded := start.gate.are_codes(new)), new.take(~coded)
        scaling = fitted.scaling.admitting(used)
        values = scaling.problem(used).values
        modelled = self._with_same_knots(values.x)
        tails = self.tails | self._screened(fitted, new, used)
        if not start.has_room(len(tails)):
            raise NeedsHistory
        values, parts = start.predictor.centred(values), self._parts()
        with serial_blas():
            parts = [(own, part.after(of_outputs(values, own)[1])) for own, part in parts]
        constant = np.flatnonzero(~scaling.varies[fitted.cells.output])
        constant = constant[np.unique(fitted.cells.output[constant], return_index=True)[1]]
        outliers = (
            Cells.join([cast(Cells, fitted.outliers), wild]) if len(wild) else fitted.outliers
        )
        own = _fields(fitted, scaling=scaling, cells=fitted.cells.take(constant), outliers=outliers)
        later = _Recent(**own, start=start, parts=parts, seen=seen.after(new.x), modelled=modelled)
        # Only now is it certain that the whole fit will not give these warnings too.
        if len(wild):
            warn_about_outliers(wild, fitted.schema.output_names)
        warn_about_breaches(used, scaling.bounds, fitted.schema.output_names)
        return UnitWindow(start, later, tails, (self.past, used))

    def _parts(self) -> list[tuple[Array, FedPosterior]]:
        return self.recent.parts if isinstance(self.recent, _Recent) else self.start.parts

    def _with_same_knots(self, x: Array) -> Visits:
        """Return the model's visits with further inputs, which must leave its knots in place."""
        recent, before, width = self.recent, self.start.settled, knot_width(self.recent.model)
        visits = (recent.modelled if isinstance(recent, _Recent) else self.start.modelled).after(x)
        after = Timing.of_visits(visits).settled(width)
        if before is None or before.has_shocks(width) != after.has_shocks(width):
            raise NeedsHistory
        if not np.array_equal(before.dates, after.dates):
            raise NeedsHistory
        return visits

    def _screened(self, fitted: Fitted, new: Cells, used: Cells) -> dict[int, Cells]:
        """Return the new cells' units' tails, if none is a repeat, wild or against a rule."""
        found, outliers = {}, fitted.outliers or new.take(np.zeros(0, int))
        for unit in np.unique(new.x[:, 1]).astype(int).tolist():
            earlier = self.tails.get(unit) or _tail(self.start.cells_of(unit))
            wild, own, news = (one.take(one.x[:, 1] == unit) for one in (outliers, new, used))
            near = [one.take(one.x[:, 0] >= own.x[:, 0].min()) for one in (earlier, wild)]
            if np.isin(own.output, Cells.join(near).output).any():
                raise NeedsHistory
            found[unit] = cells = _tail(Cells.join([earlier, news]))
            if not fitted.rules.outlast(cells, news, NO_BREAKS):
                raise NeedsHistory
            if fitted.outliers is None or not len(news):
                continue
            counts = np.bincount(earlier.output, minlength=news.output.max() + 1)[news.output]
            if counts.min() and not self.start.gate.opens(cells, wild, news):
                continue
            if counts.min() < _LEAST_SCREENED:
                raise NeedsHistory
            check_ordinary(fitted, earlier, wild.take(wild.x[:, 0] >= cells.x[0, 0]), news)
        return found


def _fields(fitted: Fitted, **changes: Any) -> dict[str, Any]:
    """Return those of a `GroupedFit`."""
    return {one.name: getattr(fitted, one.name) for one in fields(GroupedFit)} | changes


def _tail(cells: Cells) -> Cells:
    """Return the latest of one unit's cells of each output, in order of time."""
    cells = cells.take(np.argsort(cells.x[:, 0], kind="stable"))
    return cells.take(latest_of_each(cells.output, _KEPT_EACH))
