"""The separable kernel of a penalised pair."""

from typing import Any

import gpflow
import tensorflow as tf
import tensorflow_probability as tfp

from .._checks import as_shaped
from .base import StackedKernel
from .icm import check_base_kernel
from .structure import declared_input_dim, least_input_dim


class SeparablePair(StackedKernel):
    """`B[i, j] · k(x, x')` with `B = [[1, t], [t, 1]]`, for two outputs of like variance.

    :param kernel: any single-output GPflow kernel; it sees the D input columns only.
    :param sharing: the correlation t, strictly between -1 and 1.
    """

    def __init__(
        self,
        kernel: gpflow.kernels.Kernel,
        *,
        sharing: Any = 0.5,
        active_dims: Any = None,
        name: str | None = None,
    ) -> None:
        input_dim = declared_input_dim(check_base_kernel(kernel))
        super().__init__(2, input_dim, active_dims=active_dims, name=name)
        self.kernel = kernel
        correlation = as_shaped(sharing, "sharing", ())
        if abs(correlation) >= 1:
            raise ValueError(
                f"sharing is a correlation, strictly between -1 and 1, but got {correlation}."
            )
        self.sharing = gpflow.Parameter(correlation, transform=tfp.bijectors.Tanh(), name="sharing")

    def covariance(
        self, x: tf.Tensor, index: tf.Tensor, x2: tf.Tensor | None, index2: tf.Tensor | None
    ) -> tf.Tensor:
        index2 = index if index2 is None else index2
        same_output = tf.equal(index[..., :, None], index2[..., None, :])
        return tf.where(same_output, tf.ones([], x.dtype), self.sharing) * self.kernel(x, x2)

    def variance(self, x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
        return self.kernel(x, full_cov=False)

    def least_input_dim(self) -> int:
        return least_input_dim(self.kernel)
