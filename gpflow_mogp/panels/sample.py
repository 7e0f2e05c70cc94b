"""Chooses the units that a panel is fitted on, and of long ones the rows."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..mixture import recipes
from ..numerics.family import Family, Values
from ..numerics.grid import by_label
from .batches import unit_flops
from .holdout import ranks
from .model import runs
from .recipe import TRENDS, Timing, group_outputs

# A step may cost so much times the root of the number of outputs, whose links need more units. It
# is on no more units than the second number, and on no fewer than a variance needs.
_STEP_FLOPS, _UNITS = 6e9, (16, 2000)
_UNITS_PER_OUTPUT = 30  # that the sample has for a rare one, if there are so many
_SPARE = 0.5  # units beyond the sample, in its size, that are enough to be scored instead
# A long unit gives its middle rows, for the short time scales, and a third as many from all over.
_LEAST_ROWS, _SPREAD_SHARE = 200, 1 / 3


class Sample(NamedTuple):
    """Masks `[N]` of values, the sets of outputs, and the cost of a step."""

    fitted: Array
    spare: Array
    """Of further units, if there are enough to be scored instead."""
    used: Array
    """Of all the units of both."""
    groups: list[Array]
    flops: float


def choose_sample(
    values: Values,
    timing: Timing,
    frequencies: Sequence[float],
    num_features: int,
    rng: np.random.Generator,
) -> Sample:
    """Return the sample of values in order."""
    unit = np.unique(values.x[:, -1], return_inverse=True)[1]
    rank = _ranked(unit, values.output, rng)
    groups = group_outputs(values.take(rank[unit] < _UNITS[1]))
    place, budget = rank - rank.min(), _STEP_FLOPS * sum(map(len, groups)) ** 0.5
    row, rows = ranks(unit, np.r_[True, np.diff(values.x[:, 0]) != 0])
    costs = partial(_flops, groups, timing, frequencies, num_features)
    kept, most = np.ones(len(row), bool), rows.max()
    while (
        most > _LEAST_ROWS and costs(values.take(kept & (place[unit] < _UNITS[0]))).sum() > budget
    ):
        most = max(most // 2, _LEAST_ROWS)
        stride = np.ceil(rows / (_SPREAD_SHARE * most))
        kept = (np.abs(row - rows // 2) <= most / 2) | (row % stride == 0)
    # An output keeps all its values in a unit where thinning would leave none.
    series = unit * (values.output.max() + 1) + values.output
    kept |= np.bincount(series, kept)[series] == 0
    flops = np.cumsum(costs(values.take(kept))[rank.argsort()])
    size = max(int(np.clip(np.searchsorted(flops, budget), *_UNITS)), -int(rank.min()))
    size = size if len(rank) >= (1 + _SPARE) * size else len(rank)
    inside, used = place[unit] < size, place[unit] < 2 * size
    return Sample(inside & kept, used & ~inside, used, groups, float(flops[size - 1]))


def _ranked(unit: Array, output: Array, rng: np.random.Generator) -> Array:
    """Return a random rank of each unit. It is negative for those that a rare output needs."""
    rank = rng.permutation(unit.max() + 1)
    needed = np.zeros(len(rank), bool)
    for _, rows in by_label(output):
        if 2 * len(own := np.unique(rank[unit[rows]])) < len(rank):
            needed[own[:_UNITS_PER_OUTPUT]] = True
    return np.asarray(np.argsort(np.argsort(~needed, kind="stable"))[rank] - needed.sum())


def _flops(
    groups: list[Array],
    timing: Timing,
    frequencies: Sequence[float],
    num_features: int,
    values: Values,
) -> Array:
    """Return what each unit of values in order adds to a step."""
    edges, width = runs(values.x[:, -1]), max(map(len, groups))
    shapes = recipes.ladders(timing.step, timing.span, frequencies, TRENDS)
    family = Family.on_one_input(shapes, np.zeros((len(shapes), width, width), complex))
    rows = np.add.reduceat(np.r_[1, np.diff(values.x[:, 0]) != 0], edges[:-1])
    nodes = (min(len(timing.inner_knots(width)), rows.max() * 2) + num_features) * width
    costs = unit_flops(family, np.diff(edges) / len(groups), rows, nodes)
    return np.asarray(len(groups) * costs.min(axis=0))
