"""Weighs each value against all the others, by `K⁻¹ y` and the diagonal of `K⁻¹`.

Both follow from the posterior at the values themselves. With noise s, and the mean m and variance v
of what lies under it, they are `(y - m) / s` and `(s - v) / s²`.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from .. import models
from .._types import Array
from ..engines.choice import exact_posterior
from ..engines.fourier.posterior import FourierPosterior
from ..mixture.model import Fit
from ..models.fourier import MAX_ITER, warn_unsolved
from ..numerics.family import Values
from ..numerics.grid import JITTER, Grid
from ..numerics.threads import serial_blas
from ..panels.posterior import of_outputs
from ..solvers.stationary import row_variance
from ..tables.cells import Cells
from .conditioning import conditioned
from .fitted import Fitted
from .grouped.fitted import UnitFit
from .grouped.model import UnitPredictor
from .inference import MAX_SMALL, Model, expecting_unobserved_outputs
from .predictors import EnginePredictor, predictor_of
from .scaling import Problem
from .settings import ENGINES

_CLOSER = 1e3  # the solve's tolerance is absolute, so larger values are solved more closely


def series_weights(fit: Fit, values: Values, step: float, closely: bool = False) -> Array:
    """Return `K⁻¹ y [N]` for centred values, which lie on a grid through zero if it has a step."""
    if np.isnan(step):
        found = np.zeros(len(values.y))
        for outputs, family in fit.groups:
            places, own = of_outputs(values, outputs)
            with serial_blas():
                found[places] = exact_posterior(family, own).weights if len(places) else 0.0
        return found
    groups = [(outputs, family.in_units_of(step)) for outputs, family in fit.groups]
    scale = _CLOSER if closely else 1.0
    larger, grid = values._replace(y=scale * values.y), Grid(0.0, step, JITTER)
    posterior = FourierPosterior(list(groups), grid, larger, None, MAX_ITER, warn_unsolved)
    return np.asarray(posterior.weights(larger) / scale)


def check_joint(fitted: Fitted) -> None:
    """Refuse a fit whose values cannot be weighed."""
    if fitted.inference == "pairwise":
        raise ValueError(
            "inference='pairwise' has no joint model in which a reading could be held against all "
            "others. Fit again without it."
        )


def _whole_kernel(fitted: Fitted, problem: Problem) -> Model:
    """Return the fit's model on some values, without any inducing points."""
    check_joint(fitted)
    model = fitted.model
    if fitted.inference in ENGINES:
        return conditioned(model, problem)
    with expecting_unobserved_outputs():
        return (models.MOGPR if len(problem) <= MAX_SMALL else models.NeighborMOGPR)(
            problem.data,
            model.kernel,
            mean_function=model.mean_function,
            noise_variance=model.likelihood.variance.numpy(),
            known_variance=problem.known_variance,
        )


class Weighing:
    """For the values of a problem, under the parameters of a fit."""

    def __init__(self, fitted: Fitted, problem: Problem) -> None:
        model = _whole_kernel(fitted, problem)
        if isinstance(fitted, UnitFit):
            self._predictor: UnitPredictor | EnginePredictor = UnitPredictor.of(
                model, fitted.n_jobs
            )
            self._noise = self._predictor.noise
        else:
            self._predictor = cast(EnginePredictor, predictor_of(model))
            own = row_variance(model.kernel, problem.input_dim)
            self._noise = np.array(model.likelihood.variance + own, float)

    def at(self, fitted: Fitted, cells: Cells) -> Array:
        """Return the moments `[2, M]` at the `places` of other cells, whatever their values."""
        level = fitted.scaling.user_values(cells.output, np.zeros(len(cells)))
        problem = fitted.scaling.problem(replace(cells, y=level))
        x, output, _, known = problem.values
        mean, variance = self._predictor.moments(x, output)[:2]
        return np.array([mean + problem.offset, variance + known])

    def _means(self, x: Array, output: Array) -> Array:
        if isinstance(self._predictor, UnitPredictor):
            return self._predictor.mean(x, output)
        return np.asarray(self._predictor.moments(x, output, False)[0])

    def weights(self, values: Values) -> Array:
        """Return `K⁻¹ y [N]` at some of the values."""
        (x, output, y, known), predictor = values, self._predictor
        noise = known + self._noise[output]
        if isinstance(predictor, EnginePredictor) and isinstance(
            predictor.posterior, FourierPosterior
        ):
            # Its mean is not close enough to be divided by a small noise.
            centred = y - predictor.means[output] - predictor.baseline(x, output)
            return predictor.posterior.weights(Values(x, output, centred, noise))
        return np.asarray((y - self._means(x, output)) / noise)

    def left_out(self, values: Values) -> Array:
        """Return the mean and the variance `[2, N]` of some of the values, given all others."""
        usual = self._noise[values.output]
        noise, under = (
            values.noise + usual,
            self._predictor.moments(values.x, values.output)[1] - usual,
        )
        variance = noise**2 / np.maximum(noise - under, np.finfo(float).eps * noise)
        return np.array([values.y - variance * self.weights(values), variance])
