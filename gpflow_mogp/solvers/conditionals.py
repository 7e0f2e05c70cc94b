"""A Gaussian process conditioned on data, from each solver's factors, in TensorFlow ops."""

import abc
from functools import cached_property, partial

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from scipy.linalg import lapack

from .._types import Array
from ..kernels import ICM, Independent
from ..numerics.exact.kronecker import Grid, KroneckerFactorization

Moments = tuple[tf.Tensor, tf.Tensor]


def gram(features: tf.Tensor, full_cov: bool) -> tf.Tensor:
    """Return `featuresᵀ features`, or its diagonal alone."""
    if full_cov:
        return tf.matmul(features, features, transpose_a=True)
    return tf.reduce_sum(tf.square(features), axis=-2)


class Conditional(abc.ABC):
    """What the data say about new rows. Row numbers refer to the data's own order."""

    floats_per_row: int
    """The working memory of a marginal prediction, per new row."""

    @abc.abstractmethod
    def explain(self, kernel: Kernel, Xnew: tf.Tensor, full_cov: bool) -> Moments:
        """Return the mean `[M]`, and the part of the prior (co)variance that the data remove."""

    @abc.abstractmethod
    def precision_blocks(self, groups: Array) -> Moments:
        """Return `K⁻¹ residual [G, S]` and `K⁻¹ [G, S, S]` for G groups of S rows at one input."""


class CholeskyConditional(Conditional):
    """From the factor of rows `X[order]`, of which only the lower triangle is read."""

    def __init__(self, X: tf.Tensor, residual: tf.Tensor, factor: tf.Tensor, order: Array) -> None:
        self._X, self._factor = tf.gather(X, order), factor
        self._position = np.zeros(order.max() + 1, int)
        self._position[order] = np.arange(len(order))
        self._whitened = tf.linalg.triangular_solve(factor, tf.gather(residual, order)[:, None])
        self.floats_per_row = len(order)

    def explain(self, kernel: Kernel, Xnew: tf.Tensor, full_cov: bool) -> Moments:
        return self.explain_cross(kernel(self._X, Xnew), full_cov)

    def explain_cross(self, cross: tf.Tensor, full_cov: bool) -> Moments:
        """As `explain`, given the covariance between the data and the new rows."""
        features = tf.linalg.triangular_solve(self._factor, cross)
        return tf.matmul(features, self._whitened, transpose_a=True)[:, 0], gram(features, full_cov)

    @cached_property
    def _precision(self) -> tf.Tensor:
        identity = tf.eye(self.floats_per_row, dtype=self._factor.dtype)
        return gram(tf.linalg.triangular_solve(self._factor, identity), True)

    def precision_blocks(self, groups: Array) -> Moments:
        rows = self._position[groups]
        alpha = tf.linalg.triangular_solve(self._factor, self._whitened, adjoint=True)
        pairs = rows[:, :, None], rows[:, None, :]
        lower = np.stack([np.maximum(*pairs), np.minimum(*pairs)], axis=-1)
        return tf.gather(alpha[:, 0], rows), tf.gather_nd(self._precision, lower)


class LapackConditional(CholeskyConditional):
    """From a factor that is a constant, so that LAPACK may invert it."""

    @cached_property
    def _precision(self) -> tf.Tensor:
        inverse, _ = lapack.dpotri(np.asarray(self._factor, np.float64).T)
        return tf.cast(inverse.T, self._factor.dtype)


