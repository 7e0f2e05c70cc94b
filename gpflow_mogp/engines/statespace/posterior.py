"""The exact posterior on one input, anywhere, from states that are kept along the series."""

import numpy as np

from ..._types import Array
from ...numerics.family import Family, Values
from ...numerics.grid import by_label
from .chain import ROW_CELLS, Cells, Chain
from .sweep import State, Sweep

_KEPT = 2**19  # floats per stretch; a prediction goes through the stretches that it lies in


class Smoother:
    """The posterior given values, under a family whose shapes reach the outputs in `support`."""

    def __init__(self, family: Family, values: Values, support: Array | None = None) -> None:
        self._chain = Chain.of(family, support)
        self._order = np.argsort(values.x[:, 0], kind="stable")
        x, output, y, noise = values.take(self._order)
        # Inputs such as epoch seconds would swamp the angles, so those start from nearby.
        self._origin = x[len(x) // 2, 0] if len(x) else 0.0
        cells = Cells.of(x[:, 0] - self._origin, output, y[:, None], noise)
        self._sweep = Sweep(self._chain, cells, max_kept=_KEPT)
        self._tails = {len(self._sweep.parts): self._sweep.last_tail()}

    @property
    def loss(self) -> float:
        """The negative log density of the values."""
        return self._sweep.loss

    @property
    def innovations(self) -> Array:
        """Each value's standardised error, as predicted from the earlier ones."""
        return self._sweep.whitened[:, 0]

    @property
    def weights(self) -> Array:
        """`K⁻¹ y [N]`, in the order in which the values were given."""
        return np.asarray(self._sweep.smooth()[1][np.argsort(self._order), 0])

    def whitened(self, columns: Array) -> Array:
        """Return the innovations of other values `[N, R]`, in order of time."""
        return self.sweep(columns).whitened

    def step_scores(self) -> Array:
        """Return the z-score `[N]` of a step before each value. The last shape is a constant."""
        pull, precision = self._sweep.shocks().T
        return np.asarray(pull / np.sqrt(np.maximum(precision, 1e-300)))

    def _by_stretch(self, x: Array) -> dict[int, Array]:
        """Return the points in each stretch; those from the last time on come after them all."""
        sweep = self._sweep
        ends = [head.time for head in sweep.heads[1:]]
        return dict(by_label(np.searchsorted(ends, x[:, 0] - self._origin, "right")))

    def _merged(
        self, number: int, time: Array, output: Array, normal: Array | None, tail: State
    ) -> tuple[State, Array, Array]:
        """Smooth a stretch with points among its cells, and return their means and variances."""
        sweep = self._sweep
        own, head = sweep.cells.take([*sweep.parts, slice(0)][number]), sweep.heads[number]
        order = np.argsort(np.r_[own.time, time], kind="stable")
        asked, times = np.argsort(order)[len(own.time) :], np.r_[own.time, time][order]
        y, causes = np.r_[own.y, np.zeros((len(time), 1))][order], None
        if normal is not None:
            y, causes = np.zeros((2, len(order), normal.shape[1]))
            causes[asked], head = normal, head._replace(vectors=0 * tail.vectors)
        noise = np.r_[own.noise, np.full(len(time), np.inf)][order]
        cells = Cells.of(times, np.r_[own.output, output][order], y, noise)
        cells.opens[asked] |= normal is not None
        head = head if number else head._replace(time=float(times[0]))
        tail, means, variances = Sweep(self._chain, cells, head).smooth(tail, causes)
        return tail, -means[asked], variances[asked, 0]

    def _tail(self, number: int) -> State:
        """Return the backward state before a stretch."""
        number, tails = min(number, len(self._sweep.parts)), self._tails
        for later in range(min(tails) - 1, number - 1, -1):
            tails[later] = self._merged(
                later, np.zeros(0), np.zeros(0, int), None, tails[later + 1]
            )[0]
        return tails[number]

    def moments(self, x: Array, output: Array, with_variance: bool = True) -> Array:
        """Return the mean and the variance as `[2, M]`."""
        found = np.zeros((2, len(x)))
        for number, own in reversed(self._by_stretch(x).items()):
            points = x[own, 0] - self._origin, output[own]
            tail, mean, found[1, own] = self._merged(number, *points, None, self._tail(number + 1))
            found[0, own] = mean[:, 0]
            self._tails.setdefault(number, tail)
        return found

    def deviations(self, x: Array, output: Array, normal: Array) -> Array:
        """Turn standard normals `[M, S]` into joint draws, less their mean.

        Each point is drawn given the later ones (de Jong and Shephard 1995).
        """
        drawn, points = np.zeros(normal.shape), self._by_stretch(x)
        if not points:
            return drawn
        tail = self._tail(max(points) + 1)
        tail = tail._replace(vectors=np.zeros((normal.shape[1], len(tail.matrix))))
        for number in range(max(points), min(points) - 1, -1):
            own = points.get(number, np.zeros(0, int))
            time = x[own, 0] - self._origin
            tail, drawn[own], _ = self._merged(number, time, output[own], normal[own], tail)
        return drawn

    def sweep(self, columns: Array, most: int = ROW_CELLS) -> Sweep:
        """Return the pass over other values `[N, R]` in order of time, in rows of so many."""
        time, output, _, noise, _ = self._sweep.cells
        return Sweep(self._chain, Cells.of(time, output, columns, noise, most))
