"""One step toward the best matrices of a family, which keeps them positive definite.

With the loss's gradient by `B` written as `(M - R) / 2`, the step solves `B M B = B₀ R B₀` (Zhou,
Hu, Zhou and Lange 2019, MM Algorithms for Variance Components Models).
"""

import numpy as np

from .._types import Array


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transposes."""
    return np.asarray(matrices.conj().swapaxes(-1, -2))


def diagonal(matrices: Array) -> Array:
    """Return the real diagonals."""
    return np.asarray(np.einsum("...ii->...i", matrices).real)


def improve(matrices: Array, expected: Array, seen: Array, prior: float, *, bold: bool) -> Array:
    """Return better `matrices [..., P, P]`, given M as `expected` and R as `seen`.

    :param prior: a number of imagined draws of each shape in which every output has the variance
        that the others leave unexplained, and shares none of it. They shrink chance links, yet
        leave a nearly exact link nearly exact.
    :param bold: whether to go twice as far, which is quicker but need not lower the loss.
    """
    identity, inverse = np.eye(matrices.shape[-1]), np.linalg.inv(matrices)
    target = matrices @ seen @ matrices + prior * identity / diagonal(inverse)[..., None]
    root = np.linalg.cholesky(expected + prior * (inverse + adjoint(inverse)) / 2)
    values, vectors = np.linalg.eigh(adjoint(root) @ target @ root)
    vectors = np.linalg.solve(adjoint(root), vectors)
    better = (vectors * np.sqrt(np.maximum(values, 1e-10))[..., None, :]) @ adjoint(vectors)
    better = better @ inverse @ better if bold else better
    better = (better + adjoint(better)) / 2
    return np.asarray(better + (1e-9 * diagonal(better)[..., None] + 1e-14) * identity)
