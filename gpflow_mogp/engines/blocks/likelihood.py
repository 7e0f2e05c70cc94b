"""The likelihood of a mixture on any inputs: dense, or in a sample of Vecchia's blocks.

A shape is evaluated once per distinct lag, and a covariance once per distinct lag and pair of
outputs. On a grid that leaves little but the factorisations.
"""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack

from ..._types import Array
from ...mixture.model import MEAN_VARIANCE, Engine, Mixture, Statistics
from ...numerics.family import Values, envelope_and_slope
from ...numerics.grid import distinct_inputs
from ...numerics.triangular import adjoint, checked_factor
from ...numerics.workers import run_jobs
from .order import Block, vecchia_blocks

_VALUES_PER_OUTPUT, _BLOCK, _NEIGHBORS_PER_VALUE = 4, (16, 128), 3
_SAMPLED_ENTRIES = 6e5  # per step, for one output and shape; more would hardly move the estimates
_ENTRIES_PER_JOB = 400_000
_STALE_METRIC = 1.5  # the stretch of the kernel's metric at which neighbours are found again
_JITTERS = (0.0, 1e-8, 1e-5, 1e-2)
_SAME_LAG = 1e-10
_SURE_MEAN = 1e-9  # the share of the constant's variance that rounding leaves
_LONG_RUN = 200  # products per member, above which a loop over the members pays
_SPARSE = 10  # with fewer than one in so many pairs of outputs at a lag, a full table is slower
_Gradients = tuple[Array, Callable[[], Array]]  # by the weights, and by the waves if those move


def block_plan(mixture: Mixture) -> tuple[int, int, float]:
    """Return the values in a block, its neighbours, and how many blocks a group can afford."""
    (G, P), D = mixture.noise.shape, mixture.frequencies.shape[1]
    entries = _SAMPLED_ENTRIES * (P / G) ** 0.5 * len(mixture.kinds) ** (1 / 3)
    size = int(np.clip(_VALUES_PER_OUTPUT * P * max(D - 1, 1), *_BLOCK))
    return (
        size,
        _NEIGHBORS_PER_VALUE * size,
        entries / ((1 + _NEIGHBORS_PER_VALUE) * size) ** 2,
    )


class BlockEngine(Engine):
    """Each group's values at once if `dense`, and otherwise each block given its neighbours."""

    def __init__(self, mixture: Mixture, values: Values, dense: bool, n_jobs: int | None) -> None:
        self._values, self._dense, self._n_jobs = mixture.split(values), dense, n_jobs
        self._build(mixture)

    def _build(self, mixture: Mixture) -> None:
        values = Values(*map(np.concatenate, zip(*self._values, strict=True)))
        jobs: list[list[tuple[int, Block]]] = [[]]
        self._metric, entries, first = mixture.family(0, constant=False).metric(), 0, 0
        for member, own in enumerate(self._values):
            for block in self._blocks(mixture, own) if len(own.y) else []:
                if entries > _ENTRIES_PER_JOB:
                    jobs, entries = [*jobs, []], 0
                jobs[-1].append((member, Block(*(first + np.sort(part) for part in block))))
                entries += sum(map(len, block)) ** 2
            first += len(own.y)
        self.is_sample = sum(len(block.own) for job in jobs for _, block in job) < first / 2
        site, width = distinct_inputs(values.x)[1], mixture.noise.shape[1]
        self._jobs = [_Blocks(values, site, job, width, self._dense) for job in jobs]

    def _blocks(self, mixture: Mixture, own: Values) -> list[Block]:
        (size, given, afforded), rows = block_plan(mixture), np.arange(len(own.y))
        if self._dense:
            return [Block(rows[:0], rows)]

        def keep(count: int) -> int:
            """Each level of detail has twice the blocks of the last, and keeps a few more."""
            return int(0.3 * afforded * (count * size / len(rows)) ** 0.35) + 1

        return vecchia_blocks(own.x @ self._metric, own.output, size, given, None, keep)

    def statistics(self, mixture: Mixture) -> Statistics:
        """Return the negative log likelihood of the blocks, and its gradient."""
        work = partial(_Blocks.statistics, mixture=mixture)
        parts, evidence = zip(*run_jobs(work, self._jobs, self._n_jobs), strict=True)
        found: Statistics = reduce(Statistics.plus, parts)
        return found if self._dense else found._replace(means=_means(np.sum(evidence, axis=0)))

    def refresh(self, mixture: Mixture) -> bool:
        """Find the neighbours again if the lengthscales have changed who is near."""
        change = np.linalg.solve(self._metric, mixture.family(0, constant=False).metric())
        if stale := not self._dense and np.linalg.cond(change) > _STALE_METRIC:
            self._build(mixture)
        return bool(stale)


