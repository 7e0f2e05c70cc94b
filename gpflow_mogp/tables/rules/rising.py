"""Columns that never fall, such as meters."""

import numpy as np

from ..._types import Array
from ...numerics.grid import thinning
from ..cells import Cells

_LEAST_VALUES, _LEAST_RISES = 20, 10
_MOST_NODES = 1000  # in one gap


class Readings:
    """One output's observed values in order of time."""

    def __init__(self, cells: Cells, output: int) -> None:
        own = cells.take(cells.output == output)
        order = np.lexsort((own.y, own.x[:, 0]))
        self.time, self.y = own.x[order, 0], own.y[order]

    def never_fall(self, breaks: Array) -> bool:
        """Whether they fall only across these times, and repeats agree."""
        changes, apart = np.diff(self.y), np.diff(self.time) > 0
        broken = np.diff(np.searchsorted(np.sort(breaks), self.time)) > 0
        return bool(np.all(np.where(apart, (changes >= 0) | broken, changes == 0)))

    def rise_often(self) -> bool:
        """Whether never falling could hardly be chance."""
        return bool(len(self.y) >= _LEAST_VALUES and np.sum(np.diff(self.y) > 0) >= _LEAST_RISES)

    def nodes(self, asked: Array) -> Array:
        """Return the usual times in the gaps with asked ones, so that none depends on another."""
        times, found = np.unique(self.time), [np.zeros(0)]
        if len(times) < 2:
            return found[0]
        step, asked = np.median(np.diff(times)), np.setdiff1d(asked, times)
        for gap in np.unique(np.searchsorted(times, asked)):
            start, sign = (times[gap - 1], 1) if gap else (times[0], -1)
            end = asked[0] if not gap else asked[-1] if gap == len(times) else times[gap]
            reach = int(min(abs(end - start) / step - 0.5, 1e9))
            found.append(start + sign * step * thinning(_MOST_NODES, reach))
        return np.concatenate(found)

    def limits(self, time: Array) -> tuple[Array, Array]:
        """Return the values before and after each time, which are infinite beyond the ends."""
        before = np.r_[-np.inf, self.y][np.searchsorted(self.time, time, "right")]
        return before, np.r_[self.y, np.inf][np.searchsorted(self.time, time)]

    def rising(self, time: Array, curves: Array) -> Array:
        """Return curves `[T, K]` at rising times that do not fall, unless across a reset."""
        before, after = self.limits(time)
        found, bound = curves.copy(), before <= after
        found[bound] = np.clip(curves[bound], before[bound, None], after[bound, None])
        found[~bound] = np.maximum(curves[~bound], 0.0 if self.y.min() >= 0 else -np.inf)
        resets = np.searchsorted(self.time[1:][np.diff(self.y) < 0], time, "right")
        for run in np.unique(resets[bound]):
            own = bound & (resets == run)
            up = np.maximum.accumulate(found[own])
            down = np.minimum.accumulate(found[own][::-1])[::-1]
            # Beyond the ends, only what lies nearer to the readings has a say.
            up, down = (
                np.where(np.isinf(before[own, None]), down, up),
                np.where(np.isinf(after[own, None]), up, down),
            )
            found[own] = (up + down) / 2
        return found

    def reset_once(self, time: Array, draws: Array) -> Array:
        """Return draws `[T, K]` that keep only their largest fall in each gap with a reset."""
        (before, after), found = self.limits(time), draws.copy()
        gaps = np.searchsorted(self.time, time)
        for gap in np.unique(gaps[before > after]):
            own = (gaps == gap) & (before > after)
            first, last = (np.full((1, draws.shape[1]), y) for y in self.y[gap - 1 : gap + 1])
            path = np.concatenate([first, draws[own], last])
            earlier = np.arange(len(path))[:, None] <= np.diff(path, axis=0).argmin(axis=0)
            up, down = np.maximum.accumulate(path), np.minimum.accumulate(path[::-1])[::-1]
            found[own] = np.where(earlier, up, down)[1:-1]
        return found
