"""One output's response: the posterior of its weights, given what it leaves to the mixture."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..engines.blocks.posterior import draw_jointly
from ..numerics.family import envelope
from ..numerics.triangular import cholesky, squares, whiten
from .causes import Causes
from .remainder import Growth, Remainder
from .surface import Basis, Features, squared_distances

# The doubt about the weights is carried by so many draws, which fix a deviation to within 6%.
NUM_DRAWS = 128
_AT_ONCE = 1024  # points
_UNMOVED = 0.02  # a distance in the Matérn's inputs, below which only the lines are followed


class Series(NamedTuple):
    """One output's values in order of time."""

    time: Array
    y: Array
    known: Array
    """Variances, beside the remainder's noise."""

    def take(self, which: Array | slice) -> "Series":
        """Return some of them."""
        return Series(*(array[which] for array in self))


@dataclass(frozen=True)
class Response:
    """A basis with the distribution of its weights, in the output's units after its transform."""

    basis: Basis
    remainder: Remainder
    weights: Array  # [B]
    root: Array  # [B, R]; times its transpose, their covariance
    gauge: Array
    """`[B]`, the weights as first fitted. The noise is set by these, and so stays as it is."""
    blur: float
    """The share of the Matérn that the centres leave unexplained within the data, at most."""
    growth: Growth | None = None

    def at(self, causes: Causes, time: Array, weights: Array | None = None) -> Array:
        """Return the response `[N, ...]`, by default for the mean weights."""
        raw = self.basis.raw_weights(self.weights if weights is None else weights)
        return np.concatenate([self.basis.summed(own, *raw) for own in causes.chunks(time)])

    def weight_errors(self, causes: Causes, time: Array) -> Array:
        """Return the response `[N, R]` for each column of the root."""
        raw = self._raw_root
        return np.concatenate([self.basis.summed(own, *raw) for own in causes.chunks(time)])

    @cached_property
    def _raw_root(self) -> tuple[Array, Array]:
        return self.basis.raw_weights(self.root)

    @cached_property
    def _raw_gauge(self) -> tuple[Array, Array]:
        return self.basis.raw_weights(self.gauge)

    def grown_noise(self, causes: Causes, time: Array) -> Array:
        """Return the variance `[N]` that the noise has beyond the remainder's."""
        if self.growth is None:
            return np.zeros(len(time))
        return self.growth(self.at(causes, time, self.gauge))

    def given(self, causes: Causes, series: Series) -> tuple["Response", float]:
        """Return it with the posterior of its weights, and the negative log evidence."""
        size, chunks = len(self.weights), map(self.basis, causes.chunks(series.time))
        products, loss = self.remainder.products(*series, chunks)
        factor = cholesky(products[1:, 1:] + np.eye(size))
        explained = whiten(factor, products[1:, 0])
        weights, root = (whiten(factor, own, transposed=True) for own in (explained, _sketch(size)))
        loss += np.log(factor.diagonal()).sum() - explained @ explained / 2
        return replace(self, weights=weights, root=root), float(loss)

    def scaled_to(self, level: float) -> "Response":
        """Return the same prior for an output of another deviation."""
        basis, surface, factor = self.basis, self.basis.surface, level / self.basis.level
        surface = replace(
            surface, straight=factor * surface.straight, deviation=factor * surface.deviation
        )
        family = replace(self.remainder.family, matrices=factor**2 * self.remainder.family.matrices)
        remainder = Remainder(family, factor**2 * self.remainder.noise)
        return replace(self, basis=Basis(surface, basis.centres, level), remainder=remainder)

    def drawn(self, sign: float = 1.0) -> "Response":
        """Return it with one draw of the weights in place of their mean.

        What a draw leaves is a fair sample of the remainder. What the mean leaves is too calm.

        :param sign: -1 for the mirror image, which a twin that moves the other way needs.
        """
        normal = np.random.default_rng(0).standard_normal(self.root.shape[1])
        return replace(self, weights=self.weights + sign * self.root @ normal)

    def gap_errors(self, causes: Causes, time: Array) -> Array:
        """Return `[N, K]`; times its transpose, the covariance due to unsure causes."""
        if not causes.are_unsure:
            return np.zeros((len(time), 0))
        basis, usual = self.basis, list(causes.chunks(time))
        of_lines, of_bumps = self._raw_gauge
        curves = [basis.bumps(features) @ of_bumps for features in usual]

        def errors(change: Array, features: Features, curve: Array) -> Array:
            flat = change.reshape(*change.shape[:2], basis.surface.curved.size)
            found = flat @ (basis.surface.straight.ravel() * of_lines[:-1])
            moved = np.argwhere(np.square(flat) @ basis.surface.curved.ravel() ** 2 > _UNMOVED**2)
            for draw, row in map(
                np.transpose, np.split(moved, range(_AT_ONCE, len(moved), _AT_ONCE))
            ):
                new = Features(features.filtered[row] + change[draw, row], features.calendar[row])
                found[draw, row] += basis.bumps(new) @ of_bumps - curve[row]
            return np.asarray(found)

        found = np.block([list(map(errors, own, usual, curves)) for own in causes.changes(time)])
        return np.asarray(found.T / np.sqrt(len(found)))

    def beyond(self, causes: Causes, time: Array) -> Array:
        """Return the variance `[N]` of the Matérn where it lies further from the centres than the
        data do. Within them, the remainder has learned what the centres miss."""
        shares = np.concatenate([self.basis.unexplained(own) for own in causes.chunks(time)])
        excess = np.maximum(shares - self.blur, 0) / max(1 - self.blur, 1e-9)
        return np.asarray(self.basis.surface.deviation**2 * excess)

    def beyond_covariance(self, causes: Causes, time: Array) -> Array:
        """Return the covariance `[N, N]` that has `beyond` on its diagonal."""
        points, sizes = self.basis.surface.points(causes(time)), np.sqrt(self.beyond(causes, time))
        return np.asarray(
            np.outer(sizes, sizes) * envelope("matern32", squared_distances(points, points))
        )

    def beyond_draws(self, causes: Causes, time: Array, normal: Array) -> Array:
        """Turn standard normals `[N, S]` into joint draws under `beyond_covariance`."""
        drawn, far = np.zeros(normal.shape), np.flatnonzero(self.beyond(causes, time))
        if len(far):
            drawn[far] = draw_jointly(
                lambda rows, _: self.beyond_covariance(causes, time[far[rows]]),
                time[far, None],
                normal[far],
            )
        return drawn


def _sketch(size: int) -> Array:
    """Return `[size, R]`, which times its transpose is the identity, exactly or on average."""
    if size <= NUM_DRAWS:
        return np.eye(size)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (size, NUM_DRAWS))
    return np.asarray(signs / np.sqrt(NUM_DRAWS))


def row_squares(errors: Array) -> Array:
    """Return the variance `[N]` that errors `[N, R]` stand for."""
    return squares(errors.T)
