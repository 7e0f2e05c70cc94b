"""Short units, many at a time, each by its own Cholesky factor."""

import importlib
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..numerics.family import Family
from .model import Readings
from .population import NUM_PROBES, SLIGHT_DOUBT, Belief, Evidence

BATCH_ENTRIES = 2**20  # of the matrices that are worked on together
_LEAST_PROBED = 128  # cells, from which the exact doubt costs more than all the rest
_FEW_PAIRS = 16  # of cells per pair of times, from which the latter cost next to nothing
_SAME_LAG = 2.0**-32  # on standardised times
_JITTERS = (1e-13, 1e-10, 1e-8, 1e-6)  # the least noise, of a cell's prior variance


def _loops() -> ModuleType:
    return importlib.import_module(".loops", __package__)


def _sizes() -> Array:
    return np.zeros(3, np.int32)


class _Waves(NamedTuple):
    """The shapes' correlations between two sets of cells in each unit, as `loops` reads them."""

    table: Array
    places: Array
    rows: Array
    columns: Array

    @classmethod
    def of(cls, family: Family, time: Array, other: Array) -> "_Waves":
        """Take each shape once per two times: those of all units, or else those of each."""
        found = [np.unique(own.ravel(), return_inverse=True) for own in (time, other)]
        (times, row), (others, column) = ((own[None], place[None]) for own, place in found)
        if times.size * others.size > time.size * other.shape[1] / _FEW_PAIRS and len(time) > 1:
            each = _distinct(time), _distinct(other)
            if times.size * others.size > each[0][0].size * each[1][0].shape[1]:
                (times, row), (others, column) = each
        row = (row + times.shape[1] * np.arange(len(times))[:, None]) * others.shape[1]
        lags = (times[:, :, None] - others[:, None]).ravel()
        places = np.arange(len(lags))
        if len(times) == 1:  # on a grid, few lags are distinct but for rounding
            _, first, places = np.unique(np.round(lags / _SAME_LAG), True, True)
            lags = lags[first]
        table = np.ascontiguousarray(family.real_waves(lags[:, None]))
        return cls(table, places, row.reshape(time.shape), column.reshape(other.shape))


def _distinct(time: Array) -> tuple[Array, Array]:
    """Return each row's distinct times, padded, and the place of each time among them."""
    order, units = np.argsort(time, axis=1), np.arange(len(time))[:, None]
    rising, places = time[units, order], np.zeros(time.shape, np.int64)
    places[units, order] = np.cumsum(np.diff(rising, axis=1, prepend=rising[:, :1]) > 0, axis=1)
    found = np.repeat(rising[:, :1], places.max() + 1, axis=1)
    found[units, places] = time
    return found, places


