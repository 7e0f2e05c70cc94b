"""The Gaussian log density of `B ⊗ C + S ⊗ I` on a grid with gaps, and its gradient.

With `S^-½ B S^-½ = U Λ Uᵀ`, `A = S^-½ U` and `C = V Γ Vᵀ`, the full grid has
`K⁻¹ = (A ⊗ V) H (A ⊗ V)ᵀ`, where `H = 1 / (λ γ + 1)`. Leaving out m cells subtracts a matrix of
rank m, `(A ⊗ V) Zᵀ Z (A ⊗ V)ᵀ`, and adds `log|(K⁻¹)_mm|` to the log determinant.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, eigh

from ..._types import Array
from ..threads import blas_for
from ..triangular import checked_factor
from .dense import JITTERS, least_pivot, not_positive_definite
from .layout import RowLayout


class Grid:
    """The table of n distinct inputs by P observed outputs that the rows of a layout fill."""

    def __init__(self, layout: RowLayout) -> None:
        first, place = layout.grid
        self.outputs, self.first_rows, column = np.unique(
            layout.index, return_index=True, return_inverse=True
        )
        self.cells = (place, column)
        self.shape = (len(first), len(self.outputs))
        self.num_missing = self.shape[0] * self.shape[1] - len(layout)

    @cached_property
    def missing(self) -> tuple[Array, Array]:
        """The input and the output of each empty cell, output by output."""
        empty = np.ones(self.shape, bool)
        empty[self.cells] = False
        outputs, inputs = np.nonzero(empty.T)
        return inputs, outputs

    @property
    def flops(self) -> float:
        """The cost of a value and gradient, in operations at the speed of a Cholesky factor."""
        n, P, m = map(float, (*self.shape, self.num_missing))
        return 15 * (n**3 + P**3) + m**3 + m * n * P * (m + n + 2 * P + 200)

    @property
    def floats(self) -> float:
        """The peak memory in floats, including TensorFlow's evaluation of C."""
        n, P, m = map(float, (*self.shape, self.num_missing))
        return 16 * n**2 + 10 * P**2 + 10 * n * P + 3 * m**2 + 3 * m * n * P


def _product(a: Array, b: Array) -> Array:
    """`a @ b` by SciPy's BLAS, whose threads the decompositions have just woken."""
    flip_a, flip_b = not a.flags.c_contiguous, not b.flags.c_contiguous
    left, right = b if flip_b else b.T, a if flip_a else a.T
    return np.asarray(blas.dgemm(1.0, left, right, trans_a=flip_b, trans_b=flip_a).T)


