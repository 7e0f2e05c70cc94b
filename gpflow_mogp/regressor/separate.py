"""Fits separate GPs one at a time, all through one traced function.

A joint fit would trace a graph that grows with the outputs, and make L-BFGS learn that they are
unrelated.
"""

import functools
import warnings
from collections.abc import Callable

import gpflow
import numpy as np
import scipy.optimize
import tensorflow as tf

from .._types import Array
from ..initialization.statistics import DataSummary
from ..models import MOGPR
from ..numerics.exact.dense import DenseFactorization, MatrixTerm
from ..solvers.bridge import closed_form
from ..training import ConvergenceWarning, TrainResult
from .scaling import Problem

# On standardised data, variances and lengthscales beyond these say nothing more.
_LOG_BOUNDS = (np.log(1e-8), np.log(1e6))


@functools.cache
def _objective() -> Callable[[Array, Array, Array, Array], tuple[tf.Tensor, tf.Tensor]]:
    """Return the loss and gradient by the logs of `[noise, (variance, lengthscales) × 2]`."""
    with gpflow.config.as_context(gpflow.config.Config(float=np.float64)):
        shapes = gpflow.kernels.Matern52(), gpflow.kernels.Matern12()

    def factorize(arrays: list[Array]) -> DenseFactorization:
        return DenseFactorization(arrays[0], arrays[1], [MatrixTerm(slice(None), arrays[2:])])

    def evaluate(
        logs: tf.Tensor, x: tf.Tensor, y: tf.Tensor, known: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(logs)
            values, parts = tf.exp(logs), []
            for shape, own in zip(shapes, tf.split(values[1:], 2), strict=True):
                squared = gpflow.utilities.ops.square_distance(x / own[1:], None)
                parts.append(own[0] * shape.K_r(tf.sqrt(tf.maximum(squared, 1e-36))))
            loss = -closed_form(factorize, [y, values[0] + known, tf.add_n(parts)])
        return loss, tape.gradient(loss, logs)

    vector, matrix = tf.TensorSpec([None], tf.float64), tf.TensorSpec([None, None], tf.float64)
    traced: Callable[[Array, Array, Array, Array], tuple[tf.Tensor, tf.Tensor]] = tf.function(
        evaluate, input_signature=[vector, matrix, vector, vector], autograph=False
    )
    return traced


def _fit_one(
    x: Array, y: Array, known: Array, max_iter: int, restarts: int, rng: np.random.Generator
) -> scipy.optimize.OptimizeResult:
    summary = DataSummary(x, y, np.zeros(len(y), int), 1, rng)

    def evaluate(logs: Array) -> tuple[float, Array]:
        loss, gradient = (part.numpy() for part in _objective()(logs, x, y, known))
        return (float(loss), gradient) if np.isfinite(gradient).all() else (1e20, 0 * logs)

    runs = []
    for _ in range(1 + restarts):
        smooth, rough = summary.lengthscales(1)[0], summary.lengthscales(1)[0]
        start = np.log(np.concatenate([[summary.noise_share, 0.7], smooth, [0.2], rough]))
        # With no upper bound on the noise, SciPy scales its first step to length one.
        bounds = [(_LOG_BOUNDS[0], None)] + [_LOG_BOUNDS] * (len(start) - 1)
        options = {"maxiter": max_iter, "ftol": 1e-6}
        runs.append(
            scipy.optimize.minimize(evaluate, start, jac=True, bounds=bounds, options=options)
        )
    return min(runs, key=lambda run: run.fun)


def fit_separately(
    model: MOGPR, problem: Problem, max_iter: int, restarts: int, rng: np.random.Generator
) -> TrainResult:
    """Train the regressor's `"independent"` kernel, with a warning if a fit is cut short."""
    noise, loss, converged = model.noise_variance.numpy(), 0.0, True
    known = np.zeros(len(problem)) if problem.known_variance is None else problem.known_variance
    for p in np.unique(problem.index):
        rows = problem.index == p
        x, y = problem.X[rows, :-1].astype(float), problem.Y[rows, 0].astype(float)
        result = _fit_one(x, y, known[rows], max_iter, restarts, rng)
        values = np.exp(result.x).astype(noise.dtype)
        for part, own in zip(model.kernel.kernels[p].kernels, np.split(values[1:], 2), strict=True):
            part.variance.assign(own[0])
            part.lengthscales.assign(own[1:])
        noise[p], loss, converged = (
            values[0],
            loss + result.fun,
            converged and result.nit < max_iter,
        )
    model.noise_variance.assign(noise)
    message = "the loss stopped falling" if converged else f"reached max_iter={max_iter}"
    if not converged:
        warnings.warn(f"Training did not converge: {message}.", ConvergenceWarning, stacklevel=2)
    return TrainResult(loss, np.array([loss]), converged, message)
