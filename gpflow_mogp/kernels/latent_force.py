"""The first-order latent force kernel."""

import math
from collections.abc import Iterator, Sequence

import gpflow
import numpy as np
import tensorflow as tf

from .._checks import as_count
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
from .base import StackedKernel, as_points
from .traits import Component, Form, Latents, Pointwise, Statistics
from .wave_packets import gaussian_latents, gaussian_spectrum

# From here on erfc nears underflow, and six terms of its asymptotic series are exact to rounding.
_FAR = {tf.float64: 20.0, tf.float32: 6.0}


def _response(lag: tf.Tensor, decay: tf.Tensor, lengthscale: tf.Tensor) -> tf.Tensor:
    """Return `∫ exp(-decay·s) · exp(-(lag - s)² / 2 lengthscale²) ds` over s > 0."""
    t, rate = lag / lengthscale, decay * lengthscale
    z = (rate - t) / math.sqrt(2)
    is_far = z > _FAR[z.dtype]
    # Each branch gets harmless arguments where it is not used, or its gradient would be NaN.
    near = tf.exp(tf.where(is_far, tf.zeros_like(z), rate * (rate / 2 - t))) * tf.math.erfc(z)
    z = tf.maximum(z, _FAR[z.dtype])
    w = 0.5 / tf.square(z)
    series = 1 - w * (1 - w * (3 - w * (15 - w * (105 - 945 * w))))
    far = tf.exp(-0.5 * tf.square(t)) * series / (z * math.sqrt(math.pi))
    return math.sqrt(math.pi / 2) * lengthscale * tf.where(is_far, far, near)


class LatentForce(StackedKernel):
    """Outputs that obey `f_i' + d_i f_i = Σ_q S_iq u_q`, long after any initial state has faded.

    The one input is time, and force q has covariance `exp(-t²/2λ_q²)`. With `t = x - x'` and
    `h(t, d) = λ √(π/2) · exp(d²λ²/2 - d t) · erfc((dλ - t/λ) / √2)`, each force adds::

        S_i S_j · (h(t, d_i) + h(-t, d_j)) / (d_i + d_j)

    :param sensitivities: S, `[P, Q]`, in units of the output per unit of time.
    :param decays: d, `[P]`, per unit of time.
    :param lengthscales: λ, `[Q]`.

    >>> LatentForce(2, decays=[0.5, 4.0]).output_covariance().shape
    TensorShape([2, 2])

    Álvarez, Luengo and Lawrence 2009, Latent Force Models.
    """

    def __init__(
        self,
        num_outputs: int,
        num_latents: int = 1,
        *,
        sensitivities: Values | None = None,
        decays: Values | None = None,
        lengthscales: Values | None = None,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        super().__init__(num_outputs, 1, active_dims=active_dims, name=name)
        self.num_latents = as_count(num_latents, "num_latents")
        P, Q = self.num_outputs, self.num_latents
        self.sensitivities = make_parameter(
            "sensitivities", sensitivities, default_weights((P, Q)), (P, Q)
        )
        self.decays = make_parameter("decays", decays, 1.0, (P,), positive=True)
        self.lengthscales = make_parameter(
            "lengthscales", lengthscales, default_lengthscales(Q, 1)[:, 0], (Q,), positive=True
        )

    def covariance(
        self, x: tf.Tensor, index: tf.Tensor, x2: tf.Tensor | None, index2: tf.Tensor | None
    ) -> tf.Tensor:
        index2 = index if index2 is None else index2
        lag = x - tf.linalg.matrix_transpose(x if x2 is None else x2)
        decay = tf.gather(self.decays, index)[..., :, None]
        decay2 = tf.gather(self.decays, index2)[..., None, :]
        left, right = tf.gather(self.sensitivities, index), tf.gather(self.sensitivities, index2)
        parts = []
        for q, lengthscale in enumerate(tf.unstack(self.lengthscales)):
            ahead = _response(lag, decay, lengthscale)
            if x2 is None:
                behind = tf.linalg.matrix_transpose(ahead)
            else:
                behind = _response(-lag, decay2, lengthscale)
            parts.append(left[..., :, None, q] * right[..., None, :, q] * (ahead + behind))
        return tf.add_n(parts) / (decay + decay2)

    def variance(self, x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
        return tf.gather(tf.reduce_sum(tf.square(self.sensitivities) * self._gains(), 1), index)

    def _gains(self) -> tf.Tensor:
        """Return the variance `[P, Q]` that each force adds at unit sensitivity."""
        decays = tf.expand_dims(self.decays, 1)
        lengthscales = tf.convert_to_tensor(self.lengthscales)
        return _response(tf.zeros_like(decays), decays, lengthscales) / decays

    def cross_spectrum(self, frequencies: Values) -> tf.Tensor:
        f = as_points(frequencies, "frequencies", 1)
        forces = gaussian_spectrum(0.5 / tf.square(self.lengthscales)[:, None], f[:, None, :])
        mixed = tf.einsum("iq,fq,jq->fij", self.sensitivities, forces, self.sensitivities)
        transfer = 1 / tf.complex(self.decays + tf.zeros_like(f), 2 * math.pi * f)
        pairs = transfer[:, :, None] * tf.math.conj(transfer)[:, None, :]
        return pairs * tf.complex(mixed, tf.zeros_like(mixed))

    def step_scales(self) -> list[tuple[gpflow.Parameter, Array]]:
        return [weight_steps(self.sensitivities)]

    def start_from(self, data: Statistics, scale: Array) -> None:
        # An output is smoother than its forces, and its own reach is about its time constant.
        assign_start(self.lengthscales, 0.6 * data.lengthscales(self.num_latents)[:, 0])
        own = [data.restricted(np.arange(1), output=p) for p in range(self.num_outputs)]
        assign_start(self.decays, np.array([2 / part.lengthscales(1).item() for part in own]))
        weights = scale[:, None] * data.mixed_loadings(self.num_latents)
        assign_start(self.sensitivities, weights / np.sqrt(self._gains()))

    def describe(self, input_dim: int) -> Iterator[Component]:
        """Yield each force, with the time constants, less the first output's, as delays."""
        variances = np.asarray(tf.square(self.sensitivities) * self._gains())
        lags, outputs = 1 / np.asarray(self.decays)[:, None], np.arange(self.num_outputs)
        for variance, lengthscale in zip(variances.T, np.asarray(self.lengthscales), strict=True):
            yield Component(
                "LatentForce", outputs, np.arange(1), variance, lengthscale, delay=lags - lags[0]
            )

    def is_per_output(self, name: str) -> bool:
        return name != "lengthscales"

    def fast_forms(self) -> Sequence[Form]:
        return [Pointwise(stationary=True)]

    def latent_functions(self) -> Latents:
        return gaussian_latents(tf.expand_dims(self.lengthscales, 1), self._latent_cross)

    def _latent_cross(
        self, z: tf.Tensor, x: tf.Tensor, index: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        lengthscales = tf.reshape(self.lengthscales, [-1, 1, 1])
        values = _response(tf.transpose(x) - z, tf.gather(self.decays, index), lengthscales)
        return values, tf.transpose(tf.gather(self.sensitivities, index))[:, None, :]
