"""The formula behind MOSM, CSM and Convolution: one Gaussian wave packet per pair of outputs.

With `t = (x - d_i) - (x' - d_j)`, each component adds
`exp(-Σ precision·t²) · (in_phase·cos(2π frequency·t) - quadrature·sin(2π frequency·t))`.
"""

import abc
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import tensorflow as tf

from .._parameters import Values, assign_start
from .._types import Array
from .base import StackedKernel, as_points
from .traits import (
    Component,
    Components,
    Cross,
    Form,
    Latents,
    Packets,
    PacketTable,
    Peaks,
    Shrinkable,
    Statistics,
)


def packet_table(left: Components, right: Components) -> PacketTable:
    """Return the packets between every output on the left and every output on the right."""
    i = left.map(lambda field: field[..., :, None, :, :])
    j = right.map(lambda field: field[..., None, :, :, :])
    precision = 1.0 / (i.squared_lengthscales + j.squared_lengthscales)
    # Shares of the joint width are free of units, so nothing overflows in float32.
    share_i, share_j = i.squared_lengthscales * precision, j.squared_lengthscales * precision
    log_overlap = 0.25 * tf.math.log(4.0 * share_i * share_j)
    weights = i.weights * j.weights
    delay = None if i.delays is None else i.delays - j.delays
    if i.frequencies is None or i.phases is None:
        overlap = tf.exp(tf.reduce_sum(log_overlap, axis=-1))
        return PacketTable(overlap * tf.reduce_sum(weights, axis=-1), precision, delay=delay)
    detuning = math.pi**2 * tf.square(i.frequencies - j.frequencies)
    log_overlap -= detuning * share_i * j.squared_lengthscales
    overlap = tf.exp(tf.reduce_sum(log_overlap, axis=-1))
    phase = i.phases - j.phases
    return PacketTable(
        in_phase=overlap * tf.reduce_sum(weights * tf.cos(phase), axis=-1),
        precision=precision,
        quadrature=overlap * tf.reduce_sum(weights * tf.sin(phase), axis=-1),
        frequency=share_i * i.frequencies + share_j * j.frequencies,
        delay=delay,
    )


def table_covariance(table: PacketTable, lags: tf.Tensor) -> tf.Tensor:
    """Evaluate a table at `lags [..., D]`, which broadcast against its pairs."""
    t = lags[..., None, :] if table.delay is None else lags[..., None, :] - table.delay
    envelope = tf.exp(-tf.reduce_sum(table.precision * tf.square(t), axis=-1))
    if table.frequency is None:
        return tf.reduce_sum(envelope * table.in_phase, axis=-1)
    angle = 2 * math.pi * tf.reduce_sum(table.frequency * t, axis=-1)
    carrier = table.in_phase * tf.cos(angle) - table.quadrature * tf.sin(angle)
    return tf.reduce_sum(envelope * carrier, axis=-1)


def modulated_spectrum(
    baseband: Callable[[tf.Tensor], tf.Tensor], table: PacketTable, frequencies: tf.Tensor
) -> tf.Tensor:
    """Return `[F, P, P]`: the envelope's spectrum `baseband`, moved to ± each pair's frequency."""
    f = frequencies[:, None, None, None, :]
    centre = 0.0 if table.frequency is None else table.frequency
    above, below = baseband(f - centre), baseband(f + centre)
    quadrature = 0.0 if table.quadrature is None else table.quadrature
    spectrum = tf.complex(table.in_phase * (above + below), quadrature * (above - below)) / 2
    if table.delay is not None:
        angle = -2 * math.pi * tf.reduce_sum(f * table.delay, axis=-1)
        spectrum *= tf.complex(tf.cos(angle), tf.sin(angle))
    return tf.reduce_sum(spectrum, axis=-1)


def gaussian_spectrum(precision: tf.Tensor, f: tf.Tensor) -> tf.Tensor:
    """Return the Fourier transform of `exp(-Σ precision·t²)`, over the last axis."""
    log_density = 0.5 * tf.math.log(math.pi / precision) - math.pi**2 * tf.square(f) / precision
    return tf.exp(tf.reduce_sum(log_density, axis=-1))


