"""Posterior variances and joint draws on a grid with gaps, by kriging from nearby rows.

Nearby rows screen off the far ones, so a window of full rows amid ever sparser ones gives a
variance that is a little too high at worst. Windows overlap and are blended, so bands are smooth.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..._types import Array
from ...numerics.grid import by_label, thinning
from ...numerics.triangular import cholesky, squares, whiten
from .solve import typical_noise
from .spectra import Stationary

_CHUNK = 1024
_DRAWN_AT_ONCE = 512


class Points(NamedTuple):
    """Cells on the grid or between its rows."""

    position: Array
    output: Array

    def take(self, which: Array | slice) -> "Points":
        """Return some of the points."""
        return Points(self.position[which], self.output[which])

    def join(self, other: "Points") -> "Points":
        """Return these points and then the others."""
        return Points(np.r_[self.position, other.position], np.r_[self.output, other.output])


class LocalKriging:
    """Uncertainty given values with variances `noise [T, P]`, which are infinite where missing.

    :param num_neighbors: the cells in a window, or None to choose by cost.
    """

    def __init__(self, covariance: Stationary, noise: Array, num_neighbors: int | None) -> None:
        self._covariance, self._noise, self._usual = covariance, noise, typical_noise(noise)
        self._prior = covariance.at_lags(np.zeros(1))[0].diagonal()
        self._seen_rows = np.flatnonzero(np.isfinite(noise).any(axis=1))
        self._seen = [np.flatnonzero(np.isfinite(column)) for column in noise.T]
        width = noise.shape[1]
        if num_neighbors is None:
            num_neighbors = 30 * width + 700 if noise.size > 10_000 else max(120 * width, 1500)
        self._window_rows = max(min(num_neighbors, 4000) // width, 10)
        self._half_core = max(self._window_rows // 6, 2)
        self._side = (self._window_rows - 2 * self._half_core) // 2

    def between(self, left: Points, right: Points) -> Array:
        """Return the prior covariance of two sets of points."""
        if not len(left.output) or not len(right.output):
            return np.zeros((len(left.output), len(right.output)))
        (times, row), (others, column) = (
            np.unique(points.position, return_inverse=True) for points in (left, right)
        )
        lags, place = _distinct(times[:, None] - others)
        table = self._covariance.at_lags(lags)
        width = table.shape[1]
        entry = (place * width**2)[row][:, column]
        entry += left.output[:, None] * width
        entry += right.output
        return np.asarray(table.take(entry))

    def variances(self, points: Points) -> Array:
        """Return the posterior variance at each point."""
        if not len(self._seen_rows):
            return np.asarray(self._prior[points.output])
        half = self._half_core
        overlap = half // 2
        stride = 2 * half - overlap
        first = np.floor(points.position / stride).astype(np.int64)
        of_next = np.clip((points.position - (first + 1) * stride + half) / overlap, 0, 1)
        tile, weight = np.r_[first, first + 1], np.r_[1 - of_next, of_next]
        point = np.tile(np.arange(len(first)), 2)[weight > 0]
        tile, weight = tile[weight > 0], weight[weight > 0]
        deviation = np.zeros(len(first))
        direct: dict[tuple[int, int], list[Array]] = {}
        for number, own in by_label(tile):
            centre = number * stride
            try:
                variance = self._from_stencil(centre, points.take(point[own]))
            except np.linalg.LinAlgError:  # its differences are lost in rounding
                variance = None
            if variance is None:
                direct.setdefault(self._ranks_around(centre), []).append(own)
            else:
                deviation[point[own]] += weight[own] * np.sqrt(np.maximum(variance, 0))
        for ranks, parts in direct.items():
            own = np.concatenate(parts)
            variance = self._directly(ranks, points.take(point[own]))
            np.add.at(deviation, point[own], weight[own] * np.sqrt(np.maximum(variance, 0)))
        return deviation**2

    def _ranks_around(self, centre: int) -> tuple[int, int]:
        if len(self._seen_rows) <= self._window_rows:
            return 0, len(self._seen_rows)
        ends = np.searchsorted(self._seen_rows, centre + np.array([-1, 1]) * self._half_core)
        return int(ends[0]), int(ends[1])

    def _neighbours(self, first: int, stop: int, rows: int) -> Points:
        """Return the values in the observed rows of ranks `first:stop`, and thinned ones beside."""
        if not len(self._seen_rows):
            return Points(self._seen_rows, self._seen_rows)
        count, spare = len(self._seen_rows), max(rows - (stop - first), 4)
        before = min(first, max(spare // 2, spare - (count - stop)))
        ranks = np.r_[
            first - thinning(before, min(first, 25 * before)),
            first:stop,
            stop - 1 + thinning(spare - before, min(count - stop, 25 * (spare - before))),
        ]
        chosen = self._seen_rows[ranks]
        row, output = np.nonzero(np.isfinite(self._noise[chosen]))
        ends = self._seen_rows[np.clip([first, stop - 1], 0, count - 1)]
        extra = self._edges_of_gaps(*ends)
        return Points(chosen[row], output).join(extra.take(~np.isin(extra.position, chosen)))

    def _edges_of_gaps(self, start: int, stop: int) -> Points:
        """Return each output's last values before a stretch and first after, however far."""
        rows = []
        for seen in self._seen:
            before, after = np.searchsorted(seen, [start, stop + 1])
            rows.append(
                np.concatenate([seen[max(before - 2, 0) : before], seen[after : after + 2]])
            )
        return Points(np.concatenate(rows), np.repeat(np.arange(len(rows)), list(map(len, rows))))

    def _noisy(self, points: Points) -> Array:
        matrix = self.between(points, points)
        matrix[np.diag_indices_from(matrix)] += self._noise[points]
        return matrix

    def _window(self, ranks: tuple[int, int]) -> tuple[Points, Array]:
        """Return the values around some observed rows, and the factor of their covariance."""
        at_an_end = ranks[0] == 0 or ranks[1] == len(self._seen_rows)
        near = self._neighbours(*ranks, self._window_rows * (4 if at_an_end else 3) // 4)
        return near, cholesky(self._noisy(near))

    def windows(self, points: Points) -> Iterator[tuple[Array, Points, Array]]:
        """Yield the positions of the points in each window, with its values and their factor."""
        tiles: dict[tuple[int, int], list[Array]] = {}
        for number, own in by_label(np.round(points.position / self._half_core).astype(np.int64)):
            tiles.setdefault(self._ranks_around(number * self._half_core), []).append(own)
        for ranks, parts in tiles.items():
            yield np.concatenate(parts), *self._window(ranks)

    def _directly(self, ranks: tuple[int, int], points: Points) -> Array:
        """Factorise the window's own values, which suits one that is mostly empty."""
        (near, factor), variance = self._window(ranks), self._prior[points.output]
        for start in range(0, len(variance), _CHUNK):
            part = slice(start, start + _CHUNK)
            variance[part] -= squares(whiten(factor, self.between(near, points.take(part))))
        return np.asarray(variance)

    @cached_property
    def _stencil(self) -> "_Stencil":
        width, half = self._noise.shape[1], self._half_core
        beside = thinning(self._side, min(25 * self._side, len(self._noise)))
        rows = np.r_[-half - beside[::-1], -half : half + 1, half + beside]
        cells = Points(np.repeat(rows, width), np.tile(np.arange(width), len(rows)))
        matrix = self.between(cells, cells)
        matrix[np.diag_indices_from(matrix)] += self._usual[cells.output]
        factor = cholesky(matrix)
        lower = lapack.dpotri(factor, lower=True)[0]
        precision = np.ascontiguousarray(lower + np.tril(lower, -1).T)  # or `take` copies it all
        return _Stencil(rows, cells, factor, precision, len(beside) * width)

    def release(self) -> None:
        """Free the window's inverse, of which a wide table would otherwise hold many."""
        self.__dict__.pop("_stencil", None)

    def _from_stencil(self, centre: int, points: Points) -> Array | None:
        """Correct one inverse, made for a window with no gaps, for the few that this one has."""
        (length, width), half = self._noise.shape, self._half_core
        if not half <= centre < length - half or length <= self._window_rows:
            return None
        stencil = self._stencil
        rows = centre + stencil.rows
        noise = self._noise[np.clip(rows, 0, length - 1)]
        noise[(rows < 0) | (rows >= length)] = np.inf
        unusual = np.flatnonzero(~np.isclose(noise, self._usual, rtol=0.03, atol=0))
        if len(unusual) > 0.55 * noise.size:
            return None
        extra = self._overlooked(centre, np.isfinite(noise))
        relative = Points(points.position - centre, points.output)
        beyond = Points(extra.position - centre, extra.output)
        # Of the points and the extra values: kriging weights in the window with no gaps.
        on_grid = relative.position == np.round(relative.position)
        cell = ((relative.position + half) * width).astype(int) + relative.output + stencil.core
        cell, usual = cell[on_grid], self._usual[points.output[on_grid]]
        cross = self.between(stencil.cells, relative.take(~on_grid).join(beyond))
        # With little noise, a product with the inverse would lose every digit of the variance.
        solved = whiten(stencil.factor, whiten(stencil.factor, cross), transposed=True)
        off = np.count_nonzero(~on_grid)
        of_unusual = stencil.precision.take(unusual, axis=0)
        weights, variance = np.empty((len(unusual), len(on_grid))), self._prior[points.output]
        weights[:, on_grid] = (unusual[:, None] == cell) - usual * of_unusual.take(cell, axis=1)
        weights[:, ~on_grid] = solved[unusual, :off]
        variance[on_grid] = usual - usual**2 * stencil.precision[cell, cell]
        variance[~on_grid] -= np.sum(cross[:, :off] * solved[:, :off], axis=0)
        weights = np.column_stack([weights, solved[unusual, off:]])
        excess = (noise - self._usual).ravel()[unusual]
        left, right = _through(of_unusual.take(unusual, axis=1), excess, weights)
        variance += np.einsum("ij,ij->j", left, right)[: len(on_grid)]
        if not len(extra.output):
            return np.asarray(variance)
        joint = left.T @ right[:, len(on_grid) :]
        with_points, among = joint[: len(on_grid)], joint[len(on_grid) :]
        with_points[on_grid] += usual[:, None] * solved[cell, off:]
        with_points[~on_grid] += self.between(relative.take(~on_grid), beyond)
        with_points[~on_grid] -= cross[:, :off].T @ solved[:, off:]
        among += self._noisy(extra) - cross[:, off:].T @ solved[:, off:]
        return np.asarray(variance - squares(whiten(cholesky(among), with_points.T)))

    def _overlooked(self, centre: int, seen: Array) -> Points:
        """Return the ends of long gaps, and rare outputs' values, that thinning passed by."""
        rows, half, found = self._stencil.rows, self._half_core, []
        for sign in (-1, 1):
            outward = np.flatnonzero(sign * rows > half)[::sign]
            distance = np.where(seen[outward], sign * rows[outward, None] - half, np.inf).min(
                axis=0
            )
            for p in np.flatnonzero(distance > 4):
                own, edge = self._seen[p], centre + sign * half
                place = np.searchsorted(own, edge + (sign > 0)) - (sign < 0)
                if 0 <= place < len(own) and 1.3 * abs(own[place] - edge) + 2 < distance[p]:
                    found.append((own[place], p))
        return Points(*np.array(found, int).reshape(-1, 2).T)

    def count_blocks(self, points: Points) -> int:
        """Return about how many windows `deviations` would factorise."""
        ranks = np.searchsorted(self._seen_rows, points.position)
        return len(np.unique(ranks // (2 * self._half_core)))

    def deviations(self, points: Points, normal: Array) -> Array:
        """Turn standard normals `[M, S]` into joint draws from the posterior, less its mean.

        Points are drawn in order of time, a block at once, given a thinned set of earlier ones.
        """
        order = np.lexsort((points.output, points.position))
        points, drawn, start = points.take(order), np.zeros(normal.shape), 0
        ranks = np.searchsorted(self._seen_rows, points.position)
        while start < len(order):
            reach = np.searchsorted(ranks, ranks[start] + 2 * self._half_core, "right")
            stop = min(start + _DRAWN_AT_ONCE, int(reach))
            earlier = start - thinning(min(start, _DRAWN_AT_ONCE), min(start, 25 * _DRAWN_AT_ONCE))
            block = points.take(np.r_[earlier[::-1], start:stop])
            near = self._neighbours(ranks[start], ranks[stop - 1], self._window_rows)
            explained = whiten(cholesky(self._noisy(near)), self.between(near, block))
            joint: Array = self.between(block, block) - explained.T @ explained
            # Rounding errors are in proportion to the prior, however little of it is left.
            joint[np.diag_indices_from(joint)] += 1e-11 * self._prior[block.output]
            factor, known = cholesky(joint), len(earlier)
            causes = normal[order[start:stop]]
            if known:
                causes = np.r_[whiten(factor[:known, :known], drawn[earlier[::-1]]), causes]
            drawn[start:stop], start = factor[known:] @ causes, stop
        return np.asarray(drawn[np.argsort(order)])


class _Stencil(NamedTuple):
    rows: Array  # relative to the centre
    cells: Points
    factor: Array
    precision: Array
    core: int  # the first cell of the rows that are not thinned


def _through(precision: Array, excess: Array, weights: Array) -> tuple[Array, Array]:
    """Return two factors of the covariance that `excess` noise on some cells adds."""
    if not len(excess):
        return weights, weights
    precision[np.diag_indices_from(precision)] += 1 / excess
    if excess.min() < 0:  # a cell that is better known than is usual
        return weights, scipy.linalg.solve(precision, weights, assume_a="sym", check_finite=False)
    whitened = whiten(cholesky(precision), weights)
    return whitened, whitened


def _distinct(lags: Array) -> tuple[Array, Array]:
    """Return the distinct lags, and the place of each among them."""
    least, whole = lags.min(), lags.astype(np.int64)
    if np.ptp(lags) > 4 * lags.size or (whole != lags).any():
        values, place = np.unique(np.round(lags, 9), return_inverse=True)
        return values.astype(float), place.reshape(lags.shape)
    whole -= int(least)
    present = np.bincount(whole.ravel()) > 0
    return np.flatnonzero(present) + float(least), (np.cumsum(present) - 1)[whole]
