"""Learns how much each filtered driver matters to one output, from samples of its values.

A feature's relevance is a product of one factor for its driver, one for its memory and its own,
each log-normal. So a few hundred values can tell which drivers act, and how slowly.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from .._types import Array
from ..numerics.family import Shape, envelope
from ..numerics.triangular import cholesky
from .surface import Features, Surface, squared_distances

# Each sample is fitted by itself, and the logarithms are averaged. That predicts long gaps better
# than one fit to them all, which follows quirks that the samples share.
_SAMPLE, _NUM_SAMPLES, _STEPS = 400, 6, 30
MOST_VALUES = _SAMPLE * _NUM_SAMPLES
# A fifth of the output's deviation counts as noise here, whatever the data say. Otherwise the fine
# wiggles of a precise series would decide the relevances, and not the swings that drivers explain.
LEAST_NOISE = 0.04
# The priors, as a median and the deviation of the logarithm; sizes are in the output's deviations.
_OWN, _OF_DRIVER, _OF_MEMORY = 0.6, 0.8, 0.8
CURVED = 0.8  # the median relevance of all features together in the Matérn; in the lines, one
SEASON, DEVIATION, _REST = (0.4, 0.4), (0.5, 0.6), (0.1, 2.0)
TIME = (0.2, 0.3)  # a response may age, but what changes faster than that is the mixture's
_RUNGS, _FIRST_RUNG = 4, 4.0  # of the rough curves in time that stand in for the mixture


class Learned(NamedTuple):
    """A surface for a standardised output, and the rough curves and noise that it leaves."""

    surface: Surface
    shapes: list[Shape]
    variances: Array  # [Q + 1], the noise last


def spread_out(count: int, size: int, rng: np.random.Generator) -> Array:
    """Return up to `size` of so many places, one from each of as many equal stretches."""
    if count <= size:
        return np.arange(count)
    edges = np.arange(size + 1) * count // size
    return np.asarray(rng.integers(edges[:-1], edges[1:]))


def rough_shapes(time: Array, step: float) -> list[Shape]:
    """Return the curves that stand in for the mixture."""
    first = _FIRST_RUNG * step
    scales = np.geomspace(first, max(np.ptp(time) / 2, first), _RUNGS)
    return [Shape("matern12", float(scale)) for scale in scales]


def learn_surface(features: Features, y: Array, units: Array, step: float) -> Learned:
    """Return the most probable relevances, given up to `MOST_VALUES` standardised values in order.

    :param units: `[L, C + 1]`, the usual size of each feature, or infinity to leave it out.
    :param step: the usual time between the output's values.
    """
    count, found = 1 if len(y) <= 2 * _SAMPLE else -(-len(y) // _SAMPLE), []
    for own in (slice(first, None, count) for first in range(count)):
        objective = Objective(features.take(own), y[own], units, step)
        # Six deviations of the prior keep a line search from overflowing.
        limits = {"bounds": optimize.Bounds(-6, 6), "options": {"maxfun": _STEPS}}
        start = np.zeros(objective.size)
        found.append(optimize.minimize(objective, start, jac=True, method="L-BFGS-B", **limits).x)
    return objective.unpack(np.mean(found, axis=0))


class Objective:
    """The negative log posterior of standard normal parameters, and its gradient."""

    def __init__(self, features: Features, y: Array, units: Array, step: float) -> None:
        time, (L, width) = features.calendar[:, -1], units.shape
        seasons, self._shapes = features.calendar.shape[1] // 2, rough_shapes(time, step)
        self._base = (
            np.array([1, CURVED])[:, None, None] / units / np.sqrt(np.isfinite(units).sum() - L)
        )
        priors = [
            (1.0, _OWN, 2 * L * width),
            (1.0, _OF_DRIVER, 2 * width),
            (1.0, _OF_MEMORY, 2 * L),
            (*SEASON, seasons),
            (TIME[0] / max(time.std(), step), TIME[1], 1),
            (*DEVIATION, 1),
            (*_REST, _RUNGS + 1),
        ]
        medians, deviations, sizes = zip(*priors, strict=True)
        self._centre, self._spread = np.repeat([np.log(medians), deviations], sizes, axis=1)
        self._ends, self.size = np.cumsum(sizes)[[0, 1, 2, 4, 5]], sum(sizes)
        lags = (time[:, None] - time).ravel()
        rungs = np.array([envelope(kind, (lags / scale) ** 2) for kind, scale, _ in self._shapes])
        self._sample = features, y, rungs

    def unpack(self, normal: Array) -> Learned:
        """Return what the parameters stand for."""
        logs = np.split(self._centre + self._spread * normal, self._ends)
        own, of_driver, of_memory, seasonal, deviation, rest = map(np.exp, logs)
        shared = of_driver.reshape(2, 1, -1) * of_memory.reshape(2, -1, 1)
        straight, curved = self._base * own.reshape(self._base.shape) * shared
        variances = rest**2 + LEAST_NOISE * (np.arange(len(rest)) == _RUNGS)
        return Learned(Surface(straight, curved, seasonal, deviation[0]), self._shapes, variances)

    def __call__(self, normal: Array) -> tuple[float, Array]:
        """Return the loss and its gradient."""
        loss, gradient = _loss(self.unpack(normal), *self._sample)
        return float(loss + normal @ normal / 2), normal + self._spread * gradient


def _loss(learned: Learned, features: Features, y: Array, rungs: Array) -> tuple[float, Array]:
    """Return the negative log likelihood of one sample, and its gradient by the logarithms."""
    (surface, _, variances), count = learned, len(y)
    lines, points = surface.lines(features), surface.points(features)
    points -= points.mean(axis=0)
    distance = np.sqrt(3 * squared_distances(points, points))
    falling = surface.deviation**2 * np.exp(-distance)
    matern = falling * (1 + distance)
    covariance = lines @ lines.T + matern + (variances[:-1] @ rungs).reshape(count, count) + 1.0
    covariance.flat[:: count + 1] += variances[-1]
    factor = cholesky(covariance)
    precision = lapack.dpotri(factor, lower=True)[0].T
    precision += np.triu(precision, 1).T
    weights = precision @ y
    pull = precision - np.outer(weights, weights)  # twice the gradient by the covariance
    falling *= pull
    by_point = 3 * (np.sum(falling @ points * points, axis=0) - falling.sum(axis=1) @ points**2)
    by_feature, by_calendar = np.split(by_point, [surface.curved.size])
    by_own = np.reshape(
        [np.sum(pull @ lines * lines, axis=0), by_feature], (2, *surface.curved.shape)
    )
    gradient = np.r_[
        by_own.ravel(),
        by_own.sum(axis=1).ravel(),
        by_own.sum(axis=2).ravel(),
        np.add.reduceat(by_calendar, np.arange(0, len(by_calendar), 2)),
        np.vdot(pull, matern),
        variances[:-1] * (rungs @ pull.ravel()),
        (variances[-1] - LEAST_NOISE) * pull.trace(),
    ]
    return float(np.log(factor.diagonal()).sum() + weights @ y / 2), gradient
