"""What `mogp.train` adds for a penalised pair: runs without a link, and with one of either sign."""

import functools
from dataclasses import replace

import numpy as np
import tensorflow as tf

from .._parameters import assign_start
from .._types import Array
from ..initialization import initialize
from ..models.penalized_pair import PenalizedPair
from ..pairwise.covariance import PairPoint
from ..pairwise.kernels import ConvolutionPair
from ..pairwise.regression import Series
from ..pairwise.search import LEAST_LINK_GAIN, SearchOptions, fit_outputs, linked_starts
from .coordinates import Coordinates
from .lbfgs import Descent, Evaluate
from .result import TrainResult

# The signs of the link in one round of starts.
SIGNS = (0, 1, -1)
_ROWS_FOR_STARTS = 200


class PairDescent(Descent):
    """A run that stays at zero sharing if it starts there, since the penalty has a kink at zero."""

    def __init__(
        self,
        model: PenalizedPair,
        evaluate: Evaluate,
        coordinates: Coordinates,
        max_iter: int,
        tolerance: float,
    ) -> None:
        self._model, self._at_zero = model, model.sharing.numpy() == 0
        free = ~coordinates.mask([model.sharing] if self._at_zero else [])
        super().__init__(evaluate, coordinates, [free], max_iter, tolerance)

    def finish(self, converged: bool, message: str) -> TrainResult:
        result, model = super().finish(converged, message), self._model
        free = model.sharing.trainable and not self._at_zero
        # Sharing that links nothing must not win over the run that reports zero.
        if free and np.isfinite(result.loss) and _link_gain(model) < LEAST_LINK_GAIN:
            return replace(result, loss=np.inf)
        return replace(
            result, message=f"{message}; the pair is {'' if model.linked else 'un'}linked"
        )


class PairStarts:
    """Moves a pair to its starts, one for each sign. Rounds after the first are scattered."""

    def __init__(self, model: PenalizedPair) -> None:
        self._model = model

    def __call__(self, attempt: int, rng: np.random.Generator) -> None:
        scattered, place = divmod(attempt - 1, len(SIGNS))
        convolved = isinstance(self._model.kernel, ConvolutionPair)
        (self._convolved if convolved else self._separable)(SIGNS[place], bool(scattered), rng)

    def _separable(self, sign: int, scattered: bool, rng: np.random.Generator) -> None:
        model = self._model
        X, y = np.asarray(model.data[0]), model.residual().numpy()
        longer = X[:, -1] == (X[:, -1].mean() > 0.5)
        initialize(model.kernel.kernel, (X[longer, :-1], y[longer]), seed=rng)
        assign_start(model.noise_variance, 0.1 * (np.var(y) or 1.0))
        assign_start(model.sharing, sign * (rng.uniform(0.1, 0.95) if scattered else 0.7))

    def _convolved(self, sign: int, scattered: bool, rng: np.random.Generator) -> None:
        model, (scales, alone) = self._model, self._independent_fits
        alone = alone + scattered * rng.standard_normal(alone.shape)
        point = PairPoint(alone, np.array(-np.inf), np.array(np.pi / 4), alone[:, 2:])
        if sign:
            point = PairPoint.of(linked_starts(alone[None])[0, int(sign < 0)])
        shared = scales * np.exp(point.log_sharing) * [np.cos(point.angle), np.sin(point.angle)]
        assign_start(model.sharing, np.hypot(*shared))
        assign_start(model.kernel.angle, np.arctan2(*shared[::-1]) or point.angle)
        assign_start(model.kernel.private_weights, scales * np.exp(point.private[:, 0]))
        assign_start(model.noise_variance, scales**2 * np.exp(point.private[:, 1]))
        assign_start(model.kernel.private_lengthscales, np.exp(point.private[:, 2:]))
        assign_start(model.kernel.shared_lengthscales, np.exp(point.log_shared_lengthscales))

    @functools.cached_property
    def _independent_fits(self) -> tuple[Array, Array]:
        """Each output's scale, and the points `[2, D+2]` of quick fits to it divided by that."""
        scales, points = [], []
        for x, y in _by_output(self._model):
            scales.append(np.sqrt(np.mean(y**2)) or 1.0)
            rows = np.unique(np.linspace(0, len(y) - 1, _ROWS_FOR_STARTS).astype(int))
            series = Series(x[rows], y[rows] / scales[-1], np.zeros(len(rows)), x[rows])
            points.append(fit_outputs([series], SearchOptions(max_iter=100))[0].point)
        return np.array(scales), np.array(points)


def _by_output(model: PenalizedPair) -> list[tuple[Array, Array]]:
    """Return each output's inputs and residual; all rows for an output that has none."""
    X = np.asarray(model.kernel.slice(tf.convert_to_tensor(model.data[0]))[0], np.float64)
    y = np.asarray(model.residual(), np.float64)
    masks = [X[:, -1] == p for p in (0, 1)]
    return [(X[rows, :-1], y[rows]) if rows.any() else (X[:, :-1], y) for rows in masks]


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
