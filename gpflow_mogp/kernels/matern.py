"""The multivariate Matérn kernel."""

import math
from collections.abc import Iterator, Sequence

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._checks import as_count, as_shaped
from .._parameters import (
    ActiveDims,
    Values,
    assign_start,
    default_frequencies,
    default_weights,
    delay_steps,
    frequency_steps,
    make_parameter,
    weight_steps,
)
from .._tracing import compiling_with_xla
from .._types import Array
from ..numerics.repeats import nyquist
from .base import StackedKernel, as_points
from .traits import (
    Component,
    Components,
    Form,
    Limits,
    PacketTable,
    Pointwise,
    Shrinkable,
    Statistics,
)
from .wave_packets import (
    describe_components,
    matern_spectrum,
    modulated_spectrum,
    start_delayed_peaks,
)

# Keeps the gradient of a square root, and of K₁, finite where the distance is zero.
_LEAST_SQUARED_DISTANCE = 1e-30


class MultiOutputMatern(StackedKernel):
    """Rough signals, each with its own smoothness, lengthscale, delay and phase.

    With `a_i = √(2ν_i)/l_i`, `ν = (ν_i + ν_j)/2`, `a² = (a_i² + a_j²)/2`,
    `t = (x - d_i) - (x' - d_j)` and the Matérn correlation `M_ν`, each component adds::

        w_i w_j · a_i^ν_i a_j^ν_j / a^(2ν) · Γ(ν)/√(Γ(ν_i)Γ(ν_j))
                · M_ν(a|t|) · cos(2π f·t + φ_i - φ_j)

    :param smoothness: ν, `[P]`, fixed, each 0.5, 1.5 or 2.5.
    :param weights: `[P, Q]`; the square is the variance that a component adds to an output.
    :param lengthscales: `[P, Q]`.
    :param frequencies: `[Q, D]`, in cycles per unit.
    :param delays: `[P, Q, D]`; an output with a positive delay lags.
    :param phases: `[P, Q]`, in radians.

    Parra 2017, Spectral Mixture Kernels for Multi-Output Gaussian Processes (thesis), section 2.4.
    """

    def __init__(
        self,
        num_outputs: int,
        num_components: int,
        input_dim: int,
        *,
        smoothness: Values = 1.5,
        weights: Values | None = None,
        lengthscales: Values | None = None,
        frequencies: Values | None = None,
        delays: Values | None = None,
        phases: Values | None = None,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        super().__init__(num_outputs, input_dim, active_dims=active_dims, name=name)
        self.num_components = as_count(num_components, "num_components")
        P, Q, D = self.num_outputs, self.num_components, as_count(input_dim, "input_dim")
        self.smoothness = as_shaped(smoothness, "smoothness", (P,))
        if not np.isin(self.smoothness, (0.5, 1.5, 2.5)).all():
            raise ValueError(
                f"Each smoothness must be 0.5, 1.5 or 2.5, but got {self.smoothness.tolist()}. "
                "For smoother signals use MOSM."
            )
        self.weights = make_parameter("weights", weights, default_weights((P, Q)), (P, Q))
        self.lengthscales = make_parameter("lengthscales", lengthscales, 1.0, (P, Q), positive=True)
        self.frequencies = make_parameter(
            "frequencies", frequencies, default_frequencies(Q, D), (Q, D)
        )
        self.delays = make_parameter("delays", delays, 0.0, (P, Q, D))
        self.phases = make_parameter("phases", phases, 0.0, (P, Q))

    def components(self) -> Components:
        """Return the parameters of each output and component; all inputs share a lengthscale."""
        return Components(
            weights=tf.expand_dims(self.weights, -1),
            squared_lengthscales=tf.square(self.lengthscales)[..., None],
            frequencies=tf.broadcast_to(self.frequencies, self.delays.shape),
            phases=tf.expand_dims(self.phases, -1),
            delays=tf.convert_to_tensor(self.delays),
        )

    def _pairs(self, index: tf.Tensor, index2: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return ν `[..., N, N2, 1]`, and a² and the amplitude `[..., N, N2, Q]`."""

        def both(values: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            rows, columns = tf.gather(values, index), tf.gather(values, index2)
            return rows[..., :, None, :], columns[..., None, :, :]

        smoothness = tf.constant(self.smoothness[:, None], self.weights.dtype)
        squared_rates = 2 * smoothness / tf.square(self.lengthscales)
        log_factors = 0.5 * (smoothness * tf.math.log(squared_rates) - tf.math.lgamma(smoothness))
        nu, squared_rate = tf.add(*both(smoothness / 2)), tf.add(*both(squared_rates / 2))
        log_overlap = (
            tf.add(*both(log_factors)) + tf.math.lgamma(nu) - nu * tf.math.log(squared_rate)
        )
        return nu, squared_rate, tf.multiply(*both(self.weights)) * tf.exp(log_overlap)

    def _pairs_of_rows(self, index: tf.Tensor, index2: tf.Tensor) -> tuple[tf.Tensor, ...]:
        if index.shape.rank != 1 or self.num_outputs > 64:
            return self._pairs(index, index2)
        # With few outputs, logarithms and exponentials are cheaper on a table of pairs.
        outputs = tf.range(self.num_outputs)
        is_right = tf.one_hot(index2, self.num_outputs, dtype=self.weights.dtype)
        return tuple(
            tf.einsum("npq,mp->nmq", tf.gather(table, index), is_right)
            for table in self._pairs(outputs, outputs)
        )

    def covariance(
        self, x: tf.Tensor, index: tf.Tensor, x2: tf.Tensor | None, index2: tf.Tensor | None
    ) -> tf.Tensor:
        if x2 is None:
            x2, index2 = x, index
        origin = tf.stop_gradient(tf.reduce_sum(x[..., :1, :], axis=-2, keepdims=True))
        z, angle = self._delayed(x - origin, index)
        z2, angle2 = self._delayed(x2 - origin, index2)
        nu, squared_rate, amplitude = self._pairs_of_rows(index, index2)
        orders = np.unique(np.add.outer(*[np.unique(self.smoothness)] * 2) / 2)
        parts = []
        for q in range(self.num_components):
            squared_distance = tf.add_n(
                [
                    tf.math.squared_difference(z[..., :, None, q, d], z2[..., None, :, q, d])
                    for d in range(z.shape[-1])
                ]
            )
            scaled = squared_rate[..., q] * squared_distance
            r = tf.sqrt(tf.maximum(scaled, _LEAST_SQUARED_DISTANCE) + 0.0 * scaled)
            shape = _matern_times_exp(orders[0], r)
            for order in orders[1:]:
                shape = tf.where(nu[..., 0] > order - 0.25, _matern_times_exp(order, r), shape)
            carrier = tf.matmul(_wave(angle[..., q]), _wave(angle2[..., q]), transpose_b=True)
            parts.append(amplitude[..., q] * shape * tf.exp(-r) * carrier)
        return tf.add_n(parts)

    def _delayed(self, x: tf.Tensor, index: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        z = x[..., None, :] - tf.gather(self.delays, index)
        angle = 2 * math.pi * tf.reduce_sum(z * self.frequencies, axis=-1)
        return z, angle + tf.gather(self.phases, index)

    def variance(self, x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
        return tf.gather(tf.reduce_sum(tf.square(self.weights), axis=1), index)

    def cross_spectrum(self, frequencies: Values) -> tf.Tensor:
        outputs = tf.range(self.num_outputs)
        nu, squared_rate, amplitude = self._pairs(outputs, outputs)
        phase = self.phases[:, None] - self.phases[None]
        table = PacketTable(
            in_phase=amplitude * tf.cos(phase),
            precision=squared_rate,
            quadrature=amplitude * tf.sin(phase),
            frequency=tf.convert_to_tensor(self.frequencies),
            delay=self.delays[:, None] - self.delays[None],
        )
        points = as_points(frequencies, "frequencies", self.input_dim)
        return modulated_spectrum(lambda f: matern_spectrum(nu, squared_rate, f), table, points)

    def step_scales(self) -> list[tuple[gpflow.Parameter, Array]]:
        lengthscales = self.lengthscales.numpy()[..., None]
        return [
            weight_steps(self.weights),
            frequency_steps(self.frequencies, lengthscales.mean(axis=0)),
            delay_steps(self.delays, self.frequencies.numpy(), lengthscales),
        ]

    def start_from(self, data: Statistics, scale: Array) -> None:
        lengthscales = start_delayed_peaks(self, data, scale).lengthscales
        varying = lengthscales[:, data.spans] if data.spans.any() else lengthscales
        assign_start(self.lengthscales, np.sqrt(np.mean(varying**2, axis=1)))

    def frequency_limits(self, x: Array) -> Limits:
        return [(self.frequencies, nyquist(x))]

    def fast_forms(self) -> Sequence[Form]:
        return [Pointwise(stationary=True)]

    def shrinkable_parts(self, x: Array) -> Shrinkable:
        return [(self, x)]

    def describe(self, input_dim: int) -> Iterator[Component]:
        return describe_components("Matern", self.components(), input_dim)

    def is_per_output(self, name: str) -> bool:
        return name != "frequencies"


def _wave(angle: tf.Tensor) -> tf.Tensor:
    return tf.stack([tf.cos(angle), tf.sin(angle)], axis=-1)


def _matern_times_exp(order: float, r: tf.Tensor) -> tf.Tensor:
    """Return `M_ν(r)·exp(r)`, which neither overflows nor underflows."""
    if order == 0.5:
        return tf.ones_like(r)
    if order == 1.5:
        return 1 + r
    if order == 2.5:
        return 1 + r + tf.square(r) / 3
    first_order = r * _scaled_bessel_k(1, r)
    if order == 1.0:
        return first_order
    return first_order + 0.5 * tf.square(r) * _scaled_bessel_k(0, r)


def _scaled_bessel_k(order: int, r: tf.Tensor) -> tf.Tensor:
    if compiling_with_xla():  # which lacks TensorFlow's own, faster, Bessel ops
        return tfp.math.bessel_kve(tf.constant(order, r.dtype), r)
    return tf.math.special.bessel_k1e(r) if order else tf.math.special.bessel_k0e(r)
