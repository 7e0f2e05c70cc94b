"""Regression on a batch of single outputs or pairs in NumPy, with gradients in closed form.

A pairwise model takes millions of likelihoods of small matrices. One at a time, the overhead of
TensorFlow, or even of NumPy, would be many times the arithmetic.
"""

import abc
import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from .._types import Array
from ..numerics.triangular import checked_factor
from .covariance import (
    BatchCovariance,
    OutputTerms,
    PairTerms,
    Smoothness,
    TermGradients,
    Terms,
    as_table,
    row_slices,
)

# A row with this much noise has no effect, which gives padding and held-out rows for free.
ABSENT = 1e30
# Members are evaluated in groups of about this many matrix entries, which the cache can hold.
_GROUP_ENTRIES = 2**16


class Series(NamedTuple):
    """The standardised observations of one output, or a batch of them along a first axis."""

    x: Array  # [n, D]
    y: Array  # [n]
    known_variance: Array  # [n]
    basis: Array  # [M, D]: the inducing inputs of a long output, and otherwise x

    @property
    def is_sparse(self) -> bool:
        """Whether there are fewer inducing inputs than rows."""
        return self.basis.shape != self.x.shape

    def without(self, rows: Array) -> "Series":
        """Return the series with the rows of a mask held out."""
        return self._replace(known_variance=np.where(rows, ABSENT, self.known_variance))

    def take(self, members: Array) -> "Series":
        """Return some members of a batch."""
        return Series(*(array[members] for array in self))


def batch_of(members: Sequence[Series]) -> Series:
    """Stack series, padding the short ones with absent rows."""

    def padded(arrays: Sequence[Array]) -> Array:
        positions = np.arange(max(map(len, arrays)))
        return np.stack([array.take(positions, axis=0, mode="clip") for array in arrays])

    batch = Series(*map(padded, zip(*members, strict=True)))
    return batch.without(np.arange(batch.y.shape[1]) >= [[len(one.y)] for one in members])