def matern_spectrum(smoothness: Values, squared_rate: tf.Tensor, f: tf.Tensor) -> tf.Tensor:
    """Return the Fourier transform of the Matérn correlation `M_ν(a|t|)` at `f [..., D]`."""
    nu, half_dim = tf.convert_to_tensor(smoothness, f.dtype), f.shape[-1] / 2
    squared_frequency = 4 * math.pi**2 * tf.reduce_sum(tf.square(f), axis=-1)
    return tf.exp(
        tf.math.lgamma(nu + half_dim)
        - tf.math.lgamma(nu)
        + half_dim * tf.math.log(4 * math.pi / squared_rate)
        - (nu + half_dim) * tf.math.log1p(squared_frequency / squared_rate)
    )


def table_spectrum(table: PacketTable, frequencies: tf.Tensor) -> tf.Tensor:
    """Return the cross-spectrum `[F, P, P]` at `frequencies [F, D]`."""
    return modulated_spectrum(lambda f: gaussian_spectrum(table.precision, f), table, frequencies)


# Above this many outputs, spreading a table costs more than pairing the rows themselves.
_MAX_TABLE_OUTPUTS = 64
# Up to this many pairs, the carrier is cheapest as one product over all of them.
_MAX_FUSED_PAIRS = 64


class WavePacketKernel(StackedKernel):
    """A sum of Gaussian wave packets. A subclass only says what each output brings to them."""

    @abc.abstractmethod
    def components(self) -> Components:
        """Return the parameters of each output and component."""

    def support(self) -> Array | None:
        """Return the fixed mask `[P, Q]` of components that reach an output; None if all do."""
        return None

    def table(self) -> PacketTable:
        """Return the packet table of all outputs."""
        components = self.components()
        return packet_table(components, components)

    def pair_table(self) -> PacketTable:
        """Return `table()`, under its released name."""
        return self.table()

    def covariance(
        self, x: tf.Tensor, index: tf.Tensor, x2: tf.Tensor | None, index2: tf.Tensor | None
    ) -> tf.Tensor:
        components = self.components()
        if x2 is None:
            x2, index2 = x, index
        return components_covariance(components, x, index, components, x2, index2)

    def variance(self, x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
        return tf.gather(tf.reduce_sum(tf.square(self.components().weights), axis=[1, 2]), index)

    def cross_spectrum(self, frequencies: Values) -> tf.Tensor:
        points = as_points(frequencies, "frequencies", self.input_dim)
        return table_spectrum(self.table(), points)

    def own_output_covariance(self, x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
        parts, output = self.components(), index[:, :1]
        if parts.frequencies is not None:
            return components_covariance(parts, x, output, parts, x, output)
        # Within one output each component is a plain squared exponential.
        own = parts.map(lambda field: tf.gather(field, output[:, 0])[:, :, None, :])
        shapes = gaussians(x[:, None], x[:, None], 0.5 / own.squared_lengthscales)
        return tf.reduce_sum(tf.reduce_sum(tf.square(own.weights), -1, keepdims=True) * shapes, 1)

    def shrinkable_parts(self, x: Array) -> Shrinkable:
        return [(self, x)] if self.support() is None else []

    def describe(self, input_dim: int) -> Iterator[Component]:
        return describe_components(type(self).__name__, self.components(), input_dim)

    def fast_forms(self) -> Sequence[Form]:
        count = self.components().weights.shape[1]
        return [Packets(["gaussian"] * count, lambda _: self.table(), self.support())]


def describe_components(name: str, components: Components, input_dim: int) -> Iterator[Component]:
    """Yield each component, with delays and phases relative to the first output's."""
    parts = components.map(np.asarray)
    outputs, inputs = np.arange(len(parts.weights)), np.arange(input_dim)
    for q in range(parts.weights.shape[1]):
        variance = np.sum(parts.weights[:, q] ** 2, axis=-1)
        found = Component(
            name, outputs, inputs, variance, np.sqrt(parts.squared_lengthscales[:, q])
        )
        if parts.frequencies is not None and parts.phases is not None:
            # A negative weight is half a turn.
            turned = np.exp(1j * parts.phases[:, q, :1]) * np.where(
                parts.weights[:, q, :1] < 0, -1, 1
            )
            found = found._replace(
                frequency=parts.frequencies[:, q], phase=np.angle(turned / turned[0])
            )
        if parts.delays is not None:
            found = found._replace(delay=parts.delays[:, q] - parts.delays[0, q])
        yield found


def start_delayed_peaks(kernel: StackedKernel, data: Statistics, scale: Array) -> Peaks:
    """Start a kernel's frequencies, weights, phases and delays, and return the peaks."""
    peaks = data.peaks(kernel.num_components)
    weights, delays, phases = data.aligned(peaks, delayed=True)
    if not kernel.phases.trainable:  # then a sign is all that can stand for the phase
        weights = weights * np.where(np.cos(phases) < 0, -1, 1)
    assign_start(kernel.frequencies, peaks.frequencies)
    assign_start(kernel.weights, scale[:, None] * weights)
    assign_start(kernel.phases, phases)
    assign_start(kernel.delays, delays)
    return peaks


def ranked_signals(data: Statistics, peaks: Peaks, rank: int) -> tuple[Array, Array]:
    """Return weights and phases `[P, Q, R]`; signals beyond the first are weak and out of step."""
    weights, _, phases = data.aligned(peaks, delayed=False)
    strength = np.append(1.0, np.full(rank - 1, 0.3))
    offsets = data.rng.uniform(-np.pi, np.pi, (*phases.shape, rank)) * (strength < 1)
    return weights[..., None] * strength / np.linalg.norm(strength), phases[..., None] + offsets


def gaussians(z: tf.Tensor, x: tf.Tensor, precision: tf.Tensor) -> tf.Tensor:
    """Return `exp(-Σ precision·(z - x)²)` as `[..., M, N]`, with nothing of size M × N × D.

    The arguments broadcast as `z [..., M, D]`, `x [..., N, D]` and `precision [..., N, D]`. This
    special case of `table_covariance` is there for speed; see `benchmarks.exact.envelopes`.
    """
    # The square is expanded, so an offset such as that of epoch seconds has to go first.
    origin = tf.stop_gradient(tf.reduce_mean(z, axis=-2, keepdims=True))
    z, x = z - origin, x - origin
    weighted = precision * x
    constant = tf.reduce_sum(weighted * x, axis=-1, keepdims=True)
    left = tf.concat([-tf.square(z), 2 * z, -tf.ones_like(z[..., :1])], axis=-1)
    right = tf.concat([precision + tf.zeros_like(weighted), weighted, constant], axis=-1)
    return tf.exp(tf.matmul(left, right, transpose_b=True))


def gaussian_latents(lengthscales: tf.Tensor, cross: Cross) -> Latents:
    """Return latents with covariance `exp(-r²/2λ²)`, for `lengthscales [Q, D]`."""
    count = lengthscales.shape[0]

    def covariance(z: tf.Tensor, z2: tf.Tensor | None) -> tf.Tensor:
        return gaussians(z, z if z2 is None else z2, 0.5 / tf.square(lengthscales)[:, None, :])

    return Latents(count, covariance, lambda z: tf.ones([count, tf.shape(z)[0]], z.dtype), cross)


def components_covariance(
    left: Components,
    x: tf.Tensor,
    index: tf.Tensor,
    right: Components,
    x2: tf.Tensor,
    index2: tf.Tensor,
) -> tf.Tensor:
    """Return the covariance `[..., N, N2]` between rows of two sets of outputs.

    In a batch, an index of shape `[..., 1]` says that all rows of a member share one output,
    which needs a single table entry per member.
    """
    if x.shape.rank == 2 and right.weights.shape[0] <= _MAX_TABLE_OUTPUTS:
        return _spread_table(left, x, index, right, x2, index2)
    if x.shape.rank == 2 and left.weights.shape[0] <= _MAX_TABLE_OUTPUTS:
        return tf.transpose(_spread_table(right, x2, index2, left, x, index))
    table = packet_table(
        left.map(lambda field: tf.gather(field, index)),
        right.map(lambda field: tf.gather(field, index2)),
    )
    return table_covariance(table, x[..., :, None, :] - x2[..., None, :, :])


def _spread_table(
    left: Components,
    x: tf.Tensor,
    index: tf.Tensor,
    right: Components,
    x2: tf.Tensor,
    index2: tf.Tensor,
) -> tf.Tensor:
    """Spread the table by thin matrix products, with trigonometry on rows alone.

    This second form of `table_covariance` is there for speed; see `benchmarks.exact.envelopes`.
    """
    table = packet_table(left, right)
    num_left, num_right, num_components, input_dim = table.precision.shape
    is_left = None if table.frequency is None else tf.one_hot(index, num_left, dtype=x.dtype)
    is_right = tf.one_hot(index2, num_right, dtype=x.dtype)

    def along_rows(values: tf.Tensor) -> tf.Tensor:  # [N, P2] -> [N, N2]
        return tf.matmul(values, is_right, transpose_b=True)

    def along_columns(values: tf.Tensor) -> tf.Tensor:  # [N2, P] -> [N, N2]
        return tf.matmul(is_left, values, transpose_b=True)

    # Angles are taken from a nearby origin, since inputs such as epoch seconds would swamp them.
    origin = tf.stop_gradient(tf.reduce_sum(x[:1], axis=0))
    z, z2 = (x - origin)[:, None, :], (x2 - origin)[:, None, :]
    if left.delays is not None:
        z, z2 = z - tf.gather(left.delays, index), z2 - tf.gather(right.delays, index2)
    in_phase = tf.gather(table.in_phase, index)  # [N, P2, Q]
    decay = tf.gather(-table.precision, index)  # [N, P2, Q, D]
    if table.frequency is not None:
        omega = 2 * math.pi * table.frequency
        angle = tf.reduce_sum(tf.gather(omega, index) * z[:, None], axis=-1)
        omega2 = tf.gather(tf.transpose(omega, [1, 0, 2, 3]), index2)
        angle2 = tf.reduce_sum(omega2 * z2[:, None], axis=-1)  # [N2, P, Q]
        quadrature, cos, sin = tf.gather(table.quadrature, index), tf.cos(angle), tf.sin(angle)
        waves = tf.stack([in_phase * cos - quadrature * sin, in_phase * sin + quadrature * cos], 1)
        waves2 = tf.stack([tf.cos(angle2), tf.sin(angle2)], axis=1)  # [N2, 2, P, Q]

    def carrier(q: int) -> tf.Tensor:
        if is_left is None:
            return along_rows(in_phase[..., q])
        rows, columns = waves[..., q], waves2[..., q]
        if num_left * num_right > _MAX_FUSED_PAIRS:
            return tf.add_n([along_rows(rows[:, c]) * along_columns(columns[:, c]) for c in (0, 1)])
        shape = [-1, 2 * num_left * num_right]
        return tf.matmul(
            tf.reshape(is_left[:, None, :, None] * rows[:, :, None, :], shape),
            tf.reshape(columns[..., None] * is_right[:, None, None, :], shape),
            transpose_b=True,
        )

    # One component at a time keeps each temporary at N x N2, which the cache can hold.
    parts = []
    for q in range(num_components):
        if q < z.shape[1]:
            squares = [
                tf.math.squared_difference(z[:, q, d, None], z2[None, :, q, d])
                for d in range(input_dim)
            ]
        exponent = tf.add_n([along_rows(decay[..., q, d]) * squares[d] for d in range(input_dim)])
        parts.append(tf.exp(exponent) * carrier(q))
    return tf.add_n(parts)
