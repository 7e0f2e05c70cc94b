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


def common_correlation(matrices: Array, draws: Array, prior: float) -> Array:
    """Return the mean correlation `[..., 1, P, P]` of shapes, by their `draws [..., Q]`.

    :param prior: a number of further draws with no correlation.
    """
    scale = np.sqrt(diagonal(matrices))
    each = matrices.real / (scale[..., None] * scale[..., None, :]) * draws[..., None, None]
    total = each.sum(axis=-3, keepdims=True) + prior * np.eye(matrices.shape[-1])
    return np.asarray(total / total[..., :1, :1])


def _imagined(inverse: Array, correlation: Array | None) -> Array:
    """Return the correlation, with each output scaled so that the matrices find it likeliest."""
    identity = np.eye(inverse.shape[-1])
    if correlation is None:
        return np.asarray(identity / diagonal(inverse)[..., None])
    form = inverse.real * correlation
    start = diagonal(form) ** -0.5
    form, scale = form * start[..., None] * start[..., None, :], np.ones_like(start)
    scale *= np.sqrt(len(identity) / form.sum(axis=(-1, -2)))[..., None]
    for _ in range(6):  # damped Newton steps on sᵀAs / 2 - Σ log s
        slope = form @ scale[..., None] - 1 / scale[..., None]
        step = np.linalg.solve(form + identity / scale[..., None] ** 2, slope)[..., 0]
        scale -= step / (1 + np.abs(step / scale).max(axis=-1, keepdims=True))
    scale *= start
    return np.asarray(correlation * scale[..., None] * scale[..., None, :])


def improve(
    matrices: Array,
    expected: Array,
    seen: Array,
    prior: float,
    correlation: Array | None = None,
    *,
    bold: bool,
) -> Array:
    """Return better `matrices [..., P, P]`, given M as `expected` and R as `seen`.

    :param prior: a number of imagined draws of each shape in which every output has the variance
        that the others leave unexplained, and shares none of it. They shrink chance links, yet
        leave a nearly exact link nearly exact.
    :param correlation: if given, the imagined draws have this correlation instead of none.
    :param bold: whether to go twice as far, which is quicker but need not lower the loss.
    """
    identity, inverse = np.eye(matrices.shape[-1]), np.linalg.inv(matrices)
    target = matrices @ seen @ matrices + prior * _imagined(inverse, correlation)
    root = np.linalg.cholesky(expected + prior * (inverse + adjoint(inverse)) / 2)
    values, vectors = np.linalg.eigh(adjoint(root) @ target @ root)
    vectors = np.linalg.solve(adjoint(root), vectors)
    better = (vectors * np.sqrt(np.maximum(values, 1e-10))[..., None, :]) @ adjoint(vectors)
    better = better @ inverse @ better if bold else better
    better = (better + adjoint(better)) / 2
    return np.asarray(better + (1e-9 * diagonal(better)[..., None] + 1e-14) * identity)
