"""The natural-gradient step of a Gaussian `q(u) = N(q_mu, q_sqrt q_sqrtᵀ)`."""

from typing import Any

import gpflow
import tensorflow as tf
import tensorflow_probability as tfp


def variational_parameters(model: Any) -> list[gpflow.Parameter]:
    """Return `[q_mu, q_sqrt]` if both are trainable and the covariance is full, or else none."""
    pair: list[Any] = [getattr(model, name, None) for name in ("q_mu", "q_sqrt")]
    usable = all(isinstance(part, gpflow.Parameter) and part.trainable for part in pair)
    kinds = (tfp.bijectors.Identity, tfp.bijectors.FillTriangular)
    return pair if usable and all(map(isinstance, (p.transform for p in pair), kinds)) else []


def natural_step(
    values: list[tf.Tensor], gradients: list[tf.Tensor], length: tf.Tensor
) -> list[tf.Tensor]:
    """Return the unconstrained `q_mu` and `q_sqrt` after a step; NaN if it is too long.

    With `S = L Lᵀ`, the precision becomes `S⁻¹ + 2γ ∂loss/∂S = L⁻ᵀ (I + 2γA) L⁻¹`. This is the
    step of `gpflow.optimizers.NaturalGradient`, but S is never formed, one factorisation does,
    and the gradient is the one that Adam uses too.
    """
    factor, by_factor = map(tfp.math.fill_triangular, (values[1], gradients[1]))
    lower = tf.linalg.band_part(tf.matmul(factor, by_factor, transpose_a=True), -1, 0)
    twice_A = tf.linalg.set_diag(lower + tf.linalg.adjoint(lower), tf.linalg.diag_part(lower))
    inner = tf.linalg.set_diag(length * twice_A, 1 + length * tf.linalg.diag_part(twice_A))
    # Factorising in reverse order gives U Uᵀ with U upper, so that L U⁻ᵀ is lower again.
    upper = tf.reverse(tf.linalg.cholesky(tf.reverse(inner, [1, 2])), [1, 2])
    transposed = tf.linalg.triangular_solve(upper, tf.linalg.adjoint(factor), lower=False)
    half = tf.linalg.matvec(transposed, tf.transpose(gradients[0]))
    shift = tf.transpose(tf.linalg.matvec(transposed, half, transpose_a=True))
    new_factor = tf.linalg.band_part(tf.linalg.adjoint(transposed), -1, 0)
    return [values[0] - length * shift, tfp.math.fill_triangular_inverse(new_factor)]
