"""The formula behind MOSM, CSM and Convolution: one Gaussian wave packet per pair of outputs.

With `t = (x - d_i) - (x' - d_j)`, each component adds
`exp(-Σ precision·t²) · (in_phase·cos(2π frequency·t) - quadrature·sin(2π frequency·t))`.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from .._types import Array
from .base import StackedKernel, as_points


class Components(NamedTuple):
    """What each output brings to each component; None stands for zeros."""

    weights: tf.Tensor  # [P, Q, R]
    squared_lengthscales: tf.Tensor  # [P, Q, D]
    frequencies: tf.Tensor | None = None  # [P, Q, D]
    phases: tf.Tensor | None = None  # [P, Q, R], given together with frequencies
    delays: tf.Tensor | None = None  # [P, Q, D]

    def map(self, function: Callable[[tf.Tensor], tf.Tensor]) -> "Components":
        """Apply a function to every array."""
        return Components(*(None if field is None else function(field) for field in self))


class PacketTable(NamedTuple):
    """The wave packet of each pair of outputs and component."""

    in_phase: tf.Tensor  # [..., P, P2, Q]
    precision: tf.Tensor  # [..., P, P2, Q, D]
    quadrature: tf.Tensor | None = None  # [..., P, P2, Q]
    frequency: tf.Tensor | None = None  # [..., P, P2, Q, D]
    delay: tf.Tensor | None = None  # [..., P, P2, Q, D], d_i - d_j


def pair_table(left: Components, right: Components) -> PacketTable:
    """Pair every output on the left with every output on the right."""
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

    def pair_table(self) -> PacketTable:
        """Return the table over all pairs of outputs."""
        components = self.components()
        return pair_table(components, components)

    def covariance(
        self, x: tf.Tensor, index: tf.Tensor, x2: tf.Tensor | None, index2: tf.Tensor | None
    ) -> tf.Tensor:
        components = self.components()
        if x2 is None:
            x2, index2 = x, index
        return components_covariance(components, x, index, components, x2, index2)

    def variance(self, x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
        return tf.gather(tf.reduce_sum(tf.square(self.components().weights), axis=[1, 2]), index)

    def cross_spectrum(self, frequencies: Any) -> tf.Tensor:
        points = as_points(frequencies, "frequencies", self.input_dim)
        return table_spectrum(self.pair_table(), points)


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
    table = pair_table(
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
    """Spread the table by thin matrix products, with trigonometry on rows alone."""
    table = pair_table(left, right)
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
