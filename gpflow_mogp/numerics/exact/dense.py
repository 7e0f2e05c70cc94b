"""The dense Gaussian log density by LAPACK, with its gradient in closed form."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

from ..._types import Array
from ..memory import scratch
from ..threads import blas_for

# Each is a multiple of the matrix's own diagonal, so the units of an output do not matter.
JITTERS = (0.0, 1e-10, 1e-8, 1e-6, 1e-4)


def least_pivot(dtype: type = np.float64) -> float:
    """Return the squared pivot, relative to the diagonal, that rounding alone can give."""
    return 20 * float(np.finfo(dtype).eps)


def not_positive_definite() -> np.linalg.LinAlgError:
    """Return the error for a covariance that no allowed jitter mends."""
    return np.linalg.LinAlgError(
        "The covariance of the data is not finite and positive definite, even with jitter. Check "
        "the parameters with gpflow.utilities.print_summary, raise the noise variance, or start "
        "again from mogp.initialize."
    )


class Term(Protocol):
    """One summand of the covariance. It may leave anything above the diagonal."""

    def add_to(self, covariance: Array) -> None:
        """Add the term to the lower triangle of `covariance [N, N]`."""

    def gradients(self, weights: Array) -> list[Array]:
        """Return the gradient of `Σ_{n ≥ m} weights[n, m] · term[n, m]` by each of its arrays."""


TermBuilder = Callable[[list[Array]], Term]


class MatrixTerm:
    """A square block on the diagonal that TensorFlow has already evaluated."""

    def __init__(self, rows: slice, arrays: list[Array]) -> None:
        self._rows = rows
        (self._matrix,) = arrays

    def add_to(self, covariance: Array) -> None:
        covariance[self._rows, self._rows] += self._matrix

    def gradients(self, weights: Array) -> list[Array]:
        return [np.tril(weights[self._rows, self._rows])]


class DenseFactorization:
    """`log N(residual | 0, Σ terms + diag(noise))`, computed in a single N × N array.

    The lower triangle in C order is LAPACK's upper triangle, so nothing is copied.
    """

    def __init__(self, residual: Array, noise: Array, terms: Sequence[Term]) -> None:
        size = len(residual)
        self._terms = terms
        self.factor = scratch(size, size)
        with blas_for(size):
            if not any(self._factorize(noise, jitter) for jitter in JITTERS):
                raise not_positive_definite()
            self._whitened = blas.dtrsv(self.factor.T, residual, trans=1)
        self.log_density = float(
            -0.5 * (np.sum(self._whitened**2) + size * np.log(2 * np.pi))
            - np.sum(np.log(self.factor.diagonal()))
        )

    def _factorize(self, noise: Array, jitter: float) -> bool:
        self.factor.fill(0.0)
        for term in self._terms:
            term.add_to(self.factor)
        diagonal = (self.factor.diagonal() + noise) * (1 + jitter)
        if not np.isfinite(diagonal).all():
            raise not_positive_definite()
        np.fill_diagonal(self.factor, diagonal)
        _, info = lapack.dpotrf(self.factor.T, overwrite_a=True, clean=False)
        return info == 0 and bool(np.all(self.factor.diagonal() ** 2 > least_pivot() * diagonal))

    def gradients(self) -> list[Array]:
        """Return gradients by the residual, the noise and each term; this overwrites the factor."""
        weights = self.factor
        with blas_for(len(weights)):
            alpha = blas.dtrsv(weights.T, self._whitened)
            lapack.dpotri(weights.T, overwrite_c=True)
            blas.dsyr(-1.0, alpha, a=weights.T, overwrite_a=True)
            # The gradient by K is -½(K⁻¹ - ααᵀ), and each entry below the diagonal counts twice.
            half_diagonal = weights.diagonal() / 2
            np.fill_diagonal(weights, half_diagonal)
            parts = [part for term in self._terms for part in term.gradients(weights)]
        return [-alpha, -half_diagonal, *(np.negative(part, out=part) for part in parts)]
