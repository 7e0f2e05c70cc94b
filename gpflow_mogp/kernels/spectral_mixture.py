"""The single-output spectral mixture kernel."""

from collections.abc import Iterator, Sequence

import gpflow
import numpy as np
import tensorflow as tf

from .._checks import as_count
from .._parameters import (
    ActiveDims,
    KeepsParameters,
    Values,
    assign_start,
    default_frequencies,
    frequency_steps,
    make_parameter,
)
from .._types import Array
from ..numerics.repeats import nyquist
from .base import as_points
from .traits import (
    Component,
    Components,
    Form,
    Limits,
    Packets,
    PacketTable,
    Peaks,
    Pointwise,
    Shrinkable,
    SingleOutputTraits,
    Statistics,
)
from .wave_packets import components_covariance, describe_components, packet_table, table_spectrum


class SpectralMixture(gpflow.kernels.Kernel, KeepsParameters, SingleOutputTraits):
    """A single-output sum of spectral peaks, `Σ w² · exp(-½ Σ t²/l²) · cos(2π f·t)`.

    It takes plain inputs `[N, D]`; an `LMC` of these is the SM-LMC.

    :param weights: `[Q]`.
    :param frequencies: `[Q, D]`, in cycles per unit.
    :param lengthscales: `[Q, D]`.

    Wilson and Adams 2013, Gaussian Process Kernels for Pattern Discovery and Extrapolation.
    """

    def __init__(
        self,
        num_components: int,
        input_dim: int,
        *,
        weights: Values | None = None,
        frequencies: Values | None = None,
        lengthscales: Values | None = None,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        super().__init__(active_dims=active_dims, name=name)
        Q = self.num_components = as_count(num_components, "num_components")
        D = self.input_dim = as_count(input_dim, "input_dim")
        self.weights = make_parameter("weights", weights, Q**-0.5, (Q,))
        self.frequencies = make_parameter(
            "frequencies", frequencies, default_frequencies(Q, D), (Q, D)
        )
        self.lengthscales = make_parameter("lengthscales", lengthscales, 1.0, (Q, D), positive=True)

    def components(self) -> Components:
        """Return the peaks as those of a single output."""
        weights = tf.reshape(self.weights, [1, -1, 1])
        return Components(
            weights=weights,
            squared_lengthscales=tf.square(self.lengthscales)[None],
            frequencies=tf.expand_dims(self.frequencies, 0),
            phases=tf.zeros_like(weights),
        )

    def _inputs(self, X: Values) -> tf.Tensor:
        x = tf.cast(X, self.weights.dtype)
        if x.shape[-1] not in (None, self.input_dim):
            raise ValueError(
                f"SpectralMixture has input_dim={self.input_dim}, but got {x.shape[-1]} columns. "
                "It has one output: put it inside an ICM or LMC, or give it active_dims."
            )
        return x

    def K(self, X: Values, X2: Values | None = None) -> tf.Tensor:
        components, x = self.components(), self._inputs(X)
        if X2 is None:
            index = tf.zeros_like(x[..., 0] if x.shape.rank == 2 else x[..., :1, 0], tf.int32)
            return components_covariance(components, x, index, components, x, index)
        x2 = self._inputs(X2)
        flat, flat2 = tf.reshape(x, [-1, self.input_dim]), tf.reshape(x2, [-1, self.input_dim])
        index, index2 = tf.zeros_like(flat[:, 0], tf.int32), tf.zeros_like(flat2[:, 0], tf.int32)
        matrix = components_covariance(components, flat, index, components, flat2, index2)
        return tf.reshape(matrix, tf.concat([tf.shape(x)[:-1], tf.shape(x2)[:-1]], axis=0))

    def K_diag(self, X: Values) -> tf.Tensor:
        return tf.fill(tf.shape(self._inputs(X))[:-1], tf.reduce_sum(tf.square(self.weights)))

    def spectrum(self, frequencies: Values) -> tf.Tensor:
        """Return the two-sided spectral density `[F]` at `frequencies [F, D]`."""
        components = self.components()
        points = as_points(frequencies, "frequencies", self.input_dim)
        return tf.math.real(table_spectrum(packet_table(components, components), points)[:, 0, 0])

    def step_scales(self) -> list[tuple[gpflow.Parameter, Array]]:
        return [
            (self.weights, np.full(self.num_components, np.linalg.norm(self.weights.numpy()))),
            frequency_steps(self.frequencies, self.lengthscales.numpy()),
        ]

    def count_peaks(self) -> int:
        return self.num_components

    def take_peaks(self, peaks: Peaks, data: Statistics, periods: Sequence[float]) -> None:
        assign_start(self.frequencies, peaks.frequencies)
        assign_start(self.lengthscales, peaks.lengthscales)
        assign_start(self.weights, np.sqrt(peaks.shares.mean(axis=0)))

    def start_from(self, data: Statistics, scale: Array) -> None:
        weights = self.weights.numpy()
        assign_start(self.weights, weights * scale[0] / np.linalg.norm(weights))

    def frequency_limits(self, x: Array) -> Limits:
        return [(self.frequencies, nyquist(x))]

    def shrinkable_parts(self, x: Array) -> Shrinkable:
        return [(self, x)]

    def describe(self, input_dim: int) -> Iterator[Component]:
        for part in describe_components(type(self).__name__, self.components(), input_dim):
            yield part._replace(phase=np.nan)

    def fast_forms(self) -> Sequence[Form]:
        def table(_: int) -> PacketTable:
            return packet_table(self.components(), self.components())

        return [Pointwise(stationary=True), Packets(["gaussian"] * self.num_components, table)]
