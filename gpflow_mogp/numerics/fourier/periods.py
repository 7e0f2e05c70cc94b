"""Finds the periods of a table."""

import numpy as np
import scipy.fft

from ..._types import Array
from .spectra import fast_length

_OVERSAMPLING = 4
_LEAST_CYCLES = 3
_WINDOW = 61


def find_frequencies(table: Array, count: int) -> list[float]:
    """Return up to `count` frequencies, in cycles per step, that stand out of the spectrum.

    The spectrum is the mean over the outputs, and is measured against its running median.
    """
    rows = len(table)
    if rows < 4 * _LEAST_CYCLES:
        return []
    length, window = fast_length(rows), np.hanning(rows)
    frequencies = np.arange(_OVERSAMPLING * length // 2 + 1) / (_OVERSAMPLING * length)
    # Medians over octaves at first, where the spectrum is steep, and over even stretches later.
    knots = np.geomspace(1, len(frequencies) - 1, 200)
    knots = np.unique(np.r_[knots, np.linspace(1, len(frequencies) - 1, 100)].astype(int))
    reach = np.minimum(knots // 2 + 1, max(_OVERSAMPLING * _WINDOW // 2, len(frequencies) // 100))
    power = np.abs(scipy.fft.rfft(table.T * window, _OVERSAMPLING * length)) ** 2
    pooled = power.mean(axis=0)
    levels = [np.median(pooled[k - r : k + r + 1]) for k, r in zip(knots, reach, strict=True)]
    ratio = pooled / np.exp(
        np.interp(np.arange(len(pooled)), knots, np.log(np.add(levels, 1e-300)))
    )
    ratio[frequencies < _LEAST_CYCLES / rows] = 0
    ratio[1:-1] *= (pooled[1:-1] >= pooled[2:]) & (pooled[1:-1] >= pooled[:-2])
    # Noise alone, in a single output, seldom passes this.
    threshold = (np.log(rows) + 2) / np.log(2)
    found: list[float] = []
    while len(found) < count and ratio.max() > threshold:
        peak = frequencies[ratio.argmax()]
        found.append(float(peak))
        ratio[np.abs(frequencies - peak) < max(4 / rows, min(0.0015, 0.1 * peak))] = 0
    return found
