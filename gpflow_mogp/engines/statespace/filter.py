"""The filter at the last of some cells, which is all that later cells and forecasts need."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...numerics.family import Family
from .chain import Cells, Chain
from .sweep import State, Sweep

_AT_ONCE = 2**22  # floats, per state and cell
_FORGOTTEN = 100.0


@dataclass(frozen=True)
class Filter:
    """Of R series that share their cells. Adding to it makes another, and leaves it as it is."""

    chain: Chain
    prior: Array  # [P], the variances
    state: State

    @classmethod
    def before(cls, family: Family, count: int = 1) -> "Filter":
        """Return that of so many series before any cell."""
        chain, outputs = Chain.of(family), np.arange(family.num_outputs)
        size = len(chain.gain)
        nothing = State(-np.inf, np.zeros((count, size)), np.zeros((size, size)))
        return cls(chain, family.variances(outputs, outputs), nothing)

    def after(self, time: Array, output: Array, columns: Array, noise: Array) -> "Filter":
        """Return it with later values `[N, R]`, which are in order of time."""
        state, step = self.state, max(_AT_ONCE // len(self.chain.gain), 1)
        if len(time) and np.isinf(state.time):
            state = state._replace(time=float(time[0]))
        for part in (slice(start, start + step) for start in range(0, len(time), step)):
            cells = Cells.of(time[part], output[part], columns[part], noise[part])
            state = Sweep(self.chain, cells, state).heads[-1]
        return replace(self, state=state)

    def _waves(self, lag: Array, time: Array, states: Array) -> tuple[Array, Array, Array]:
        """Return `[N, ...]` of some first states: the lag in rates, and both faded carriers."""
        rate, is_sine = self.chain.rate[states], self.chain.partner[states] < states
        x = np.minimum(np.maximum(rate, 0) * lag[:, None], _FORGOTTEN)
        left = np.exp(-x) * ((x < _FORGOTTEN) & ((rate > 0) | (lag[:, None] < -rate)))
        angle = self.chain.angular[states] * time[:, None]
        cos, sin = left * np.cos(angle), left * np.sin(angle)
        return x, np.where(is_sine, sin, cos), np.where(is_sine, -cos, sin)

    def _levels(self) -> Array:
        """Return `[3, J]`, the first, second and third states; -1 where a shape has none."""
        levels, first = self.chain.levels, np.arange(self.chain.levels[0])
        return np.where(first < levels[:, None], first + (levels.cumsum() - levels)[:, None], -1)

    def moments(self, time: Array, output: Array) -> tuple[Array, Array]:
        """Return the means `[N, R]` and the variance `[N]` at the last time or after it."""
        (last, a, C), levels = self.state, self._levels()
        # Each output has a first state of each shape, so all read theirs in the same way.
        members = self.chain.members.reshape(len(self.prior), -1)
        times, row = np.unique(time, return_inverse=True)
        x, carrier, _ = self._waves(np.minimum(times - last, 1e100), times, members[0])
        used = levels[:, members[0]] >= 0
        reads = np.array([carrier, carrier * x, carrier * x * x / 2]).swapaxes(0, 1)[:, used]
        own = levels[:, members].swapaxes(0, 1)[:, used]
        explained = np.sum(reads @ C[own[..., None], own[:, None]] * reads, axis=2)
        means = reads @ a.T[own]
        return means[output, row], np.maximum(self.prior[output] - explained[output, row], 0)

    def with_weights(self, time: Array, output: Array, solved: Array) -> "Filter":
        """Return it for one series of other values in the same cells, given their `K⁻¹ y`."""
        chain, levels, (times, row) = (
            self.chain,
            self._levels(),
            np.unique(time, return_inverse=True),
        )
        table = np.zeros((len(times), len(self.prior)))
        np.add.at(table, (row, output), solved)
        members, sums = chain.members.reshape(len(self.prior), -1), np.zeros(levels.shape)
        x, *carriers = self._waves(self.state.time - times, times, members[0])
        for power, total in enumerate(sums):
            for carrier, loadings in zip(carriers, chain.loadings, strict=True):
                by_shape = table.T @ (carrier * x**power / max(power, 1))
                total[members] += np.einsum("ps,pqs->qs", by_shape, loadings[:, members])
        gains, a = np.where(levels >= 0, chain.gain[levels], 0), np.zeros(len(chain.gain) + 1)
        for level, own in enumerate(levels):
            a[own] = np.sum(gains[level:] * sums[: len(levels) - level], axis=0)
        return replace(self, state=self.state._replace(vectors=a[None, :-1]))
