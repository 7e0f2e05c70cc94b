"""The Gaussian `N(y | 0, Aᵀ A + Λ)` with a diagonal or block-diagonal Λ.

It is the linear model `y = Aᵀ v + e` with `v ~ N(0, I)` and `e ~ N(0, Λ)`. Once the rows of
`[Aᵀ, y]` are whitened by Λ, their Gram matrix holds all that the data say about v.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from ..conditionals import Moments, gram
from ..jitter import stable_cholesky
from .row_blocks import Batch


class WhitenedBlocks(NamedTuple):
    """One batch of blocks after whitening."""

    batch: Batch
    inputs: tf.Tensor  # [B, S, D+1]
    factor: tf.Tensor  # [B, S, S], of Λ; the identity on padding
    table: tf.Tensor  # [B, S, U+1], factor⁻¹ [Aᵀ, y]; zero on padding


class LowRankGaussian:
    """The density of y and the posterior of v; `from_diagonal` and `from_blocks` make one."""

    def __init__(self, products: tf.Tensor, log_det_noise: tf.Tensor, num_rows: tf.Tensor) -> None:
        precision = products[:-1, :-1]
        precision = tf.linalg.set_diag(precision, tf.linalg.diag_part(precision) + 1)
        self._factor = tf.linalg.cholesky(precision)
        self._projected = tf.linalg.triangular_solve(self._factor, products[:-1, -1:])
        misfit = products[-1, -1] - tf.reduce_sum(tf.square(self._projected))
        constant = tf.cast(num_rows, misfit.dtype) * math.log(2 * math.pi)
        self.log_density = -0.5 * (constant + log_det_noise + _log_det(self._factor) + misfit)

    @classmethod
    def from_diagonal(
        cls, features: tf.Tensor, residual: tf.Tensor, noise: tf.Tensor
    ) -> "LowRankGaussian":
        """Take `A [U, N]`, `y [N]` and the diagonal `[N]` of Λ."""
        table = tf.concat([features, residual[None]], axis=0) * tf.math.rsqrt(noise)
        products = tf.matmul(table, table, transpose_b=True)
        return cls(products, tf.reduce_sum(tf.math.log(noise)), tf.size(noise))

    @classmethod
    def from_blocks(cls, blocks: list[WhitenedBlocks]) -> "LowRankGaussian":
        """Take the result of `whiten_blocks`."""
        tables = [tf.reshape(part.table, [-1, part.table.shape[-1]]) for part in blocks]
        return cls(
            tf.add_n([gram(table, True) for table in tables]),
            tf.add_n([_log_det(part.factor) for part in blocks]),
            sum(int(part.batch.real.sum()) for part in blocks),
        )

    def explain(self, features: tf.Tensor, full_cov: bool) -> Moments:
        """Return the mean `[M]` of `featuresᵀ v`, and the (co)variance that the data remove."""
        solved = tf.linalg.triangular_solve(self._factor, features)
        mean = tf.matmul(solved, self._projected, transpose_a=True)[:, 0]
        return mean, gram(features, full_cov) - gram(solved, full_cov)


def _log_det(factor: tf.Tensor) -> tf.Tensor:
    return 2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(factor)))


def whiten_blocks(
    batches: list[Batch],
    covariance: Callable[[tf.Tensor], tf.Tensor],
    X: tf.Tensor,
    features: tf.Tensor,
    residual: tf.Tensor,
    noise: tf.Tensor,
) -> list[WhitenedBlocks]:
    """Whiten by the blocks of `Λ = K - Q + noise`, where `covariance` gives those of K."""
    columns = tf.transpose(tf.concat([features, residual[None]], axis=0))
    whitened = []
    for batch in batches:
        inputs, table, own_noise = (tf.gather(a, batch.rows) for a in (X, columns, noise))
        prior = covariance(inputs)
        if not batch.real.all():
            real = tf.constant(batch.real[..., None], X.dtype)
            table, prior = table * real, prior * real * tf.linalg.matrix_transpose(real)
            own_noise = tf.where(batch.real, own_noise, tf.ones_like(own_noise))
        own_features = table[..., :-1]
        unexplained = prior - tf.matmul(own_features, own_features, transpose_b=True)
        factor = stable_cholesky(unexplained, own_noise)
        table = tf.linalg.triangular_solve(factor, table)
        whitened.append(WhitenedBlocks(batch, inputs, factor, table))
    return whitened
