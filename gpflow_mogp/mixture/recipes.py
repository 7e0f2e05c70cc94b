"""Which shapes standardised values get, and where their parameters start."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.cluster.hierarchy
from scipy.spatial import KDTree

from .._types import Array
from ..numerics.family import SAME_INPUT, WHITE_LENGTHSCALE, Family, Shape, Values
from ..numerics.grid import by_label, distinct_inputs
from ..numerics.triangular import diagonal
from .model import CONSTANT, MEAN_VARIANCE, Mixture

# The ladders start at two steps. A rough shape spans more octaves than a smooth one.
_FIRST_RUNG, _ROUGH_RATIO, _SMOOTH_RATIO = 2, 8, 3
# Lengthscales in spans. Seen over one span, each shape is what it is called.
_WALK, _LINE, _TREND, _LAST_SMOOTH = 8, 8, 0.6, 0.3
# A smooth shape swings once in so many lengthscales, which lets outputs lead and lag at its own
# time scale, if the span holds enough swings to learn that from.
_SWING, _LEAST_SWINGS = 6, 2.5
# A wave keeps its phase for half the span, or thirty cycles. The strongest also have a part that
# forgets it in five; more than one of those per 250 steps would fit more chance than they find.
_LASTING, _LASTING_CYCLES, _FADING_CYCLES, _MOST_FADING, _STEPS_PER_FADING = 0.5, 30, 5, 4, 250
# On several inputs: the trend's lengthscale in their deviations, and the span in spacings beyond
# which it is rough. So dense a map has room for holes that a smooth trend would overshoot in.
_WIDE, _DENSE_MAP = 8.0, 200
# Among stations each wave learns a lengthscale per input, so there are few. It starts with a tenth
# of the variance, and alike at all places.
_MOST_STATION_WAVES, _STATION_WAVE_SHARE, _ALIKE = 3, 0.1, 4.0
_START_SHARE, _MOST_VARIANCE = 0.3, 1e4  # a few shapes overlap at any lag
_LINK = 0.99  # of the first correlations, so that none starts singular
# Without a floor under the noise, the rounding of a smooth signal would decide how outputs relate.
_FLOOR_SHARE, _FLOOR = 0.01, (1e-9, 1e-6)
_ROWS_PER_OUTPUT, _GROUP = 3, (10, 64)  # a group's cost is the cube of its size
_PAIRS = 2000  # from which the first links are taken
_MOST_TURNED = 3  # inputs, up to which the direction of a stretch is learned too


def extent(values: Values) -> tuple[float, float]:
    """Return the usual distance between an output's neighbouring inputs, and the span of all.

    A stray input far from the others does not count toward the span.
    """
    gaps = []
    for _, rows in list(by_label(values.output))[:32]:
        sites = distinct_inputs(values.x[rows])[0]
        if len(sites) > 1:
            near = KDTree(sites).query(sites[:: len(sites) // 500 + 1], 2)[0][:, 1]
            near = near[near > 1e-3 / len(values.y)]  # near-repeats are one input
            gaps += [np.median(near)] if len(near) else []
    spacing = float(np.quantile(gaps, 0.25)) if gaps else 1.0
    steps = np.diff(np.sort(values.x, axis=0), axis=0)
    span = np.linalg.norm(np.minimum(steps, spacing * len(values.y)).sum(axis=0))
    return spacing, max(float(span), spacing)


def shapes_in_time(values: Values, frequencies: Sequence[float]) -> list[Shape]:
    """Return the shapes for one input."""
    return ladders(*extent(values), frequencies, [("matern52", _TREND), ("matern52", _LINE)])


def ladders(
    step: float, span: float, frequencies: Sequence[float], trends: Sequence[tuple[str, float]]
) -> list[Shape]:
    """Return two ladders of fixed time scales, trends with lengthscales in spans, and waves."""
    first, reach = _FIRST_RUNG * step, np.log(max(span / (_FIRST_RUNG * step), 1))
    rough = np.geomspace(first, span, int(np.ceil(reach / np.log(_ROUGH_RATIO) + 0.5)))
    shapes = [Shape("matern12", scale) for scale in (*rough, _WALK * span)]
    rungs = max(int((reach + np.log(_LAST_SMOOTH)) / np.log(_SMOOTH_RATIO)), 0) + 1
    for rung in range(rungs):
        # At two steps the order hardly shows, and the lower one is cheaper.
        scale, kind = first * _SMOOTH_RATIO**rung, "matern52" if rung else "matern32"
        swings = span > _LEAST_SWINGS * _SWING * scale
        shapes.append(Shape(kind, scale, swings / (_SWING * scale)))
    shapes += [Shape(kind, scale * span) for kind, scale in trends]
    for rank, frequency in enumerate(frequencies, 1):
        lasting = max(_LASTING * span, _LASTING_CYCLES / frequency)
        shapes.append(Shape("matern12", lasting, frequency))
        if rank <= min(span / step / _STEPS_PER_FADING, _MOST_FADING):
            shapes.append(Shape("matern12", min(_FADING_CYCLES / frequency, span / 4), frequency))
    return shapes


def shapes_without_waves(values: Values) -> list[Shape]:
    """Return a short ladder, which is enough to whiten a series for the search for periods."""
    step, span = extent(values)
    rough = [Shape("matern12", scale) for scale in (4 * step, span)]
    return rough + [Shape("matern32", scale * step) for scale in (4, 30)]


def shapes_in_space(values: Values) -> list[Shape]:
    """Return the shapes for several inputs, smooth, rough and a trend, where their scales start."""
    spacing, span = extent(values)
    scale = np.sqrt(spacing * values.x.shape[1])  # midway from the spacing to the spread
    trend = Shape("matern12" if span > _DENSE_MAP * spacing else "matern52", _WIDE)
    return [Shape("matern52", scale), Shape("matern12", 2 * scale), trend]


def _has_repeats(values: Values) -> bool:
    """Whether an output has two values at what is one input to the white shape."""
    near = np.round(values.x / (10 * SAME_INPUT * WHITE_LENGTHSCALE))
    return len(distinct_inputs(np.column_stack([near, values.output]))[0]) < len(values.y)


def start(
    values: Values, groups: list[Array], shapes: Sequence[Shape], series: Array | None = None
) -> Mixture:
    """Return a mixture in which each shape has a share of what the variogram allows it.

    :param series: `[N]`, labels of series that lie end to end, and are not compared.
    """
    series = np.zeros(len(values.y)) if series is None else series
    shapes = [Shape("white", WHITE_LENGTHSCALE), *shapes, Shape("matern12", CONSTANT)]
    (G, Q), P, D = (len(groups), len(shapes)), max(map(len, groups)), values.x.shape[1]
    one = Family.on_one_input(shapes, np.zeros((Q, 1, 1)))
    variances, rows = np.ones((G, Q, P)), dict(by_label(values.output))
    for member, outputs in enumerate(groups):
        for place, p in enumerate(outputs):
            of_p = rows.get(p, slice(0))
            variances[member, :, place] = _most_variances(one, values.take(of_p), series[of_p])
    least = np.clip(_FLOOR_SHARE * variances[:, 0], *_FLOOR)
    variances *= _START_SHARE
    variances[:, -1] = MEAN_VARIANCE
    mixture = Mixture(
        groups,
        one.kinds,
        one.frequencies * np.ones(D),
        one.lengthscales * np.ones((G, 1, D)),
        np.zeros((G, Q, D, D)) if 1 < D <= _MOST_TURNED else None,
        variances[..., None] * np.eye(P, dtype=complex),
        variances[:, 0] * _has_repeats(values) + least,
        least,
        np.zeros((G, P)),
        learns_shapes=D > 1,
    )
    for matrices, outputs, own in zip(mixture.matrices, groups, mixture.split(values), strict=True):
        if (width := len(outputs)) > 1:
            matrices[1:-1, :width, :width] = _linked(diagonal(matrices)[1:-1, :width], own)
    return mixture


def for_stations(
    first: Mixture, values: Values, time: int, frequencies: Sequence[float]
) -> Mixture:
    """Return a start in space with scales that suit the places, and a wave in time per frequency.

    Readings lie far closer in time than in space. Shapes that start as short in both do not reach
    from one station to the next, and then nothing tells them to grow.
    """
    along = np.array(frequencies[:_MOST_STATION_WAVES])
    count, is_time = len(along), np.arange(values.x.shape[1]) == time
    apart = extent(values._replace(x=values.x[:, ~is_time]))[0] / extent(values)[0]
    lengthscales = first.lengthscales.copy()
    lengthscales[:, 1:-2, ~is_time] *= np.sqrt(apart)
    first = replace(first, lengthscales=lengthscales)
    if not count:
        return first
    lasting = np.maximum(_LASTING * np.ptp(values.x[:, time]), _LASTING_CYCLES / along)
    trend = first.matrices[:, -2]
    scale = np.sqrt(diagonal(trend) / _STATION_WAVE_SHARE)
    linked = trend / scale[..., None] / scale[..., None, :]

    def before_constant(old: Array, new: Array | float) -> Array:
        new = np.broadcast_to(new, (len(old), count, *old.shape[2:]))
        return np.concatenate([old[:, :-1], new, old[:, -1:]], axis=1)

    return replace(
        first,
        kinds=(*first.kinds[:-1], *["matern12"] * count, first.kinds[-1]),
        frequencies=before_constant(first.frequencies[None], np.outer(along, is_time))[0],
        lengthscales=before_constant(
            first.lengthscales, np.where(is_time, lasting[:, None], _ALIKE)
        ),
        shears=None if first.shears is None else before_constant(first.shears, 0.0),
        matrices=before_constant(first.matrices, linked[:, None]),
    )


def _linked(variances: Array, values: Values) -> Array:
    """Return matrices `[Q, P, P]` in which outputs are linked as their larger changes are.

    An output starts with the shapes' sizes of its likes, as far as it is alike. It may have been
    missing while they surged, and a fit that starts from its own calm values stays there.
    """
    (sites, row), width = distinct_inputs(values.x), variances.shape[1]
    table = np.full((len(sites), width), np.nan)
    table[row, values.output] = values.y
    first = np.arange(0, len(sites), len(sites) // _PAIRS + 1)
    changes = table[first] - table[first - math.isqrt(len(sites))]
    seen, changes = np.isfinite(changes).astype(float), np.nan_to_num(changes)
    counts, squares = seen.T @ seen, (changes**2).T @ seen + 1e-100  # [i, j]: of i, where j is too
    links = counts / (counts + width) * (changes.T @ changes) / np.sqrt(squares * squares.T)
    np.fill_diagonal(links, 0.0)
    like, alike = np.abs(links).argmax(axis=1), np.max(links**2, axis=1)
    by_like = variances[:, like] * (squares / squares.T)[np.arange(width), like]
    scale = np.sqrt(variances + alike * np.maximum(by_like - variances, 0))[..., None]
    sizes, vectors = np.linalg.eigh(np.eye(width) + _LINK * links)
    correlation = (vectors * np.maximum(sizes, 1 - _LINK)) @ vectors.T
    return np.asarray(scale * correlation * scale.swapaxes(1, 2))


def scattered(first: Mixture, rng: np.random.Generator) -> Mixture:
    """Return another start, with other sizes of the shapes and perhaps other lengthscales."""
    factors = np.exp(rng.normal(size=(2, len(first.kinds), 1)))
    factors[:, -1], factors[1, 0] = 1.0, 1.0
    lengthscales = first.lengthscales * factors[1] ** first.learns_shapes
    return replace(
        first, matrices=first.matrices * factors[0, ..., None], lengthscales=lengthscales
    )


def _most_variances(shapes: Family, own: Values, series: Array) -> Array:
    """Return the variance at which each shape alone would reach one output's variogram."""
    if len(own.y) < 2:
        return np.ones(len(shapes.kinds))
    order = KDTree(own.x, leafsize=1).indices if own.x.shape[1] > 1 else own.x[:, 0].argsort()
    x, y, series = own.x[order], own.y[order], series[order]
    if not np.any(series[1:] == series[:-1]):
        return np.ones(len(shapes.kinds))
    most = np.full(len(shapes.kinds), _MOST_VARIANCE)
    for lag in 2 ** np.arange((len(y) // 2).bit_length()):
        if not len(first := np.flatnonzero(series[lag:] == series[:-lag])):
            break
        some = first[:: (len(first) + lag) // 200 + 1]
        apart = np.linalg.norm(x[some + lag] - x[some], axis=1, keepdims=True)
        reached = np.mean(1 - shapes.waves(apart).real, axis=1)
        half_square = np.mean((y[first + lag] - y[first]) ** 2) / 2
        most = np.minimum(most, (half_square + 1 / len(y) ** 3) / np.maximum(reached, 1e-300))
    return most


def group_outputs(values: Values) -> list[Array]:
    """Return even sets of outputs that move together, no larger than their rows can relate."""
    outputs, counts = np.unique(values.output, return_counts=True)
    size = int(np.clip(np.median(counts) // _ROWS_PER_OUTPUT, *_GROUP))
    if len(outputs) <= size:
        return [outputs]
    sites = distinct_inputs(values.x)[0]
    sites = sites[:: len(sites) // 2000 + 1]
    filled = values.interpolate(np.tile(sites, (len(outputs), 1)), np.repeat(outputs, len(sites)))
    filled = filled.reshape(len(outputs), -1).T
    changes = filled[8:] - filled[:-8] if len(filled) > 32 else filled - filled.mean(axis=0)
    changes = changes / (np.linalg.norm(changes, axis=0) + 1e-300)
    distance = np.maximum(1 - np.abs(changes.T @ changes), 0)[np.triu_indices(len(outputs), 1)]
    order = scipy.cluster.hierarchy.leaves_list(
        scipy.cluster.hierarchy.linkage(distance, "average")
    )
    return [outputs[np.sort(part)] for part in np.array_split(order, -(-len(outputs) // size))]
