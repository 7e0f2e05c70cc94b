"""The kernel that the regressor fits by default."""

import math
from collections.abc import Iterator, Sequence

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
    frequency_steps,
    make_parameter,
    weight_steps,
)
from .._types import Array
from ..mixture.model import CONSTANT
from ..numerics.exact import terms
from ..numerics.family import ENVELOPES, MATERNS, SAME_INPUT, Family
from ..numerics.repeats import nyquist
from .base import StackedKernel, as_points
from .structure import has_default_dims
from .traits import Component, Form, Limits, Packets, PacketTable, Pointwise, Statistics
from .wave_packets import matern_spectrum, ranked_signals


class ShapeMixture(StackedKernel):
    """A sum of fixed kinds of shape, each with a complex matrix over the outputs.

    With `t = x - x'` and `B = W Wᴴ` for `W = weights + i · quadrature`, each shape adds::

        envelope(|t / l|) · Re(B[i, j] · exp(2πi f·t))

    The envelope `"white"` is one at equal inputs and zero elsewhere. Unlike GPflow's `White`, it
    links different rows, so it is noise that outputs share.

    :param shapes: the envelope of each, `"white"`, `"matern12"`, `"matern32"` or `"matern52"`.
    :param rank: R, by default P.
    :param weights: `[P, Q, R]`.
    :param quadrature: `[P, Q, R]`; with a frequency, it puts outputs out of phase.
    :param lengthscales: `[Q, D]`.
    :param frequencies: `[Q, D]`, in cycles per unit.
    :param shears: `[Q, D, D]`, of which the part S below the diagonal counts. The distance is then
        `|(I + S) (t / l)|`, so that a shape can be stretched in any direction.
    :param groups: a label `[P]` per output; outputs with different labels are independent.

    >>> ShapeMixture(3, ["white", "matern12"], 1).output_covariance().shape
    TensorShape([3, 3])
    """

    def __init__(
        self,
        num_outputs: int,
        shapes: Sequence[str],
        input_dim: int,
        *,
        rank: int | None = None,
        weights: Values | None = None,
        quadrature: Values | None = None,
        lengthscales: Values | None = None,
        frequencies: Values | None = None,
        shears: Values | None = None,
        groups: Values | None = None,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        super().__init__(num_outputs, input_dim, active_dims=active_dims, name=name)
        if isinstance(shapes, str) or not len(shapes):
            raise ValueError(f"shapes must be a list such as ['matern12'], but got {shapes!r}.")
        for shape in shapes:
            check_choice(shape, "Each of shapes", ENVELOPES)
        self.shapes = tuple(shapes)
        P, Q, D = self.num_outputs, len(shapes), as_count(input_dim, "input_dim")
        self.rank = P if rank is None else as_count(rank, "rank")
        self.groups = as_shaped(0 if groups is None else groups, "groups", (P,)).astype(int)
        size = (P, Q, self.rank)
        start = default_weights(size) if weights is None else None
        self.weights = make_parameter("weights", weights, start, size)
        self.quadrature = make_parameter("quadrature", quadrature, 0.0, size)
        self.lengthscales = make_parameter(
            "lengthscales", lengthscales, default_lengthscales(Q, D), (Q, D), positive=True
        )
        self.frequencies = make_parameter("frequencies", frequencies, 0.0, (Q, D))
        self.shears = None if shears is None else make_parameter("shears", shears, 0.0, (Q, D, D))

    @classmethod
    def of(cls, groups: list[tuple[Array, Family]], num_outputs: int) -> "ShapeMixture":
        """Return the kernel of families with the same shapes, each on its own outputs."""
        first, rank = groups[0][1], max(len(outputs) for outputs, _ in groups)
        factors = np.zeros((num_outputs, len(first.kinds), rank), complex)
        labels = np.full(num_outputs, len(groups))
        for label, (outputs, family) in enumerate(groups):
            factors[outputs, :, : len(outputs)] = family.factors().swapaxes(0, 1)
            labels[outputs] = label
        return cls(
            num_outputs,
            first.kinds,
            first.lengthscales.shape[1],
            rank=rank,
            weights=factors.real,
            quadrature=factors.imag,
            lengthscales=first.lengthscales,
            frequencies=first.frequencies,
            shears=first.shears,
            groups=labels,
        )

    def families(self) -> list[tuple[Array, Family]]:
        """Return the outputs of each group, and their covariance as plain arrays."""
        weights, quadrature, *scales = (
            np.asarray(parameter.numpy(), np.float64)
            for parameter in (self.weights, self.quadrature, self.lengthscales, self.frequencies)
        )
        factors, found = (weights + 1j * quadrature).swapaxes(0, 1), []
        shears = None if self.shears is None else np.tril(self.shears.numpy(), -1).astype(float)
        for label in np.unique(self.groups):
            outputs = np.flatnonzero(self.groups == label)
            matrices = factors[:, outputs] @ factors[:, outputs].conj().swapaxes(1, 2)
            found.append((outputs, Family(self.shapes, scales[0], scales[1], matrices, shears)))
        return found

    def covariance(
        self, x: tf.Tensor, index: tf.Tensor, x2: tf.Tensor | None, index2: tf.Tensor | None
    ) -> tf.Tensor:
        if x2 is None:
            x2, index2 = x, index
        # Inputs such as epoch seconds would swamp the angles, so those start from nearby.
        origin = tf.stop_gradient(tf.reduce_sum(x[..., :1, :], axis=-2, keepdims=True))
        rows, columns = self._turned(x - origin, index), self._turned(x2 - origin, index2)
        lags, stretches, total = x[..., :, None, :] - x2[..., None, :, :], self._stretches(), 0.0
        for q, shape in enumerate(self.shapes):
            carrier = tf.matmul(rows[..., q, :], columns[..., q, :], transpose_b=True)
            scaled = tf.tensordot(lags, stretches[q], [[-1], [1]])
            total += carrier * _envelope(shape, tf.reduce_sum(tf.square(scaled), axis=-1))
        left, right = tf.gather(self.groups, index), tf.gather(self.groups, index2)
        return total * tf.cast(tf.equal(left[..., :, None], right[..., None, :]), x.dtype)

    def _stretches(self) -> tf.Tensor:
        """Return the matrices `[Q, D, D]` that turn a lag into a distance."""
        mixing = tf.eye(self.input_dim, dtype=self.lengthscales.dtype)
        if self.shears is not None:
            mixing += self.shears * np.tri(self.shears.shape[-1], k=-1)
        return mixing / self.lengthscales[:, None]

    def _turned(self, x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
        """Return the real and imaginary parts `[..., N, Q, 2R]` of `W · exp(2πi f·x)`."""
        angle = 2 * math.pi * tf.reduce_sum(x[..., None, :] * self.frequencies, -1, keepdims=True)
        real, imaginary = tf.gather(self.weights, index), tf.gather(self.quadrature, index)
        cos, sin = tf.cos(angle), tf.sin(angle)
        return tf.concat([real * cos - imaginary * sin, real * sin + imaginary * cos], axis=-1)

    def variance(self, x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
        squares = tf.square(self.weights) + tf.square(self.quadrature)
        return tf.gather(tf.reduce_sum(squares, axis=[1, 2]), index)

    def cross_spectrum(self, frequencies: Values) -> tf.Tensor:
        """Return `S(f)` as `[F, P, P]`, without the white shapes, which have no density."""
        f = as_points(frequencies, "frequencies", self.input_dim)
        factors = tf.complex(self.weights, self.quadrature)
        linked = tf.cast(self.groups[:, None] == self.groups, factors.dtype)
        total = tf.zeros([tf.shape(f)[0], self.num_outputs, self.num_outputs], factors.dtype)
        for q, shape in enumerate(self.shapes):
            if shape != "white":
                B = linked * tf.matmul(factors[:, q], factors[:, q], adjoint_b=True)
                nu, scale = len(MATERNS[shape][1]) - 0.5, self.lengthscales[q]
                for sign, matrix in ((1, B), (-1, tf.math.conj(B))):
                    shifted = (f - sign * self.frequencies[q]) @ tf.linalg.inv(self._stretches()[q])
                    density = matern_spectrum(nu, tf.constant(2 * nu, f.dtype), shifted)
                    density *= tf.reduce_prod(scale) / 2
                    total += tf.cast(density, B.dtype)[:, None, None] * matrix
        return total

    def step_scales(self) -> list[tuple[gpflow.Parameter, Array]]:
        steps = weight_steps(self.weights)
        return [
            steps,
            (self.quadrature, steps[1]),
            frequency_steps(self.frequencies, self.lengthscales.numpy()),
        ]

    def start_from(self, data: Statistics, scale: Array) -> None:
        white = np.array(self.shapes) == "white"
        frequencies, lengthscales = self.frequencies.numpy(), data.lengthscales(len(white))
        # A shape with no frequency is meant to have none, and stays so in training.
        waves = np.flatnonzero(frequencies.any(axis=1))
        factors = np.stack([data.loadings(self.rank) for _ in white], axis=1).astype(complex)
        if len(waves):
            peaks = data.peaks(len(waves))
            if data.input_dim == 1 and self.frequencies.trainable:
                found = peaks.frequencies[np.argsort(-peaks.shares.mean(axis=0)), 0]
                for q, rival in zip(waves, found, strict=True):
                    others = 1 / frequencies[waves[waves != q], 0]
                    frequencies[q] = 1 / data.choose_period(
                        1 / frequencies[q, 0], 1 / rival, others
                    )
            size = np.abs(frequencies)
            cycles = np.divide(3, size, out=np.zeros_like(lengthscales), where=size > 0)
            lengthscales = np.maximum(lengthscales, cycles)
            peaks.frequencies, peaks.lengthscales = frequencies[waves], lengthscales[waves]
            peaks.measured[:] = True
            weights, phases = ranked_signals(data, peaks, self.rank)
            factors[:, waves] = weights * np.exp(1j * phases)
        shares = np.where(white, 0.1, 1.0)
        factors /= np.linalg.norm(factors, axis=2, keepdims=True)
        factors *= scale[:, None, None] * np.sqrt(shares / shares.sum())[:, None]
        assign_start(self.weights, factors.real)
        assign_start(self.quadrature, factors.imag)
        assign_start(self.lengthscales, lengthscales)
        assign_start(self.frequencies, frequencies)

    def frequency_limits(self, x: Array) -> Limits:
        return [(self.frequencies, nyquist(x))]

    def describe(self, input_dim: int) -> Iterator[Component]:
        outputs, inputs = np.arange(self.num_outputs), np.arange(input_dim)
        variances = np.sum(self.weights.numpy() ** 2 + self.quadrature.numpy() ** 2, axis=-1)
        lengthscales, frequencies = self.lengthscales.numpy(), self.frequencies.numpy()
        frequencies = np.where(frequencies == 0, np.nan, frequencies)
        for q, shape in enumerate(self.shapes):
            found = Component(
                shape, outputs, inputs, variances[:, q], lengthscales[q], frequencies[q]
            )
            constant = lengthscales[q].min() > CONSTANT / 2
            yield found._replace(name="constant", lengthscale=np.nan) if constant else found

    def is_per_output(self, name: str) -> bool:
        return name not in ("frequencies", "lengthscales", "shears")

    def fast_forms(self) -> Sequence[Form]:
        known = self.shears is None and set(self.shapes) <= set(terms.ENVELOPES)
        packets = Packets(
            self.shapes, self._table, shared=True, groups=self.groups, scales=self._scales
        )
        return [packets if known else Pointwise(stationary=True)]

    def _table(self, _: int) -> PacketTable:
        def product(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
            linked = tf.cast(self.groups[:, None] == self.groups, left.dtype)[..., None]
            return linked * tf.einsum("iqr,jqr->ijq", left, right)

        real, imaginary = map(tf.convert_to_tensor, (self.weights, self.quadrature))
        return self._scales()._replace(
            in_phase=product(real, real) + product(imaginary, imaginary),
            quadrature=product(imaginary, real) - product(real, imaginary),
        )

    def _scales(self) -> PacketTable:
        return PacketTable(
            in_phase=tf.zeros([0, 0, len(self.shapes)]),
            precision=tf.pow(self.lengthscales, -2),
            frequency=tf.convert_to_tensor(self.frequencies),
        )


def is_default_kernel(kernel: gpflow.kernels.Kernel) -> bool:
    """Whether a kernel is the family that the NumPy engines evaluate themselves."""
    return type(kernel) is ShapeMixture and has_default_dims(kernel)


def _envelope(shape: str, squared_distance: tf.Tensor) -> tf.Tensor:
    if shape == "white":
        return tf.cast(squared_distance < SAME_INPUT**2, squared_distance.dtype)
    rate, coefficients = MATERNS[shape]
    s = rate * tf.sqrt(tf.maximum(squared_distance, 1e-30) + 0.0 * squared_distance)
    return sum(c * s**power for power, c in enumerate(coefficients)) * tf.exp(-s)
