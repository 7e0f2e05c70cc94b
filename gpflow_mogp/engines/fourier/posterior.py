"""The posterior of a whole data set, put together from parts that are taken to be independent."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..._types import Array
from ...numerics.family import Values
from ...numerics.grid import Grid, Tabulated, islands, tabulate
from ...numerics.patch import Patch
from ...numerics.threads import serial_blas
from .draws import GapDraws, affordable_order
from .local import LocalKriging, Points
from .solve import PosteriorMean
from .spectra import Stationary

_FEW_BLOCKS = 8  # of points, which cost no more than an autoregression does
_LIKE_NOISE = 0.25  # a value's further noise, over the variance of a change, that hardly matters


class _Part:
    """One group of outputs on one island of rows. Nothing is solved before it is asked for."""

    def __init__(
        self, covariance: Stationary, table: Tabulated, num_neighbors: int | None, max_iter: int
    ) -> None:
        self._covariance, self.table, self._max_iter = covariance, table, max_iter
        self.local = LocalKriging(covariance, table.noise, num_neighbors)
        self._known_variances = np.full(table.noise.shape, np.nan)

    @cached_property
    def mean(self) -> PosteriorMean:
        return PosteriorMean(self._covariance, *self.table, self._max_iter)

    def variances(self, points: Points) -> Array:
        known, row = self._known_variances, points.position.astype(np.int64)
        inside = (row == points.position) & (row >= 0) & (row < len(known))
        variance = np.full(len(row), np.nan)
        variance[inside] = known[row[inside], points.output[inside]]
        new = np.isnan(variance)
        variance[new] = self.local.variances(points.take(new))
        known[row[inside], points.output[inside]] = variance[inside]
        self.local.release()
        return variance

    def errors(self, points: Points, noise: Array, count: int, rng: np.random.Generator) -> Array:
        """Return joint draws of new readings with `noise [P]`, less their mean."""
        row = points.position.astype(np.int64)
        before, after = max(-row.min(), 0), max(row.max() + 1 - len(self.table.noise), 0)
        spread_out = self.local.count_blocks(points) > _FEW_BLOCKS
        if spread_out and before + after < len(self.table.noise):
            lags = np.einsum("lii->li", self._covariance.at_lags(np.arange(2.0)))
            excess = self.table.noise - noise
            excess[excess < _LIKE_NOISE * (lags[0] - lags[1] + noise)] = 0.0
            excess = np.pad(excess, [(before, after), (0, 0)], constant_values=np.inf)
            cell = (row + before) * len(noise) + points.output
            are_gaps = (row == points.position).all() and np.isinf(excess.take(cell)).all()
            if are_gaps and len(np.unique(cell)) == len(cell) and affordable_order(excess > 0):
                draws = GapDraws(self._covariance, noise, excess)
                return draws(row + before, points.output, count, rng)
        joint, single = rng.standard_normal((2, len(row), count))
        latent = self.local.deviations(points, joint)
        return np.asarray(latent + np.sqrt(noise[points.output, None]) * single)


class FourierPosterior:
    """The posterior given values `y [N]` with variances `noise [N]` at `x [N, 1]` on a grid.

    :param groups: for each set of outputs that is independent of the rest, their sorted numbers
        and their covariance, with lags in steps.
    :param on_failure: called with the iterations of a solve that has not converged.
    """

    def __init__(
        self,
        groups: list[tuple[Array, Stationary]],
        grid: Grid,
        data: Values,
        num_neighbors: int | None,
        max_iter: int,
        on_failure: Callable[[int], None],
    ) -> None:
        x, output, y, noise = data
        row = np.round(grid.position(x[:, 0])).astype(np.int64)
        self._grid, self._on_failure = grid, on_failure
        self._islands, self._groups = islands(np.unique(row)), groups
        self._parts: dict[tuple[int, int], _Part] = {}
        for g, (outputs, covariance) in enumerate(groups):
            own = np.isin(output, outputs)
            cells = row[own], np.searchsorted(outputs, output[own]), y[own], noise[own]
            for i, rows in enumerate(self._islands):
                table = tabulate(rows, len(outputs), *cells)
                self._parts[g, i] = _Part(covariance, table, num_neighbors, max_iter)

    def _split(self, x: Array, output: Array) -> Iterator[tuple[tuple[int, int], Array, Points]]:
        """Yield each group and island with the points that are nearest to it."""
        position = self._grid.position(x[:, 0])
        pairs = zip(self._islands, self._islands[1:], strict=False)
        island = np.searchsorted([(a.stop + b.start) / 2 for a, b in pairs], position)
        for g, i in self._parts:
            outputs = self._groups[g][0]
            own = np.flatnonzero((island == i) & np.isin(output, outputs))
            if len(own):
                place = position[own] - self._islands[i].start
                yield (g, i), own, Points(place, np.searchsorted(outputs, output[own]))

    def moments(self, x: Array, output: Array, with_variance: bool = True) -> Array:
        """Return the mean and the variance, or zeros for it, as `[2, M]`."""
        found = np.zeros((2, len(x)))
        with serial_blas():
            for key, own, points in self._split(x, output):
                part = self._parts[key]
                found[0, own] = part.mean(*points)
                if not part.mean.converged:
                    self._on_failure(part.mean.iterations)
        found[1] = self.variances(x, output) if with_variance else 0.0
        return found

    def weights(self, values: Values) -> Array:
        """Return `K⁻¹ y [N]` at some of its values."""
        (x, output, y, noise), found = values, np.zeros(len(values.y))
        with serial_blas():
            for key, own, (position, place) in self._split(x, output):
                part, cell = self._parts[key], (np.round(position).astype(np.int64), place)
                if not part.mean.converged:
                    self._on_failure(part.mean.iterations)
                # Repeats share their cell's weight, and each has its own distance from their mean.
                shared = part.mean.weights[cell] * part.table.noise[cell]
                found[own] = (y[own] - part.table.values[cell] + shared) / noise[own]
        return found

    def variances(self, x: Array, output: Array) -> Array:
        """Return the variance `[M]`, which needs no solve."""
        found = np.zeros(len(x))
        with serial_blas():
            for key, own, points in self._split(x, output):
                found[own] = self._parts[key].variances(points)
        return found

    def deviations(self, x: Array, output: Array, normal: Array) -> Array:
        """Turn standard normals `[M, S]` into joint draws, less their mean."""
        drawn = np.zeros(normal.shape)
        for key, own, points in self._split(x, output):
            drawn[own] = self._parts[key].local.deviations(points, normal[own])
        return drawn

    def errors(
        self, x: Array, output: Array, noise: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Return such draws of new readings with `noise [P]`, which is far quicker in many gaps."""
        drawn = np.zeros((len(x), count))
        for key, own, points in self._split(x, output):
            drawn[own] = self._parts[key].errors(points, noise[self._groups[key[0]][0]], count, rng)
        return drawn

    def patches(self, x: Array, output: Array) -> Iterator[Patch]:
        """Yield what the prediction is made of: means of all values, and variances of windows."""
        for (g, i), own, points in self._split(x, output):
            part = self._parts[g, i]
            cells = np.nonzero(part.mean.weights)
            exact = self._rows(i, Points(*cells)), part.mean.weights[cells]
            for asked, near, factor in part.local.windows(points):
                whole = np.ones(len(asked)), np.zeros((len(asked), 1))
                patch = Patch(asked, *whole, *exact, self._rows(i, near), factor)
                yield patch.within(own, self._groups[g][0])

    def _rows(self, island: int, points: Points) -> Array:
        times = self._grid.origin + self._grid.step * (
            self._islands[island].start + points.position
        )
        return np.column_stack([times, points.output])
