"""Posteriors from dense factorisations: of all values at once, or of overlapping patches."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Protocol, cast

import numpy as np
from scipy.spatial import KDTree

from ..._types import Array
from ...numerics.family import Family, Values
from ...numerics.grid import by_label
from ...numerics.patch import Patch
from ...numerics.triangular import cholesky, squares, whiten
from ...numerics.workers import run_jobs
from ..statespace.posterior import Smoother
from .order import coarse_to_fine, compact_parts

_CHUNK_ENTRIES = 2**22
_BLENDED = 3  # patches per point
_PATCHES_PER_JOB = 64
_DRAWN_EXACTLY, _DRAWN_AT_ONCE = 2000, 400
_COMPLEX_STEP = 1e-150  # so small that the imaginary part of a result is its exact derivative


class Covariance(Protocol):
    """A kernel on arrays of inputs `[N, D]` and outputs `[N]`."""

    def between(self, x: Array, output: Array, x2: Array, output2: Array) -> Array:
        """Return the covariance `[N, N2]` of two sets of rows."""

    def among(self, x: Array, output: Array) -> Array:
        """Return the covariance `[N, N]` of one set, with what each row has to itself."""

    def variances(self, x: Array, output: Array) -> Array:
        """Return its diagonal `[N]`."""


class Kriging:
    """The exact posterior given some values."""

    def __init__(self, covariance: Covariance, values: Values) -> None:
        self._covariance, self._at = covariance, (values.x, values.output)
        matrix = covariance.among(*self._at)
        matrix[np.diag_indices_from(matrix)] += values.noise
        self._factor = cholesky(matrix)
        self.innovations = whiten(self._factor, values.y)
        self.weights = whiten(self._factor, self.innovations, transposed=True)

    @property
    def loss(self) -> float:
        """The negative log density of the values."""
        terms = 0.5 * (self.innovations**2 + np.log(2 * np.pi)) + np.log(self._factor.diagonal())
        return float(terms.sum())

    def whitened(self, columns: Array) -> Array:
        """Return the innovations of other values `[N, R]`."""
        return whiten(self._factor, columns)

    def step_scores(self) -> Array:
        """Return the z-score `[N]` of a step in its output before each value, on one input."""
        x, output = self._at
        steps = self.whitened(((x >= x.T) & (output[:, None] == output)).astype(float))
        return np.asarray(self.innovations @ steps / np.sqrt(squares(steps)))

    def moments(self, x: Array, output: Array, with_variance: bool) -> Array:
        """Return the mean and the variance, or zeros for it, as `[2, M]`."""
        found, step = np.zeros((2, len(x))), max(_CHUNK_ENTRIES // max(len(self.weights), 1), 256)
        for start in range(0, len(x), step):
            part = slice(start, start + step)
            cross = self._covariance.between(x[part], output[part], *self._at)
            found[0, part] = cross @ self.weights
            if with_variance:
                prior = self._covariance.variances(x[part], output[part])
                found[1, part] = np.maximum(prior - squares(whiten(self._factor, cross.T)), 0)
        return found

    def joint(self, x: Array, output: Array) -> Array:
        """Return the covariance `[M, M]`."""
        explained = whiten(self._factor, self._covariance.between(x, output, *self._at).T)
        prior = self._covariance.among(x, output)
        # Rounding errors are in proportion to the prior, however little of it is left.
        prior[np.diag_indices_from(prior)] *= 1 + 1e-11
        return np.asarray(prior - explained.T @ explained)

    def deviations(self, x: Array, output: Array, normal: Array) -> Array:
        """Turn standard normals `[M, S]` into joint draws, less their mean."""
        return draw_jointly(lambda rows, _: self.joint(x[rows], output[rows]), x, normal)

    def patches(self, x: Array, output: Array) -> Iterator[Patch]:
        """Yield what the prediction at these points is made of."""
        rows, whole = np.column_stack(self._at), (np.ones(len(x)), np.zeros(x.shape))
        yield Patch(np.arange(len(x)), *whole, rows, self.weights, rows, self._factor)


def draw_jointly(
    joint: Callable[[Array, int], Array],
    x: Array,
    normal: Array,
    parts: list[Array] | None = None,
) -> Array:
    """Draw points a compact part at a time, given near ones and a few far ones drawn before.

    :param joint: returns the covariance of the points at some positions, given the part's number.
    """
    if parts is None:
        parts = (
            [np.arange(len(x))] if len(x) <= _DRAWN_EXACTLY else compact_parts(x, _DRAWN_AT_ONCE)
        )
    levels = _Levels(x) if len(parts) > 1 else None
    drawn, done = np.zeros(normal.shape), np.zeros(len(x), bool)
    for number, own in enumerate(parts):
        given = own[:0]
        if levels is not None:
            near = levels.around(x[own].mean(axis=0)[None], max(3 * len(own), 200), 60)[0]
            given = near[done[near]]
        factor, known = cholesky(joint(np.r_[given, own], number)), len(given)
        causes = np.r_[whiten(factor[:known, :known], drawn[given]), normal[own]]
        drawn[own], done[own] = factor[known:] @ causes, True
    return drawn


class _Levels:
    """Points thinned again and again by four, so that few of them reach far."""

    def __init__(self, x: Array) -> None:
        order = coarse_to_fine(x, np.random.default_rng(0))
        self._sets = [order[: len(x) >> 2 * k] for k in range(7) if k == 0 or len(x) >> 2 * k > 15]
        self._trees = [KDTree(x[own]) for own in self._sets]

    def around(self, centres: Array, near: int, far: int) -> list[Array]:
        """Return for each centre its `near` nearest points, and `far` more of each level."""
        found = []
        for level, (own, tree) in enumerate(zip(self._sets, self._trees, strict=True)):
            count = min(far + (near if level == 1 else far) // 4 if level else near, len(own))
            found.append(own[tree.query(centres, count)[1].reshape(len(centres), count)])
        return [np.unique(row) for row in np.hstack(found)]


def _centres_of_holes(x: Array, centres: Array) -> Array:
    """Return the points of a coarse lattice that lie far from every value, and so see all sides."""
    if x.shape[1] > 3 or len(centres) < 2:
        return centres[:0]
    usual = np.median(KDTree(centres).query(centres, 2)[0][:, 1])
    most = int(np.ceil((4 * len(centres)) ** (1 / x.shape[1])))
    counts = np.clip(np.ptp(x, axis=0) / usual, 1, most).astype(int)
    axes = [c.min() + np.ptp(c) * np.arange(0.5, n) / n for c, n in zip(x.T, counts, strict=True)]
    lattice = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, x.shape[1])
    return np.asarray(lattice[KDTree(centres).query(lattice)[0] > 1.25 * usual])


def _shares(distance: Array) -> Array:
    """Return the weights of patches at rising distances `[M, K]`, which may be complex."""
    edge = distance[:, -1:] * (1 + 1e-6) + 1e-100
    weights = ((edge - distance) / (distance + 0.1 * edge)) ** 2
    # Slight weights are cut off smoothly, since each costs as much as a large one.
    weights = weights / weights.sum(axis=1, keepdims=True) - 0.05
    weights *= weights.real > 0
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


class PatchKriging:
    """Blends exact posteriors around fixed centres, from near values and ever sparser far ones.

    Weights fall to zero where a centre stops being among a point's nearest, so no edges show; and
    a prediction does not depend on what else is asked for.

    :param metric: `[D, D]`; the distance between inputs is that between `x @ metric`.
    """

    def __init__(
        self, covariance: Covariance, values: Values, metric: Array, near: int, n_jobs: int | None
    ) -> None:
        self._covariance, self._values, self._metric = covariance, values, metric
        self._near, self._n_jobs, self._x = near, n_jobs, values.x @ metric
        parts = compact_parts(self._x, max(near // (2 if metric.shape[0] < 3 else 1), 1))
        centres = np.array([self._x[part].mean(axis=0) for part in parts])
        centres = centres[np.sort(np.unique(centres, axis=0, return_index=True)[1])]
        self._centres = np.concatenate([centres, _centres_of_holes(self._x, centres)])
        self._tree, self._levels = KDTree(self._centres), _Levels(self._x)

    @cached_property
    def _by_output(self) -> list[tuple[Array, KDTree]]:
        outputs = np.unique(self._values.output)
        sets = [
            np.flatnonzero(self._values.output == p) for p in outputs[: 64 * (len(outputs) > 1)]
        ]
        return [(own, KDTree(self._x[own])) for own in sets]

    def _patches(self, numbers: Array) -> list[Values]:
        centres = self._centres[numbers]
        found = self._levels.around(centres, self._near, max(self._near // 8, 1))
        for own, tree in self._by_output:
            count = min(max(self._near // (2 * len(self._by_output)), 4), len(own))
            nearest = own[tree.query(centres, count)[1].reshape(len(centres), count)]
            found = list(map(np.union1d, found, nearest))
        return [self._values.take(rows) for rows in found]

    def _weights(self, x: Array) -> tuple[Array, Array]:
        """Return each point's patches and their weights, `[M, K]` (Franke and Nielson 1980)."""
        count = min(_BLENDED - (x.shape[1] == 1) + 1, len(self._centres))
        distance, patch = (
            a.reshape(len(x), count) for a in self._tree.query(x @ self._metric, count)
        )
        return patch, _shares(distance)

    def patches(self, x: Array, output: Array) -> Iterator[Patch]:
        """Yield what the prediction at these points is made of."""
        patch, shares = self._weights(x)
        offsets = (x @ self._metric)[:, None] - self._centres[patch]
        distance = np.linalg.norm(offsets, axis=-1, keepdims=True)
        growth = offsets @ self._metric.T / np.where(distance > 0, distance, np.inf)
        nudged = np.moveaxis(distance + 1j * _COMPLEX_STEP * growth, -1, 0)
        slopes = np.stack([_shares(along).imag / _COMPLEX_STEP for along in nudged], axis=-1)
        point, rank = np.nonzero(shares)
        for number, own in by_label(patch[point, rank]):
            asked, (values,) = point[own], self._patches(np.array([number]))
            (exact,) = Kriging(self._covariance, values).patches(x[asked], output[asked])
            at = asked, rank[own]
            yield exact._replace(asked=asked, share=shares[at], share_slope=slopes[at])

    def moments(self, x: Array, output: Array, with_variance: bool) -> Array:
        """Return the mean and the variance, or zeros for it, as `[2, M]`."""
        patch, weights = self._weights(x)
        point = np.nonzero(weights)[0]
        patch, weights = patch[weights > 0], weights[weights > 0]
        order = np.argsort(patch, kind="stable")
        numbers, starts = np.unique(patch[order], return_index=True)
        asked = np.split(point[order], starts[1:])

        def jobs() -> Iterator[list[tuple[Values, Array, Array]]]:
            for at in range(0, len(numbers), _PATCHES_PER_JOB):
                part = slice(at, at + _PATCHES_PER_JOB)
                pairs = zip(self._patches(numbers[part]), asked[part], strict=True)
                yield [(values, x[own], output[own]) for values, own in pairs]

        work = partial(_krige, self._covariance, with_variance)
        found = np.hstack([np.zeros((2, 0)), *run_jobs(work, jobs(), self._n_jobs)])
        return np.array([np.bincount(point[order], weights[order] * row, len(x)) for row in found])

    def deviations(self, x: Array, output: Array, normal: Array) -> Array:
        """Turn standard normals `[M, S]` into joint draws, less their mean."""
        scaled = x @ self._metric
        patch = self._tree.query(scaled)[1]
        order = np.argsort(patch, kind="stable")
        parts = [
            own[part]
            for own in np.split(order, np.flatnonzero(np.diff(patch[order])) + 1)
            for part in compact_parts(scaled[own], _DRAWN_AT_ONCE)
        ]

        def joint(rows: Array, number: int) -> Array:
            (values,) = self._patches(patch[parts[number][:1]])
            return Kriging(self._covariance, values).joint(x[rows], output[rows])

        return draw_jointly(joint, scaled, normal, parts)


