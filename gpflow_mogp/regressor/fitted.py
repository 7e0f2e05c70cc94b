"""A trained model together with what it takes to speak the user's units."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from .._types import Array
from ..calibration.activity import Activity, Lately
from ..calibration.validation import Candidate, Validation
from ..mean_functions import baseline_of
from ..models.memo import Memo
from ..numerics.memory import check_fits
from ..numerics.threads import serial_blas
from ..series.steps import Steps
from ..series.survey import Baseline
from ..tables.cells import Cells
from ..tables.containers import refill
from ..tables.frames import Table
from ..tables.rules.rules import RuledQuery, Rules
from ..tables.schema import Schema
from ..tables.values.options import warn_about_breaches, without_markers
from ..tables.values.outliers import Caused, screen_again, warn_about_outliers
from ..training import TrainResult
from .conditioning import conditioned
from .grids import check_on_grid
from .inference import Model
from .latest import Latest
from .origin import Origin, Periods
from .predictors import Predictor, predictor_of
from .repeats import are_overwritten, but_for, compare, outside_of, warn_about_repeats
from .scaling import Scaling, check_domain
from .structure import break_times, is_default_series, relearn_profiles, revise_model, without_steps

_LEAST_THREADED = 1500  # values; below this, waking BLAS threads costs more than it saves


@dataclass(frozen=True)
class Fitted:
    """All that `MOGPRegressor.fit` finds. It is replaced whole, so a failure changes nothing."""

    schema: Schema
    scaling: Scaling
    cells: Cells
    """The observations that are used, in the user's units."""
    model: Model
    kernel_name: str
    inference: str
    candidates: list[Candidate]
    train_result: TrainResult
    validation: Validation | None = None
    blend: Any = None
    """Of an earlier release; see `persistence.earlier_fits`."""
    markers: list[list[float]] | None = None
    """Per output, the values that stand for a gap."""
    outliers: Cells | None = None
    """The observations that get no weight, or None if all are to be kept."""
    rules: Rules = field(default_factory=Rules)
    origin: Origin | None = None
    """What the cells were, if they have changed since the fit."""
    latest: Latest | None = field(default=None, metadata={"stored": False})
    """Answers in the model's place, if the cells are only the latest of a feed."""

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
        lost = np.setdiff1d(unmodelled.output, cells.output) if len(unmodelled) else []
        last = [np.flatnonzero(unmodelled.output == p)[-1] for p in lost]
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
        names = schema.column_names if schema.has_units else schema.input_names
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
    def _kept(self) -> tuple[Memo, Memo]:
        return Memo(), Memo()

    def _predictor(self) -> Predictor:
        if self.latest is not None:
            return self.latest

        def make() -> Predictor:
            joint = predictor_of(self.model)
            if self.blend is None:
                return joint
            return cast(
                Predictor, self.blend.predictor(joint, self.scaling.problem(self.cells).values)
            )

        return make() if self.inference == "pairwise" else self._kept[0].of_model(make, self.model)

    def _spread(self, x: Array, output: Array) -> Array:
        """Return the calibrated factor on the model's predictive deviation."""
        if self.validation is None:
            return np.ones(len(output))
        spread = self.validation.spread[output]
        if (step := self.validation.step or self.scaling.step) > 0:
            # Gaps that other outputs fill say nothing for narrowing a forecast.
            ends = self.cells.x.min(axis=0), self.cells.x.max(axis=0)
            first, last = self.scaling.rows(np.array(ends), np.zeros(2, int))[:, 0]
            beyond = np.maximum(np.maximum(first - x[:, 0], x[:, 0] - last), 0) / step
            spread = np.maximum(spread, spread ** (1 / (1 + beyond)))
        if (activity := self._activity()) is None:
            return np.asarray(spread)
        features = activity.features(x, output)
        if self.validation.step:  # earlier fits keep their widths
            spread = spread * activity.usual.excess(features, output)
        return np.asarray(spread * self.validation.swing(features))

    def _activity(self) -> Activity | Lately | None:
        if self.latest is not None:
            return self.latest.lately
        if (validation := self.validation) is None or not (
            validation.slopes.any() or validation.step
        ):
            return None

        def make() -> Activity:
            rest = self.baseline.removed(self.scaling.problem(self.cells).values)
            usual = self.origin and self.origin.usual
            return Activity(rest, self.scaling.num_model_outputs, validation.cycle, usual)

        return self._kept[1].get(make, (self.cells,))

    @cached_property
    def beginning(self) -> Origin:
        """The `origin`, also while the cells are still those of the fit."""
        if self.origin is not None:
            return self.origin
        time, activity = self.model_times(self.cells), self._activity()
        return Origin(float(time.min()), float(time.max()), len(time), activity and activity.usual)

    def model_times(self, cells: Cells) -> Array:
        """Return the model's first input `[N]` at observed cells."""
        return Scaling.rows(self.scaling, cells.x, cells.output, observed=True)[:, 0].astype(float)

    def _model_moments(self, x: Array, output: Array, with_variance: bool) -> Array:
        """Return the mean and variance `[2, M]` at the cells' places, before calibration."""
        with serial_blas(len(self.cells) < _LEAST_THREADED):
            return self._predictor().moments(*self.scaling.places(x, output), with_variance)

    def _model_deviations(
        self, x: Array, output: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Return joint draws `[M, count]` there, less their mean."""
        return self._predictor().deviations(*self.scaling.places(x, output), count, rng)

    def moments(self, x: Array, output: Array, with_deviation: bool = True) -> tuple[Array, Array]:
        """Return the mean and deviation `[N]` of new observations, in the model's units."""
        mean, deviation = np.zeros(len(x)), np.ones(len(x))
        modelled = self.scaling.varies[output]
        if modelled.any():
            asked = self.scaling.places(x[modelled], output[modelled])
            centre, variance = self._model_moments(x[modelled], output[modelled], with_deviation)
            spread = np.sqrt(variance) * (self._spread(*asked) if with_deviation else 1.0)
            mean[modelled] = self.scaling.joined(output[modelled], centre)
            deviation[modelled] = self.scaling.joined_deviation(output[modelled], centre, spread)
        return mean, deviation

    @property
    def baseline(self) -> Baseline:
        """The model's steps and profiles, in its units."""
        return baseline_of(self.model) if self.latest is None else self.latest.baseline

    @property
    def steps(self) -> Steps:
        """Those of the baseline."""
        return self.baseline.steps

    def _times(self, x: Array, output: Array) -> Array:
        return self.scaling.rows(x, output)[:, 0].astype(float)

    def _ruled(self, x: Array, output: Array) -> RuledQuery:
        return RuledQuery(self.rules, self.cells, self.scaling.limits, x, output)

    def _in_user_units(
        self, query: RuledQuery, mean: Array, deviation: Array
    ) -> tuple[Array, Array]:
        """Return the median and deviation at the cells that a query needs, before its rules."""
        unsure = self.steps.variances(self._times(query.x, query.output), query.output)
        return self.scaling.user_moments(query.output, mean, np.hypot(deviation, np.sqrt(unsure)))

    def median(self, x: Array, output: Array) -> Array:
        """Return the prediction `[N]` in the user's units."""
        query = self._ruled(x, output)
        mean, deviation = self.moments(query.x, query.output, query.needs_deviation)
        if query.needs_deviation:
            deviation = self._in_user_units(query, mean, deviation)[1]
        return query.values(self.scaling.user_values(query.output, mean)[:, None], deviation)[:, 0]

    def median_and_deviation(self, x: Array, output: Array) -> tuple[Array, Array]:
        """Return the prediction and the standard deviation `[N]` in the user's units."""
        query = self._ruled(x, output)
        median, deviation = self._in_user_units(query, *self.moments(query.x, query.output))
        return query.values(median[:, None], deviation)[:, 0], query.deviation(deviation)

    def quantiles(self, x: Array, output: Array, probabilities: Sequence[float]) -> Array:
        """Return quantiles `[N, len(probabilities)]` of new observations, in the user's units.

        Those of a direction lie around its prediction, and so may pass 0 or 360 degrees.
        """
        query = self._ruled(x, output)
        x, output, (mean, deviation) = query.x, query.output, self.moments(query.x, query.output)
        offsets = self.steps.quantiles(self._times(x, output), output, deviation, probabilities)
        if query.needs_deviation:
            deviation = self._in_user_units(query, mean, deviation)[1]
        found = self.scaling.user_quantiles(output, mean, offsets)
        return query.quantiles(found, self.scaling.user_values(output, mean), deviation)

    def sample(
        self, x: Array, output: Array, count: int, rng: np.random.Generator, mirrored: bool = False
    ) -> Array:
        """Return joint draws `[N, count]` of new observations, in the user's units.

        :param mirrored: whether the second half of an even count is the first one's mirror image.
        """
        query, remedy = self._ruled(x, output), "Draw fewer samples at a time."
        x, output = query.x, query.output
        check_fits(8 * len(x) * count, f"{count:,} samples of {len(x):,} values", remedy)
        draws, modelled = np.empty((len(x), count)), self.scaling.varies[output]
        draws[~modelled] = rng.standard_normal((np.sum(~modelled), count))
        if modelled.any():
            own = x[modelled], output[modelled]
            asked = self.scaling.places(*own)
            deviations = self._model_deviations(*own, count // (1 + mirrored), rng)
            deviations *= self._spread(*asked)[:, None]
            deviations = np.hstack([deviations, -deviations]) if mirrored else deviations
            deviations += self.steps.deviations(asked[0][:, 0], asked[1], count, rng)
            drawn = self._model_moments(*own, False)[0, :, None] + deviations
            draws[modelled] = self.scaling.joined(output[modelled], drawn)
        deviation = np.zeros(0)
        if query.needs_deviation:
            deviation = self._in_user_units(query, *self.moments(x, output))[1]
        return query.values(query.reset_once(self.scaling.user_values(output, draws)), deviation)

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
        return profiles and Periods(profiles.clock, profiles.table.shape[2])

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
