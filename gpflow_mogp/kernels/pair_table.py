"""The formula behind MOSM, CSM and Convolution: one Gaussian wave packet per pair of outputs.

With `t = (x - d_i) - (x' - d_j)`, each component adds
`exp(-Σ precision·t²) · (in_phase·cos(2π frequency·t) - quadrature·sin(2π frequency·t))`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf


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


class PairTable(NamedTuple):
    """The wave packet of each pair of outputs and component."""

    in_phase: tf.Tensor  # [..., P, P2, Q]
    precision: tf.Tensor  # [..., P, P2, Q, D]
    quadrature: tf.Tensor | None = None  # [..., P, P2, Q]
    frequency: tf.Tensor | None = None  # [..., P, P2, Q, D]
    delay: tf.Tensor | None = None  # [..., P, P2, Q, D], d_i - d_j


def pair_table(left: Components, right: Components) -> PairTable:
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
        return PairTable(overlap * tf.reduce_sum(weights, axis=-1), precision, delay=delay)
    detuning = math.pi**2 * tf.square(i.frequencies - j.frequencies)
    log_overlap -= detuning * share_i * j.squared_lengthscales
    overlap = tf.exp(tf.reduce_sum(log_overlap, axis=-1))
    phase = i.phases - j.phases
    return PairTable(
        in_phase=overlap * tf.reduce_sum(weights * tf.cos(phase), axis=-1),
        precision=precision,
        quadrature=overlap * tf.reduce_sum(weights * tf.sin(phase), axis=-1),
        frequency=share_i * i.frequencies + share_j * j.frequencies,
        delay=delay,
    )


def table_covariance(table: PairTable, lags: tf.Tensor) -> tf.Tensor:
    """Evaluate a table at `lags [..., D]`, which broadcast against its pairs."""
    t = lags[..., None, :] if table.delay is None else lags[..., None, :] - table.delay
    envelope = tf.exp(-tf.reduce_sum(table.precision * tf.square(t), axis=-1))
    if table.frequency is None:
        return tf.reduce_sum(envelope * table.in_phase, axis=-1)
    angle = 2 * math.pi * tf.reduce_sum(table.frequency * t, axis=-1)
    carrier = table.in_phase * tf.cos(angle) - table.quadrature * tf.sin(angle)
    return tf.reduce_sum(envelope * carrier, axis=-1)


def modulated_spectrum(
    baseband: Callable[[tf.Tensor], tf.Tensor], table: PairTable, frequencies: tf.Tensor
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


def table_spectrum(table: PairTable, frequencies: tf.Tensor) -> tf.Tensor:
    """Return the cross-spectrum `[F, P, P]` at `frequencies [F, D]`."""
    return modulated_spectrum(lambda f: gaussian_spectrum(table.precision, f), table, frequencies)
