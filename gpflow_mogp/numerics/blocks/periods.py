"""Finds periods in outputs with any times, against the background of their own fitted curves.

Each series and each trial wave is whitened by the series' covariance first. That takes out the
trend, and keeps the slow swings of a random walk from passing for seasons.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import solve_triangular

from ..._types import Array
from ..family import Family, Values
from ..triangular import squares

_CHUNK = 150
_OVERSAMPLING = 5
_LEAST_CYCLES = 2.5
_MAX_ENTRIES = 6e6  # of values times frequencies
_MAX_FREQUENCIES = 6
_CHANCE = 0.01


class Wave(NamedTuple):
    """A frequency that was found. An exact one comes from the calendar, and is not refined."""

    frequency: float
    exact: bool
    span: float = 1.0
    """Of the inputs that it was found in."""


class _Whitened:
    """One output's values, less what the waves so far explain."""

    def __init__(self, values: Values, family: Family) -> None:
        values = values.take(np.argsort(values.x[:, 0], kind="stable"))
        self.x, self._whiteners = values.x[:, 0], []
        self._chunks = np.array_split(np.arange(len(self.x)), -(-len(self.x) // _CHUNK))
        for rows in self._chunks:
            part = values.take(rows)
            matrix = (
                family.between(part.x, part.output, part.x, part.output) + 1 + part.x * part.x.T
            )
            factor = np.linalg.cholesky(matrix + np.diag(part.noise + 1e-6 * matrix.diagonal()))
            self._whiteners.append(solve_triangular(factor, np.eye(len(rows)), lower=True))
        self._basis = np.zeros((len(self.x), 0))
        self.rest = self._whiten(values.y[:, None])[:, 0]

    def _whiten(self, columns: Array) -> Array:
        pairs = zip(self._whiteners, self._chunks, strict=True)
        return np.concatenate(
            [matrix.astype(columns.dtype) @ columns[rows] for matrix, rows in pairs]
        )

    def waves(self, frequencies: Array) -> tuple[Array, Array]:
        """Return two orthonormal columns `[n, F]` that span each whitened wave."""
        turns = np.outer(self.x, frequencies)
        angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        cos, sin = self._whiten(np.cos(angle)), self._whiten(np.sin(angle))
        floor = 1e-3 * np.sqrt(squares(cos) + squares(sin)) + 1e-30
        cos /= np.maximum(np.sqrt(squares(cos)), floor)
        sin -= cos * np.einsum("nf,nf->f", cos, sin)
        return cos, sin / np.maximum(np.sqrt(squares(sin)), 100 * floor)

    def gain(self, waves: tuple[Array, Array]) -> Array:
        """Return twice the log likelihood that each wave adds."""
        rest = self.rest.astype(np.float32)
        share = ((rest @ waves[0]) ** 2 + (rest @ waves[1]) ** 2) / (rest @ rest + 1e-30)
        free = max(len(rest) - self._basis.shape[1] - 5, 0)
        return np.asarray(-free * np.log1p(-np.minimum(share, 0.9999)))

    def remove(self, frequency: float) -> None:
        """Take a wave out of the values."""
        self._basis = np.linalg.qr(np.hstack([self._basis, *self.waves(np.array([frequency]))]))[0]
        self.rest = self.rest - self._basis @ (self.rest @ self._basis)


def _highest_frequency(x: Array, span: float) -> tuple[float, bool]:
    """Return Nyquist's frequency on a grid; irregular times have no aliases far beyond it."""
    gaps = np.diff(np.unique(x))
    gaps = gaps[gaps > 1e-3 * span / len(x)]  # near-repeats are one time
    step = np.quantile(gaps, 0.25)
    regular = np.mean(np.abs(gaps / step - np.round(gaps / step)) < 0.15) > 0.75
    regular &= np.mean(gaps < 30 * step) > 0.9
    return (
        (0.5 / np.median(gaps[gaps < 1.5 * step]), True)
        if regular
        else (100 * len(gaps) / span, False)
    )


def _independent_share(series: Sequence[_Whitened]) -> float:
    """Return the share of the outputs that count as separate witnesses."""
    times = np.unique(np.concatenate([one.x for one in series]))
    table = np.zeros((len(times), len(series)))
    for column, one in zip(table.T, series, strict=True):
        column[np.searchsorted(times, one.x)] = one.rest / (np.linalg.norm(one.rest) + 1e-30)
    return float(min(len(series) / (np.sum((table.T @ table) ** 2) + 1e-30), 1.0))


def find_waves(outputs: Sequence[tuple[Values, Family]], calendar: Sequence[float]) -> list[Wave]:
    """Return the frequencies, harmonics included, that stand out in these outputs together.

    :param outputs: each one's values, with their noise, and a covariance that has no period.
    :param calendar: frequencies that are likely beforehand, and so need less evidence.
    """
    outputs = [pair for pair in outputs if len(np.unique(pair[0].x)) >= 12]
    if not outputs:
        return []
    series = [_Whitened(*pair) for pair in outputs]
    times = np.concatenate([one.x for one in series])
    span = float(np.ptp(times))
    highest, regular = _highest_frequency(times, span)
    count = min(_OVERSAMPLING * span * highest, _MAX_ENTRIES / len(times))
    grid = np.arange(_LEAST_CYCLES * _OVERSAMPLING, count + 0.5) / (_OVERSAMPLING * span)
    waves, share = [one.waves(grid) for one in series], _independent_share(series)

    def log_chance(per_output: Sequence[tuple[Array, Array]]) -> Array:
        gains = np.array([one.gain(own) for one, own in zip(series, per_output, strict=True)])
        together = stats.chi2.logsf(np.minimum(share * gains.sum(0), 1400), 2 * share * len(series))
        return np.asarray(np.minimum(together, np.log(len(series)) - gains.max(axis=0) / 2))

    def score(frequencies: Array, trials: float) -> tuple[float, float]:
        if not len(frequencies):
            return np.inf, np.nan
        chances = log_chance([one.waves(frequencies) for one in series])
        return float(chances.min() + np.log(trials)), float(frequencies[chances.argmin()])

    found: list[Wave] = []

    def is_new(frequencies: Array) -> Array:
        apart = np.abs(frequencies[:, None] - [wave.frequency for wave in found])
        return np.asarray(np.all(apart > 1.5 / span, axis=1))

    while len(found) < _MAX_FREQUENCIES:
        bases = [*(Wave(f, True) for f in calendar), *found]
        likely = {
            k * base.frequency: base.exact
            for base in bases
            for k in ((0.5, 2, 3, 4) if base in found else (1, 2))
            if 1.5 / span < k * base.frequency < highest * (1.03 if regular else 1)
        }
        options = np.array(list(likely))
        best, frequency = score(options[is_new(options)], max(len(options), 1))
        wave = Wave(frequency, likely.get(frequency, False))
        if len(grid) and is_new(grid).any():
            peak = grid[np.argmin(np.where(is_new(grid), log_chance(waves), np.inf))]
            free, refined = score(peak + np.linspace(-0.15, 0.15, 13) / span, len(grid) / 2)
            if free < best and not (
                best < np.log(_CHANCE) and abs(refined - frequency) < 0.5 / span
            ):
                best, wave = free, Wave(refined, False)
        if best > np.log(_CHANCE):
            break
        found.append(wave._replace(span=span))
        for one in series:
            one.remove(wave.frequency)
    return found