class DenseUnits:
    """The cells `[U, n]` of some units, in order of time. Padding has the output P."""

    def __init__(self, family: Family, known: Readings) -> None:
        self._family, self._known = family, known
        padded = np.pad(family.real_matrices, [(0, 0), (0, 1), (0, 1)])
        self._matrices = np.ascontiguousarray(np.moveaxis(padded, 0, -1))
        self._waves = _Waves.of(family, known.time, known.time)
        self._real = known.output < family.num_outputs
        self._roots = self._inverse_factors()

    def _inverse_factors(self) -> Array:
        for jitter in _JITTERS:
            found = self._between(self._waves, self._known.output)
            diagonals = np.einsum("uii->ui", found)
            diagonals += np.maximum(self._known.noise, jitter * diagonals)
            if _loops().invert_factors(found, _sizes()):
                return found
        raise np.linalg.LinAlgError(
            "A unit's covariance is not positive definite to working precision. Pass small error "
            "bars as y_std."
        )

    def _between(self, waves: _Waves, output: Array) -> Array:
        found = np.empty((*self._known.y.shape, output.shape[1]))
        if 2 * len(waves.table) * len(self._matrices) ** 2 < found.size:
            by_lag = waves.table @ self._matrices.swapaxes(1, 2)
            _loops().pick(waves, self._known.output, output, by_lag, found)
        else:
            _loops().fill(waves, self._known.output, output, self._matrices, found)
        return found

    def _times(self, columns: Array, transposed: bool = False) -> Array:
        """Return the product with the roots, or with their transposes, in the columns' place."""
        _loops().multiply(self._roots, columns, int(transposed), _sizes())
        return columns

    def prepared(self) -> "DenseUnits":
        """Return it with the costly part of `add_evidence` done, which any thread may do."""
        self._precisions = self._roots.copy()
        _loops().square(self._precisions, _sizes())
        return self

    def add_evidence(self, to: Evidence) -> None:
        """Add what these units say of the shared part."""
        known, size = self._known, len(to.pull)
        whitened = self._times(known.y[..., None].copy())
        to.add_loss(-np.log(np.einsum("uii->ui", self._roots)).sum(), whitened[self._real, 0])
        to.pull += known.design(size).T @ self._times(whitened, True).ravel()
        _loops().scatter(self._precisions, known.nodes, known.weights, np.empty(size), to.precision)

    def _residuals(self, vectors: Array) -> Array:
        found = np.negative(self._known.read(vectors), order="C")
        found[..., 0] += self._known.y
        return found

    def gradient(self, vectors: Array) -> tuple[Array, Array]:
        """Return both halves of the gradient by the matrices `[2, Q, P, P]` and noise `[2, P]`.

        :param vectors: `[M, R]`, the nodes' mean, and then what stands for their covariance.
        """
        family, output = self._family, self._known.output
        solved = self._times(self._times(self._residuals(vectors)), True)
        sums, noise = np.zeros((2, *self._matrices.shape)), np.zeros((2, len(self._matrices)))
        for half, by in enumerate([self._precisions, solved @ solved.swapaxes(1, 2)]):
            _loops().contract(self._waves, output, by, sums[half])
            noise[half] = np.bincount(
                output.ravel(), np.einsum("uii->ui", by).ravel(), len(sums[0])
            )
        real, imaginary = np.split(np.moveaxis(sums[:, :-1, :-1], -1, 1), [len(family.kinds)], 1)
        found = (real + real.swapaxes(2, 3)).astype(complex)
        found[:, family.oscillates] += 1j * (imaginary - imaginary.swapaxes(2, 3))
        return found, noise[:, :-1]

    def innovations(self, mean: Array) -> Array:
        """Return each value's standardised error `[U, n]`, as predicted from its earlier ones."""
        return self._times(self._residuals(mean[:, None]))[..., 0]

    def _parts(self, asked: Readings) -> list[Readings]:
        step = max(BATCH_ENTRIES // self._known.y.size, self._known.y.shape[1])
        starts = range(0, asked.y.shape[1], step)
        return [asked.take((slice(None), slice(at, at + step))) for at in starts]

    def _cross(self, asked: Readings) -> Array:
        return self._between(_Waves.of(self._family, self._known.time, asked.time), asked.output)

    def means(self, asked: Readings, vectors: Array) -> Array:
        """Return `[U, m, R]`: the mean at the nodes' first vector, and its change by others."""
        solved = self._times(self._times(self._residuals(vectors)), True)
        own = [self._cross(part).swapaxes(1, 2) @ solved for part in self._parts(asked)]
        return np.asarray(asked.read(vectors) + np.concatenate(own, axis=1))

    def moments(self, asked: Readings, shared: Belief) -> Array:
        """Return the mean and the variance as `[2, U, m]`."""
        is_costly, found = self._known.y.shape[1] >= _LEAST_PROBED, []
        vectors = np.column_stack([shared.mean, shared.probes[:, : is_costly * NUM_PROBES]])
        innovations = self._times(self._residuals(vectors))
        prior = np.einsum("iir->ir", self._matrices)[:, : len(self._family.kinds)].sum(axis=1)
        for part in self._parts(asked):
            whitened = self._times(self._cross(part))
            means = part.read(vectors) + whitened.swapaxes(1, 2) @ innovations
            variance = (prior[part.output] - np.einsum("unm,unm->um", whitened, whitened)).clip(0)
            doubt = np.sum(means[..., 1:] ** 2, axis=-1)
            if not is_costly or np.any(doubt > SLIGHT_DOUBT * variance):
                doubt = self._doubt(part, self._times(whitened, True), shared.covariance)
            found.append([means[..., 0], variance + doubt])
        return np.concatenate(found, axis=2)

    def _doubt(self, asked: Readings, weights: Array, shared: Array) -> Array:
        """Return the variance of the shared part, as far as `weights` on own values leave it."""
        known, direct = self._known, np.empty(asked.y.size)
        undone: Array = _gathered(shared, known, known) @ weights
        undone -= _gathered(shared, known._replace(weights=2 * known.weights), asked)
        flat = (own.reshape(len(direct), -1) for own in (asked.nodes, asked.weights))
        _loops().gather_diagonal(shared, *flat, direct)
        through = np.einsum("unm,unm->um", weights, undone)
        return np.asarray(direct.reshape(asked.y.shape) + through).clip(0)


def _gathered(matrix: Array, left: Readings, right: Readings) -> Array:
    found = np.empty((*left.y.shape, right.y.shape[1]))
    sides = (left.nodes, left.weights), (right.nodes, right.weights)
    _loops().gather(matrix, *sides, np.empty(len(matrix)), found)
    return found
