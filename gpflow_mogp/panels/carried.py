"""Long units whose filters go on from an earlier posterior's, so that a feed pays for its new rows.

A filter is used again only after its cells have been compared with the present ones. So a store of
them may be shared by any fits, and a failed update cannot spoil it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from .._types import Array
from ..engines.statespace.filter import Filter
from ..numerics.family import Family
from .model import Readings
from .population import Evidence
from .swept import SweptUnit

_LATE_CELLS = 256  # how far back a unit's cell may land, at least
_MARKS = 3  # per unit
_KEY_CELLS = 32  # the first ones, by which a unit is looked up
MOST_FLOATS = 2**27  # in a store
_ROUNDING = 1e-9


class _Mark(NamedTuple):
    """What a unit's first cells say, with a series for their values and one for each node."""

    cells: int
    filter: Filter
    evidence: Evidence


@dataclass(frozen=True)
class _Trail:
    """A unit's cells, with its nodes numbered as they first appear, and its marks by age."""

    family: Family
    cells: Readings
    marks: list[_Mark]
    innovations: Array
    """Of the first cells, each under the shared part as it was known when they were new."""
    whitened: Array | None
    """`[n, 1 + nodes]`, of all the other cells."""

    @property
    def floats(self) -> int:
        state, evidence = self.marks[-1].filter.state, self.marks[-1].evidence
        return int(_MARKS * (state.vectors.size + state.matrix.size + evidence.precision.size))

    def cells_in_common(self, family: Family, cells: Readings) -> int:
        """Return how many of the first cells are the same, under the same family."""
        same = all(
            np.array_equal(getattr(family, name), getattr(self.family, name))
            for name in ("matrices", "lengthscales", "frequencies")
        )
        if not same or cells.nodes.shape[1] != self.cells.nodes.shape[1]:
            return 0
        count = min(len(cells.y), len(self.cells.y))
        differs = np.zeros(count, bool)
        for own, other in zip(cells, self.cells, strict=True):
            differs |= (np.abs(own[:count] - other[:count]) > _ROUNDING).reshape(count, -1).any(1)
        return int(np.append(differs, True).argmax())


class Trails(dict[bytes, _Trail]):
    """The store. It is empty when copied."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def keep(self, key: bytes, trail: _Trail) -> None:
        """Hold a unit's, if there is room."""
        if key in self or (len(self) + 1) * trail.floats <= MOST_FLOATS:
            self[key] = trail


def _by_first_appearance(nodes: Array) -> tuple[Array, Array]:
    """Return the nodes numbered in the order in which they appear, and the node of each number."""
    first = np.full(nodes.max(initial=-1) + 1, nodes.size)
    np.minimum.at(first, nodes.ravel(), np.arange(nodes.size))
    order = np.argsort(first)
    return np.argsort(order)[nodes], order[: np.count_nonzero(first < nodes.size)]


class CarriedUnit(SweptUnit):
    """Answers from its filter for the times after its last cell, if the store has that."""

    def __init__(self, family: Family, known: Readings, trails: Trails) -> None:
        super().__init__(family, known)
        local, self._nodes = _by_first_appearance(self._known.nodes)
        self._local = self._known._replace(nodes=local)
        self._trails = trails
        self._key = np.array(self._known.take(slice(_KEY_CELLS))[:3]).tobytes()
        self._trail = trail = trails.get(self._key)
        self._common = 0 if trail is None else trail.cells_in_common(family, self._local)

    @property
    def _current(self) -> _Trail | None:
        trail = self._trail
        return trail if trail and self._common == len(trail.cells.y) == len(self._known.y) else None

    def _advanced(self, mark: _Mark, stop: int) -> tuple[_Mark, Array]:
        """Return the mark at a later cell, and the last innovations of all its series."""
        cells = self._local.take(slice(mark.cells, stop))
        state, old = mark.filter.state, mark.evidence
        more = 0, max(int(cells.nodes.max()) + 1 - len(old.pull), 0)
        state = state._replace(vectors=np.pad(state.vectors, [more, (0, 0)]))
        evidence = Evidence(np.pad(old.precision, more), np.pad(old.pull, more), old.loss)
        sweep = self._gathered(cells, evidence, state if mark.cells else None)
        return _Mark(stop, replace(mark.filter, state=sweep.heads[-1]), evidence), sweep.whitened

    def prepared(self) -> "CarriedUnit":
        """Do as `SweptUnit.prepared`, from the latest mark that still holds."""
        if (trail := self._current) is None:
            earlier, count = self._trail, len(self._known.y)
            marks = [
                mark for mark in (earlier.marks if earlier else []) if mark.cells <= self._common
            ]
            marks = marks or [_Mark(0, Filter.before(self._family), Evidence.none(0))]
            start, whitened = marks[-1].cells, np.zeros((0, 1 + len(self._nodes)))
            for stop in (count - _LATE_CELLS, count):
                if stop > marks[-1].cells:
                    mark, whitened = self._advanced(marks[-1], stop)
                    is_near = len(marks) > 1 and marks[-1].cells - marks[-2].cells < _LATE_CELLS
                    marks = [*marks[: len(marks) - is_near], mark][-_MARKS:]
            innovations = earlier.innovations[:start] if earlier else np.zeros(0)
            rest = whitened if len(innovations) + len(whitened) == count else None
            trail = _Trail(self._family, self._local, marks, innovations, rest)
            self._trails.keep(self._key, trail)
            self._trail, self._common = trail, count
        self._evidence = trail.marks[-1].evidence, self._nodes
        return self

    @property
    def end(self) -> tuple[Filter, Array]:
        """Once prepared, the filter after the last cell, and the node of each further series."""
        return cast(_Trail, self._trail).marks[-1].filter, self._nodes

    def innovations(self, mean: Array) -> Array:
        """Do as `SweptUnit.innovations`. Earlier ones stay, since new rows hardly change them."""
        if (trail := self._current) is None:
            return super().innovations(mean)
        if trail.whitened is None:
            found = super().innovations(mean)[0]
        else:
            found = np.r_[trail.innovations, trail.whitened @ np.r_[1, -mean[self._nodes]]]
        none = np.zeros((0, 1 + len(self._nodes)))
        self._trails.keep(self._key, replace(trail, innovations=found, whitened=none))
        return np.asarray(found[None])

    def _smoothed(self, asked: Readings, vectors: Array, first: bool) -> tuple[Array, Array]:
        if (trail := self._current) is None or asked.time.min() < self._known.time[-1]:
            return super()._smoothed(asked, vectors, first)
        means, variances = trail.marks[-1].filter.moments(asked.time[0], asked.output[0])
        found = asked.read(vectors)[0] - means[:, 1:] @ vectors[self._nodes]
        found[:, 0] += means[:, 0] * first
        return found, variances
