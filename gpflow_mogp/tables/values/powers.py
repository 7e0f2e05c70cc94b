"""Chooses each output's power transform by how well its neighbours then predict it."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from ..._types import Array
from ...numerics.grid import by_label, distinct_inputs
from ..cells import NO_BREAKS, Breaks, Cells
from ..transforms import OutputScale
from .neighbours import nearest_others

POWERS = (1.0, 0.5, 0.25, 0.0)
_LEAST_VALUES, _MOST_SCORED = 20, 1500
_LEVELS = np.arange(0.5, 10)[:, None] / 10
# In logarithms of a score: what counts as a clear gain, and how far related outputs differ.
_CLEAR_GAIN, _BETWEEN_OUTPUTS = 0.02, 0.03
_LOG_SCORE_SHARE = 0.25
_RESETS = 0.05  # falls per rise, at most, of a running total
# The share of variance that a straight relation may leave, and the outputs in which one is sought.
_STRAIGHT, _MOST_PARTNERS = 0.05, 50


def _means_by(labels: Array, z: Array) -> Array:
    return np.asarray(np.bincount(labels, z)[labels] / np.bincount(labels)[labels])


def _gains(x: Array, y: Array, breaks: Array, seasons: Array) -> tuple[Array, Array]:
    """Return the log of each power's score in user units over that of none, and its variance.

    The score is mostly the CRPS. That hardly tells two powers apart, so the log score has a share.
    """
    asked = np.arange(len(y))[:: len(y) // _MOST_SCORED + 1]
    stretch = np.searchsorted(np.sort(breaks), x[:, 0])
    if x.shape[1] == 1:
        # As across a gap, the very next values are not to be had.
        half = int(np.clip(min(len(y) // 30, np.bincount(stretch).max() // 4), 1, 6))
        near = nearest_others(x, 2 * half, asked)[:, [0, -1]]
        within = np.ptp(stretch[np.column_stack([near, asked])], axis=1) == 0
        if within.sum() >= _LEAST_VALUES / 2:
            near, asked = near[within], asked[within]
        else:  # units of a row or two can only be compared with each other
            stretch = 0 * stretch
    else:
        near = nearest_others(x, 6, asked)
    scores: list[Array] = []
    widths: list[float] = []
    for power in POWERS:
        scale = OutputScale.of(y, None if power == 1 else power)
        z = scale.forward(y).round(9)
        usual = _means_by(seasons, z - _means_by(stretch, z)) * seasons.any()
        design = np.column_stack([(z - usual)[near].mean(axis=1), np.ones(len(asked))])
        mean = usual[asked] + design @ np.linalg.lstsq(design, (z - usual)[asked], rcond=None)[0]
        spread = np.sqrt(np.pi / 2) * np.abs(z[asked] - mean).mean()
        misses = (y[asked] - scale.inverse(mean + spread * norm.ppf(_LEVELS))) / y.std()
        scores.append(np.mean(misses * (_LEVELS - (misses < 0)), axis=0) + 1e-9)
        widths.append(np.log(spread + 1e-9) - np.log(scale.slope(y[asked])).mean())
    relative = np.array(scores) / np.mean(scores, axis=1, keepdims=True)
    variance = 2 * np.var(relative - relative[0], axis=1) / len(asked)
    gains = np.log(np.mean(scores, axis=1) / scores[0].mean())
    # Values piled on one level would win any log score by being squeezed together.
    if np.mean(y == y.min()) < 0.02 + 1 / len(y):
        gains += _LOG_SCORE_SHARE * (np.array(widths) - widths[0] - gains)
    return gains, variance + 1e-6


def _spans_a_factor(y: Array) -> bool:
    """Whether these look like amounts. Over a narrower range, any power is nearly straight."""
    low, high = np.quantile(y, [0.05, 0.95])
    return bool(y.min() == 0 or (y.min() > 0 and high > 2 * low))


def _adds_up(own: Cells) -> bool:
    """Whether an output rises along its one input, but for a few resets."""
    changes = np.diff(own.y[np.argsort(own.x[:, 0], kind="stable")])
    return bool(own.x.shape[1] == 1 and np.sum(changes < 0) <= _RESETS * np.sum(changes > 0))


def choose_powers(
    cells: Cells, open_outputs: Array, breaks: Breaks = NO_BREAKS, seasons: Array | None = None
) -> dict[int, float]:
    """Return the power of each of these outputs for which one clearly beats no transform.

    Values are not compared across a break, which a power would gain by squeezing.

    :param seasons: `[N]`, labels of the times of day if there is a profile. Its slopes are no
        noise, though they too grow with the level.
    """
    seasons = np.zeros(len(cells), int) if seasons is None else seasons
    found = {
        p: _gains(cells.x[own], y, breaks[1][breaks[0] == p], seasons[own])
        for p, own in by_label(cells.output)
        if p in open_outputs
        and len(y := cells.y[own]) >= _LEAST_VALUES
        and _spans_a_factor(y)
        and len(np.unique(y)) > 5
    }
    # That powers bend a running total says nothing of the amounts beside it.
    found = {
        p: (gain, variance)
        for p, (gain, variance) in found.items()
        if not (gain[1:].min() > 0 and _adds_up(cells.take(cells.output == p)))
    }
    if not found:
        return {}
    gain, variance = np.array(list(found.values())).swapaxes(0, 1)
    weights = 1 / (variance + _BETWEEN_OUTPUTS**2)
    common = np.sum(weights * gain, axis=0) / weights.sum(axis=0)
    own = _BETWEEN_OUTPUTS**2 * weights
    # Outputs that move together are one witness rather than many.
    doubt = np.sqrt(own * variance + (1 - own) ** 2 * np.median(variance, axis=0))
    gain = own * gain + (1 - own) * common
    # Doubt decides whether to transform, and not how. A root or logarithm is the easier to read.
    costs = gain + _CLEAR_GAIN + doubt[:, 1:].mean(axis=1, keepdims=True)
    costs[:, 0] = 0.0
    costs[:, POWERS.index(0.25)] += _CLEAR_GAIN / 2
    usual = np.argmin(costs.mean(axis=0))
    # A relation between outputs stays straight only under one and the same transform.
    costs[:, usual] -= 3 * _CLEAR_GAIN
    best = (POWERS[k] for k in costs.argmin(axis=1))
    chosen = {p: power for p, power in zip(found, best, strict=True) if power != 1}
    return _unless_bending(cells, chosen)


def _unless_bending(cells: Cells, powers: dict[int, float]) -> dict[int, float]:
    """Drop each power that would bend a straight relation to an output that gets none."""
    plain = np.setdiff1d(cells.output, list(powers))[:_MOST_PARTNERS]
    if not powers or not len(plain):
        return powers
    sites, site = distinct_inputs(cells.x)
    step = len(sites) // _MOST_SCORED + 1
    table, kept = np.full((len(sites[::step]), cells.output.max() + 1), np.nan), site % step == 0
    table[site[kept] // step, cells.output[kept]] = cells.y[kept]

    def bends(y: Array, power: float) -> bool:
        others, y = table[:, plain][~np.isnan(y)], y[~np.isnan(y)]
        if len(y) < _LEAST_VALUES:
            return False
        both = np.column_stack([y, OutputScale.of(y, power).forward(y), others])
        related = pd.DataFrame(both).corr(min_periods=_LEAST_VALUES).to_numpy()
        before, after = 1 - related[:2, 2:] ** 2
        return bool(np.any((before < _STRAIGHT) & (after > 2 * before)))

    return {p: power for p, power in powers.items() if not bends(table[:, p], power)}
