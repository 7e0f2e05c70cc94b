"""The parameters of a batch of single outputs or of `ConvolutionPair`s, as NumPy vectors.

An output's point is the logarithm of `[weight, noise variance, lengthscales (D)]`. A pair's is
both outputs' points, then `[log ξ₀, θ, log shared lengthscales (2·D)]`. Either covariance is a sum
of terms, `amplitude · exp(-Σ precision·lag²)`, or Matérn's correlation of the same distance. That
is a mixture of such Gaussians over a common scale, so a rough pair is positive definite as well
(Paciorek and Schervish 2004).
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array

# Matérn's ν of each member and latent, or what broadcasts to that. None stands for infinity.
Smoothness = Array | float | None


def as_table(smoothness: Smoothness, members: int, latents: int) -> Array:
    """Return ν as `[members, latents]`."""
    return np.full((members, latents), math.inf if smoothness is None else smoothness)


class PairPoint(NamedTuple):
    """The parts of the points of pairs."""

    private: Array  # [..., 2, D+2]
    log_sharing: Array  # [...]
    angle: Array  # [...]
    log_shared_lengthscales: Array  # [..., 2, D]

    @classmethod
    def of(cls, points: Array) -> "PairPoint":
        """Return views of the parts of flat points `[..., 4·D + 6]`."""
        *batch, size = points.shape
        end = size // 2 + 1
        private = points[..., :end].reshape(*batch, 2, end // 2)
        shared = points[..., end + 2 :].reshape(*batch, 2, end // 2 - 2)
        return cls(private, points[..., end], points[..., end + 1], shared)

    def flat(self) -> Array:
        """Return the flat points."""
        batch = self.private.shape[:-2]
        return np.concatenate([np.reshape(part, (*batch, -1)) for part in self], axis=-1)


class TermGradients(NamedTuple):
    """The gradient of a loss by each array of the terms."""

    amplitude: Array  # [B, terms]
    precision: Array  # [B, terms, D]
    noise: Array  # [B, outputs]
    variance: Array  # [B, outputs]


class OutputTerms:
    """The single term of each output in a batch.

    :param smoothness: Matérn's ν `[B, 1]`; infinite for the squared exponential.
    """

    def __init__(self, points: Array, smoothness: Smoothness = None) -> None:
        self.smoothness = as_table(smoothness, len(points), 1)
        self.amplitude = np.exp(2 * points[:, :1])
        self.precision = 0.25 * np.exp(-2 * points[:, None, 2:])
        self.noise, self.variance = np.exp(points[:, 1:2]), self.amplitude

    def pull_back(self, by: TermGradients) -> Array:
        """Return the gradient by the points."""
        by_weight = 2 * (by.amplitude + by.variance) * self.amplitude
        by_width = -2 * (by.precision * self.precision)[:, 0]
        return np.concatenate([by_weight, by.noise * self.noise, by_width], axis=1)


class PairTerms:
    """The five terms of each pair in a batch: private 0, shared 0, private 1, shared 1, cross.

    :param smoothness: ν `[B, 3]` of the two private latents and of the shared one.
    """

    def __init__(self, points: Array, smoothness: Smoothness = None) -> None:
        self.smoothness = as_table(smoothness, len(points), 3)[:, [0, 2, 1, 2, 2]]
        private, log_sharing, angle, log_shared = PairPoint.of(points)
        squares = np.empty((len(points), 5, log_shared.shape[-1]))
        squares[:, 0:4:2], squares[:, 1:4:2] = np.exp(2 * private[..., 2:]), np.exp(2 * log_shared)
        squares[:, 4] = (squares[:, 1] + squares[:, 3]) / 2
        self._shares = 0.5 * squares[:, 1:4:2] / squares[:, 4:]
        self._overlap = np.prod((2 * self._shares) ** 0.25, axis=(1, 2))
        self._shared = np.exp(2 * log_sharing)
        self._cos, self._sin = np.cos(2 * angle), np.sin(2 * angle)
        self.amplitude = np.empty((len(points), 5))
        self.amplitude[:, 0:4:2] = np.exp(2 * private[..., 0])
        self.amplitude[:, 1] = self._shared * (1 + self._cos)
        self.amplitude[:, 3] = self._shared * (1 - self._cos)
        self.amplitude[:, 4] = self._shared * self._overlap * self._sin
        self.precision = 0.25 / squares
        self.noise = np.exp(private[..., 1])
        self.variance = self.amplitude[:, 0:4:2] + self.amplitude[:, 1:4:2]

    def pull_back(self, by: TermGradients) -> Array:
        """Return the gradient by the points."""
        amplitude = by.amplitude.copy()
        amplitude[:, :4] += np.repeat(by.variance, 2, axis=1)
        by_log, by_width = amplitude * self.amplitude, -2 * by.precision * self.precision
        private = [2 * by_log[:, 0:4:2, None], (by.noise * self.noise)[..., None]]
        by_sharing = 2 * (by_log[:, 1] + by_log[:, 3] + by_log[:, 4])
        by_angle = self._sin * (amplitude[:, 3] - amplitude[:, 1])
        by_angle += self._overlap * self._cos * amplitude[:, 4]
        by_cross = by_log[:, 4:, None] * (0.5 - self._shares) + by_width[:, 4:] * self._shares
        return PairPoint(
            np.concatenate([*private, by_width[:, 0:4:2]], axis=2),
            by_sharing,
            2 * self._shared * by_angle,
            by_width[:, 1:4:2] + by_cross,
        ).flat()


class UncorrelatedTerms(PairTerms):
    """A pair without its cross-covariance, in which each output keeps its own covariance."""

    def __init__(self, points: Array, smoothness: Smoothness = None) -> None:
        super().__init__(points, smoothness)
        self.amplitude[:, 4] = self._overlap[:] = 0.0


Terms = OutputTerms | PairTerms


_TERMS_OF_BLOCK = {(0, 0): slice(0, 2), (1, 1): slice(2, 4)}
_CROSS_TERM = slice(4, 5)
# Subnormal numbers, from the far tail of a term, would slow LAPACK many times over.
_LEAST_EXPONENT = -60.0


def row_slices(inputs: Sequence[Array]) -> list[slice]:
    """Return where the rows `[B, n, D]` of each output lie once they are concatenated."""
    ends = list(itertools.accumulate((x.shape[1] for x in inputs), initial=0))
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def _correlations(exponents: Array, smoothness: Array) -> tuple[Array, Array]:
    """Return the correlations at `-r²/2`, `[B, T, E]`, and their slopes by that, for ν `[B, T]`."""
    kinds = set(smoothness.flat)
    if len(kinds) == 1:
        return _correlation(exponents, *kinds)
    values, slopes = np.empty_like(exponents), np.empty_like(exponents)
    for nu in kinds:
        chosen = smoothness == nu
        values[chosen], slopes[chosen] = _correlation(exponents[chosen], nu)
    return values, slopes


def _correlation(exponents: Array, nu: float) -> tuple[Array, Array]:
    if math.isinf(nu):
        np.exp(np.maximum(exponents, _LEAST_EXPONENT, out=exponents), out=exponents)
        return exponents, exponents
    s = np.minimum(np.sqrt(-4 * nu * exponents), -_LEAST_EXPONENT)
    decay = np.exp(-s)
    if nu == 0.5:
        return decay, decay / np.maximum(s, 1e-100)  # at zero the slope meets a lag of zero
    if nu == 1.5:
        return (1 + s) * decay, 3 * decay
    return (1 + s + s * s / 3) * decay, 5 / 3 * (1 + s) * decay


class BatchCovariance:
    """The `matrix [B, N, N2]` between two sets of rows, each one array `[B, n, D]` per output.

    :param lower: whether to leave the block above the diagonal zero.
    """

    def __init__(
        self, terms: Terms, left: Sequence[Array], right: Sequence[Array], lower: bool = False
    ) -> None:
        rows, columns = row_slices(left), row_slices(right)
        size, _, input_dim = left[0].shape
        self.matrix = np.zeros((size, rows[-1].stop, columns[-1].stop))
        self._terms, self._blocks = terms, []
        for i, j in itertools.product(range(len(left)), repeat=2):
            block = (slice(None), rows[i], columns[j])
            if (lower and j > i) or not self.matrix[block].size:
                continue
            own = _TERMS_OF_BLOCK.get((i, j), _CROSS_TERM)
            lags = left[i].transpose(0, 2, 1)[..., None] - right[j].transpose(0, 2, 1)[:, :, None]
            squares = np.square(lags, out=lags).reshape(size, input_dim, -1)
            decay = -terms.precision[:, own]
            exponents = decay * squares if input_dim == 1 else decay @ squares
            shapes, slopes = _correlations(exponents, terms.smoothness[:, own])
            values = np.einsum("bt,bte->be", terms.amplitude[:, own], shapes)
            self.matrix[block] = values.reshape(size, *lags.shape[2:])
            self._blocks.append((block, own, squares, shapes, slopes))

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        """Return the gradient of `Σ weights · matrix` by the amplitudes and by the precisions."""
        terms = self._terms
        by_amplitude, by_precision = np.zeros_like(terms.amplitude), np.zeros_like(terms.precision)
        for block, own, squares, shapes, slopes in self._blocks:
            flat = weights[block].reshape(len(weights), 1, -1)
            by_amplitude[:, own] += (shapes @ flat.transpose(0, 2, 1))[..., 0]
            by_precision[:, own] -= slopes @ (squares * flat).transpose(0, 2, 1)
        return by_amplitude, by_precision * terms.amplitude[..., None]
