"""A free Gaussian over whitened inducing variables, `v = Luu⁻¹ u`, whose prior is N(0, I)."""

import tensorflow as tf

from .conditionals import Moments
from .inducing_basis import InducingBasis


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

    def moments(self, features: tf.Tensor, full_cov: bool) -> Moments:
        """Return the mean `[N]` of `featuresᵀ v`, and its (co)variance less that of the prior."""
        blocks = tf.reshape(features, [*self._mean.shape[:2], tf.shape(features)[1]])
        mean = tf.matmul(tf.reshape(self._mean, [1, -1]), features)[0]
        changed = tf.reshape(tf.matmul(self._change, blocks), tf.shape(features))
        if full_cov:
            return mean, tf.matmul(features, changed, transpose_a=True)
        return mean, tf.reduce_sum(features * changed, axis=0)


def predict_variationally(
    basis: InducingBasis, q: WhitenedGaussian, Xnew: tf.Tensor, full_cov: bool
) -> Moments:
    """Return the mean `[N]` and the variance `[N]` or covariance `[N, N]` of q(f)."""
    mean, change = q.moments(basis.features(Xnew), full_cov)
    return mean, basis.kernel(Xnew, full_cov=full_cov) + change
