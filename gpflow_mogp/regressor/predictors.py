"""Predicts new observations from a model of any kind, in its own units, factorising it once."""

from dataclasses import dataclass, field
from typing import Protocol

import gpflow
import numpy as np

from .. import models
from .._types import Array
from ..engines.blocks.posterior import GroupedPosterior, draw_jointly
from ..engines.choice import exact_posterior
from ..engines.fourier.posterior import FourierPosterior
from ..kernels.shape_mixture import is_default_kernel
from ..mean_functions import OutputConstant, baseline_of
from ..models.engine import EngineRegression, observed_values
from ..series.survey import Baseline
from ..solvers.engine_conditional import Posterior
from .inference import Model


class Predictor(Protocol):
    """The distribution of new observations at inputs `[M, D]` and outputs `[M]`."""

    def moments(self, x: Array, output: Array, with_variance: bool = True) -> Array:
        """Return the mean and the variance as `[2, M]`; the latter is only right if asked for."""

    def deviations(self, x: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        """Return joint draws `[M, count]`, less their mean."""


@dataclass(frozen=True)
class EnginePredictor:
    """An engine's posterior, with each output's mean and noise `[P]` put back."""

    posterior: Posterior
    means: Array
    noise: Array
    baseline: Baseline = field(default_factory=Baseline)

    def moments(self, x: Array, output: Array, with_variance: bool = True) -> Array:
        """Return the mean and the variance as `[2, M]`."""
        latent = self.posterior.moments(x, output, with_variance)
        mean = self.means[output] + self.baseline(x, output)
        return np.asarray(latent + np.array([mean, self.noise[output]]))

    def deviations(self, x: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        """Return joint draws `[M, count]`, less their mean."""
        if isinstance(self.posterior, FourierPosterior):
            return self.posterior.errors(x, output, self.noise, count, rng)
        joint, single = rng.standard_normal((2, len(x), count))
        noise = np.sqrt(self.noise[output, None]) * single
        return np.asarray(self.posterior.deviations(x, output, joint) + noise)


class _GPflowPredictor:
    def __init__(self, model: Model) -> None:
        self._model = model
        cached = isinstance(model, models.MOGPR | models.SparseMOGPR | models.MOSVGP)
        self._posterior = model.posterior() if cached else None

    def _predict(self, x: Array, output: Array, joint: bool) -> tuple[Array, Array]:
        rows = np.column_stack([x, output]).astype(gpflow.default_float())
        if self._posterior is None:
            mean, spread = map(np.asarray, self._model.predict_y(rows, full_cov=joint))
            return mean[:, 0], spread[0] if joint else spread[:, 0]
        mean, spread = map(np.asarray, self._posterior.predict_f(rows, full_cov=joint))
        noise = np.ravel(self._model.likelihood.variance_at(rows))
        return mean[:, 0], spread[0] + np.diag(noise) if joint else spread[:, 0] + noise

    def moments(self, x: Array, output: Array, with_variance: bool = True) -> Array:
        return np.array(self._predict(x, output, joint=False), float)

    def deviations(self, x: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        def joint(rows: Array, _: int) -> Array:
            return np.array(self._predict(x[rows], output[rows], joint=True)[1], float)

        return draw_jointly(joint, x, rng.standard_normal((len(x), count)))


def predictor_of(model: Model) -> Predictor:
    """Return the predictor of a model as it is now."""
    if not isinstance(getattr(model, "mean_function", None), OutputConstant):
        return _GPflowPredictor(model)
    if isinstance(model, EngineRegression):
        posterior, own = model.kept_posterior()
    elif type(model) is models.MOGPR and is_default_kernel(model.kernel):
        posterior = GroupedPosterior(
            model.kernel.families(), observed_values(model), exact_posterior
        )
        own = np.zeros(1)
    else:
        return _GPflowPredictor(model)
    parameters = model.mean_function.c, model.likelihood.variance
    means, noise = (np.asarray(p).astype(float) for p in parameters)
    return EnginePredictor(posterior, means, noise + own, baseline_of(model))
