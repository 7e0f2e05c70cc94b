"""Deals units into batches of like size, each with its cheaper engine, and those into jobs."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..engines.statespace.chain import Chain, sweep_flops
from ..numerics.family import Family
from ..numerics.grid import by_label
from ..numerics.threads import map_tiles
from .carried import CarriedUnit, Trails
from .dense import BATCH_ENTRIES, DenseUnits
from .model import Readings
from .population import Evidence
from .swept import SweptUnit

_SIZE_RATIO = 1.25  # within a batch, whose shorter units are padded
# As measured, in operations at the speed of a large Cholesky: a dense unit's cost once, per pair of
# cells and per shape and pair of times; and that of a column in the filter, per cell and state.
_UNIT_FLOPS, _PAIR_FLOPS, _SHAPE_FLOPS, _COLUMN_FLOPS = 3e5, 500, 200, 40
_JOB_FLOPS = 2e10  # worth sending to a worker


def unit_flops(family: Family, cells: Array, rows: Array, num_nodes: int) -> Array:
    """Return the cost `[2, U]` of a pass over each unit, if it is dense and if it is swept."""
    states, cells = len(Chain.of(family).gain), cells.astype(float)
    dense = _UNIT_FLOPS + 2 * cells**3 + _PAIR_FLOPS * cells**2
    dense += _SHAPE_FLOPS * len(family.kinds) * rows.astype(float) ** 2
    columns = cells * num_nodes * (_COLUMN_FLOPS * states + num_nodes)
    return np.array([dense, sweep_flops(states, rows, cells) + columns])  # type: ignore[arg-type]


class Batch(NamedTuple):
    """Some units' cells `[U, n]`, as places in a list of them, and -1 for padding."""

    known: Array
    asked: Array
    is_swept: bool
    flops: float

    def units(
        self, family: Family, known: Readings, trails: Trails | None = None
    ) -> DenseUnits | SweptUnit:
        """Return the engine on these units, given the list of known cells."""
        own = padded(known, self.known, family.num_outputs)
        if not self.is_swept:
            return DenseUnits(family, own)
        return SweptUnit(family, own) if trails is None else CarriedUnit(family, own, trails)


def padded(cells: Readings, places: Array, num_outputs: int) -> Readings:
    """Return the cells `[U, n]` at these places. Padding is a unit's first, without weight."""
    real = places >= 0
    time, output, y, noise, nodes, weights = cells.take(np.where(real, places, places[:, :1]))
    output, noise = np.where(real, output, num_outputs), np.where(real, noise, 1.0)
    return Readings(time, output, y * real, noise, nodes, weights * real[..., None])


def make_batches(
    family: Family, time: Array, known: Array, asked: Array, num_nodes: int
) -> list[Batch]:
    """Return batches of units with known cells at these times.

    :param known: `[2, U]`, where each unit's known cells start and stop; likewise `asked`.
    """
    changes = np.r_[0, np.cumsum(time[1:] != time[:-1])]
    sizes = np.array([known[1] - known[0], asked[1] - asked[0]])
    costs = unit_flops(family, sizes[0], changes[known[1] - 1] - changes[known[0]] + 1, num_nodes)
    flops = costs.min(axis=0) * (1 + sizes[1] / sizes[0])
    classes = np.ceil(np.log1p(sizes) / np.log(_SIZE_RATIO)).astype(int)
    labels = np.where(costs[1] < costs[0], -1, classes[0] * 2**16 + classes[1])
    batches = []
    for label, units in by_label(labels):
        n, m = sizes[:, units].max(axis=1)
        count = 1 if label < 0 else max(BATCH_ENTRIES // (n * (n + m)), 1)
        for own in np.split(units, range(count, len(units), count)):
            places = _places(*known[:, own]), _places(*asked[:, own])
            batches.append(Batch(*places, label < 0, float(flops[own].sum())))
    return batches


def _places(starts: Array, stops: Array) -> Array:
    places = starts[:, None] + np.arange((stops - starts).max())
    return np.where(places < stops[:, None], places, -1)


def make_jobs(batches: list[Batch]) -> list[list[Batch]]:
    """Return runs of batches. They do not depend on the workers, and so neither does rounding."""
    numbers = np.cumsum([batch.flops for batch in batches]) // _JOB_FLOPS
    return [[batches[k] for k in own] for _, own in by_label(numbers.astype(int))]


def gather_evidence(
    batches: list[Batch], family: Family, known: Readings, size: int, trails: Trails | None = None
) -> tuple[Evidence, list[DenseUnits | SweptUnit]]:
    """Return what all batches say of so many nodes, and their engines."""
    found = Evidence.none(size)
    parts = map_tiles(lambda batch: batch.units(family, known, trails).prepared(), batches)
    for part in parts:
        part.add_evidence(found)
    return found, parts
