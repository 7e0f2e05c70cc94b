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
SEED = 0
# The remainder and the weights are fitted in turn, until a round gains so little per value.
_MOST_ROUNDS, _SETTLED = 4, 0.2
_SMOOTH_STEPS, _SMOOTH_SHARE = (4.0, 30.0), 0.1  # the smooth curves, and their start
_BLUR_QUANTILE = 0.95


def fit_response(causes: Causes, series: Series) -> tuple[Response, float, Array]:
    """Return the response of values about zero, its negative log evidence, and the values used."""
    sure = ~causes.is_filled(series.time)
    used = sure | (sure.sum() < min(sample_size(), len(sure) / 2))
    time, y, known = series = series.take(used)
    response, loss = _first_response(causes, series).given(causes, series)
    for _ in range(_MOST_ROUNDS):
        weights = np.column_stack([response.weights, response.drawn().weights])
        mean, drawn = response.at(causes, time, weights).T
        remainder, growth = fit_remainder(response.remainder, time, y - drawn, known, mean)
        response = replace(response, remainder=remainder, growth=growth, gauge=response.weights)
        noisy, last = Series(time, y, known + (0.0 if growth is None else growth(mean))), loss
        response, loss = response.given(causes, noisy)
        if last - loss < _SETTLED * len(y):
            break
    return response, loss, used


def _first_response(causes: Causes, series: Series) -> Response:
    """Return a response with its relevances learned from a sample, and no weights yet."""
    rng, (time, y, _) = np.random.default_rng(SEED), series
    apart, scale = np.diff(np.unique(time)), y.std() or 1.0
    step = float(np.median(apart)) if len(apart) else causes.filters.step
    sample = spread_out(len(y), sample_size(), rng)
    features, units = causes(time[sample]), _units(causes, time)
    found, shapes, variances = learn_surface(features, y[sample] / scale, units, step)
    surface = replace(found, straight=found.straight * scale, deviation=found.deviation * scale)
    candidates = causes(time[spread_out(len(y), _CANDIDATES, rng)])
    basis = Basis(surface, _centres(surface, candidates, rng), scale)
    shapes = [*shapes, *(Shape("matern32", steps * step) for steps in _SMOOTH_STEPS)]
    variances = np.insert(variances, -1, [_SMOOTH_SHARE * variances[-1]] * len(_SMOOTH_STEPS))
    none = np.zeros(basis.num_lines + len(basis.centres))
    blur = float(np.quantile(basis.unexplained(features), _BLUR_QUANTILE))
    return Response(
        basis, Remainder.of(shapes, variances * scale**2), none, none[:, None], none, blur
    )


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
