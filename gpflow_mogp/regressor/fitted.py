"""A fit as further tables meet it: how it reads them, and takes their values in or forgets them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._types import Array
from ..mean_functions import baseline_of
from ..tables.cells import Cells
from ..tables.containers import refill
from ..tables.frames import Table
from ..tables.rules.rules import Rules
from ..tables.values.options import warn_about_breaches, without_markers
from ..tables.values.outliers import Caused, screen_again, warn_about_outliers
from .conditioning import conditioned
from .grids import check_on_grid
from .inference import Model
from .origin import Origin, Periods
from .predicting import Predicting
from .repeats import are_overwritten, but_for, compare, outside_of, warn_about_repeats
from .scaling import Scaling, check_domain
from .structure import break_times, is_default_series, relearn_profiles, revise_model, without_steps
from .unseen_stations import station_scores


@dataclass(frozen=True)
class Fitted(Predicting):
    """All that `MOGPRegressor.fit` finds. It is replaced whole, so a failure changes nothing."""

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"rules": Rules()} | state)  # an earlier release's pickle has none

    def unchecked_cells(self, X: Table, Y: Table, y_std: Table = None) -> Cells:
        """Return the cells of a table with the fitted columns, with gaps for its markers."""
        return without_markers(self.schema.read_cells(X, Y, y_std), self.markers)

    def read(self, X: Table, Y: Table, y_std: Table = None) -> Cells:
        """Return the checked cells of a table with the fitted columns."""
        cells = self.unchecked_cells(X, Y, y_std)
        # The cells of the fit were checked, or else found to be wild.
        fresh = cells if self.outliers is None else but_for(cells, self.outliers)
        check_domain(fresh, [output.transform for output in self.scaling.outputs], self.schema)
        return cells

    def under(self, X: Table, drivers: Table) -> tuple["Fitted", Table]:
        """Return the fit under any drivers that come with the inputs X, and X without them."""
        if drivers is not None:
            raise ValueError(
                "drivers was passed, but the fit has none. Name them in the estimator's own "
                "drivers=, and fit again."
            )
        return self, X

    def told(self, X: Table, Y: Table) -> "Fitted":
        """Return the fit under any drivers that a table has."""
        return self

    def among(self, X: Table, Y: Table) -> "Fitted":
        """Do as `told`, for a table whose observed outputs are to inform its gaps."""
        return self

    def news(self, X: Table, Y: Table, y_std: Table, replaces: bool) -> tuple["Fitted", Cells]:
        """Return the fit under a further table's drivers and units, and that table's values."""
        return self, self.read(X, Y, y_std).observed()

    def updated(self, X: Table, Y: Table, y_std: Table, replaces: bool = False) -> "Fitted":
        """Return the fit with a further table's observations, perhaps in place of known ones."""
        fitted, new = self.news(X, Y, y_std, replaces)
        if not replaces:
            warn_about_repeats(new, self.all_cells, self.scaling, fitted.schema)
            return fitted.taking_in(new)
        new = new.take(~are_overwritten(new, self.scaling))
        return fitted.without(new).taking_in(new)

    def as_members(self) -> "Fitted":
        """Return the fit with the units and drivers that it is under for good, as in `update`."""
        return self

    def taking_in(self, new: Cells) -> "Fitted":
        """Return the fit with the cells that `news` gave, and with the drivers that it is under."""
        return self.with_more(new)

    def without(self, new: Cells) -> "Fitted":
        """Return the fit without its cells at the places of new ones, which it must be given."""
        return self._keeping(lambda own: outside_of(own, new, self.scaling)) if len(new) else self

    def _keeping(self, kept: Callable[[Cells], Cells]) -> "Fitted":
        # An output that was constant is known by its cells alone.
        unmodelled = self.cells.take(~self.scaling.varies[self.cells.output])
        cells = kept(self.cells)
        lost = (
            set(unmodelled.output.tolist()).difference(cells.output) if len(unmodelled) else set()
        )
        last = [np.flatnonzero(unmodelled.output == p)[-1] for p in sorted(lost)]
        cells = Cells.join([unmodelled.take(np.array(last)), cells]) if last else cells
        outliers = None if self.outliers is None else kept(self.outliers)
        return replace(self, cells=cells, outliers=outliers, origin=self.beginning)

    def forgetting(self, before: float) -> "Fitted":
        """Return the fit without the rows before a time."""
        if self.all_cells.x[:, 0].min() >= before:
            return self
        fitted = self._keeping(lambda own: own.take(own.x[:, 0] >= before)).since(before)
        if not np.any(
            fitted.scaling.varies[fitted.cells.output] & (fitted.cells.x[:, 0] >= before)
        ):
            last = self.schema.axes[0].restore(self.cells.x[:, :1].max(axis=0))[0]
            raise ValueError(f"That would forget every value; the last is at {last}. Keep some.")
        return replace(fitted, model=conditioned(self.model, fitted.scaling.problem(fitted.cells)))

    def since(self, time: float) -> "Fitted":
        """Return the fit without such readings of drivers as no cell from a time on needs."""
        return self

    def refilled(self, Y: Table, values: Array) -> Table:
        """Return a container like Y with the values of the cells that `read` gives."""
        return refill(Y, values)

    @property
    def given_outputs(self) -> Array:
        """Which outputs `[P]` are drivers, and so not the model's to predict."""
        return np.zeros(len(self.schema.output_names), bool)

    @property
    def feature_names(self) -> list[Hashable]:
        """Of the input columns, with None for each if they had no names."""
        schema = self.schema
        names = schema.given or schema.column_names
        return names if schema.named_inputs else [None] * len(names)

    @property
    def whole_model(self) -> Model:
        """The GPflow model of the outputs."""
        return self.model

    def check_known(self, x: Array) -> None:
        """Refuse inputs `[N, D]` at which a driver is not known."""

    @property
    def shown_cells(self) -> Cells:
        """The observations that are used, with those of any drivers among the outputs."""
        return self.cells

    @property
    def all_cells(self) -> Cells:
        """The observations, with the outliers."""
        return self.cells if self.outliers is None else Cells.join([self.cells, self.outliers])

    @cached_property
    def station_scores(self) -> pd.DataFrame | None:
        """How whole stations are predicted from the others, if it has any."""
        return station_scores(self)

    @cached_property
    def beginning(self) -> Origin:
        """The `origin`, also while the cells are still those of the fit."""
        if self.origin is not None:
            return self.origin
        time, activity = self.model_times(self.cells), self._activity()
        usual = activity.usual if activity else None
        return Origin(float(time.min()), float(time.max()), len(time), usual)

    def model_times(self, cells: Cells) -> Array:
        """Return the model's first input `[N]` at observed cells."""
        return Scaling.rows(self.scaling, cells.x, cells.output, observed=True)[:, 0].astype(float)

    def with_more(self, new: Cells, caused: Caused | None = None) -> "Fitted":
        """Return the fit conditioned on further observed cells, with the same kernel.

        :param caused: that of `find_outliers`.
        """
        return self._revised(new, caused, np.inf) if len(new) else self

    def _revised(self, new: Cells, caused: Caused | None, changed: float) -> "Fitted":
        """Do as `with_more`, where drivers have `changed` too from a user's time on."""
        cells, outliers, new, news = self.admitted(new, caused)
        scaling = self.scaling.admitting(new)
        model = conditioned(self.model, problem := scaling.problem(cells))
        if len(news) and self.is_series:
            revise_model(model, scaling, cells, problem, news)
        rules = self.rules.kept_by(cells, break_times(baseline_of(model).steps, scaling))
        found = {"scaling": scaling, "cells": cells, "outliers": outliers, "rules": rules}
        fitted = replace(self, **found, model=model, origin=(origin := self.beginning))  # type: ignore[arg-type]
        if (periods := self.periods) is None:
            return fitted
        times = [self.model_times(own) for own in (self.cells, cells)]
        before, after = (origin.lesson(periods, time) for time in times)
        if after is None:
            return fitted
        taught = periods.of(times[1]) < after
        last = cells.x[taught, 0].max(initial=-np.inf)
        is_late = np.any(periods.of(self.model_times(news)) < after) or changed <= last
        return fitted._relearned(cells.take(taught)) if before != after or is_late else fitted

    @property
    def is_series(self) -> bool:
        """Whether it is the default on one input, which has steps, profiles and a filter."""
        return (
            self.kernel_name == "mixture" and self.blend is None and is_default_series(self.model)
        )

    @property
    def periods(self) -> Periods | None:
        """Those after which further cells may teach it more, if it has anything to learn."""
        profiles = self.baseline.profiles if self.is_series else None
        return None if profiles is None else Periods(profiles.clock, profiles.table.shape[2])

    def _relearned(self, cells: Cells) -> "Fitted":
        """Return the fit, whose model is new, with what it learns from some of its cells."""
        relearn_profiles(self.model, self.scaling.problem(cells).values)
        return self

    def admitted(
        self, new: Cells, caused: Caused | None
    ) -> tuple[Cells, Cells | None, Cells, Cells]:
        """Check further cells, and return all that are used, the outliers, and two sets of news.

        The first has the cells that are newly used, and the second also those that are newly wild.
        """
        self.check_unmodelled(new)
        if self.scaling.grid is not None:
            check_on_grid(self.scaling.grid, new, len(np.unique(self.cells.x)))
        outliers, names = self.outliers, self.schema.output_names
        cells, news = Cells.join([self.cells, new]), new
        if outliers is not None:
            how = ~self.scaling.directions, caused, self.schema.has_units
            cells, wild, changed = screen_again(self.cells, outliers, new, *how)
            warn_about_outliers(cells.take(wild & changed), names)
            outliers, news, new = (cells.take(w) for w in (wild, changed, changed & ~wild))
            cells = cells.take(~wild)
            check_domain(new, [output.transform for output in self.scaling.outputs], self.schema)
        warn_about_breaches(new, self.scaling.bounds, names)
        return cells, outliers, new, news

    def for_another_table(self) -> "Fitted":
        """Return the fit without all that is tied to its own rows, to be given others."""
        return replace(
            self,
            cells=self.cells.take(~self.scaling.varies[self.cells.output]),
            model=without_steps(self.model),
            outliers=None if self.outliers is None else self.outliers.take(np.zeros(0, int)),
            rules=replace(self.rules, rests=[]),
            origin=replace(self.beginning, learns=False),
        )

    def check_unmodelled(self, new: Cells) -> None:
        """Refuse new values of an output that was empty or constant."""
        for p in np.unique(new.output[~self.scaling.varies[new.output]]):
            known = self.cells.y[self.cells.output == p]
            if not len(known) or not np.allclose(new.y[new.output == p], known[0], 1e-12, 0):
                raise ValueError(
                    f"Output {self.schema.output_names[p]!r} was empty or constant in fit, so no "
                    "parameters were learned that could use its new values. Call fit again."
                )

    def unseen(self, cells: Cells) -> Cells:
        """Return the observed cells that are not among those of the fit already."""
        new = (cells if self.outliers is None else but_for(cells, self.outliers)).observed()
        return new.take(~compare(new, self.cells, self.scaling).same)

    def is_contradicted_by(self, new: Cells) -> bool:
        """Whether `unseen` cells give other values for fitted ones, and so are another table's."""
        return bool(compare(new, self.cells, self.scaling).differing.any())

    def reading(
        self, X: Table, Y: Table, apart: bool = False, strict: bool = True
    ) -> tuple["Fitted", Cells, Cells]:
        """Return the fit that a table adds to, the table's cells, and those that it adds.

        :param apart: whether it is known to be another table.
        :param strict: whether to refuse values that their transform is not defined for.
        """
        fitted = (self.for_another_table() if apart else self).among(X, Y)
        new = fitted.unseen(cells := fitted.read(X, Y) if strict else fitted.unchecked_cells(X, Y))
        if not apart and fitted.is_contradicted_by(new):
            return self.reading(X, Y, True, strict)
        return fitted, cells, new
