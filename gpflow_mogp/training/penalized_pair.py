"""Trains one penalised pair: without a link, and with a link of either sign."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from .._progress import progress_bar
from .._types import Array, Seed
from ..initialization import initialize
from ..initialization.assign import assign_start
from ..models.penalized_pair import PenalizedPair
from ..pairwise.covariance import PairPoint
from ..pairwise.kernels import ConvolutionPair
from ..pairwise.regression import Series
from ..pairwise.search import LEAST_LINK_GAIN, Effort, fit_outputs, linked_starts
from .coordinates import Coordinates
from .lbfgs import Descent, Lbfgs
from .result import TrainResult

_MAX_ITER = 1000
_TOLERANCE = 1e-4
_ROWS_FOR_STARTS = 200

Values = list[Array]


class _Run(NamedTuple):
    hollow: bool
    result: TrainResult
    values: Values


def train_pair(
    model: PenalizedPair, *, max_iter: int | None, restarts: int, progress: bool, seed: Seed
) -> TrainResult:
    """Leave the model at the best of its fit at zero sharing and its fits away from zero.

    One run starts from the model's present values and the others from the data. Parameters that
    are not trainable keep their values, `sharing` included.
    """
    variables, rng = model.trainable_variables, np.random.default_rng(seed)
    lbfgs = Lbfgs(model.training_loss_closure(compile=False), compile=True)
    unfitted = TrainResult(np.inf, np.array([]), False, "no start gave a finite loss")
    runs = [_Run(True, unfitted, _values(model))]
    bar = progress_bar("Starts", 0) if progress else None
    try:
        starts = list(_starts(model, restarts, rng))
        if bar is not None:
            bar.reset(len(starts))
        for values in starts:
            gpflow.optimizers.Scipy.assign_tensors(variables, values)
            coordinates = Coordinates(model, model.data)
            at_zero = model.sharing.numpy() == 0
            free = ~coordinates.mask([model.sharing] if at_zero else [])
            descent = Descent(lbfgs, coordinates, [free], max_iter or _MAX_ITER, _TOLERANCE)
            if free.any():
                result = descent.finish(*descent.minimize(lambda: None))
            else:
                loss = float(model.training_loss())
                result = TrainResult(loss, np.array([loss]), True, "nothing else is trainable")
            # Sharing that links nothing must not win over the fit that reports zero.
            hollow = not at_zero and model.sharing.trainable and _link_gain(model) < LEAST_LINK_GAIN
            runs.append(_Run(hollow, result, _values(model)))
            if bar is not None:
                bar.update()
    finally:
        _, best, values = min(runs, key=lambda run: (run.hollow, run.result.loss))
        gpflow.optimizers.Scipy.assign_tensors(variables, values)
        if bar is not None:
            bar.close()
    return replace(
        best, message=f"{best.message}; the pair is {'' if model.linked else 'un'}linked"
    )


def _values(model: PenalizedPair) -> Values:
    return [variable.numpy() for variable in model.trainable_variables]


def _starts(model: PenalizedPair, restarts: int, rng: np.random.Generator) -> Iterator[Values]:
    """Yield starting values of the trainable variables, which it assigns along the way."""
    yield _values(model)
    start = _start_convolution if isinstance(model.kernel, ConvolutionPair) else _start_separable
    for attempt in range(1 + restarts):
        for _ in start(model, rng, scatter=attempt > 0):
            yield _values(model)


def _start_separable(
    model: PenalizedPair, rng: np.random.Generator, scatter: bool
) -> Iterator[None]:
    X, y = np.asarray(model.data[0]), model.residual().numpy()
    longer = X[:, -1] == (X[:, -1].mean() > 0.5)
    initialize(model.kernel.kernel, (X[longer, :-1], y[longer]), seed=rng)
    assign_start(model.noise_variance, 0.1 * (np.var(y) or 1.0))
    size = rng.uniform(0.1, 0.95) if scatter else 0.7
    for sharing in (0.0, size, -size):
        assign_start(model.sharing, sharing)
        yield


def _start_convolution(
    model: PenalizedPair, rng: np.random.Generator, scatter: bool
) -> Iterator[None]:
    alone = _independent_points(model)
    if scatter:
        alone = alone + rng.standard_normal(alone.shape)
    scales = _scales(model)
    unlinked = PairPoint(alone, -np.inf, np.pi / 4, alone[:, 2:])
    for point in (unlinked, *map(PairPoint.of, linked_starts(alone[None])[0])):
        shared = scales * np.exp(point.log_sharing) * [np.cos(point.angle), np.sin(point.angle)]
        assign_start(model.sharing, np.hypot(*shared))
        assign_start(model.kernel.angle, np.arctan2(*shared[::-1]) or point.angle)
        assign_start(model.kernel.private_weights, scales * np.exp(point.private[:, 0]))
        assign_start(model.noise_variance, scales**2 * np.exp(point.private[:, 1]))
        assign_start(model.kernel.private_lengthscales, np.exp(point.private[:, 2:]))
        assign_start(model.kernel.shared_lengthscales, np.exp(point.log_shared_lengthscales))
        yield


def _by_output(model: PenalizedPair) -> list[tuple[Array, Array]]:
    """Return each output's inputs and residual; all rows for an output that has none."""
    X = np.asarray(model.kernel.slice(tf.convert_to_tensor(model.data[0]))[0], np.float64)
    y = np.asarray(model.residual(), np.float64)
    masks: list[Any] = [X[:, -1] == p for p in (0, 1)]
    return [(X[rows, :-1], y[rows]) if rows.any() else (X[:, :-1], y) for rows in masks]


def _scales(model: PenalizedPair) -> Array:
    return np.array([np.sqrt(np.mean(y**2)) or 1.0 for _, y in _by_output(model)])


def _independent_points(model: PenalizedPair) -> Array:
    """Return the points `[2, D+2]` of quick fits to each output alone, divided by its scale."""
    points = []
    for (x, y), scale in zip(_by_output(model), _scales(model), strict=True):
        rows = np.unique(np.linspace(0, len(y) - 1, _ROWS_FOR_STARTS).astype(int))
        series = Series(x[rows], y[rows] / scale, np.zeros(len(rows)), x[rows])
        points.append(fit_outputs([series], Effort(100, 0, 0))[0].point)
    return np.array(points)


def _link_gain(model: PenalizedPair) -> float:
    """Return half of what the log likelihood changes by when the cross-covariance changes sign.

    For a weak link that is what the link adds; with one amplitude at zero it is nothing.
    """
    link = model.kernel.angle if isinstance(model.kernel, ConvolutionPair) else model.sharing
    value, fitted = link.numpy(), float(model.log_marginal_likelihood())
    link.assign(-value)
    try:
        return abs(fitted - float(model.log_marginal_likelihood())) / 2
    finally:
        link.assign(value)