def _without_constant(products: Array) -> Array:
    """Turn `Eᵀ K⁻¹ [E, y]` into the same for K less the constant; E marks the values' outputs."""
    width = products.shape[-2]
    left = (1 + _SURE_MEAN) * np.eye(width) - MEAN_VARIANCE * products[..., :width]
    return np.asarray(np.linalg.solve(left, products))


def _means(evidence: Array) -> Array:
    """Return the constant's posterior mean `[G, P]`, given such products of all blocks.

    The sum of `K⁻¹ y`, which gives it for one block, will not do: each block would take the
    constant for its own, and their estimates would add up like a random walk.
    """
    precision = evidence[..., :-1] + np.eye(evidence.shape[1]) / MEAN_VARIANCE
    return np.asarray(np.linalg.solve(precision, evidence[..., -1:])[..., 0])


def _relabel(keys: Array) -> tuple[Array, Array]:
    """Do as `np.unique` with the inverse, without sorting where the keys lie close."""
    if keys.min() < 0 or keys.max() > 8 * len(keys):
        values, inverse = np.unique(keys, return_inverse=True)
        return values, inverse
    present = np.bincount(keys) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


class _Blocks:
    """The sum of the conditional log densities of some blocks.

    :param site: labels each value by its input.
    :param blocks: each with the number of its member, in rising order of that.
    :param dense: whether each is all of its member, so that its means need no others.
    """

    def __init__(
        self, values: Values, site: Array, blocks: list[tuple[int, Block]], width: int, dense: bool
    ) -> None:
        rows = [np.concatenate(block) for _, block in blocks]
        self._sizes, self._width = np.array(list(map(len, rows))), width
        self._given = [len(block.neighbours) for _, block in blocks]
        self._members = np.array([member for member, _ in blocks])
        own = values.take(np.concatenate(rows))
        self._y, self._known = own.y, own.noise
        self._columns = None if dense else np.column_stack([np.eye(width)[own.output], own.y])
        self._slot = np.repeat(self._members, self._sizes) * width + own.output
        lags, owners, site_pairs, pairs, lower = [], [], [], [], []
        offset, masks = 0, {size: np.tri(size, dtype=bool) for size in set(self._sizes)}
        for member, block in zip(self._members, rows, strict=True):
            _, first, place = np.unique(site[block], return_index=True, return_inverse=True)
            x, output, mask = values.x[block[first]], values.output[block], masks[len(block)]
            lags.append((x[:, None] - x).reshape(-1, x.shape[1]))
            owners.append(np.full(len(x) ** 2, member))
            site_pairs.append(((offset + place * len(x))[:, None] + place)[mask])
            pairs.append(((output * width)[:, None] + output)[mask])
            lower.append(mask.ravel())
            offset += len(x) ** 2
        used, lag = _relabel(np.concatenate(site_pairs))
        self._lags, self._owners = np.concatenate(lags)[used], np.concatenate(owners)[used]
        if values.x.shape[1] == 1:
            lag = self._merge_equal_lags()[lag]
        self._present, starts = np.unique(self._owners, return_index=True)
        self._runs, self._lags = list(map(slice, starts, [*starts[1:], None])), self._lags.copy("F")
        terms, term = _relabel(lag * width**2 + np.concatenate(pairs))
        self._lag, pair = np.divmod(terms, width**2)
        self._pair = self._owners[self._lag] * width**2 + pair
        self._cells = pair * len(self._lags) + self._lag
        self._starts = np.searchsorted(self._lag, np.arange(len(self._lags) + 1))
        # Entries above the diagonal point to a last term, which is zero.
        self._term = np.full(np.sum(self._sizes**2), len(terms))
        self._term[np.concatenate(lower)] = term

    def _merge_equal_lags(self) -> Array:
        ticks, tick = _relabel(np.round(self._lags[:, 0] / _SAME_LAG).astype(np.int64))
        keys, place = _relabel(self._owners * len(ticks) + tick)
        self._owners, self._lags = keys // len(ticks), _SAME_LAG * ticks[keys % len(ticks), None]
        return place

    def _weigh(self, weights: Array, rows: Array) -> Array:
        """Return `weights [G, A, B] @ rows [B, L]`, each lag by its own member's weights."""
        if len(self._present) * _LONG_RUN > len(self._lags) * self._width**2:
            return np.asarray(np.einsum("lab,bl->al", weights.take(self._owners, axis=0), rows))
        found = np.empty((weights.shape[1], len(self._lags)))
        for member, run in zip(self._present, self._runs, strict=True):
            found[:, run] = weights[member] @ rows[:, run]
        return found

    def _products(self, left: Array, right: Array, count: int) -> Array:
        """Return `left [A, L] @ right [B, L]ᵀ` over each member's lags, as `[G, A, B]`."""
        sums = np.zeros((count, len(left), len(right)))
        if len(self._present) * _LONG_RUN > len(self._lags) * self._width**2:
            starts = [run.start for run in self._runs]
            sums[self._present] = np.add.reduceat(left[:, None] * right, starts, 2).transpose(
                2, 0, 1
            )
            return sums
        for member, run in zip(self._present, self._runs, strict=True):
            sums[member] = left[:, run] @ right[:, run].T
        return sums

    def statistics(self, mixture: Mixture) -> tuple[Statistics, Array]:
        """Return the loss and all that a step needs, and the evidence for `_means`."""
        (G, Q, D), P, lags = mixture.lengthscales.shape, self._width, self._lags.T
        waving = np.flatnonzero(mixture.frequencies.any(axis=1))
        # A squared distance is a quadratic form, and so linear in the products of a lag's parts.
        mixing = np.eye(D) + (0 if mixture.shears is None else mixture.shears)
        stretch = mixing / mixture.lengthscales[:, :, None]
        first, second = np.diag_indices(D) if mixture.shears is None else np.tril_indices(D)
        form = (stretch.swapaxes(2, 3) @ stretch)[..., first, second] * (1 + (first != second))
        products = lags[first] * lags[second]
        squared = np.maximum(self._weigh(form, products), 0)
        waves, slopes = np.empty((Q + len(waving), len(self._lags))), np.empty(squared.shape)
        for q, kind in enumerate(mixture.kinds):
            waves[q], slopes[q] = envelope_and_slope(kind, squared[q])
        angle = 2 * np.pi * mixture.frequencies[waving] @ lags
        cos, sin = np.cos(angle), np.sin(angle)
        waves[Q:] = -waves[waving] * sin
        waves[waving] *= cos
        parts = [mixture.matrices.real, mixture.matrices[:, waving].imag]
        weights = np.concatenate(parts, axis=1).transpose(0, 2, 3, 1).reshape(G * P * P, -1)
        terms, transposed = self._terms(waves, weights, G)
        loss, sums, by_noise, pull, evidence = self._factorize(np.append(terms, 0.0), mixture)
        by_matrix, by_form = np.zeros((2, G, Q, P, P), complex), np.zeros((2, G, Q, D, D))
        for side, summed in enumerate(sums):
            by_weight, by_waves = transposed(summed)
            by_matrix[side] = by_weight[:, :Q]
            by_matrix[side][:, waving] += 1j * by_weight[:, Q:]
            if mixture.learns_shapes:
                by_wave = by_waves()
                by_wave[waving] = by_wave[waving] * cos - by_wave[Q:] * sin
                found = 2 * self._products(by_wave[:Q] * slopes, products, G)
                by_form[side][..., first, second] = by_form[side][..., second, first] = found
        by_matrix += adjoint(by_matrix)
        by_mixing = stretch @ by_form / mixture.lengthscales[:, :, None]
        by_scale, by_shear = -np.sum(by_mixing * mixing, axis=-2), np.tril(by_mixing, -1)
        means = MEAN_VARIANCE * pull
        return Statistics(loss, by_matrix, by_noise, by_scale, by_shear, means), evidence

    def _terms(
        self, waves: Array, weights: Array, count: int
    ) -> tuple[Array, Callable[[Array], _Gradients]]:
        """Return the distinct covariances, and what carries their gradient to weights and waves."""
        P = self._width
        if P**2 * len(self._lags) <= _SPARSE * len(self._pair):
            table, cells = weights.reshape(count, P * P, -1), self._cells

            def of_table(summed: Array) -> _Gradients:
                spread = np.zeros((P * P, len(self._lags)))
                spread.ravel()[cells] = summed
                by_weight = self._products(waves, spread, count).reshape(count, -1, P, P)
                return by_weight, lambda: self._weigh(table.swapaxes(1, 2), spread)

            return self._weigh(table, waves).take(cells), of_table
        by_lag, shape = np.ascontiguousarray(waves.T), (count, P, P, -1)

        def of_few(summed: Array) -> _Gradients:
            size = (len(by_lag), len(weights))
            table = scipy.sparse.csr_array((summed, self._pair, self._starts), size)
            by_weight = (table.T @ by_lag).reshape(shape).transpose(0, 3, 1, 2)
            return by_weight, lambda: (table @ weights).T

        own = by_lag.take(self._lag, axis=0), weights.take(self._pair, axis=0)
        return np.einsum("tr,tr->t", *own), of_few

    def _factorize(
        self, terms: Array, mixture: Mixture
    ) -> tuple[Array, list[Array], Array, Array, Array]:
        """Return the loss, `K⁻¹` and `ααᵀ` by term and by noise, α by output, and the evidence."""
        residual, width = self._y, self._width
        count = 0 if self._columns is None else len(self._sizes)
        products = np.empty((2, count, width, width + 1))  # of the neighbours, and of the own
        noise = self._known + mixture.noise.ravel()[self._slot]
        expected, seen = terms.take(self._term), np.zeros(len(self._term))
        diagonals, pulls = np.empty((2, len(noise))), np.empty(len(noise))
        losses, entry, row = np.empty(len(self._sizes)), 0, 0
        for number, (size, given) in enumerate(zip(self._sizes.tolist(), self._given, strict=True)):
            entries, rows = slice(entry, entry + size * size), slice(row, row + size)
            entry, row = entries.stop, rows.stop
            # The lower triangle in C order is LAPACK's upper triangle, so nothing is copied.
            matrix, diagonal = expected[entries].reshape(size, size), expected[entries][:: size + 1]
            for jitter in _JITTERS:
                if jitter:
                    expected[entries] = terms[self._term[entries]]
                diagonal += noise[rows] + jitter * diagonal
                if not lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)[1]:
                    break
            else:
                raise np.linalg.LinAlgError("A covariance is not positive definite.")
            lapack.dtrtri(checked_factor(matrix).T, overwrite_c=True)
            z = matrix @ residual[rows]
            losses[number] = 0.5 * z[given:] @ z[given:] - np.log(diagonal[given:]).sum()
            if self._columns is not None:
                whitened = matrix @ self._columns[rows]
                products[:, number] = [
                    w[:, :-1].T @ w for w in (whitened[:given], whitened[given:])
                ]
            before, pulls[rows] = z[:given] @ matrix[:given], z[given:] @ matrix[given:]
            matrix[:given] = 0.0
            lapack.dlauum(matrix.T, overwrite_c=True)
            outer = seen[entries].reshape(size, size).T
            blas.dsyr2(0.5, pulls[rows], pulls[rows] + 2 * before, a=outer, overwrite_a=True)
            for side, flat in enumerate((expected, seen)):
                diagonals[side, rows] = flat[entries][:: size + 1]
                flat[entries][:: size + 1] /= 2
        losses += 0.5 * np.log(2 * np.pi) * (self._sizes - self._given)
        shape = mixture.noise.shape
        evidence, both = np.zeros((*shape, width + 1)), _without_constant(products.cumsum(axis=0))
        np.add.at(evidence, self._members[:count], both[1] - both[0])
        by_output = [np.bincount(self._slot, v, mixture.noise.size) for v in (*diagonals, pulls)]
        return (
            np.bincount(self._members, losses, shape[0]),
            [np.bincount(self._term, flat, len(terms))[:-1] for flat in (expected, seen)],
            np.reshape(by_output[:2], (2, *shape)),
            by_output[2].reshape(shape),
            evidence,
        )
