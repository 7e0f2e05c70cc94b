"""Which shapes a table gets, and where their parameters start. Inputs and values are standardised."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.cluster.hierarchy
from scipy.spatial import KDTree

from .._types import Array
from ..numerics.family import SAME_INPUT, WHITE_LENGTHSCALE, Family, Shape, Values
from ..numerics.grid import by_label, distinct_inputs
from .model import CONSTANT, MEAN_VARIANCE, Mixture

K = dict(floor=1e-6, r0=2, rr=8, rtop=1, walk=8, s0=2, sr=4, stop=3, trend=.7, swing=40, wl=.5, wc=5, wn=20, start=0.3, gsize=3, maps=0, shear=1)
_MOST_TURNED = 3  # inputs, up to which the direction of a stretch is learned too


def _ladder(least: float, most: float, ratio: float) -> Array:
    if most <= least:
        return np.array([least])
    return np.geomspace(least, most, max(round(np.log(most / least) / np.log(ratio)) + 1, 2))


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
    """Return the shapes for one input: two ladders of fixed time scales, a trend, and waves."""
    step, span = extent(values)
    shapes = [Shape("matern12", s) for s in _ladder(K["r0"] * step, span * K["rtop"], K["rr"])]
    shapes += [Shape("matern12", K["walk"] * span)] * (K["walk"] > 0)
    for scale in _ladder(K["s0"] * step, span / K["stop"], K["sr"]):
        shapes.append(Shape("matern32", scale, (span > K["swing"] * scale) / (6 * scale)))
    shapes.append(Shape("matern52", K["trend"] * span))
    for frequency in frequencies:
        shapes.append(Shape("matern12", K["wl"] * span, frequency))
        if span * frequency > K["wn"]:
            shapes.append(Shape("matern12", K["wc"] / frequency, frequency))
    return shapes


def shapes_without_waves(values: Values) -> list[Shape]:
    """Return a short ladder, which is enough to whiten a series for the search for periods."""
    step, span = extent(values)
    rough = [Shape("matern12", scale) for scale in (4 * step, span)]
    return rough + [Shape("matern32", scale * step) for scale in (4, 30)]


def first_lengthscale(values: Values) -> float:
    """Return a scale midway between the spacing of the inputs and their spread."""
    return float(np.sqrt(extent(values)[0] * values.x.shape[1]) / 2)


def shapes_in_space(values: Values) -> list[Shape]:
    """Return the shapes for several inputs, at the lengthscales from which they are learned."""
    scale = first_lengthscale(values)
    return [
        [Shape("matern32", scale), Shape("matern12", scale), Shape("matern12", 8 * scale)],
        [Shape("matern52", 2*scale), Shape("matern12", 4*scale), Shape("matern52", 8.)],
        [Shape("matern52", 2*scale), Shape("matern12", scale/2), Shape("matern12", 8 * scale)],
    ][K["maps"]]


def has_repeats(values: Values) -> bool:
    """Whether an output has two values at what is one input to the white shape."""
    near = np.round(values.x / (10 * SAME_INPUT * WHITE_LENGTHSCALE))
    return len(distinct_inputs(np.column_stack([near, values.output]))[0]) < len(values.y)


def start(values: Values, groups: list[Array], shapes: Sequence[Shape]) -> Mixture:
    """Return unlinked outputs, in which each shape has a share of what the variogram allows it."""
    shapes = [Shape("white", WHITE_LENGTHSCALE), *shapes, Shape("matern12", CONSTANT)]
    (G, Q), P, D = (len(groups), len(shapes)), max(map(len, groups)), values.x.shape[1]
    one = Family.on_one_input(shapes, np.zeros((Q, 1, 1)))
    variances, rows = np.ones((G, Q, P)), dict(by_label(values.output))
    for member, outputs in enumerate(groups):
        for place, p in enumerate(outputs):
            variances[member, :, place] = _most_variances(one, values.take(rows.get(p, [])))
    least = np.clip(1e-2 * variances[:, 0], 1e-9, K["floor"])
    variances *= K["start"]
    variances[:, -1] = MEAN_VARIANCE
    return Mixture(
        groups,
        one.kinds,
        one.frequencies * np.ones(D),
        one.lengthscales * np.ones((G, 1, D)),
        np.zeros((G, Q, D, D)) if 1 < D <= _MOST_TURNED else None,
        variances[..., None] * np.eye(P, dtype=complex),
        variances[:, 0] * has_repeats(values) + least,
        least,
        np.zeros((G, P)),
    )


def scattered(first: Mixture, moves_shapes: bool, rng: np.random.Generator) -> Mixture:
    """Return another start, with other sizes of the shapes and perhaps other lengthscales."""
    factors = np.exp(rng.normal(size=(2, len(first.kinds), 1)))
    factors[:, -1], factors[1, 0] = 1.0, 1.0
    lengthscales = first.lengthscales * factors[1] ** moves_shapes
    return replace(first, matrices=first.matrices * factors[0, ..., None], lengthscales=lengthscales)


def _most_variances(shapes: Family, own: Values) -> Array:
    """Return the variance at which each shape alone would reach one output's variogram."""
    if len(own.y) < 2:
        return np.ones(len(shapes.kinds))
    order = KDTree(own.x, leafsize=1).indices if own.x.shape[1] > 1 else own.x[:, 0].argsort()
    x, y = own.x[order], own.y[order]
    most = np.full(len(shapes.kinds), 10.0)
    for lag in 2 ** np.arange((len(y) // 2).bit_length()):
        stride = len(y) // 200 + 1
        apart = np.linalg.norm(x[lag::stride] - x[:-lag:stride], axis=1, keepdims=True)
        reached = np.mean(1 - shapes.waves(apart).real, axis=1)
        half_square = np.mean((y[lag:] - y[:-lag]) ** 2) / 2
        most = np.minimum(most, (half_square + 1 / len(y) ** 3) / np.maximum(reached, 1e-300))
    return most


def group_outputs(values: Values) -> list[Array]:
    """Return even sets of outputs that move together, no larger than their rows can relate."""
    outputs, counts = np.unique(values.output, return_counts=True)
    size = int(np.clip(np.median(counts) // K["gsize"], 10, 64))
    if len(outputs) <= size:
        return [outputs]
    sites = distinct_inputs(values.x)[0]
    sites = sites[:: len(sites) // 2000 + 1]
    filled = values.interpolate(np.tile(sites, (len(outputs), 1)), np.repeat(outputs, len(sites)))
    filled = filled.reshape(len(outputs), -1).T
    changes = filled[8:] - filled[:-8] if len(filled) > 32 else filled - filled.mean(axis=0)
    changes = changes / (np.linalg.norm(changes, axis=0) + 1e-300)
    distance = np.maximum(1 - np.abs(changes.T @ changes), 0)[np.triu_indices(len(outputs), 1)]
    order = scipy.cluster.hierarchy.leaves_list(scipy.cluster.hierarchy.linkage(distance, "average"))
    return [outputs[np.sort(part)] for part in np.array_split(order, -(-len(outputs) // size))]
