"""The scales and correlations of a data set, from which every kernel takes its start."""

from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from .._types import Array
from ..numerics.repeats import merge_near_repeats

_Summary = TypeVar("_Summary", bound="DataSummary")

_MAX_POINTS = 2000
_MAX_PAIRED_POINTS = 600
_MAX_POOLED_OUTPUTS = 30


def pairwise_correlation(table: Array, seen: Array) -> Array:
    """Return positive definite correlations of centred columns `[n, P]`, zero where not `seen`."""
    energy, overlap = (table**2).T @ seen, seen.T @ seen
    raw = table.T @ table / np.sqrt(np.maximum(energy * energy.T, 1e-300))
    raw *= overlap / (overlap + 3)  # a few shared points say little
    np.fill_diagonal(raw, 1.0)
    values, vectors = np.linalg.eigh(raw)
    mended = (vectors * np.maximum(values, 0.02)) @ vectors.T
    return np.asarray(mended / np.sqrt(np.outer(mended.diagonal(), mended.diagonal())))


class DataSummary:
    """Statistics of inputs `x [N, D]`, values `y [N]` and output indices `[N]`.

    Every statistic follows the units of x and y, and is finite however few the data.

    :param fine: whether to understate the noise and the reach. From the usual start, a coarsely
        sampled curve can stay noise.
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        index: Array,
        num_outputs: int,
        rng: np.random.Generator,
        fine: bool = False,
    ) -> None:
        self.fine = fine
        self.x, self.y, self.index = x.astype(np.float64), y.astype(np.float64), index
        self.num_outputs, self.input_dim, self.rng = num_outputs, x.shape[1], rng
        self.counts = np.bincount(index, minlength=num_outputs)
        self.mean = np.bincount(index, self.y, num_outputs) / np.maximum(self.counts, 1)
        centred = self.y - self.mean[index]
        spread = np.sqrt(np.bincount(index, centred**2, num_outputs) / np.maximum(self.counts, 1))
        self.varies = spread > 1e-12 * np.abs(self.mean)
        self.std = np.where(self.varies, spread, np.abs(self.mean))
        known = self.std > 0
        self.std[~known] = np.median(self.std[known]) if known.any() else 1.0
        self._standard = np.where(self.varies[index], centred / self.std[index], 0.0)
        self.spans = np.ptp(self.x, axis=0) > 0
        self.input_scale = np.where(self.spans, self.x.std(axis=0), 1.0)
        self.span = np.where(self.spans, np.ptp(self.x, axis=0), 1.0)

    def restricted(self: _Summary, columns: Array, output: int | None = None) -> _Summary:
        """Return the summary of some input columns, and of one output alone if it has data."""
        if output is None and np.array_equal(columns, np.arange(self.input_dim)):
            return self
        if output is None or not self.varies[output]:
            return type(self)(
                self.x[:, columns], self.y, self.index, self.num_outputs, self.rng, self.fine
            )
        rows = self.index == output
        return type(self)(
            self.x[rows][:, columns], self.y[rows], 0 * self.index[rows], 1, self.rng, self.fine
        )

    def merged(self: _Summary, kinds: Array) -> _Summary:
        """Return the summary with the outputs of each of `kinds [P]` as one."""
        return type(self)(self.x, self.y, kinds[self.index], kinds.max() + 1, self.rng, self.fine)

    def stacked(self: _Summary) -> _Summary:
        """Return the summary with the output index as one more input."""
        rows = np.column_stack([self.x, self.index])
        return type(self)(rows, self.y, self.index, self.num_outputs, self.rng, self.fine)

    @cached_property
    def series(self) -> dict[int, tuple[Array, Array]]:
        """The inputs and standardised values of each output that varies, thinned if long."""
        order = np.lexsort((self.y, *self.x.T, self.index))
        rows = np.split(order, np.cumsum(self.counts)[:-1])
        return {
            p: (self.x[kept], self._standard[kept])
            for p in np.flatnonzero(self.varies)
            for kept in [self._thin(rows[p], _MAX_POINTS)]
        }

    @cached_property
    def pooled(self) -> list[int]:
        """The outputs that stand for all where a statistic is averaged over them."""
        return [int(p) for p in self._thin(np.array(list(self.series), int), _MAX_POOLED_OUTPUTS)]

    def _thin(self, items: Array, count: int) -> Array:
        if len(items) <= count:
            return items
        return np.asarray(items[np.sort(self.rng.choice(len(items), count, replace=False))])

    @cached_property
    def spacing(self) -> float:
        """The typical distance between an output's neighbouring inputs, in `input_scale`."""
        gaps = [self.spacing_of(self.series[p][0]) for p in self.pooled]
        return float(np.median([gap for gap in gaps if gap > 0] or [1.0]))

    def spacing_of(self, x: Array) -> float:
        """Return the typical distance between neighbours among inputs, in `input_scale`."""
        points = np.unique(x, axis=0)
        merged = np.unique(np.apply_along_axis(merge_near_repeats, 0, points), axis=0)
        # The few close pairs that chance makes are part of the spacing.
        points = (merged if len(merged) < 0.9 * len(points) else points) / self.input_scale
        if len(points) < 2:
            return 0.0
        if self.input_dim == 1:
            return float(np.median(np.diff(points[:, 0])))
        return float(np.median(KDTree(points).query(points, k=2)[0][:, 1]))

    @cached_property
    def _variogram(self) -> tuple[Array, Array]:
        """Distances in `input_scale`, and half the mean squared difference of values there."""
        distances, halves = [np.zeros(0)], [np.zeros(0)]
        for p in self.pooled:
            x, y = self.series[p]
            kept = self._thin(np.arange(len(y)), _MAX_PAIRED_POINTS)
            distances.append(pdist(x[kept] / self.input_scale))
            halves.append(pdist(y[kept, None], "sqeuclidean") / 2)
        # The odd offset keeps the lags of a regular grid off the edges of the bins.
        ratio = np.maximum(np.concatenate(distances) / self.spacing, 1.0)
        bins = (np.log(ratio) / np.log(1.3) + 0.137).astype(int)
        counts = np.bincount(bins)
        filled = counts >= min(10, counts.max(initial=1))
        semivariance = np.bincount(bins, np.concatenate(halves))[filled] / counts[filled]
        return self.spacing * 1.3 ** np.flatnonzero(filled), semivariance

    @cached_property
    def noise_share(self) -> float:
        """The share of variance to start the noise at: more than is likely, which is safer."""
        semivariance = self._variogram[1]
        share = float(np.clip(semivariance[0] / 2, 0.01, 0.3)) if len(semivariance) else 0.1
        return share / 30 if self.fine else share

    @cached_property
    def reach(self) -> float:
        """The distance, in `input_scale`, over which values lose much of their correlation."""
        distance, semivariance = self._variogram
        if not len(distance):
            return 1.0
        risen = semivariance >= 0.6 * min(semivariance[0], 1.0) + 0.4
        found = distance[np.argmax(risen)] if risen.any() else distance[-1]
        return float(max(found, 1.5 * self.spacing)) / (2 if self.fine else 1)

    def lengthscales(self, count: int) -> Array:
        """Return `[count, D]` lengthscales that fall from above the reach towards the spacing."""
        longest = 2.0 * self.reach
        shortest = max(self.reach / (1 + count), min(self.spacing, self.reach / 2))
        ladder = np.geomspace(longest, shortest, count) if count > 1 else np.array([self.reach])
        ladder = ladder * np.exp(0.2 * self.rng.standard_normal(count))
        return np.asarray(ladder[:, None] * self.input_scale)

    @cached_property
    def _aligned(self) -> tuple[Array, Array]:
        """Each output's value at or next to common inputs `[n, P]`, and where there is one."""
        points = self._thin(np.unique(self.x, axis=0), _MAX_POINTS) / self.input_scale
        table, seen = np.zeros((2, len(points), self.num_outputs))
        for p, (x, y) in self.series.items():
            distance, nearest = KDTree(x / self.input_scale).query(points)
            seen[:, p] = distance <= min(0.9 * self.spacing_of(x), self.reach / 2)
            table[:, p] = y[nearest] * seen[:, p]
        return table, seen

    @cached_property
    def correlation(self) -> Array:
        """A positive definite estimate `[P, P]` of the correlation between outputs."""
        return pairwise_correlation(*self._aligned)

    def loadings(self, count: int) -> Array:
        """Return distinct columns `[P, count]` whose products are near the correlations."""
        if self.num_outputs <= 200:
            values, vectors = np.linalg.eigh(self.correlation)
            factors = (vectors * np.sqrt(values))[:, ::-1]
        else:  # the same from the table itself, with nothing of size P x P
            table = self._aligned[0]
            unit = table / np.maximum(np.linalg.norm(table, axis=0), 1e-300)
            _, values, vectors = np.linalg.svd(unit, full_matrices=False)
            factors = vectors.T * values
        factors = factors[:, :count] * np.where(np.sum(factors[:, :count] ** 3, axis=0) < 0, -1, 1)
        # Columns beyond the rank repeat the leading ones, which then share their variance.
        source = np.arange(count) % factors.shape[1]
        loadings = factors[:, source] / np.sqrt(np.bincount(source)[source])
        # Zero is a saddle point of a weight, and equal columns would stay equal.
        return np.asarray(loadings + 0.05 / count**0.5 * self.rng.standard_normal(loadings.shape))

    def mixed_loadings(self, count: int) -> Array:
        """Return `loadings` with unit rows, turned so that every column has some of each factor."""
        loadings = self.loadings(count)
        turn = np.linalg.qr(np.c_[np.ones(count), self.rng.standard_normal((count, count - 1))])[0]
        mixed = loadings @ turn.T * np.sign(turn[0, 0])
        return np.asarray(mixed / np.linalg.norm(mixed, axis=1, keepdims=True))
