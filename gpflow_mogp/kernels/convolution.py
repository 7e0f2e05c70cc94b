"""The convolved multi-output kernel."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .._checks import as_count, as_shaped, check_choice
from .._parameters import make_parameter
from .._types import Array
from . import defaults
from .wave_packets import Components, WavePacketKernel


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
        weights: Any = None,
        smoothing_lengthscales: Any = None,
        latent_lengthscales: Any = None,
        connections: Any = None,
        active_dims: Any = None,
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
        self.weights = make_parameter("weights", weights, defaults.default_weights((P, Q)), (P, Q))
        spread = defaults.default_lengthscales(Q, D)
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
        return [defaults.weight_steps(self.weights)]
