"""The kernel of a penalised pair: a private convolution per output, and one that both share."""

import math
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .._checks import as_count
from .._parameters import make_parameter
from .._types import Array
from .pair_kernel import PairTableKernel
from .pair_table import Components


class ConvolutionPair(PairTableKernel):
    """Two outputs, each a private white-noise convolution plus a shared one scaled by ξ₀.

    It is a white `Convolution` with weights `[[w₀, 0, ξ₀α₀], [0, w₁, ξ₀α₁]]`. The amplitudes are
    `α = √2 (cos θ, sin θ)`, so that `α₀² + α₁² = 2` and they cannot grow to cancel a penalty on ξ₀.

    :param sharing: ξ₀; its square is the mean variance that the shared latent adds to an output.
    :param angle: θ in radians; π/4 shares equally, and -π/4 equally with opposite signs.
    :param private_weights: w, `[2]`.
    :param private_lengthscales: smoothing lengthscales of the private latents, `[2, D]`.
    :param shared_lengthscales: smoothing lengthscales of the shared latent, `[2, D]`.
    """

    def __init__(
        self,
        input_dim: int,
        *,
        sharing: Any = None,
        angle: Any = None,
        private_weights: Any = None,
        private_lengthscales: Any = None,
        shared_lengthscales: Any = None,
        active_dims: Any = None,
        name: str | None = None,
    ) -> None:
        super().__init__(2, input_dim, active_dims=active_dims, name=name)
        shape = (2, as_count(input_dim, "input_dim"))
        self.sharing = make_parameter("sharing", sharing, 0.8, ())
        self.angle = make_parameter("angle", angle, math.pi / 4, ())
        self.private_weights = make_parameter("private_weights", private_weights, 0.6, (2,))
        self.private_lengthscales = make_parameter(
            "private_lengthscales", private_lengthscales, 0.5, shape, positive=True
        )
        self.shared_lengthscales = make_parameter(
            "shared_lengthscales", shared_lengthscales, 0.5, shape, positive=True
        )

    @property
    def amplitudes(self) -> tf.Tensor:
        """α, `[2]`."""
        return math.sqrt(2) * tf.stack([tf.cos(self.angle), tf.sin(self.angle)])

    def components(self) -> Components:
        shared = self.sharing * self.amplitudes
        weights = tf.concat([tf.linalg.diag(self.private_weights), shared[:, None]], axis=1)
        private = self.private_lengthscales
        widths = tf.stack([private, private, self.shared_lengthscales], axis=1)
        return Components(weights=weights[..., None], squared_lengthscales=2 * tf.square(widths))

    def support(self) -> Array:
        return np.array([[True, False, True], [False, True, True]])

    def step_scales(self) -> list[tuple[gpflow.Parameter, Array]]:
        deviations = np.sqrt(np.diag(self.output_covariance()))
        return [(self.private_weights, deviations), (self.sharing, np.array(deviations.mean()))]
