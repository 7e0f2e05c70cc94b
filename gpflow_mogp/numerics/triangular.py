"""Cholesky factors that survive rounding, solves with them, and stacks of matrices."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .._types import Array


def checked_factor(factor: Array) -> Array:
    """Return Cholesky factors, or refuse NaN, which OpenBLAS passes on in silence."""
    if not np.isfinite(np.diagonal(factor, axis1=-2, axis2=-1)).all():
        raise np.linalg.LinAlgError(
            "The covariance is not finite. Check the kernel's parameters with "
            "gpflow.utilities.print_summary, or start again from mogp.initialize."
        )
    return factor


def cholesky(matrix: Array) -> Array:
    """Factorise, with as little added to the diagonal as rounding needs."""
    scale = matrix.diagonal().copy()
    if not len(scale):
        return matrix
    for jitter in (0.0, 1e-12, 1e-10, 1e-8, 1e-6):
        np.fill_diagonal(matrix, scale + jitter * np.abs(scale).mean())
        factor, failed = lapack.dpotrf(matrix.T, lower=True)
        if not failed:
            return checked_factor(factor)
    raise np.linalg.LinAlgError(
        "The covariance is not positive definite to working precision. Raise the model's "
        "noise_variance or, in the regressor, pass small error bars as y_std."
    )


def whiten(factor: Array, columns: Array, *, transposed: bool = False) -> Array:
    """Solve with a lower factor, or with its transpose."""
    if not columns.size:
        return columns
    solved = scipy.linalg.solve_triangular(
        factor, columns, int(transposed), True, check_finite=False
    )
    return np.asarray(solved)


def squares(columns: Array) -> Array:
    """Return the squared length of each column."""
    return np.asarray(np.einsum("ij,ij->j", columns, columns))


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transposes."""
    return np.asarray(matrices.conj().swapaxes(-1, -2))


def diagonal(matrices: Array) -> Array:
    """Return the real diagonals."""
    return np.asarray(np.einsum("...ii->...i", matrices).real)