class BlockConditional(Conditional):
    """From one conditional per observed output of an `Independent` kernel."""

    def __init__(self, X: Array, parts: dict[int, tuple[Array, CholeskyConditional]]) -> None:
        self._X, self._parts = X, parts
        self.floats_per_row = max(part.floats_per_row for _, part in parts.values())

    def explain(self, kernel: Independent, Xnew: tf.Tensor, full_cov: bool) -> Moments:
        x, _ = kernel.slice(self._X, None)
        x_new, index = kernel.split(kernel.slice(Xnew, None)[0])
        size = tf.size(index)
        mean, explained = tf.zeros([size], x_new.dtype), tf.zeros([size] * (1 + full_cov), x.dtype)
        for output, (rows, part) in self._parts.items():
            asked = tf.cast(tf.where(tf.equal(index, output))[:, 0], tf.int32)
            cross = kernel.kernels[output](tf.gather(x, rows)[:, :-1], tf.gather(x_new, asked))
            part_mean, part_explained = part.explain_cross(cross, full_cov)
            cells = tf.stack(tf.meshgrid(*[asked] * (1 + full_cov), indexing="ij"), axis=-1)
            mean = tf.tensor_scatter_nd_add(mean, asked[:, None], part_mean)
            explained = tf.tensor_scatter_nd_add(explained, cells, part_explained)
        return mean, explained

    def precision_blocks(self, groups: Array) -> Moments:
        outputs = self._X[groups, -1]
        alpha, blocks = np.zeros(groups.shape), np.zeros(groups.shape + groups.shape[-1:])
        for output, (rows, part) in self._parts.items():
            own = outputs == output
            touched, own = own.any(axis=1), own[own.any(axis=1)]
            values, block = part.precision_blocks(np.where(own, groups[touched], rows[0]))
            alpha[touched] += own * values.numpy()
            blocks[touched] += own[:, :, None] * own[:, None, :] * block.numpy()
        return tf.constant(alpha, self._X.dtype), tf.constant(blocks, self._X.dtype)


class KroneckerConditional(Conditional):
    """From the eigenbases of a grid; `inputs [n, D]` are its distinct inputs."""

    def __init__(
        self, grid: Grid, order: Array, inputs: Array, B: Array, state: KroneckerFactorization
    ) -> None:
        constant = partial(tf.constant, dtype=inputs.dtype)
        self._inputs = inputs
        self._cells = tuple(axis[np.argsort(order)] for axis in grid.cells)
        self._V, self._H, self._A = constant(state.V), constant(state.H), constant(state.A)
        self._alpha, self._Z = constant(state.alpha), constant(state.gap_correction())
        self._loadings = constant(B[:, grid.outputs] @ state.A)  # [all outputs, P]
        self._weights = constant(B[:, grid.outputs] @ state.alpha.T)  # [all outputs, n]
        self.floats_per_row = grid.shape[0] + grid.shape[1] * (1 + grid.num_missing)

    def explain(self, kernel: Kernel, Xnew: tf.Tensor, full_cov: bool) -> Moments:
        icm: ICM = kernel if isinstance(kernel, ICM) else kernel.kernels[0]
        x, index = icm.split(icm.slice(Xnew, None)[0])
        cross = icm.kernel(self._inputs, x)  # [n, M]
        mean = tf.reduce_sum(tf.gather(self._weights, index) * tf.transpose(cross), axis=1)
        inputs = tf.matmul(self._V, cross, transpose_a=True)
        outputs = tf.transpose(tf.gather(self._loadings, index))  # [P, M]
        if full_cov:
            features = tf.sqrt(self._H)[:, :, None] * inputs[:, None, :] * outputs
            explained = gram(tf.reshape(features, [tf.size(self._H), tf.size(index)]), True)
        else:
            by_output = tf.matmul(self._H, tf.square(inputs), transpose_a=True)
            explained = tf.reduce_sum(by_output * tf.square(outputs), axis=0)
        gaps = tf.reduce_sum(tf.matmul(self._Z, inputs, transpose_a=True) * outputs[:, None, :], 0)
        return mean, explained - gram(gaps, full_cov)

    def precision_blocks(self, groups: Array) -> Moments:
        inputs, outputs = (axis[groups] for axis in self._cells)
        cells = np.stack([inputs, outputs], axis=-1)
        A = tf.gather(self._A, outputs)  # [G, S, P]
        spectra = tf.gather(tf.matmul(tf.square(self._V), self._H), inputs[:, 0])
        blocks = tf.matmul(A * spectra[:, None, :], A, transpose_b=True)
        if self._Z.shape[-1]:
            gaps = tf.gather_nd(tf.einsum("ra,kam,pk->rpm", self._V, self._Z, self._A), cells)
            blocks -= tf.matmul(gaps, gaps, transpose_b=True)
        return tf.gather_nd(self._alpha, cells), blocks
