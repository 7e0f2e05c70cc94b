"""The convolved multi-output kernel."""

import gpflow
import numpy as np
import tensorflow as tf

from .._checks import as_count, as_shaped, check_choice
from .._parameters import (
    ActiveDims,
    Values,
    assign_start,
    default_lengthscales,
    default_weights,
    make_parameter,
    weight_steps,
)
from .._types import Array
from .traits import Components, Latents, Statistics
from .wave_packets import WavePacketKernel, gaussian_latents, gaussians, packet_table


class Convolution(WavePacketKernel):
    """Latent functions that each output smooths with a Gaussian of its own width.

    A latent has covariance `exp(-r²/2λ²)`, or is white noise (λ = 0), and is smoothed by
    `exp(-r²/2g²)`. With `l_i² = 2 g_i² + λ²` and `s = l_i² + l_j²`, each latent adds::

        w_i w_j · Π[√(2 l_i l_j / s) · exp(-(x - x')² / s)]

    :param latent: `"gaussian"` or `"white"`.
    :param weights: `[P, Q]`; the square is the variance that a latent adds to an output.
    :param smoothing_lengthscales: g, `[P, Q, D]`.
    :param latent_lengthscales: λ, `[Q, D]`; None for white latents.
    :param connections: a fixed boolean mask `[P, Q]` of the latents that reach each output.

    Álvarez and Lawrence 2011, Computationally Efficient Convolved Multiple Output Gaussian
    Processes.
    """

    def __init__(
        self,
        num_outputs: int,
        num_latents: int,
        input_dim: int,
        *,
        latent: str = "gaussian",
        weights: Values | None = None,
        smoothing_lengthscales: Values | None = None,
        latent_lengthscales: Values | None = None,
        connections: Values | None = None,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        super().__init__(num_outputs, input_dim, active_dims=active_dims, name=name)
        check_choice(latent, "latent", ("gaussian", "white"))
        self.latent = latent
        self.num_latents = as_count(num_latents, "num_latents")
        P, Q, D = self.num_outputs, self.num_latents, as_count(input_dim, "input_dim")
        mask = as_shaped(True if connections is None else connections, "connections", (P, Q))
        if not np.isin(mask, (0, 1)).all():
            raise ValueError("connections must hold True or False. Put strengths in weights.")
        self.connections = mask.astype(bool)
        self.weights = make_parameter("weights", weights, default_weights((P, Q)), (P, Q))
        spread = default_lengthscales(Q, D)
        self.smoothing_lengthscales = make_parameter(
            "smoothing_lengthscales",
            smoothing_lengthscales,
            spread[None] / 2,
            (P, Q, D),
            positive=True,
        )
        self.latent_lengthscales: gpflow.Parameter | None = None
        if latent == "gaussian":
            self.latent_lengthscales = make_parameter(
                "latent_lengthscales", latent_lengthscales, spread / 2**0.5, (Q, D), positive=True
            )
        elif latent_lengthscales is not None:
            raise ValueError(
                "White latents have no lengthscale. Leave latent_lengthscales out, or use "
                "latent='gaussian'."
            )

    def components(self) -> Components:
        squared = 2 * tf.square(self.smoothing_lengthscales)
        if self.latent_lengthscales is not None:
            squared += tf.square(self.latent_lengthscales)
        weights = self.weights * tf.cast(self.connections, squared.dtype)
        return Components(weights=weights[..., None], squared_lengthscales=squared)

    def support(self) -> Array | None:
        return None if self.connections.all() else self.connections

    def step_scales(self) -> list[tuple[gpflow.Parameter, Array]]:
        return [weight_steps(self.weights)]

    def start_from(self, data: Statistics, scale: Array) -> None:
        if self.connections.all():
            weights = data.mixed_loadings(self.num_latents)
            lengthscales = data.lengthscales(self.num_latents)
        else:
            # Each latent takes its signs from the correlations with the first output it reaches.
            related = data.correlation[:, np.argmax(self.connections, axis=0)]
            weights = np.copysign(0.3 + np.abs(related), related)
            reached = np.linalg.norm(weights * self.connections, axis=1, keepdims=True)
            weights /= np.where(reached > 0, reached, 1.0)
            lengthscales = np.concatenate([data.lengthscales(1) for _ in weights.T])
        assign_start(self.weights, scale[:, None] * weights)
        latent_share = 0.0 if self.latent_lengthscales is None else 0.5
        assign_start(self.latent_lengthscales, lengthscales * np.sqrt(latent_share))
        assign_start(self.smoothing_lengthscales, lengthscales * np.sqrt((1 - latent_share) / 2))

    def is_per_output(self, name: str) -> bool:
        return name != "latent_lengthscales"

    def latent_functions(self) -> Latents:
        if self.latent_lengthscales is None:
            raise ValueError("White latents have no value at a point, as Gaussian ones do")
        return gaussian_latents(self.latent_lengthscales, self._latent_cross)

    def _latent_cross(
        self, z: tf.Tensor, x: tf.Tensor, index: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        # A latent is like an output with no smoothing and unit weight.
        squared = tf.square(self.latent_lengthscales)[None]
        table = packet_table(Components(tf.ones_like(squared[..., :1]), squared), self.components())
        precision = tf.gather(tf.transpose(table.precision[0], [1, 0, 2]), index, axis=1)
        weights = tf.gather(tf.transpose(table.in_phase[0]), index, axis=1)
        return gaussians(z, x, precision), weights[:, None, :]
