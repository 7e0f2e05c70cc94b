"""Cholesky factors that survive near-singular matrices, by bounded jitter on the diagonal."""

import numpy as np
import tensorflow as tf

from ..numerics.exact.dense import JITTERS, least_pivot

_FLOAT32_JITTERS = (0.0, 1e-5, 1e-4, 1e-3)


def stable_cholesky(matrix: tf.Tensor, noise: tf.Tensor | None = None) -> tf.Tensor:
    """Return the factor of `matrix [..., N, N]` plus `diag(noise)`, with the least jitter needed.

    It is pure TensorFlow and differentiable, and NaN if the largest jitter is not enough.
    """
    matrix = tf.convert_to_tensor(matrix)
    dtype = matrix.dtype
    jitters = tf.constant(JITTERS if dtype == tf.float64 else _FLOAT32_JITTERS, dtype)
    diagonal = tf.linalg.diag_part(matrix) + (0.0 if noise is None else noise)
    fixed_matrix, fixed_diagonal = tf.stop_gradient(matrix), tf.stop_gradient(diagonal)
    # A row with no variance at all, such as an unconnected output, still needs a pivot.
    scale = tf.where(fixed_diagonal > 0, fixed_diagonal, tf.cast(np.finfo("f4").tiny, dtype))

    def fails(step: tf.Tensor) -> tf.Tensor:
        trial = tf.linalg.set_diag(fixed_matrix, fixed_diagonal + jitters[step] * scale)
        pivots = tf.square(tf.linalg.diag_part(tf.linalg.cholesky(trial)))
        sound = tf.reduce_all(pivots > least_pivot(dtype.as_numpy_dtype) * scale)
        return ~sound & (step < jitters.shape[0] - 1)

    def search() -> tf.Tensor:
        return tf.while_loop(fails, lambda step: (step + 1,), (tf.constant(0),))[0]

    if noise is None:
        step = search()
    else:
        # Ample noise guarantees success, which saves the trial factorisation.
        ample = tf.reduce_all(tf.stop_gradient(noise) > jitters[2] * scale)
        step = tf.cond(ample, lambda: tf.constant(0), search)
    return tf.linalg.cholesky(tf.linalg.set_diag(matrix, diagonal + jitters[step] * scale))
