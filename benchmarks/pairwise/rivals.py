"""The models beside which the pairwise one is scored. Each is fitted to standardised outputs."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

import gpflow_mogp as mogp
from benchmarks.pairwise.settings import Draw
from gpflow_mogp._types import Array

NUM_INDUCING = 8


def last_outputs(draw: Draw, count: int) -> Draw:
    """Return the draw with its last outputs alone."""
    X, Y = draw.data
    first = draw.target + 1 - count
    rows = X[:, -1] >= first
    return draw._replace(data=(X[rows] - [0, first], Y[rows]))


def independent(draw: Draw, noisy: bool) -> Callable[[Array], tuple[Array, Array]]:
    """Return the predictor of scikit-learn's squared-exponential GP of the target alone."""
    X, Y = last_outputs(draw, 1).data
    x, span = X[:, :1], np.ptp(X[:, 0])
    starts = [
        1.0 * RBF(share * span) + WhiteKernel(0.05, (1e-6, 10)) for share in (0.4, 0.15, 0.05)
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the noise may end at its bound
        fits = [GaussianProcessRegressor(k, normalize_y=True).fit(x, Y) for k in starts]
    best = max(fits, key=lambda fit: fit.log_marginal_likelihood_value_)
    noise = 0.0 if noisy else best.kernel_.k2.noise_level * Y.var()

    def predict(rows: Array) -> tuple[Array, Array]:
        mean, deviation = best.predict(rows[:, :1], return_std=True)
        return mean[:, None], deviation[:, None] ** 2 - noise

    return predict


def full_kernel(num_outputs: int, latent: str = "white") -> mogp.kernels.Convolution:
    """Return the convolution kernel with one latent per pair of outputs."""
    pairs = list(itertools.combinations(range(num_outputs), 2))
    connections = [[p in pair for pair in pairs] for p in range(num_outputs)]
    return mogp.kernels.Convolution(
        num_outputs, len(pairs), 1, latent=latent, connections=connections
    )


def full(data: tuple[Array, Array], num_outputs: int) -> Any:
    return mogp.models.MOGPR(data, full_kernel(num_outputs))


def full_pitc(data: tuple[Array, Array], num_outputs: int) -> Any:
    kernel = full_kernel(num_outputs, "gaussian")
    Z = np.linspace(data[0][:, 0].min(), data[0][:, 0].max(), NUM_INDUCING)
    points = mogp.inducing.LatentInducingPoints(Z, num_latents=kernel.num_latents)
    gpflow.set_trainable(points, False)
    return mogp.models.SparseMOGPR(data, kernel, points)


def mosm(data: tuple[Array, Array], num_outputs: int) -> Any:
    return mogp.models.MOGPR(data, mogp.kernels.MOSM(num_outputs, 2, 1))


class JointFit:
    """A joint model of a draw's standardised outputs, initialised from the data."""

    def __init__(self, build: Callable[[tuple[Array, Array], int], Any], draw: Draw) -> None:
        X, Y = draw.data
        index = X[:, -1].astype(int)
        values = [Y[index == p] for p in range(draw.target + 1)]
        centres, scales = (np.array([[f(y)] for y in values]) for f in (np.mean, np.std))
        self._draw, self._centre, self._scale = draw, centres[-1], scales[-1]
        self.model = build((X, (Y - centres[index]) / scales[index]), draw.target + 1)
        mogp.initialize(self.model, seed=0)

    def train(self, **options: Any) -> mogp.TrainResult:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mogp.ConvergenceWarning)  # the caller records it
            return mogp.train(self.model, **options)

    def error(self) -> float:
        """Return the target's mean absolute error."""
        mean, _ = self.model.predict_f(mogp.at_output(self._draw.x_test, self._draw.target))
        predicted = self._centre + self._scale * mean.numpy()[:, 0]
        return float(np.abs(predicted - self._draw.truth).mean())
