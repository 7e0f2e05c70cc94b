"""Stationary covariances as matrices per frequency, which the FFT applies to whole tables."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.fft

from ..._types import Array
from ...numerics.family import Family

_MAX_TABLE_BYTES = 2**29
_CHUNK_ENTRIES = 2**18


class Stationary(Protocol):
    """A covariance between outputs that depends on the lag alone."""

    def at_lags(self, lags: Array) -> Array:
        """Return `cov(f_i(t + lag), f_j(t))` as `[L, P, P]`."""


def fast_length(least: int) -> int:
    """Return a length for which the FFT is quick."""
    return int(scipy.fft.next_fast_len(least, real=True))


@dataclass(frozen=True)
class Spectrum:
    """A circulant operator on tables `[length, P]`, with one matrix per band of frequencies."""

    length: int
    edges: Array  # [B + 1], among the frequencies of the real FFT
    matrices: Array  # [B, P, P]

    def __call__(self, table: Array) -> Array:
        """Multiply a table, which is padded with zeros if it is short."""
        waves = scipy.fft.rfft(table, self.length, axis=0)
        if len(self.matrices) == len(waves):
            waves = (self.matrices @ waves[..., None])[..., 0]
        else:
            for start, stop, matrix in zip(self.edges, self.edges[1:], self.matrices, strict=False):
                waves[start:stop] = waves[start:stop] @ matrix.T
        return np.asarray(scipy.fft.irfft(waves, self.length, axis=0, overwrite_x=True))

    def holding(self, matrices: Array) -> "Spectrum":
        """Return the operator with other matrices on the same bands."""
        return Spectrum(self.length, self.edges, matrices)


class Toeplitz:
    """The exact covariance of rows `shift + (0 .. rows - 1)` with rows `0 .. rows - 1`.

    The circulant that holds it is twice as long, so nothing wraps around.
    """

    def __init__(self, covariance: Stationary, rows: int, shift: float = 0.0) -> None:
        self._rows, self._length = rows, fast_length(2 * rows - 1)
        lags = np.arange(self._length)
        lags = np.where(lags < rows, lags, lags - self._length) + shift
        self._mixing = None
        if isinstance(covariance, Family):
            self._table = scipy.fft.rfft(covariance.real_waves(lags[:, None]), axis=0)
            self._mixing = covariance.real_matrices
            if 16 * len(self._table) * covariance.num_outputs**2 <= _MAX_TABLE_BYTES:
                self._table, self._mixing = _mix(self._table, self._mixing), None
        else:
            self._table = scipy.fft.rfft(covariance.at_lags(lags), axis=0)

    def __call__(self, table: Array) -> Array:
        waves = scipy.fft.rfft(table, self._length, axis=0)
        size = max(1, _CHUNK_ENTRIES // table.shape[1] ** 2)
        for start in range(0, len(waves), size):
            matrices = self._table[start : start + size]
            matrices = matrices if self._mixing is None else _mix(matrices, self._mixing)
            waves[start : start + size] = (matrices @ waves[start : start + size, :, None])[..., 0]
        product = scipy.fft.irfft(waves, self._length, axis=0, overwrite_x=True)
        return np.asarray(product[: self._rows])


def _mix(weights: Array, matrices: Array) -> Array:
    """Weigh real matrices by complex numbers, as one real product of half the cost."""
    count, size = len(matrices), matrices.shape[-1]
    mixed = np.empty((len(weights), size, size), complex)
    for start in range(0, len(weights), step := max(1, _CHUNK_ENTRIES // size**2)):
        part, flat = weights[start : start + step], matrices.reshape(count, -1)
        mixed[start : start + step].real = (part.real.copy() @ flat).reshape(-1, size, size)
        mixed[start : start + step].imag = (part.imag.copy() @ flat).reshape(-1, size, size)
    return mixed


def _taper(length: int) -> Array:
    """Parzen's window at lags from zero on. It keeps a spectrum positive, and leaks little."""
    u = np.arange(length) / length
    return np.where(u < 0.5, 1 - 6 * u**2 + 6 * u**3, 2 * (1 - u) ** 3)


class Bands:
    """Bands of frequencies within which no shape's log spectrum moves by more than `tolerance`.

    There are a few hundred whatever the length, which is what makes a fit cheap. A slow rough shape
    has its exact density, since the taper would spill its level into the first bands.
    """

    def __init__(self, family: Family, length: int, tolerance: float) -> None:
        half = length // 2 + 1
        spectra = np.empty((2, len(family.kinds), half))
        waves = family.waves(np.arange(length)[:, None]) * _taper(length)
        for q, wave in enumerate(waves):
            spectrum = 2 * scipy.fft.fft(wave).real - 1
            rate, turn = 1 / family.lengthscales[q, 0], np.pi * np.arange(length) / length
            if family.kinds[q] == "matern12" and rate < 2 / length and not family.oscillates[q]:
                spectrum = np.sinh(rate) / 2 / (np.sinh(rate / 2) ** 2 + np.sin(turn) ** 2)
            spectra[:, q] = spectrum[:half], spectrum[-np.arange(half)]
        np.maximum(spectra, 1e-12, out=spectra)
        # A shape that is nothing beside its own peak need not be followed closely.
        floor = 1e-9 * spectra.max(axis=(0, 2))[:, None]
        moved = np.abs(np.diff(np.log(spectra + floor))).max(axis=(0, 1))
        level = np.cumsum(np.r_[0.0, moved]) // tolerance
        level[1:] += 1  # the mean has a band of its own
        self.length, self.edges = length, np.flatnonzero(np.diff(level, prepend=-1, append=-1))
        self.counts = np.diff(self.edges)
        above, below = np.add.reduceat(spectra, self.edges[:-1], axis=-1) / self.counts
        # Each shape's density [Q, B], in parts that are even and odd in the frequency.
        self.even, self.odd = (above + below) / 2, (above - below) / 2

    def spectrum(self, matrices: Array, noise: Array) -> Spectrum:
        """Return the spectrum of shapes with these `matrices [Q, P, P]`, plus `noise [P]`."""
        real = np.tensordot(self.even.T, matrices.real, 1) + np.diag(noise)
        imaginary = np.tensordot(self.odd.T, matrices.imag, 1)
        return Spectrum(self.length, self.edges, real + 1j * imaginary)

    def per_shape(self, by_band: Array) -> Array:
        """Apply the transpose of `spectrum`, from `[B, P, P]` to `[Q, P, P]`."""
        real = np.tensordot(self.even, by_band.real, 1)
        return np.asarray(real + 1j * np.tensordot(self.odd, by_band.imag, 1))


def smoothed_spectrum(covariance: Stationary, noise: Array, length: int) -> Spectrum:
    """Return a positive definite circulant that is near the covariance plus `noise [P]`."""
    if isinstance(covariance, Family):
        return Bands(covariance, length, 0.4).spectrum(covariance.matrices, noise)
    lags = covariance.at_lags(np.arange(length, dtype=float)) * _taper(length)[:, None, None]
    lags[0] /= 2
    half = scipy.fft.rfft(lags, axis=0)
    matrices = half + half.conj().swapaxes(1, 2) + np.diag(noise)
    return Spectrum(length, np.arange(len(half) + 1), matrices)
