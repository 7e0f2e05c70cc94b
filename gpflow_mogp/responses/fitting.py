"""Fits one output's response, beside a few curves in time that stand in for the mixture."""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..numerics.family import Shape, envelope
from .causes import Causes
from .relevance import learn_surface, sample_size, spread_out
from .remainder import Remainder, fit_remainder
from .response import Response, Series, row_squares
from .surface import JITTER, Basis, Features, Surface

_CENTRES, _CANDIDATES = 600, 4000
_LEFT_TO_EXPLAIN = 1e-5  # of the Matérn's variance, at which no more centres are needed
_ROUNDS = 2  # of the weights and the remainder in turn
_SMOOTH_STEPS, _SMOOTH_SHARE = (4.0, 30.0), 0.1  # the smooth curves, and their start
_BLUR_QUANTILE = 0.95


def fit_response(causes: Causes, series: Series) -> tuple[Response, float]:
    """Return the response of values about zero, and its negative log evidence."""
    rng, (time, y, known) = np.random.default_rng(0), series
    apart = np.diff(np.unique(time))
    step, scale = float(np.median(apart)) if len(apart) else causes.filters.step, y.std()
    sure = np.flatnonzero(~causes.is_filled(time))
    usable = sure if len(sure) >= min(sample_size(), len(y) / 2) else np.arange(len(y))
    sample = usable[spread_out(len(usable), sample_size(), rng)]
    features = causes(time[sample])
    surface, shapes, variances = learn_surface(
        features, y[sample] / scale, _units(causes, time), step
    )
    surface = replace(
        surface, straight=surface.straight * scale, deviation=surface.deviation * scale
    )
    basis = Basis(
        surface, _centres(surface, causes(time[spread_out(len(y), _CANDIDATES, rng)]), rng), scale
    )
    shapes += [Shape("matern32", steps * step) for steps in _SMOOTH_STEPS]
    variances = np.insert(variances, -1, [_SMOOTH_SHARE * variances[-1]] * len(_SMOOTH_STEPS))
    size = basis.num_lines + len(basis.centres)
    blur = float(np.quantile(basis.unexplained(features), _BLUR_QUANTILE))
    response = Response(
        basis, Remainder.of(shapes, variances * scale**2), np.zeros(size), np.zeros((size, 0)), blur
    )
    response, loss = response.given(causes, series)
    known = known + row_squares(response.gap_errors(causes, time))
    for _ in range(_ROUNDS):
        weights = np.column_stack([response.weights, response.drawn().weights])
        mean, drawn = response.at(causes, time, weights).T
        remainder, growth = fit_remainder(response.remainder, time, y - drawn, known, mean)
        gauge, grown = (None, 0.0) if growth is None else (response.weights, growth(mean))
        response = replace(response, remainder=remainder, growth=growth, gauge=gauge)
        response, loss = response.given(causes, Series(time, y, known + grown))
    return response, loss


def _centres(surface: Surface, candidates: Features, rng: np.random.Generator) -> Array:
    """Draw each centre in proportion to the variance that the earlier ones leave.

    So rare conditions get their share (Chen, Epperly, Tropp and Webber 2022).
    """
    points, chosen = surface.points(candidates), []
    left, rows = np.ones(len(points)), np.zeros((min(_CENTRES, len(points)), len(points)))
    for count, row in enumerate(rows):
        if left.max() < _LEFT_TO_EXPLAIN:
            break
        chosen.append(pick := rng.choice(len(left), p=left / left.sum()))
        row[:] = envelope("matern32", row_squares(points - points[pick]))
        row -= rows[:count, pick] @ rows[:count]
        row /= np.sqrt(left[pick] + JITTER)
        left = np.maximum(left - row**2, 0.0)
        left[pick] = 0.0
    return np.asarray(candidates.flat[chosen])


def _units(causes: Causes, time: Array) -> Array:
    """Return the deviation `[L, C + 1]` of each feature, or a guess where it does not vary."""
    filters = causes.filters
    seen = filters(time[:: len(time) // 2**15 + 1]).std(axis=0)
    overall = np.r_[filters.values.std(axis=0), 1.0]
    size = np.r_[np.abs(filters.usual), 1.0]
    guess = np.where(overall > 1e-9 * size, overall, np.where(size > 0, size, 1.0))
    seen[:, -1] = 1.0  # the unknown past may be as far off as any feature ever is
    return np.where(seen > 1e-6 * guess, seen, guess)
