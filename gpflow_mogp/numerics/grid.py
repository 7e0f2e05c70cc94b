"""Recognises a regular grid among times, as tables really have them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array

# Calendar months stray 7% of a step from an even grid, and days across a change of clocks 4%.
JITTER = 0.12
_LEAST_CUT = 5000
_MAX_ISLANDS = 16


@dataclass(frozen=True)
class Grid:
    """The times `origin + step · k`."""

    origin: float
    step: float
    tolerance: float
    """How near a time must be to one of them, in steps, to count as that one."""

    def position(self, times: Array) -> Array:
        """Return times in steps from the origin, as whole numbers where they are on the grid."""
        position = (times - self.origin) / self.step
        nearest = np.round(position)
        return np.where(np.abs(position - nearest) <= self.tolerance, nearest, position)

    def offset(self, times: Array) -> Array:
        """Return the distance of each time from the grid, in steps."""
        position = (times - self.origin) / self.step
        return np.asarray(np.abs(position - np.round(position)))


def find_grid(
    times: Array, output: Array, *, jitter: float, strays: float, sparsity: float
) -> Grid | None:
    """Return the coarsest grid that holds the times `[N]` of all outputs, if there is one.

    :param jitter: how far a time may lie from the grid, in steps.
    :param strays: the share of the distinct times that may lie further.
    :param sparsity: the most rows that the grid may have per row with a value, cuts aside.
    """
    distinct = np.unique(times)
    if len(distinct) < 2:
        return Grid(float(distinct[0]), 1.0, 1e-6)
    for guess in _guesses(times, output, distinct):
        grid = _refine(distinct, guess)
        offset = grid.offset(distinct)
        if np.mean(offset > jitter) > strays:
            continue
        rows = np.unique(np.round(grid.position(distinct)))
        parts = islands(rows)
        if len(parts) <= _MAX_ISLANDS and sum(map(len, parts)) <= sparsity * len(rows) + 100:
            reach = float(np.clip(2 * offset[offset <= jitter].max(), 1e-6, jitter))
            return Grid(grid.origin, grid.step, reach)
    return None


def _guesses(times: Array, output: Array, distinct: Array) -> list[float]:
    """Return likely steps, falling. Jitter puts outputs' times apart, so each is seen alone too."""
    order = np.lexsort((times, output))
    own = np.diff(times[order])[np.diff(output[order]) == 0]
    guesses = []
    for gaps in (own, np.diff(distinct)):
        gaps = gaps[gaps > 1e-12 * np.abs(distinct).max()]
        if len(gaps):
            guesses += np.quantile(gaps, [0.5, 0.1, 0.01, 0], method="lower").tolist()
    return sorted(set(guesses), reverse=True)


def _refine(times: Array, step: float) -> Grid:
    """Fit the step to neighbours first, and then to ever more of the times."""
    gaps = np.diff(times)
    for most in (1, 4):
        counts = np.round(gaps / step)
        regular = (counts <= most) & (np.abs(gaps / step - counts) < 0.3)
        step = gaps[regular].sum() / counts[regular].sum() if counts[regular].any() else step
    anchor = times[len(times) // 2]
    distance = np.abs(times - anchor)
    reach = max(8 * step, np.sort(distance)[min(8, len(times) - 1)])
    turn = np.mean(np.exp(2j * np.pi * (times[distance <= reach] - anchor) / step))
    origin = np.angle(turn) / (2 * np.pi) * step
    while True:
        near = times[distance <= reach] - anchor
        rows = np.round((near - origin) / step)
        error = near - origin - step * rows
        spread = np.abs(error - np.median(error))
        sound = spread <= 3 * np.quantile(spread, 0.8) + 1e-9 * step
        if np.ptp(rows[sound]) > 0:
            rows, error = rows[sound], error[sound]
            tilt = (rows - rows.mean()) @ error / np.sum((rows - rows.mean()) ** 2)
            step, origin = step + tilt, origin + error.mean() - tilt * rows.mean()
        if reach >= distance.max():
            return Grid(float(anchor + origin), float(step), 0.0)
        reach *= 3


def islands(rows: Array) -> list[range]:
    """Cut sorted, distinct rows where more are absent at a stretch than there are rows in all."""
    cuts = np.flatnonzero(np.diff(rows) > max(len(rows), _LEAST_CUT))
    starts, ends = rows[np.r_[0, cuts + 1]], rows[np.r_[cuts, -1]]
    return [range(int(start), int(end) + 1) for start, end in zip(starts, ends, strict=True)]


class Tabulated(NamedTuple):
    """Values on a grid, with repeats averaged by their precision."""

    values: Array  # [T, P], NaN where missing
    noise: Array  # [T, P], infinite where missing


def tabulate(
    rows: range, width: int, row: Array, output: Array, y: Array, noise: Array
) -> Tabulated:
    """Return the table of those values `[N]` whose row is among `rows`."""
    own = (row >= rows.start) & (row < rows.stop)
    cell, size = (row[own] - rows.start) * width + output[own], len(rows) * width
    precision = np.bincount(cell, 1 / noise[own], size).reshape(-1, width)
    total = np.bincount(cell, y[own] / noise[own], size).reshape(-1, width)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Tabulated(total / precision, 1 / precision)


def distinct_inputs(x: Array) -> tuple[Array, Array]:
    """Return the sorted distinct rows of `x [N, D]`, and each row's place among them."""
    order = np.lexsort(x.T[::-1])
    new = np.r_[True, np.any(x[order[1:]] != x[order[:-1]], axis=1)][: len(x)]
    place = np.empty(len(x), np.intp)
    place[order] = np.cumsum(new) - 1
    return x[order[new]], place


def within_span(values: Array, others: Array) -> Array:
    """Return a mask of the values from the least to the greatest of others, which may have NaN."""
    least, most = np.fmin.reduce(others, initial=np.inf), np.fmax.reduce(others, initial=-np.inf)
    return np.asarray((least <= values) & (values <= most))


def by_label(labels: Array) -> Iterator[tuple[int, Array]]:
    """Yield each distinct label, rising, with its positions."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    edges = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist(), len(order)]
    parts = [order[start:stop] for start, stop in itertools.pairwise(edges) if start < stop]
    return zip(ordered[edges[: len(parts)]].tolist(), parts, strict=True)


def thinning(count: int, reach: int) -> Array:
    """Return up to `count` distances from one to `reach`: all at first, and then ever fewer."""
    if reach <= count:
        return np.arange(1, reach + 1)
    steps = np.arange(1, count + 1)
    return np.asarray(
        steps + np.round((reach - count) * np.expm1(9 * steps / count) / np.expm1(9)), int
    )
