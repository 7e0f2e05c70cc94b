"""The covariance of a panel, and the nodes on which what its units share is held.

Inputs are `[time, features..., unit]`. The shared curve has a value at each knot and is straight
between them, and each feature has a weight. Knots and features are the nodes, so all that ties the
units together is a vector of nodes × outputs.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ..numerics.family import Family, Values

_ON_A_KNOT = 1e-7  # of the way to the next; nearer than this is rounding


@dataclass(frozen=True)
class Hierarchy:
    """What each unit has to itself, and what all share, over P outputs."""

    own: Family
    shared: Family
    knots: Array  # [K], rising
    effects: Array  # [E, P, P], the covariance of the weights of each block of features
    blocks: Array  # [F], the block of each feature

    @property
    def num_outputs(self) -> int:
        """The number of outputs, P."""
        return self.own.num_outputs

    def prior(self, used: Array) -> Array:
        """Return the covariance `[M, M]` of the nodes, of which these knots are in use."""
        P, size = self.num_outputs, len(used) * self.num_outputs
        at = np.repeat(self.knots[used], P)[:, None], np.tile(np.arange(P), len(used))
        found = np.zeros((size + len(self.blocks) * P,) * 2)
        found[:size, :size] = self.shared.among(*at)
        for start, block in zip(range(size, len(found), P), self.blocks, strict=True):
            found[start : start + P, start : start + P] = self.effects[block]
        return found

    def without_shapes(self, dropped: Array) -> "Hierarchy":
        """Return it without the shared shapes of a mask."""
        return replace(self, shared=some_shapes(self.shared, ~dropped))


def some_shapes(family: Family, kept: Array) -> Family:
    """Return the family of the shapes that a mask selects."""
    kinds = tuple(np.array(family.kinds)[kept].tolist())
    return Family(kinds, family.lengthscales[kept], family.frequencies[kept], family.matrices[kept])


def between_knots(knots: Array, time: Array) -> tuple[Array, Array]:
    """Return the two knots `[N, 2]` around each time and their weights; one if all are on knots."""
    place = np.interp(time, knots, np.arange(len(knots)))
    below = np.floor(place + _ON_A_KNOT).astype(np.int32)
    along = np.where(place - below > _ON_A_KNOT, place - below, 0.0)
    if not along.any():
        return below[:, None], np.ones((len(time), 1))
    return np.column_stack([below, below + (along > 0)]), np.column_stack([1 - along, along])


def knots_in_use(knots: Array, time: Array) -> Array:
    """Return the numbers of the knots that some time has a weight on."""
    return np.unique(between_knots(knots, np.unique(time))[0])


class Readings(NamedTuple):
    """Cells `[...]`, each with the W nodes of the shared part that it reads."""

    time: Array
    output: Array
    y: Array
    noise: Array
    nodes: Array  # [..., W]
    weights: Array  # [..., W]

    @classmethod
    def of(cls, values: Values, knots: Array, used: Array, num_outputs: int) -> "Readings":
        """Return those of values, where the `used` knots and then the features are the nodes."""
        around, weights = between_knots(knots, values.x[:, 0])
        features = values.x[:, 1:-1]
        later = np.broadcast_to(len(used) + np.arange(features.shape[1]), features.shape)
        nodes = np.hstack([np.searchsorted(used, around), later]) * num_outputs
        nodes = (nodes + values.output[:, None]).astype(np.int32)
        return cls(values.x[:, 0], *values[1:], nodes, np.hstack([weights, features]))

    def take(self, which: Array | slice | tuple[slice, slice]) -> "Readings":
        """Return those that an index selects."""
        return Readings(*(np.ascontiguousarray(array[which]) for array in self))

    def design(self, size: int) -> sparse.csr_array:
        """Return the matrix `[N, M]` by which the flattened cells read the nodes."""
        starts = np.arange(self.y.size + 1) * self.nodes.shape[-1]
        parts = self.weights.ravel(), self.nodes.ravel(), starts
        return sparse.csr_array(parts, shape=(self.y.size, size))

    def read(self, vectors: Array) -> Array:
        """Return `[..., R]` for values `[M, R]` of the nodes."""
        found = self.design(len(vectors)) @ vectors
        return np.asarray(found.reshape(*self.y.shape, vectors.shape[1]))


def in_order(values: Values) -> Array:
    """Return the order by unit, time and output."""
    return np.asarray(np.lexsort((values.output, values.x[:, 0], values.x[:, -1])))


def runs(labels: Array) -> Array:
    """Return the edges `[U + 1]` of the runs of equal labels."""
    return np.flatnonzero(np.r_[True, labels[1:] != labels[:-1], True][: 2 * len(labels) + 1])


def end_to_end(x: Array) -> Array:
    """Return times `[N, 1]` on which the units follow each other, as if they were one series."""
    return np.asarray(x[:, :1] + 2 * (np.ptp(x[:, 0]) or 1.0) * x[:, -1:]) if len(x) else x[:, :1]


def of_nobody(x: Array) -> Array:
    """Return the same inputs for a unit that has no values."""
    return np.column_stack([x[:, :-1], np.full(len(x), -1)])
