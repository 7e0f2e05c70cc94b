"""Steps in the level of outputs on one input, and their sizes under a fitted mixture."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import special

from .._types import Array
from ..engines.choice import exact_posterior
from ..mixture.model import Fit
from ..numerics.family import Family, Values
from ..numerics.grid import by_label

# A step keeps so far, in usual spacings, from the values beside it. Those may be moved onto a grid.
_MARGIN = 0.25
_SIZING_VALUES = 1500  # of a group, around a step
_BISECTIONS = 50
_SLOW = 0.02  # of the span; the lag of the changes by which one output's step implies another's


@dataclass(frozen=True)
class Steps:
    """K steps. Each happens at one time, which is equally likely anywhere from start to end."""

    output: Array
    start: Array
    end: Array
    size: Array

    def __len__(self) -> int:
        return len(self.output)

    @classmethod
    def before(cls, own: Values, rows: Array, sizes: Array) -> "Steps":
        """Return steps before some of one output's values, which are in order of time."""
        earlier, later, spacings = own.x[rows - 1, 0], own.x[rows, 0], np.diff(own.x[:, 0])
        usual = np.median(spacings[spacings > 0]) if len(rows) else 0.0
        margin = _MARGIN * np.minimum(later - earlier, usual)
        return cls(own.output[rows], earlier + margin, later - margin, sizes)

    @classmethod
    def join(cls, parts: Sequence["Steps"] = ()) -> "Steps":
        """Return the steps of all parts, in order of time."""
        parts = [cls(np.zeros(0, int), *np.zeros((3, 0))), *parts]
        arrays = (np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls))
        joined = cls(*arrays)
        return joined.take(np.lexsort((joined.output, joined.end)))

    def take(self, which: Array) -> "Steps":
        """Return those that a mask or an array of positions selects."""
        return Steps(*(getattr(self, field.name)[which] for field in fields(self)))

    def chances(self, time: Array, output: Array) -> Array:
        """Return the chance `[N, K]` that each step has happened in the cells' own outputs."""
        passed = np.clip((time[:, None] - self.start) / (self.end - self.start), 0, 1)
        return np.asarray(passed * (output[:, None] == self.output))

    def __call__(self, time: Array, output: Array) -> Array:
        """Return what the steps are expected to add `[N]`."""
        total = np.zeros(len(time))
        for p, which in by_label(self.output):
            own, steps = output == p, self.take(which)
            total[own] = steps.chances(time[own], output[own]) @ steps.size
        return total

    def pending(self, time: Array, output: Array) -> tuple[Array, Array]:
        """Return each cell's step that may or may not have happened, or -1, and its chance."""
        number, chance = np.full(len(time), -1), np.zeros(len(time))
        for k, (p, start, end) in enumerate(zip(self.output, self.start, self.end, strict=True)):
            own = (output == p) & (start < time) & (time < end)
            number[own], chance[own] = k, (time[own] - start) / (end - start)
        return number, chance

    def quantiles(
        self, time: Array, output: Array, deviation: Array, probabilities: Sequence[float]
    ) -> Array:
        """Return quantiles `[N, Q]`, less the mean, of normal values that a step may have moved.

        Each stays on its own side of the mean, which is what is predicted.
        """
        levels, (number, chance) = np.array(probabilities), self.pending(time, output)
        found, own = np.outer(deviation, special.ndtri(levels)), number >= 0
        size, chance, width = self.size[number[own], None], chance[own, None], deviation[own, None]
        low, high = found[own] - np.abs(size), found[own] + np.abs(size)
        for _ in range(_BISECTIONS * own.any()):
            middle = (low + high) / 2
            before, after = (special.ndtr((middle + (chance - u) * size) / width) for u in (0, 1))
            below = before + chance * (after - before) < levels
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        found[own] = np.where((levels - 0.5) * low > 0, low, 0.0)
        return found

    def variances(self, time: Array, output: Array) -> Array:
        """Return what not knowing whether a step has happened adds `[N]`."""
        number, chance = self.pending(time, output)
        return np.asarray(np.r_[self.size, 0.0][number] ** 2 * chance * (1 - chance))

    def deviations(self, time: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        """Return draws `[N, count]`, less their mean. Steps in one gap happen at the same time."""
        (number, chance), found = self.pending(time, output), np.zeros((len(time), count))
        if (own := number >= 0).any():
            gap = np.unique([self.start, self.end], axis=1, return_inverse=True)[1].ravel()
            happened = rng.random((len(self), count))[gap[number[own]]] < chance[own, None]
            found[own] = self.size[number[own], None] * (happened - chance[own, None])
        return found

    def aligned(self) -> "Steps":
        """Return the steps with each that lies in a gap moved to one that another output shows."""
        start, end = self.start.copy(), self.end.copy()
        for k in range(len(self)):
            inside = np.flatnonzero((self.start >= start[k]) & (self.end <= end[k]))
            best = inside[np.argmin((self.end - self.start)[inside])]
            if np.all(
                (self.start[inside] <= self.end[best]) & (self.end[inside] >= self.start[best])
            ):
                start[k], end[k] = self.start[best], self.end[best]
        return replace(self, start=start, end=end)

    def spread(self, fit: Fit, values: Values) -> "Steps":
        """Return the steps with those that outputs must have taken unseen, after their last value.

        A step in one output may be its sensor's own, but one in several is an event. The others
        then move with those that saw it, as they do in their slow changes.
        """
        if len(self) < 2:
            return self
        found, time = [self], values.x[:, 0]
        last = np.full(len(fit.means), np.nan)
        np.fmax.at(last, values.output, time)
        for outputs, family in fit.groups:
            own = self.take(np.isin(self.output, outputs))
            ends, counts = np.unique(own.end, return_counts=True)
            for end in ends[counts > 1]:
                event, lag = own.take(own.end == end), np.ptp(time) * _SLOW
                seen, sizes = last[outputs] > end, np.zeros(len(outputs))
                sizes[np.searchsorted(outputs, event.output)] = event.size
                unseen = (last[outputs] < event.start[0]) & (sizes == 0)
                changes = change_covariance(family, fit.noise[outputs], lag)
                links = np.linalg.solve(changes[seen][:, seen], changes[seen][:, unseen])
                implied = sizes[seen] @ links
                clear = implied**2 > changes.diagonal()[unseen]
                starts, stops = np.outer([event.start[0], end], np.ones(clear.sum()))
                found.append(Steps(outputs[unseen][clear], starts, stops, implied[clear]))
        return Steps.join(found)

    def resized(self, fit: Fit, rest: Values, which: Array) -> "Steps":
        """Return the steps with the likeliest sizes of some, given the values of all outputs.

        :param rest: the values less the present steps, and less all else that the fit lacks.
        """
        size, rest = self.size.copy(), fit.centred(rest)
        for outputs, family in fit.groups:
            open_ = which & np.isin(self.output, outputs)
            group = rest.take(np.isin(rest.output, outputs) & open_.any())
            for end in np.unique(self.end[open_]):
                own = np.flatnonzero(open_ & (self.end == end))
                near = _around(group, self.take(own))
                columns = self.chances(near.x[:, 0], near.output)
                y = near.y - columns @ (size - self.size)
                local = near._replace(output=np.searchsorted(outputs, near.output), y=y)
                posterior, varies = exact_posterior(family, local), np.any(columns, axis=0)
                # Steps that lie before all of these values would only stand for the mean.
                varies &= self.end > near.x[0, 0]
                design, change = posterior.whitened(columns[:, varies]), np.zeros(len(self))
                change[varies] = np.linalg.lstsq(design, posterior.innovations, rcond=None)[0]
                size[own] += change[own]
        return replace(self, size=size)


def change_covariance(family: Family, noise: Array, lag: float) -> Array:
    """Return the covariance `[R, R]` of the changes in a group's readings over a lag."""
    at_once, later, earlier = family.at_lags(np.array([0, lag, -lag]))
    return np.asarray(2 * at_once - later - earlier + 2 * np.diag(noise))


def _around(group: Values, steps: Steps) -> Values:
    """Return the values nearest to the start and to the end of these steps, in order of time."""
    time = group.x[:, 0]
    apart = np.abs(time[:, None] - np.r_[steps.start, steps.end]).min(axis=1)
    near = np.argsort(apart, kind="stable")[:_SIZING_VALUES]
    return group.take(near[np.argsort(time[near], kind="stable")])
