"""Finds the periods of outputs with any times.

It looks at each output's innovations under a model without waves. Those are white unless there is
one, so neither a trend nor the slow swings of a random walk pass for seasons.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import ndimage, stats

from .._types import Array

MAX_PERIODS = 8
_CHANCE = 0.01  # of finding a period in a table that has none
_OVERSAMPLING = 4
_LEAST_CYCLES, _LEAST_LIKELY_CYCLES, _LEAST_VALUES = 2.5, 1.5, 12
_MAX_SEARCHED = 2**17  # frequencies
_BESIDE = (7, 30)  # independent frequencies on each side, against which a peak must stand out
_MANY_VALUES = 2000
_HARMONICS = (0.5, 2, 3, 4)
_SAME_PEAK = 3.0  # in log chance; a likely frequency that comes this near a peak is its cause


class _Series:
    """One output's innovations, less the waves so far."""

    def __init__(self, time: Array, innovations: Array) -> None:
        self.time, self.rest, self._free = time, innovations, len(time) - 3

    def _fit(self, frequency: float) -> Array:
        turns = frequency * self.time
        angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        wave = np.array([np.cos(angle), np.sin(angle)], float)
        return np.asarray(np.linalg.lstsq(wave @ wave.T, wave @ self.rest, rcond=1e-3)[0] @ wave)

    def _gain(self, explained: Array) -> Array:
        share = np.minimum(explained / (self.rest @ self.rest + 1e-300), 0.9999)
        return np.asarray(-max(self._free, 0) / 2 * np.log1p(-share))

    def gains(self, frequencies: Array) -> Array:
        """Return the log likelihood that each wave adds; by chance, a unit exponential."""
        return self._gain(np.array([self._fit(f) @ self.rest for f in frequencies]))

    def spectrum(self, resolution: float, count: int) -> Array:
        """Return nearly the gains at the first multiples of a frequency, from a fine lattice."""
        length = scipy.fft.next_fast_len(6 * count, real=True)
        place = np.round(self.time * resolution * length).astype(np.int64) % length
        waves = scipy.fft.rfft(np.bincount(place, self.rest, length).astype(np.float32))[:count]
        return self._gain(2 * np.abs(waves).astype(float) ** 2 / len(self.time))

    def remove(self, frequency: float) -> None:
        """Take a wave out."""
        self.rest, self._free = self.rest - self._fit(frequency), self._free - 2


def _grid_step(times: Array, span: float) -> float | None:
    """Return the step of times that mostly lie on a grid, beyond whose reach lie only aliases."""
    gaps = np.diff(np.unique(times))
    gaps = gaps[gaps > 1e-3 * span / len(times)]  # near-repeats are one time
    multiples = gaps / np.quantile(gaps, 0.25)
    if (
        np.mean(np.abs(multiples - np.round(multiples)) < 0.15) < 0.75
        or np.mean(multiples < 30) < 0.9
    ):
        return None
    return float(np.mean(gaps[np.abs(multiples - 1) < 0.5]))


def _independent_share(series: Sequence[_Series]) -> float:
    """Return the share of the outputs that count as separate evidence."""
    times = np.unique(np.concatenate([one.time for one in series]))
    table = np.zeros((len(times), len(series)))
    for column, one in zip(table.T, series, strict=True):
        column[np.searchsorted(times, one.time)] = one.rest / (np.linalg.norm(one.rest) + 1e-30)
    return float(min(len(series) / (np.sum((table.T @ table) ** 2) + 1e-30), 1.0))


def _levels(gains: Array) -> Array:
    """Return how far a spectrum `[F]` lies above chance near each frequency, as on a hump."""
    medians = [ndimage.median_filter(gains[::_OVERSAMPLING], 2 * n + 1) for n in _BESIDE]
    return np.repeat(np.max(medians, axis=0, initial=np.log(2)) / np.log(2), _OVERSAMPLING)[
        : len(gains)
    ]


def _place(frequencies: Array, grid: Array) -> Array:
    return np.asarray(np.minimum(np.rint(frequencies / grid[1]), len(grid) - 1), int)


def find_frequencies(
    outputs: Sequence[tuple[Array, Array]], span: float, calendar: Sequence[float]
) -> list[float]:
    """Return the frequencies, harmonics included, that stand out in these outputs, strongest first.

    :param outputs: each one's times and innovations.
    :param calendar: frequencies that are likely beforehand, and so need less evidence.
    """
    series = [_Series(*own) for own in outputs if len(np.unique(own[0])) >= _LEAST_VALUES]
    if not series:
        return []
    longest = max(series, key=lambda one: len(one.time)).time
    step, share = _grid_step(longest, span), _independent_share(series)
    # Irregular times have no aliases, so few of them are searched far beyond their mean rate.
    highest = 0.515 / step if step else max(len(longest) / 2, min(100 * len(longest), 1e4)) / span
    resolution = 1 / (_OVERSAMPLING * span)
    grid = resolution * np.arange(min(int(highest / resolution) + 2, _MAX_SEARCHED))
    spectra = np.array([one.spectrum(resolution, len(grid)) for one in series])
    levels = np.array([_levels(spectrum) for spectrum in spectra])

    def log_chance(gains: Array) -> Array:
        total, dof = share * gains.sum(axis=0), share * len(series)
        together = np.minimum(stats.gamma.logsf(np.minimum(total, 600), dof), 0) - np.maximum(
            total - 600, 0
        )
        return np.asarray(np.minimum(together, np.log(len(series)) - gains.max(axis=0)))

    def chances(frequencies: Array) -> Array:
        place = _place(frequencies, grid)
        return log_chance(np.array([one.gains(frequencies) for one in series]) / levels[:, place])

    found: list[float] = []
    first = log_chance(spectra / levels)
    unused = np.where(grid * span >= _LEAST_CYCLES, first, np.inf)
    while len(found) < MAX_PERIODS:
        likely = np.r_[np.outer(calendar, [1, 2]).ravel(), np.outer(found, _HARMONICS).ravel()]
        apart = np.maximum(1.5 / span, 0.02 * likely)[:, None]
        likely = likely[np.all(np.abs(likely[:, None] - found) > apart, axis=1)]
        likely = np.unique(likely[(likely * span > _LEAST_LIKELY_CYCLES) & (likely < highest)])
        if len(longest) > _MANY_VALUES:  # the spectrum is then exact enough to pick the best few
            likely = likely[np.argsort(first[_place(likely, grid)])[:3]]
        near = grid[unused.argmin()] + np.linspace(-0.5, 0.5, 5) * resolution
        of_near, of_likely = chances(near), chances(likely)
        peak = near[of_near.argmin()]
        if (
            step
            and abs(whole := 1 / (step * max(round(1 / (peak * step + 1e-12)), 2)) - peak)
            < resolution
        ):
            peak += whole * (chances(np.array([peak + whole]))[0] < of_near.min() + _SAME_PEAK)
        costs = np.r_[
            of_likely + np.log(max(len(likely), 1)), of_near.min() + np.log(len(grid) / 2)
        ]
        if np.isinf(unused.min()) or np.any(
            (np.abs(likely - peak) < 2 * resolution) & (costs[:-1] < np.log(_CHANCE))
        ):
            costs[-1] = np.inf
        if costs.min() > np.log(_CHANCE):
            break
        found.append(float(np.r_[likely, peak][costs.argmin()]))
        unused[np.abs(grid - found[-1]) < max(1.5 / span, 0.02 * found[-1])] = np.inf
        for one in series:
            one.remove(found[-1])
    return found