class BatchRegression(abc.ABC):
    """The likelihoods and predictions of a batch whose members have one output each, or two."""

    def __init__(self, outputs: Sequence[Series]) -> None:
        self.outputs = outputs

    def loss(
        self, kind: type[Terms], points: Array, members: Array, smoothness: Smoothness = None
    ) -> tuple[Array, Array]:
        """Return the negative log likelihood `[B]` of some members and its gradient by `points`.

        It is NaN for a member whose covariance cannot be factorised.
        """
        entries = sum(one.y.shape[1] for one in self.outputs)
        entries *= sum(one.basis[0].size for one in self.outputs)
        size = max(1, _GROUP_ENTRIES // entries)
        losses, gradients = np.empty(len(points)), np.empty_like(points)
        table = as_table(smoothness, len(points), 2 * len(self.outputs) - 1)
        for start in range(0, len(points), size):
            group = slice(start, start + size)
            outputs = [one.take(members[group]) for one in self.outputs]
            terms = kind(points[group], table[group])
            y, noise = _values_and_noise(outputs, terms)
            losses[group], by_terms = self._loss(outputs, terms, y, noise)
            absent = np.sum(noise >= ABSENT, axis=1)
            losses[group] += 0.5 * (y.shape[1] - absent) * math.log(2 * math.pi)
            losses[group] -= 0.5 * absent * math.log(ABSENT)
            gradients[group] = terms.pull_back(by_terms)
        return losses, gradients

    def predict(self, terms: Terms, x: Array, output: int) -> tuple[Array, Array]:
        """Return each member's mean and variance `[B, M]`, without noise, at `x [B, M, D]`."""
        asked = [x if p == output else x[:, :0] for p in range(len(self.outputs))]
        cross = BatchCovariance(terms, [one.basis for one in self.outputs], asked).matrix
        mean, explained = self._explain(terms, *_values_and_noise(self.outputs, terms), cross)
        prior = terms.variance[:, output, None]
        return mean, np.maximum(prior - explained, 1e-15 * prior)

    @abc.abstractmethod
    def _loss(
        self, outputs: Sequence[Series], terms: Terms, y: Array, noise: Array
    ) -> tuple[Array, TermGradients]:
        """Return the losses without the terms in 2π, and their gradients."""

    @abc.abstractmethod
    def _explain(self, terms: Terms, y: Array, noise: Array, cross: Array) -> Array:
        """Return the mean and explained variance `[2, B, M]` from the covariance with the basis."""


class ExactBatch(BatchRegression):
    """Exact inference."""

    def _loss(
        self, outputs: Sequence[Series], terms: Terms, y: Array, noise: Array
    ) -> tuple[Array, TermGradients]:
        covariance = _noisy_covariance(outputs, terms, noise)
        weights, alpha, pivots = covariance.matrix, np.zeros_like(y), np.full_like(y, np.nan)
        # The lower triangle in C order is LAPACK's upper triangle, so nothing is copied.
        for member, matrix in enumerate(weights.transpose(0, 2, 1)):
            _, solution, failed = lapack.dposv(matrix, y[member], overwrite_a=True)
            if not failed:
                alpha[member], pivots[member] = solution, matrix.diagonal()
                lapack.dpotri(matrix, overwrite_c=True)
        # The gradient by K is ½(K⁻¹ - ααᵀ), and each entry below the diagonal counts twice.
        weights -= alpha[:, :, None] * alpha[:, None, :]
        weights *= np.tri(y.shape[1])
        by_noise = np.einsum("bnn->bn", weights)
        by_noise /= 2
        by_noise = sum_per_output(outputs, by_noise)
        gradients = TermGradients(*covariance.gradients(weights), by_noise, 0 * by_noise)
        return np.sum(0.5 * y * alpha + np.log(pivots), axis=1), gradients

    def _explain(self, terms: Terms, y: Array, noise: Array, cross: Array) -> Array:
        matrices = _noisy_covariance(self.outputs, terms, noise).matrix
        factors = checked_factor(np.linalg.cholesky(matrices))
        right = np.concatenate([y[..., None], cross], axis=2)
        whitened = np.stack(list(map(solve_lower, factors, right)))
        data, cross = whitened[..., :1], whitened[..., 1:]
        return np.stack([np.sum(data * cross, axis=1), np.sum(cross**2, axis=1)])


def solve_lower(factor: Array, right: Array, trans: str = "N") -> Array:
    """Solve with a lower triangular factor, or with its transpose for `trans="T"`."""
    return np.asarray(solve_triangular(factor, right, trans, lower=True, check_finite=False))


def sum_per_output(outputs: Sequence[Series], values: Array) -> Array:
    """Add up `values [B, N]` over the rows of each output."""
    starts = [rows.start for rows in row_slices([one.x for one in outputs])]
    return np.add.reduceat(values, starts, axis=1)


def _values_and_noise(outputs: Sequence[Series], terms: Terms) -> tuple[Array, Array]:
    noise = [one.known_variance + terms.noise[:, p, None] for p, one in enumerate(outputs)]
    return np.concatenate([one.y for one in outputs], axis=1), np.concatenate(noise, axis=1)


def _noisy_covariance(outputs: Sequence[Series], terms: Terms, noise: Array) -> BatchCovariance:
    inputs = [one.x for one in outputs]
    covariance = BatchCovariance(terms, inputs, inputs, lower=True)
    np.einsum("bnn->bn", covariance.matrix)[...] += noise
    return covariance


_JITTER = 1e-10


class SparseBatch(BatchRegression):
    """Titsias's variational bound, with fixed inducing inputs on each output.

    `SparseMOGPR` has the same bound in TensorFlow. What a pair would cost there is measured by
    `python -m benchmarks.pairwise.forms`.
    """

    def _loss(
        self, outputs: Sequence[Series], terms: Terms, y: Array, noise: Array
    ) -> tuple[Array, TermGradients]:
        uu, uf = _covariances(outputs, terms)
        prior = np.repeat(terms.variance, [one.y.shape[1] for one in outputs], axis=1)
        losses, by_noise = np.full(len(y), np.nan), np.zeros_like(y)
        by_Kuu, by_Kuf = np.zeros_like(uu.matrix), np.zeros_like(uf.matrix)
        for b, arrays in enumerate(zip(uu.matrix, uf.matrix, noise, y, prior, strict=True)):
            with contextlib.suppress(np.linalg.LinAlgError):
                losses[b], by_Kuu[b], by_Kuf[b], by_noise[b] = _bound(*arrays)
        return losses, TermGradients(
            *map(np.add, uu.gradients(by_Kuu), uf.gradients(by_Kuf)),
            *(sum_per_output(outputs, part) for part in (by_noise, 0.5 / noise)),
        )

    def _explain(self, terms: Terms, y: Array, noise: Array, cross: Array) -> Array:
        uu, uf = _covariances(self.outputs, terms)
        moments = np.empty((2, len(y), cross.shape[2]))
        for b in range(len(y)):
            L, A, LB = _factorize(uu.matrix[b], uf.matrix[b], noise[b])
            whitened = solve_lower(L, cross[b])
            damped = solve_lower(LB, whitened)
            moments[0, b] = solve_lower(LB, A @ (y[b] / np.sqrt(noise[b]))) @ damped
            moments[1, b] = np.sum(whitened**2 - damped**2, axis=0)
        return moments


def regression_on(members: Sequence[Sequence[Series]]) -> BatchRegression:
    """Batch members of one or two series each; the batch is sparse if any of them is."""
    sparse = any(one.is_sparse for member in members for one in member)
    outputs = [batch_of(output) for output in zip(*members, strict=True)]
    return SparseBatch(outputs) if sparse else ExactBatch(outputs)


def predict_at_points(
    member: Sequence[Series],
    points: Array,
    smoothness: Smoothness,
    x: Array,
    output: int,
) -> Array:
    """Return the means and variances `[2, B, M]` at `x [M, D]` of one member under B points."""
    kind = OutputTerms if len(member) == 1 else PairTerms
    entries = sum(one.basis.size for one in member) * (len(x) + sum(len(one.y) for one in member))
    size, parts = max(1, _GROUP_ENTRIES // entries), []
    for group in np.split(points, range(size, len(points), size)):
        regression, inputs = regression_on([member] * len(group)), np.tile(x, (len(group), 1, 1))
        parts.append(regression.predict(kind(group, smoothness), inputs, output))
    return np.concatenate(parts, axis=1)


def spread_subset(x: Array, count: int) -> Array:
    """Return up to `count` distinct rows of `x`, each the farthest from those before it."""
    scaled = x / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
    chosen, distances = [0], np.full(len(x), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.sum((scaled - scaled[chosen[-1]]) ** 2, axis=1))
        if not distances.any():
            break
        chosen.append(int(distances.argmax()))
    return x[sorted(chosen)]


def _covariances(outputs: Sequence[Series], terms: Terms) -> list[BatchCovariance]:
    basis = [one.basis for one in outputs]
    return [BatchCovariance(terms, basis, rows) for rows in (basis, [one.x for one in outputs])]


def _factorize(Kuu: Array, Kuf: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Return `L = chol(Kuu)`, `A = L⁻¹ Kuf / √noise` and `chol(I + A Aᵀ)`."""
    L = np.linalg.cholesky(Kuu + np.diag(_JITTER * Kuu.diagonal()))
    A = solve_lower(L, Kuf / np.sqrt(noise))
    return L, A, np.linalg.cholesky(np.eye(len(A)) + A @ A.T)


def _bound(
    Kuu: Array, Kuf: Array, noise: Array, y: Array, prior: Array
) -> tuple[float, Array, Array, Array]:
    """Return one member's loss, and its gradients by Kuu, Kuf and the noise."""
    L, A, LB = _factorize(Kuu, Kuf, noise)
    damped, y = cho_solve((LB, True), A, check_finite=False), y / np.sqrt(noise)
    mean = damped @ y
    residual = y - mean @ A
    missed = prior / noise - np.sum(A**2, axis=0)
    loss = 0.5 * (np.sum(np.log(noise) + missed) + y @ residual) + np.sum(np.log(LB.diagonal()))
    pull = solve_lower(L, A - damped + np.outer(mean, residual), "T")
    by_Kuu = 0.5 * solve_lower(L, A @ pull.T, "T")
    by_Kuu += np.diag(_JITTER * by_Kuu.diagonal())
    by_noise = 0.5 * (1 - np.sum(A * damped, axis=0) - residual**2 - missed) / noise
    return loss, by_Kuu, -pull / np.sqrt(noise), by_noise
