"""The family of kernels that the regressor fits: a few shapes, each with a matrix over outputs.

With `t = x - x'` and a Hermitian, positive semi-definite `B_q`, the covariance of outputs i and j
is `Σ_q envelope_q(|t / l_q|) · Re(B_q[i, j] · exp(2πi f_q·t))`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._types import Array
from . import compiled
from .grid import by_label, distinct_inputs

# A Matérn envelope is `polynomial(s) · exp(-s)` at `s = rate · r`.
MATERNS: dict[str, tuple[float, tuple[float, ...]]] = {
    "matern12": (1.0, (1.0,)),
    "matern32": (3**0.5, (1.0, 1.0)),
    "matern52": (5**0.5, (1.0, 1.0, 1 / 3)),
}
ENVELOPES = ("white", *MATERNS)
# Inputs nearer than this many lengthscales are the same input to the white shape.
SAME_INPUT = 1e-4
WHITE_LENGTHSCALE = 1e-3  # on standardised inputs
_LEAST_COMPILED = 2**16  # entries; smaller fits would not win back the time to load numba


def envelope(kind: str, squared: Array) -> Array:
    """Return the correlation at these squared distances, which may be overwritten."""
    if kind == "white":
        return (squared < SAME_INPUT**2).astype(float)
    rate, coefficients = MATERNS[kind]
    linear, quadratic = (*coefficients, 0.0, 0.0)[1:3]
    if squared.size >= _LEAST_COMPILED:
        values = np.ascontiguousarray(squared, np.float64)
        compiled.loops().matern_in_place(values.reshape(-1), rate, linear, quadratic)
        return values
    s = np.minimum(rate * np.sqrt(squared), 200.0)  # beyond this lie slow subnormal numbers
    return np.asarray(np.exp(-s) * (1 + s * (linear + quadratic * s)) if linear else np.exp(-s))


def envelope_and_slope(kind: str, squared: Array) -> tuple[Array, Array]:
    """Return the envelope, and its derivative by the distance, divided by the distance."""
    r, values = np.sqrt(squared), envelope(kind, squared)
    if kind in ("white", "matern12"):
        return values, -values * (kind != "white") / np.maximum(r, 1e-100)
    s = MATERNS[kind][0] * r
    if kind == "matern32":
        return values, -3 * values / (1 + s)
    return values, -5 * values * (1 + s) / (3 + s * (3 + s))


def split_own_noise(white: Array) -> tuple[Array, Array]:
    """Split a white shape's matrix into what is shared, and as much as can be each output's own."""
    precision = np.linalg.inv(white)
    own = 1 / precision.diagonal()
    own *= 0.999 / np.linalg.eigvalsh(precision * np.sqrt(np.outer(own, own)))[-1]
    return white - np.diag(own), own


class Values(NamedTuple):
    """Observations as flat arrays."""

    x: Array  # [N, D]
    output: Array  # [N]
    y: Array  # [N]
    noise: Array  # [N], variances

    def take(self, which: Array | slice) -> "Values":
        """Return those that a mask or an array of positions selects."""
        return Values(*(array[which] for array in self))

    @staticmethod
    def join(parts: Sequence["Values"]) -> "Values":
        """Return the values of all parts, in order."""
        return Values(*map(np.concatenate, zip(*parts, strict=True)))

    def interpolate(self, x: Array, output: Array) -> Array:
        """Return what each output's own neighbours suggest: a straight line, or a weighted mean."""
        found, wanted = np.zeros(len(x)), dict(by_label(output))
        for p, rows in by_label(self.output):
            own, asked = self.take(rows), wanted.get(p, rows[:0])
            if x.shape[1] == 1:
                order = np.argsort(own.x[:, 0])
                found[asked] = np.interp(x[asked, 0], own.x[order, 0], own.y[order])
            else:
                distance, near = KDTree(own.x).query(x[asked], range(1, min(len(own.y), 6) + 1))
                weights = (distance + 1e-9) ** -2
                found[asked] = np.sum(weights * own.y[near], axis=1) / weights.sum(axis=1)
        return found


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
    shears: Array | None = None
    """`[Q, D, D]`, below the diagonal. The distance is then that of `(I + shear) t / l`."""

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

    @cached_property
    def _stretches(self) -> Array:
        """Matrices `[Q, D, D]` by which a lag, as a row, becomes a distance."""
        mixing = np.eye(self.lengthscales.shape[1]) + (0 if self.shears is None else self.shears)
        return np.asarray((mixing / self.lengthscales[:, None]).swapaxes(1, 2))

    def metric(self) -> Array:
        """Return the stretch `[D, D]` of the shapes together, each by how much it adds nearby."""
        squared = self._stretches @ self._stretches.swapaxes(1, 2)
        size = np.trace(squared, axis1=1, axis2=2)
        weights = np.einsum("qii->q", self.matrices).real * [k != "white" for k in self.kinds]
        mean = np.tensordot((weights + 1e-12) / np.sqrt(size), squared, 1)
        return np.linalg.cholesky(mean / mean.trace() + 1e-9 * np.eye(len(mean)))

    def between(self, x: Array, output: Array, x2: Array, output2: Array) -> Array:
        """Return the covariance `[N, N2]`, with each shape taken once per two distinct inputs."""
        if not len(x) or not len(x2):
            return np.zeros((len(x), len(x2)))
        P, origin = self.num_outputs, x[0]
        if P == 1:
            total, tables = np.zeros(len(x) * len(x2)), self._tables(x - origin, x2 - origin)
            for weight, table in zip(self.real_matrices.ravel(), tables, strict=True):
                total = blas.daxpy(table.ravel(), total, a=weight)
            return total.reshape(len(x), len(x2))
        (sites, row), (others, column) = distinct_inputs(x - origin), distinct_inputs(x2 - origin)
        total, tables = np.empty((len(x), len(x2))), self._tables(sites, others)
        if len(sites) * len(others) * len(self.real_matrices) > 2**25:
            total[:] = 0.0
            for matrix, table in zip(self.real_matrices, tables, strict=True):
                total += table[row][:, column] * matrix[output][:, output2]
            return total
        stacked = np.array(list(tables))
        for p in np.unique(output):
            own = np.flatnonzero(output == p)
            part = stacked[:, row[own]]
            if len(others) * P <= 4 * len(x2):
                mixed = part.reshape(len(part), -1).T @ self.real_matrices[:, p]
                total[own] = mixed.reshape(len(own), -1).take(column * P + output2, axis=1)
            else:
                weights = self.real_matrices[:, p, output2]
                total[own] = np.einsum("rnm,rm->nm", part.take(column, axis=2), weights)
        return total

    def _tables(self, x: Array, x2: Array) -> Iterator[Array]:
        """Yield `real_waves` between two sets of inputs, one `[N, N2]` at a time."""
        sines = []
        for q, (kind, stretch) in enumerate(zip(self.kinds, self._stretches, strict=True)):
            values = envelope(kind, cdist(x @ stretch, x2 @ stretch, "sqeuclidean"))
            if self.oscillates[q]:
                left, right = (np.exp(2j * np.pi * (v @ self.frequencies[q])) for v in (x, -x2))
                carrier = np.outer(left, right)
                sines.append(-values * carrier.imag)
                values *= carrier.real
            yield values
        yield from sines

    def among(self, x: Array, output: Array) -> Array:
        """Return the covariance `[N, N]` of one set of rows."""
        return self.between(x, output, x, output)

    def variances(self, x: Array, output: Array) -> Array:
        """Return the prior variance `[N]`."""
        return np.asarray(np.einsum("qii->i", self.matrices).real[output])

    def waves(self, lags: Array) -> Array:
        """Return each shape's complex correlation `[Q, L]` at `lags [L, D]`."""
        waves = np.empty((len(self.kinds), len(lags)), complex)
        for q, kind in enumerate(self.kinds):
            waves[q] = envelope(kind, np.sum((lags @ self._stretches[q]) ** 2, axis=1))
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
        return np.asarray(np.concatenate([waves.real, -waves[self.oscillates].imag]).T)

    def at_lags(self, lags: Array) -> Array:
        """Return `cov(f_i(x + lag), f_j(x))` as `[L, P, P]`, for `lags [L]` on one input."""
        return np.asarray(np.tensordot(self.real_waves(lags[:, None]), self.real_matrices, 1))
