"""Delays and phases between outputs, from their cross-correlation within each spectral peak.

The correlation is taken through the Fourier sums of the samples, so outputs need not share any
input. Its magnitude is highest at the delay, and its angle there is the phase.
"""

import numpy as np

from .._types import Array
from ..kernels.traits import Peaks
from .periodogram import frequency_grid
from .statistics import DataSummary

_NUM_SAMPLED = 512
_MAX_LAGS = 1000
_LEAST_COMMON_POINTS = 10

Series = tuple[Array, Array]


def align_outputs(summary: DataSummary, peaks: Peaks, *, delayed: bool) -> tuple[Array, Array]:
    """Return delays `[P, Q, D]` and phases `[P, Q]`, both relative to a leading output."""
    num_peaks = len(peaks.measured)
    delays = np.zeros((summary.num_outputs, num_peaks, summary.input_dim))
    phases = np.zeros((summary.num_outputs, num_peaks))
    outputs = list(summary.series)
    if len(outputs) < 2:
        return delays, phases
    for q in np.flatnonzero(peaks.measured):
        frequencies, window, lags = _probes(summary, peaks.frequencies[q], peaks.lengthscales[q])
        leader = summary.series[
            outputs[np.argmax(peaks.shares[outputs, q] * summary.counts[outputs])]
        ]
        spectra = [
            _cross_spectrum(one, leader, frequencies, window) for one in summary.series.values()
        ]
        lags = lags if delayed else lags[:1]
        coherence = np.stack(spectra) @ np.exp(2j * np.pi * frequencies @ lags.T)
        # A far lag must beat no lag by more than chance would, given the independent stretches.
        stretches = np.prod(np.maximum(summary.span / peaks.lengthscales[q], 1.0))
        far = np.linalg.norm(lags / peaks.lengthscales[q], axis=1)
        score = (
            np.abs(coherence) - min(0.25, 1.5 / np.sqrt(stretches)) * np.minimum(far / 2, 1) ** 2
        )
        best = np.argmax(score, axis=1)
        delays[outputs, q] = lags[best]
        phases[outputs, q] = np.angle(coherence[np.arange(len(outputs)), best])
    return delays, phases


def _cross_spectrum(one: Series, leader: Series, frequencies: Array, window: Array) -> Array:
    """Return the normalised cross-spectrum `[F]`, within the range that both cover if there is one.

    Over different ranges, the phase of a slow component tells where each output was observed, not
    how they are related.
    """
    both = [one, leader]
    low = np.maximum(one[0].min(axis=0), leader[0].min(axis=0))
    high = np.minimum(one[0].max(axis=0), leader[0].max(axis=0))
    inside = [np.all((low <= x) & (x <= high), axis=1) for x, _ in both]
    if min(rows.sum() for rows in inside) >= _LEAST_COMMON_POINTS:
        both = [
            (x[rows], y[rows] - y[rows].mean()) for (x, y), rows in zip(both, inside, strict=True)
        ]
    sums = np.stack([y @ np.exp(-2j * np.pi * (x - low) @ frequencies.T) for x, y in both])
    sums *= np.sqrt(window)
    sums /= np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)
    return np.asarray(sums[0] * sums[1].conj())


def _probes(summary: DataSummary, centre: Array, lengthscale: Array) -> tuple[Array, Array, Array]:
    """Return frequencies `[F, D]` within a peak, their weights, and lags `[L, D]`, zero first."""
    width = 1 / (2 * np.pi * lengthscale)
    if summary.input_dim > 1:
        normal = summary.rng.standard_normal((2, _NUM_SAMPLED, summary.input_dim)) * summary.spans
        normal[1, 0] = 0.0
        return centre + width * normal[0], np.ones(_NUM_SAMPLED), lengthscale * normal[1]
    grid = frequency_grid(summary)[:, None]
    distance = np.abs(grid - centre)[:, 0] / width
    inside = distance <= max(4.0, distance.min())
    step = max(lengthscale[0] / 8, summary.span[0] / _MAX_LAGS)
    steps = np.arange(1, summary.span[0] / 2 / step + 0.01) * step
    lags = np.concatenate([[0.0], steps, -steps])[:, None]
    return grid[inside], np.exp(-0.125 * distance[inside] ** 2), lags
