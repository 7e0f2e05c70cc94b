"""The debiased Whittle likelihood of a grid with gaps, in TensorFlow.

The periodogram of the zero-filled table is compared with its exact expectation under the kernel
and the pattern of gaps (Guillaumin, Sykulski, Olhede and Simons 2022, The Debiased Spatial Whittle
Likelihood). Each output first has most of its previous value subtracted; otherwise the edges of
the gaps would drown all that is small and quick, such as the noise.
"""

import math

import numpy as np
import scipy.fft
import tensorflow as tf
from gpflow.kernels import Kernel

from .._types import Array
from ..engines.fourier.spectra import fast_length
from .stationary import covariance_by_lag

_MOST_SUBTRACTED = 0.98


class WhittleSolver:
    """The likelihood of values `y [N]` in rows `row [N]` of a grid, counted from zero."""

    def __init__(self, row: Array, output: Array, y: Array, width: int, step: float) -> None:
        self._rows, self._width, self._step = int(row.max()) + 1, width, step
        self._cell, self._length = row * width + output, 2 * fast_length(self._rows // 2 + 1)
        counts = np.bincount(self._cell, minlength=self._rows * width).reshape(-1, width)
        self._seen, self._repeats = counts > 0, bool(counts.max() > 1)
        table = np.bincount(self._cell, y, counts.size).reshape(-1, width) / np.maximum(counts, 1)
        self._spacing, self._subtracted = np.ones(width, int), np.zeros(width)
        self._used = self._seen.copy()
        for p in range(width):
            self._choose_filter(p, table[:, p])
        counts = self._used.sum(axis=0)
        self._used = self._used / np.sqrt(np.maximum(counts, 1))
        self._absent = counts == 0
        self._share = self._seen.sum() / self._length / max(np.count_nonzero(counts), 1)
        waves = scipy.fft.rfft(self._used, 2 * self._length, axis=0)
        pairs = waves[:, :, None] * waves[:, None].conj()
        self._overlap = scipy.fft.irfft(pairs, axis=0)[: self._rows].copy()
        self._overlap[0] /= 2

    def _choose_filter(self, p: int, column: Array) -> None:
        rows = np.flatnonzero(self._seen[:, p])
        if len(rows) < 10:
            return
        spacing = int(np.bincount(np.diff(rows)).argmax())
        paired = rows[np.isin(rows - spacing, rows)]
        if len(paired) > len(rows) / 2 and column[rows].var() > 0:
            change = np.var(column[paired] - column[paired - spacing]) / column[rows].var()
            if change < 1:
                self._spacing[p], self._subtracted[p] = (
                    spacing,
                    min(1 - change / 2, _MOST_SUBTRACTED),
                )
                self._used[:, p] = np.isin(np.arange(self._rows), paired)

    def _filtered(self, values: tf.Tensor, sign: int, axis: int) -> tf.Tensor:
        """Subtract from each output along `axis` its share of the value one spacing away."""
        result = values
        for spacing in np.unique(self._spacing):
            shares = self._subtracted * (self._spacing == spacing)
            shares = shares[:, None] if axis == -2 else shares
            result -= tf.roll(values, sign * int(spacing), 0) * tf.constant(shares, values.dtype)
        return result

    def log_density(self, kernel: Kernel, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Return the approximate log density of a residual `[N]` with variances `noise [N]`."""
        dtype, shape = residual.dtype, (self._rows, self._width)
        seen = tf.constant(self._seen.ravel(), dtype)
        precision = tf.math.unsorted_segment_sum(1 / noise, self._cell, self._seen.size) + 1 - seen
        table = (
            tf.math.unsorted_segment_sum(residual / noise, self._cell, self._seen.size) / precision
        )
        loss = 0.5 * len(self._cell) * math.log(2 * math.pi)
        if self._repeats:  # their scatter about their mean is independent of all else
            scatter = tf.square(residual - tf.gather(table, self._cell)) / noise
            loss += 0.5 * tf.reduce_sum(scatter + tf.math.log(noise))
            loss += 0.5 * tf.reduce_sum(tf.math.log(precision))
        counts = np.maximum(self._seen.sum(axis=0), 1)
        mean_noise = tf.reduce_sum(tf.reshape(seen / precision, shape), 0) / tf.constant(
            counts, dtype
        )
        table = self._filtered(tf.reshape(table, shape), 1, -1) * tf.constant(self._used, dtype)
        waves = tf.transpose(tf.signal.rfft(tf.transpose(table), [self._length]))
        waves = tf.concat([tf.math.real(waves), tf.math.imag(waves)], axis=1)[..., None]
        factor = tf.linalg.cholesky(self._expected_periodogram(kernel, mean_noise))
        terms = tf.reduce_sum(tf.square(tf.linalg.triangular_solve(factor, waves)), axis=[1, 2])
        terms += tf.reduce_sum(tf.math.log(tf.linalg.diag_part(factor)), axis=1)
        return -loss - self._share * (tf.reduce_sum(terms) - 0.5 * (terms[0] + terms[-1]))

    def _expected_periodogram(self, kernel: Kernel, noise: tf.Tensor) -> tf.Tensor:
        """Return each frequency's Hermitian matrix as a real one, `[F, 2P, 2P]`."""
        margin = int(self._spacing.max())
        lags = np.arange(-margin, self._rows + margin)
        covariance = covariance_by_lag(kernel, lags * self._step)
        covariance += tf.constant((lags == 0)[:, None, None], noise.dtype) * tf.linalg.diag(noise)
        covariance = self._filtered(self._filtered(covariance, 1, -2), -1, -1)[margin:-margin]
        weighted = tf.transpose(covariance * tf.constant(self._overlap, noise.dtype), [1, 2, 0])
        half = tf.transpose(tf.signal.rfft(weighted, [self._length]), [2, 0, 1])
        real, imaginary = tf.math.real(half), tf.math.imag(half)
        real += tf.linalg.matrix_transpose(real) + tf.constant(np.diag(self._absent), noise.dtype)
        imaginary -= tf.linalg.matrix_transpose(imaginary)
        return tf.concat([tf.concat([real, -imaginary], 2), tf.concat([imaginary, real], 2)], 1)