def _krige(
    covariance: Covariance, with_variance: bool, patches: list[tuple[Values, Array, Array]]
) -> Array:
    return np.hstack(
        [Kriging(covariance, values).moments(x, p, with_variance) for values, x, p in patches]
    )


def local_kriging(
    num_neighbors: int,
    metric: Array | None,
    n_jobs: int | None,
    covariance: Covariance,
    values: Values,
) -> Kriging | PatchKriging:
    """Return patches, or the exact posterior where that is no dearer.

    :param metric: by default that of the covariance, which is then a `Family`.
    """
    width, dimensions = len(np.unique(values.output)), values.x.shape[1]
    near = int(
        4 * num_neighbors * min(max(width / 4, 1) ** 0.7 * max(dimensions / 2.5, 1) ** 1.5, 8)
    )
    if len(values.y) <= 4 * near:
        return Kriging(covariance, values)
    metric = cast(Family, covariance).metric() if metric is None else metric
    return PatchKriging(covariance, values, metric, near, n_jobs)


Part = Kriging | PatchKriging | Smoother
Condition = Callable[[Covariance, Values], Part]


class GroupedPosterior:
    """The posterior of sets of outputs that are independent of each other.

    :param groups: the sorted outputs of each set, and their covariance.
    :param condition: returns the posterior of one set, whose outputs are numbered from zero.
    """

    def __init__(
        self,
        groups: Sequence[tuple[Array, Covariance]],
        values: Values,
        condition: Condition = Kriging,
    ) -> None:
        size = 1 + max(outputs.max() for outputs, _ in groups)
        self._group, self._place = np.full((2, size), -1)
        for number, (outputs, _) in enumerate(groups):
            self._group[outputs], self._place[outputs] = number, np.arange(len(outputs))
        self._groups, self._condition = groups, condition
        self._values, self._rows = values, dict(self._split(values.output))
        self._parts: dict[int, Part] = {}
        self._last: tuple[Array, Array, Array] | None = None

    def _split(self, output: Array) -> Iterator[tuple[int, Array]]:
        return by_label(self._group[output])

    def part(self, number: int) -> Part:
        """Return the posterior of one set, which is factorised when it is first needed."""
        if number not in self._parts:
            own = self._values.take(self._rows.get(number, np.zeros(0, int)))
            own = own._replace(output=self._place[own.output])
            self._parts[number] = self._condition(self._groups[number][1], own)
        return self._parts[number]

    def moments(self, x: Array, output: Array, with_variance: bool = True) -> Array:
        """Return the mean and the variance, or zeros for it, as `[2, M]`."""
        if self._last is not None and all(map(np.array_equal, (x, output), self._last)):
            return self._last[2].copy()
        found = np.zeros((2, len(x)))
        for number, own in self._split(output):
            found[:, own] = self.part(number).moments(
                x[own], self._place[output[own]], with_variance
            )
        if found[1].all():
            self._last = x.copy(), output.copy(), found.copy()
        return found

    def deviations(self, x: Array, output: Array, normal: Array) -> Array:
        """Turn standard normals `[M, S]` into joint draws, less their mean."""
        drawn = np.zeros(normal.shape)
        for number, own in self._split(output):
            drawn[own] = self.part(number).deviations(x[own], self._place[output[own]], normal[own])
        return drawn

    def patches(self, x: Array, output: Array) -> Iterator[Patch]:
        """Yield what the prediction at these points is made of."""
        for number, own in self._split(output):
            for patch in cast(Kriging, self.part(number)).patches(x[own], self._place[output[own]]):
                yield patch.within(own, self._groups[number][0])
