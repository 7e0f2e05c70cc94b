"""A free Gaussian over whitened inducing variables, `v = Luu⁻¹ u`, whose prior is N(0, I)."""

from collections.abc import Callable

import tensorflow as tf

from ..conditionals import Moments


class WhitenedGaussian:
    """`N(mean, root rootᵀ)` in B independent blocks: `mean [B, M, 1]`, lower `root [B, M, M]`."""

    def __init__(self, mean: tf.Tensor, root: tf.Tensor) -> None:
        self._mean, self._root = mean, root
        covariance = tf.matmul(root, root, transpose_b=True)
        # With the prior taken off here, one product per batch gives both terms of the variance.
        self._change = tf.linalg.set_diag(covariance, tf.linalg.diag_part(covariance) - 1)

    def divergence(self) -> tf.Tensor:
        """Return the Kullback-Leibler divergence from the prior."""
        log_det = tf.reduce_sum(tf.math.log(tf.square(tf.linalg.diag_part(self._root))))
        trace = tf.reduce_sum(tf.linalg.diag_part(self._change))
        return 0.5 * (tf.reduce_sum(tf.square(self._mean)) + trace - log_det)

    def explain(self, features: tf.Tensor, full_cov: bool) -> Moments:
        """Return the mean `[N]` of `featuresᵀ v`, and the (co)variance that the data remove."""
        blocks = tf.reshape(features, [*self._mean.shape[:2], tf.shape(features)[1]])
        if not full_cov:
            mean, change = _marginals(self._mean, self._change, blocks)
            return mean, -change
        changed = tf.reshape(tf.matmul(self._change, blocks), tf.shape(features))
        mean = tf.matmul(tf.reshape(self._mean, [1, -1]), features)[0]
        return mean, -tf.matmul(features, changed, transpose_a=True)


@tf.custom_gradient  # type: ignore[untyped-decorator]
def _marginals(
    mean: tf.Tensor, change: tf.Tensor, blocks: tf.Tensor
) -> tuple[Moments, Callable[..., tuple[tf.Tensor, ...]]]:
    """Return `aᵀ mean` and `aᵀ change a` for each column a of `blocks [B, M, N]`.

    Since `change` is symmetric, the gradient can reuse the product, which autodiff would repeat.
    """
    changed = tf.matmul(change, blocks)

    def gradient(by_mean: tf.Tensor, by_variance: tf.Tensor) -> tuple[tf.Tensor, ...]:
        return (
            tf.linalg.matvec(blocks, by_mean)[..., None],
            tf.matmul(blocks * by_variance, blocks, transpose_b=True),
            changed * (2 * by_variance) + mean * by_mean,
        )

    means = tf.reduce_sum(tf.matmul(mean, blocks, transpose_a=True), axis=[0, 1])
    return (means, tf.reduce_sum(blocks * changed, axis=[0, 1])), gradient
