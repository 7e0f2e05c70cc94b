"""One output's response as a Gaussian process on the filtered drivers, the seasons and the time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..numerics.family import envelope
from ..numerics.triangular import cholesky, squares, whiten

JITTER = 1e-6  # on the correlations of the centres


class Features(NamedTuple):
    """What a response may depend on at N times."""

    filtered: Array  # [N, L, C + 1]
    calendar: Array  # [N, 2 S + 1]: the cosine and sine of each season, and the time

    @property
    def flat(self) -> Array:
        """Both side by side."""
        count, memories, channels = self.filtered.shape
        return np.hstack([self.filtered.reshape(count, memories * channels), self.calendar])

    def take(self, which: Array | slice) -> "Features":
        """Return those at some of the times."""
        return Features(self.filtered[which], self.calendar[which])


def calendar(time: Array, periods: Array) -> Array:
    """Return `Features.calendar`."""
    angles = 2 * np.pi * (time[:, None] / periods)
    waves = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(time), 2 * len(periods))
    return np.column_stack([waves, time])


def squared_distances(points: Array, others: Array) -> Array:
    """Return `[N, N2]`."""
    origin = others[:1]  # so that a time far from zero costs no precision
    points, others = points - origin, others - origin
    found = points @ (-2 * others.T)
    found += squares(points.T)[:, None]
    found += squares(others.T)
    return np.asarray(np.maximum(found, 0.0, out=found))


@dataclass(frozen=True)
class Surface:
    """A linear kernel and a Matérn-3/2, each on the features times its own relevances."""

    straight: Array  # [L, C + 1]
    curved: Array  # [L, C + 1]
    seasonal: Array  # [S + 1], of each season and of the time
    deviation: float
    """Of the Matérn."""

    def lines(self, features: Features) -> Array:
        """Return the inputs `[N, F]` of the linear kernel."""
        return np.asarray((features.filtered * self.straight).reshape(-1, self.straight.size))

    def points(self, features: Features) -> Array:
        """Return the inputs `[N, F + 2 S + 1]` of the Matérn."""
        return np.asarray(features.flat * self.stretch)

    def mean_covariance(self, features: Features, others: Features) -> float:
        """Return the Matérn's, between its averages over two sets of features."""
        apart = squared_distances(self.points(features), self.points(others))
        return float(self.deviation**2 * envelope("matern32", apart).mean())

    @property
    def stretch(self) -> Array:
        """The Matérn's relevances, in the order of `Features.flat`."""
        return np.asarray(np.r_[self.curved.ravel(), np.repeat(self.seasonal, 2)[:-1]])


@dataclass(frozen=True)
class Basis:
    """B functions with standard normal weights: lines, a constant, and the Matérn at M centres.

    The last are the features of Williams and Seeger (2001). They mix the correlations with the
    centres, so it is cheaper to mix the weights, where all that is wanted is their sum.
    """

    surface: Surface
    centres: Array  # [M, L (C + 1) + 2 S + 1], features side by side
    level: float
    """The size of the constant."""

    @cached_property
    def points(self) -> Array:
        """The centres as inputs of the Matérn."""
        return np.asarray(self.centres * self.surface.stretch)

    @cached_property
    def factor(self) -> Array:
        """Of the centres' correlations."""
        among = envelope("matern32", squared_distances(self.points, self.points))
        return cholesky(among + JITTER * np.eye(len(among)))

    @property
    def num_lines(self) -> int:
        """The functions before those of the Matérn."""
        return self.surface.straight.size + 1

    def lines(self, features: Features) -> Array:
        """Return those functions `[N, num_lines]`."""
        lines = self.surface.lines(features)
        return np.column_stack([lines, np.full(len(lines), self.level)])

    def bumps(self, features: Features) -> Array:
        """Return the correlations `[N, M]` with the centres."""
        return envelope("matern32", squared_distances(self.surface.points(features), self.points))

    def __call__(self, features: Features) -> Array:
        """Return `[N, B]`."""
        curves = self.surface.deviation * whiten(self.factor, self.bumps(features).T).T
        return np.hstack([self.lines(features), curves])

    def raw_weights(self, weights: Array) -> tuple[Array, Array]:
        """Turn weights `[B, ...]` into those of the lines and of the bumps."""
        of_bumps = whiten(self.factor, weights[self.num_lines :], transposed=True)
        return weights[: self.num_lines], self.surface.deviation * of_bumps

    def combined(self, features: Features, weights: Array) -> Array:
        """Return `basis @ weights`."""
        return self.summed(features, *self.raw_weights(weights))

    def summed(self, features: Features, of_lines: Array, of_bumps: Array) -> Array:
        """Return the same, given the `raw_weights`."""
        return np.asarray(self.lines(features) @ of_lines + self.bumps(features) @ of_bumps)

    def unexplained(self, features: Features) -> Array:
        """Return the share `[N]` of the Matérn's variance that the centres say nothing of."""
        return np.maximum(1 - squares(whiten(self.factor, self.bumps(features).T)), 0.0)
