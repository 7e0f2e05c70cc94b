"""Sparse regression on a batch of long outputs or pairs, and the choice of exact or sparse."""

import contextlib
from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve

from .._types import Array
from .batch_covariance import BatchCovariance
from .batch_points import BumpGradients, Bumps
from .batch_regression import (
    BatchRegression,
    ExactBatch,
    Series,
    batch_of,
    solve_lower,
    sum_per_output,
)

_JITTER = 1e-10


class SparseBatch(BatchRegression):
    """Titsias's variational bound, with fixed inducing inputs on each output."""

    def _loss(
        self, outputs: Sequence[Series], bumps: Bumps, y: Array, noise: Array
    ) -> tuple[Array, BumpGradients]:
        uu, uf = _covariances(outputs, bumps)
        prior = np.repeat(bumps.variance, [one.y.shape[1] for one in outputs], axis=1)
        losses, by_noise = np.full(len(y), np.nan), np.zeros_like(y)
        by_Kuu, by_Kuf = np.zeros_like(uu.matrix), np.zeros_like(uf.matrix)
        for b, arrays in enumerate(zip(uu.matrix, uf.matrix, noise, y, prior, strict=True)):
            with contextlib.suppress(np.linalg.LinAlgError):
                losses[b], by_Kuu[b], by_Kuf[b], by_noise[b] = _bound(*arrays)
        return losses, BumpGradients(
            *map(np.add, uu.gradients(by_Kuu), uf.gradients(by_Kuf)),
            *(sum_per_output(outputs, part) for part in (by_noise, 0.5 / noise)),
        )

    def _explain(self, bumps: Bumps, y: Array, noise: Array, cross: Array) -> Array:
        uu, uf = _covariances(self.outputs, bumps)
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


def _covariances(outputs: Sequence[Series], bumps: Bumps) -> list[BatchCovariance]:
    basis = [one.basis for one in outputs]
    return [BatchCovariance(bumps, basis, rows) for rows in (basis, [one.x for one in outputs])]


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
