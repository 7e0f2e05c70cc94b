"""A trained model together with what it takes to speak the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, field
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
from ..tables.rules.rules import RuledQuery, Rules
from ..tables.schema import Schema
from ..training import TrainResult
from .inference import Model
from .latest import Latest
from .origin import Origin
from .predictors import Predictor, predictor_of
from .scaling import Scaling

_LEAST_THREADED = 1500  # values; below this, waking BLAS threads costs more than it saves


@dataclass(frozen=True)
class Predicting:
    """The parts of a fit, and the predictions and draws that they give."""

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
            usual = self.origin.usual if self.origin else None
            return Activity(rest, self.scaling.num_model_outputs, validation.cycle, usual)

        return self._kept[1].get(make, (self.cells,))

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
