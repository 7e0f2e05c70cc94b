"""Evaluates a pair table on stacked rows in TensorFlow, for MOSM, CSM and Convolution."""

import abc
import math
from typing import Any

import tensorflow as tf

from .._types import Array
from .base import StackedKernel, as_points
from .pair_table import Components, PairTable, pair_table, table_covariance, table_spectrum

# Above this many outputs, spreading a table costs more than pairing the rows themselves.
_MAX_TABLE_OUTPUTS = 64
# Up to this many pairs, the carrier is cheapest as one product over all of them.
_MAX_FUSED_PAIRS = 64


class PairTableKernel(StackedKernel):
    """A sum of Gaussian wave packets. A subclass only says what each output brings to them."""

    @abc.abstractmethod
    def components(self) -> Components:
        """Return the parameters of each output and component."""

    def support(self) -> Array | None:
        """Return the fixed mask `[P, Q]` of components that reach an output; None if all do."""
        return None

    def pair_table(self) -> PairTable:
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
