"""The solver that stays inside TensorFlow."""

import gpflow
import numpy as np
import tensorflow as tf

from ..numerics.exact.dense import not_positive_definite
from .conditionals import CholeskyConditional, ExactConditional
from .exact import ExactSolver, Problem, autodiff_floats, dense_flops
from .jitter import stable_cholesky


class TensorFlowSolver(ExactSolver):
    """Autodiff through TensorFlow's Cholesky factor: any device and any derivative."""

    name = "tensorflow"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        size = float(problem.X.shape[0] or 0)
        self.flops = dense_flops(size)
        self.floats = 4 * size**2 + autodiff_floats(problem.kernel, size)
        self.slowdown = 0.0 if tf.config.get_visible_devices("GPU") else 5.0

    @classmethod
    def obstacle(cls, problem: Problem) -> None:
        return None

    def log_density(self, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        factor = stable_cholesky(self.problem.kernel(self.problem.X), noise)
        zero = tf.zeros_like(residual[:, None])
        return gpflow.logdensities.multivariate_normal(residual[:, None], zero, factor)[0]

    def conditional(self, residual: tf.Tensor, noise: tf.Tensor) -> ExactConditional:
        X = tf.convert_to_tensor(self.problem.X)
        factor = stable_cholesky(self.problem.kernel(X), noise)
        if tf.executing_eagerly() and not np.isfinite(tf.linalg.diag_part(factor)).all():
            raise not_positive_definite()
        return CholeskyConditional(X, residual, factor)