class KroneckerFactorization:
    """The log density from the arrays `residual [N]`, `noise [P]`, `B [P, P]` and `C [n, n]`."""

    def __init__(self, grid: Grid, arrays: list[Array]) -> None:
        if not all(np.isfinite(array).all() for array in arrays):
            raise not_positive_definite()
        self._grid = grid
        residual, noise, self._B, self._C = arrays
        signal = self._B.diagonal() * self._C.diagonal().max()
        with blas_for(max(*grid.shape, grid.num_missing)):
            gamma, self.V = eigh(self._C, driver="evd", check_finite=False)
            self._gamma = np.maximum(gamma, 0.0)
            for jitter in JITTERS:
                jittered = noise + jitter * (signal + noise)
                if np.all(jittered > least_pivot() * len(gamma) * signal):
                    try:
                        self._solve(residual, jittered)
                    except np.linalg.LinAlgError:
                        continue
                    return
        raise not_positive_definite()

    def _solve(self, residual: Array, noise: Array) -> None:
        grid, scale = self._grid, noise**-0.5
        whitened = self._B * np.outer(scale, scale)
        eigenvalues, U = eigh(whitened, driver="evd", check_finite=False)
        self._lambda = np.maximum(eigenvalues, 0.0)
        self.A = scale[:, None] * U
        self.H = 1 / (np.outer(self._gamma, self._lambda) + 1)
        log_determinant = grid.shape[0] * np.sum(np.log(noise)) - np.sum(np.log(self.H))
        table = np.zeros(grid.shape)
        table[grid.cells] = residual
        if grid.num_missing:
            factor = cholesky(self._gap_precision(), lower=True, check_finite=False)
            self._gap_factor = checked_factor(factor)
            log_determinant += 2 * np.sum(np.log(self._gap_factor.diagonal()))
            # Filling each gap with its conditional mean leaves a sum of squares, which unlike a
            # difference of two quadratic forms does not cancel when the noise is small.
            for _ in range(2):
                pull = self._from_eigenbasis(self.H * self._to_eigenbasis(table))[grid.missing]
                table[grid.missing] -= cho_solve((self._gap_factor, True), pull, check_finite=False)
        rotated = self._to_eigenbasis(table)
        self.alpha = self._from_eigenbasis(self.H * rotated)
        self.alpha[grid.missing] = 0.0
        quadratic = np.sum(self.H * rotated**2)
        self.log_density = -0.5 * float(
            quadratic + log_determinant + len(residual) * np.log(2 * np.pi)
        )

    def _to_eigenbasis(self, table: Array) -> Array:
        return _product(_product(self.V.T, table), self.A)

    def _from_eigenbasis(self, table: Array) -> Array:
        return _product(_product(self.V, table), self.A.T)

    def _gap_precision(self) -> Array:
        inputs, outputs = self._grid.missing
        gapped, which = np.unique(outputs, return_inverse=True)
        V = self.V[inputs]
        blocks = []
        for p in gapped:
            coupling = _product(self.A[gapped] * self.A[p], self.H.T)
            blocks.append(_product(V[outputs == p], (V * coupling[which]).T))
        return np.concatenate(blocks)

    def gap_correction(self) -> Array:
        """Return Z as `[P, n, m]`."""
        (inputs, outputs), (n, P) = self._grid.missing, self._grid.shape
        if not len(inputs):
            return np.zeros((P, n, 0))
        Z = np.multiply(self.H.T[:, :, None], self.V[inputs].T, order="C")
        Z *= self.A[outputs].T[:, None, :]
        solved = blas.dtrsm(1.0, self._gap_factor, Z.reshape(P * n, -1).T, lower=1, overwrite_b=1)
        return np.asarray(solved.T.reshape(P, n, -1))

    def gradients(self) -> list[Array]:
        """Return gradients by the residual, the noise, B and C."""
        grid, alpha, A, V, H = self._grid, self.alpha, self.A, self.V, self.H
        with blas_for(max(*grid.shape, grid.num_missing)):
            # Partial traces of the observed cells' precision, in the eigenbases.
            over_outputs = H @ self._lambda
            for_noise, for_B = np.diag(H.sum(axis=0)), np.diag(self._gamma @ H)
            if grid.num_missing:
                Z = self.gap_correction()
                lower = np.asfortranarray(np.diag(over_outputs))
                for eigenvalue, part in zip(self._lambda, Z, strict=True):
                    blas.dsyrk(-eigenvalue, part.T, 1.0, lower, trans=1, lower=1, overwrite_c=1)
                rotated = blas.dsymm(1.0, lower, V, side=1, lower=1)
                flat = Z.reshape(len(Z), -1)
                for_noise -= _product(flat, flat.T)
                Z *= np.sqrt(self._gamma)[:, None]
                for_B -= _product(flat, flat.T)
            else:
                rotated = V * over_outputs
            by_C = _product(_product(alpha, self._B), alpha.T) - _product(rotated, V.T)
            by_B = _product(alpha.T, _product(self._C, alpha)) - _product(_product(A, for_B), A.T)
            by_noise = np.sum(alpha**2, axis=0) - np.sum(_product(A, for_noise) * A, axis=1)
        return [-alpha[grid.cells], by_noise / 2, by_B / 2, by_C / 2]
