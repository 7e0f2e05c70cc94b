"""The family of kernels that the regressor fits: a few shapes, each with a matrix over outputs.

With `t = x - x'` and a Hermitian, positive semi-definite `B_q`, the covariance of outputs i and j
is `Σ_q envelope_q(|t / l_q|) · Re(B_q[i, j] · exp(2πi f_q·t))`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array

# A Matérn envelope is `polynomial(s) · exp(-s)` at `s = rate · r`.
MATERNS: dict[str, tuple[float, tuple[float, ...]]] = {
    "matern12": (1.0, (1.0,)),
    "matern32": (3**0.5, (1.0, 1.0)),
    "matern52": (5**0.5, (1.0, 1.0, 1 / 3)),
}
ENVELOPES = ("white", *MATERNS)
# Inputs nearer than this many lengthscales are the same input to the white shape.
SAME_INPUT = 1e-4


def envelope(kind: str, r: Array) -> Array:
    """Return the correlation at a distance of `r` lengthscales."""
    if kind == "white":
        return (r < SAME_INPUT).astype(float)
    rate, coefficients = MATERNS[kind]
    s = np.minimum(rate * r, 200.0)  # beyond this lie subnormal numbers, which are slow
    return np.asarray(np.polynomial.polynomial.polyval(s, coefficients) * np.exp(-s))


class Shape(NamedTuple):
    """One term on one input."""

    kind: str
    lengthscale: float
    frequency: float = 0.0


@dataclass(frozen=True)
class Family:
    """Q shapes on D inputs, and their matrices over P outputs."""

    kinds: tuple[str, ...]
    lengthscales: Array  # [Q, D]
    frequencies: Array  # [Q, D], in cycles per unit
    matrices: Array  # [Q, P, P], complex

    @classmethod
    def on_one_input(cls, shapes: list[Shape], matrices: Array) -> "Family":
        """Return the family of these shapes."""
        kinds, lengthscales, frequencies = zip(*shapes, strict=True)
        return cls(kinds, np.array([lengthscales], float).T, np.array([frequencies]).T, matrices)

    @property
    def num_outputs(self) -> int:
        """The number of outputs, P."""
        return int(self.matrices.shape[-1])

    @cached_property
    def oscillates(self) -> Array:
        """Which shapes have a frequency, and so phases between outputs."""
        return np.asarray(self.frequencies.any(axis=1))

    def in_units_of(self, unit: float) -> "Family":
        """Return the same covariance for inputs that are divided by `unit`."""
        return replace(
            self, lengthscales=self.lengthscales / unit, frequencies=self.frequencies * unit
        )

    def factors(self) -> Array:
        """Return `W [Q, P, P]` with `W Wᴴ = B`, real where the shape does not oscillate."""
        roots = []
        for matrix, oscillates in zip(self.matrices, self.oscillates, strict=True):
            values, vectors = np.linalg.eigh(matrix if oscillates else matrix.real)
            roots.append((vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1])
        return np.array(roots, complex)

    def waves(self, lags: Array) -> Array:
        """Return each shape's complex correlation `[Q, L]` at `lags [L, D]`."""
        waves, squares = np.empty((len(self.kinds), len(lags)), complex), lags**2
        for q, kind in enumerate(self.kinds):
            waves[q] = envelope(kind, np.sqrt(squares @ self.lengthscales[q] ** -2.0))
            if self.oscillates[q]:
                waves[q] *= np.exp(2j * np.pi * (lags @ self.frequencies[q]))
        return waves

    @cached_property
    def real_matrices(self) -> Array:
        """The matrices `[R, P, P]` that `real_waves` weigh."""
        return np.concatenate([self.matrices.real, self.matrices[self.oscillates].imag])

    def real_waves(self, lags: Array) -> Array:
        """Return `[L, R]`, whose product with `real_matrices` is the covariance."""
        waves = self.waves(lags)
        return np.concatenate([waves.real, -waves[self.oscillates].imag]).T

    def at_lags(self, lags: Array) -> Array:
        """Return `cov(f_i(x + lag), f_j(x))` as `[L, P, P]`, for `lags [L]` on one input."""
        return np.tensordot(self.real_waves(lags[:, None]), self.real_matrices, 1)
