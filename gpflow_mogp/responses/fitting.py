"""Fits one output's response, beside a few curves in time that stand in for the mixture."""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..numerics.family import Shape, envelope
from .causes import Causes
from .relevance import MOST_VALUES, learn_surface, rough_shapes, spread_out
from .remainder import Remainder, fit_remainder
from .response import Response, Series, row_squares
from .selection import select_drivers
from .surface import JITTER, Basis, Features, Surface

_CENTRES, _CANDIDATES = 600, 4000
_LEFT_TO_EXPLAIN = 1e-5  # of the Matérn's variance, at which no more centres are needed
# The remainder and the weights are fitted in turn, until a round gains so little per value.
_MOST_ROUNDS, _SETTLED = 4, 0.2
_SMOOTH_STEPS, _MOST_WAVES, _LASTING = (4.0, 30.0), 3, 100.0  # the last in spans
_FADING = (2.0, 30.0)  # cycles, over which a season's size may change by itself
_FIRST_SHARE = 0.1  # of the noise, at which smooth curves and waves start
SAME_WAVE = 0.02  # the share by which two frequencies may differ
_BLUR_QUANTILE = 0.95
_LEAST_VALUES = 5


def sure_values(causes: Causes, time: Array) -> Array:
    """Return a mask of the values to learn from: those with measured drivers, if they suffice."""
    sure = ~causes.is_filled(time)
    return np.asarray(sure | (sure.sum() < min(MOST_VALUES, len(sure) / 2)))


def acting_channels(causes: Causes, series: Series, frequencies: Array) -> Array:
    """Return the channels of the drivers that values about zero answer to.

    :param frequencies: of the waves that the values show, the strongest first.
    """
    if len(series.y) < _LEAST_VALUES or not np.ptp(series.y):
        return np.zeros(0, int)
    shapes = rough_shapes(series.time, _step(causes, series.time))
    # Any slow driver times a season would pass for the changes in a cycle's size.
    shapes += [
        Shape("matern12", cycles * own, 1 / own) for own in causes.periods for cycles in _FADING
    ]
    variances = np.full(len(shapes) + 1, series.y.var() / len(shapes))
    return select_drivers(causes, series, _stand_in(causes, series, shapes, variances, frequencies))


def fit_response(
    causes: Causes, series: Series, frequencies: Array, channels: Array, may_grow: bool = True
) -> tuple[Response, float]:
    """Return the response of values about zero to some channels, and its negative log evidence."""
    return refined(_first_response(causes, series, frequencies, channels), causes, series, may_grow)


def refined(
    response: Response, causes: Causes, series: Series, may_grow: bool
) -> tuple[Response, float]:
    """Do as `fit_response`, with the basis of another, and from its remainder."""
    time, y, known = series
    response, loss = response.given(causes, series)
    for _ in range(_MOST_ROUNDS):
        weights = np.column_stack([response.weights, response.drawn().weights])
        mean, drawn = response.at(causes, time, weights).T
        by = mean if may_grow else 0 * mean
        remainder, growth = fit_remainder(response.remainder, time, y - drawn, known, by)
        response = replace(response, remainder=remainder, growth=growth, gauge=response.weights)
        noisy, last = Series(time, y, known + (0.0 if growth is None else growth(mean))), loss
        response, loss = response.given(causes, noisy)
        if last - loss < _SETTLED * len(y):
            break
    return response, loss


def _step(causes: Causes, time: Array) -> float:
    apart = np.diff(np.unique(time))
    return float(np.median(apart)) if len(apart) else causes.filters.step


def _stand_in(
    causes: Causes, series: Series, rough: list[Shape], variances: Array, frequencies: Array
) -> Remainder:
    """Return rough curves and noise, with smooth curves and the waves that no season explains."""
    step, span = _step(causes, series.time), np.ptp(series.time)
    cycles = np.outer(frequencies, causes.periods)
    seasonal = np.any((cycles > 0.5) & (np.abs(cycles - cycles.round()) < SAME_WAVE), axis=1)
    more = [Shape("matern32", steps * step) for steps in _SMOOTH_STEPS]
    more += [
        Shape("matern12", _LASTING * span, own) for own in frequencies[~seasonal][:_MOST_WAVES]
    ]
    variances = np.insert(variances, -1, [_FIRST_SHARE * variances[-1]] * len(more))
    return Remainder.of([*rough, *more], variances)


def _first_response(
    causes: Causes, series: Series, frequencies: Array, channels: Array
) -> Response:
    """Return a response with its relevances learned from a sample, and no weights yet."""
    rng, (time, y, _) = np.random.default_rng(0), series
    scale, step, sample = y.std(), _step(causes, time), spread_out(len(y), MOST_VALUES, rng)
    features, units = causes(time[sample]), _units(causes, time, channels)
    found, shapes, variances = learn_surface(features, y[sample] / scale, units, step)
    surface = replace(found, straight=found.straight * scale, deviation=found.deviation * scale)
    candidates = causes(time[spread_out(len(y), _CANDIDATES, rng)])
    basis = Basis(surface, _centres(surface, candidates, rng), scale)
    remainder = _stand_in(causes, series, shapes, variances * scale**2, frequencies)
    none = np.zeros(basis.num_lines + len(basis.centres))
    blur = float(np.quantile(basis.unexplained(features), _BLUR_QUANTILE))
    return Response(basis, remainder, none, none[:, None], none, blur)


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


def _units(causes: Causes, time: Array, channels: Array) -> Array:
    """Return the deviation `[L, C + 1]` of each feature of these channels, and else infinity."""
    filters = causes.filters
    seen = filters(time[:: len(time) // 2**15 + 1]).std(axis=0)
    units = np.full(seen.shape, np.inf)
    # A level that the output never met may still be asked about.
    overall = filters.values.std(axis=0)[channels]
    units[:, channels] = np.where(
        seen[:, channels] > 1e-6 * overall, seen[:, channels], np.where(overall > 0, overall, 1.0)
    )
    units[:, -1] = 1.0  # the unknown past may be as far off as any feature ever is
    return units
