"""A panel's posterior from each unit's last time on. Later values are added without the earlier.

Nodes are numbered here as if all knots were in use, so their numbers last.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._types import Array
from ..engines.statespace.chain import Cells, Chain
from ..engines.statespace.filter import Filter
from ..engines.statespace.sweep import Sweep
from ..numerics.family import Values
from ..numerics.grid import by_label
from .carried import CarriedUnit, Trails
from .model import Hierarchy, Readings, in_order, knots_in_use
from .population import Evidence, Population
from .posterior import Nodes, UnitPosterior, liveliness

_MOST_OPEN = 256  # cells of a unit whose innovations still follow the shared part


def _readings(hierarchy: Hierarchy, values: Values) -> Readings:
    return Nodes(hierarchy, np.arange(len(hierarchy.knots))).readings(values)


def _design(cells: Readings, nodes: Array) -> Array:
    """Return the matrix by which cells read some nodes, which include all theirs."""
    found, order = np.zeros((len(cells.y), len(nodes))), np.argsort(nodes)
    columns = order[np.searchsorted(nodes, cells.nodes, sorter=order)]
    np.add.at(found, (np.arange(len(found))[:, None], columns), cells.weights)
    return found


@dataclass(frozen=True)
class _Unit:
    """Its filter has a series for its values, and one for each node that they read."""

    filter: Filter
    nodes: Array
    sizes: Array
    """`[2, P]`, the sum of each output's absolute innovations, and their number."""
    output: Array
    whitened: Array
    """`[n, 1 + nodes]`, of the cells that are not in those sums yet."""

    def after(self, cells: Readings) -> tuple["_Unit", Sweep]:
        """Return it with later cells, and their pass."""
        nodes, state = np.r_[self.nodes, np.setdiff1d(cells.nodes, self.nodes)], self.filter.state
        more = 0, len(nodes) - len(self.nodes)
        state = state._replace(vectors=np.pad(state.vectors, [more, (0, 0)]))
        columns = np.column_stack([cells.y, _design(cells, nodes)])
        sweep = Sweep(
            self.filter.chain,
            Cells.of(cells.time, cells.output, columns, cells.noise),
            state if len(self.nodes) else None,
        )
        whitened = np.r_[np.pad(self.whitened, [(0, 0), more]), sweep.whitened]
        filter_ = replace(self.filter, state=sweep.heads[-1])
        return _Unit(filter_, nodes, self.sizes, np.r_[self.output, cells.output], whitened), sweep

    def closed(self, mean: Array) -> "_Unit":
        """Return it with all cells in its sums, given the mean of its nodes."""
        sizes = _sizes(self.whitened @ np.r_[1, -mean], self.output, self.sizes.shape[1])
        return _Unit(
            self.filter, self.nodes, self.sizes + sizes, self.output[:0], self.whitened[:0]
        )


def _sizes(innovations: Array, output: Array, width: int) -> Array:
    return np.array([np.bincount(output, own, width) for own in (np.abs(innovations), None)], float)


@dataclass(frozen=True)
class _Start:
    """The posterior that a feed goes on from. A unit's filter is made when it is first needed."""

    posterior: UnitPosterior
    trails: Trails
    units: dict[int, _Unit] = field(default_factory=dict)
    priors: dict[bytes, Array] = field(default_factory=dict)

    @cached_property
    def _mean(self) -> Array:
        nodes, population = self.posterior.population(np.zeros(0))
        found = np.zeros(nodes.numbers[-1] + 1)
        found[nodes.numbers] = population.mean
        return found

    def unit(self, number: int) -> _Unit:
        if number not in self.units:
            hierarchy = self.posterior.nodes.hierarchy
            family, known = hierarchy.own, _readings(hierarchy, self.posterior.of_unit(number))
            filter_, nodes, innovations = Filter.before(family), np.zeros(0, int), known.y
            if len(known.y):
                unit = CarriedUnit(family, Readings(*(own[None] for own in known)), self.trails)
                (filter_, nodes), innovations = unit.prepared().end, unit.innovations(self._mean)[0]
            sizes = _sizes(innovations, known.output, family.num_outputs)
            none = known.output[:0], np.zeros((0, 1 + len(nodes)))
            self.units[number] = _Unit(filter_, nodes, sizes, *none)
        return self.units[number]

    def prior(self, used: Array) -> Array:
        if (key := used.tobytes()) not in self.priors:
            self.priors.clear()
            self.priors[key] = self.posterior.nodes.hierarchy.prior(used)
        return self.priors[key]


@dataclass(frozen=True)
class FedPosterior:
    """Under one hierarchy, whose knots stay. Adding to it makes another."""

    start: _Start
    nodes: Nodes
    evidence: Evidence
    units: dict[int, _Unit]
    """Those with later values than the start's."""

    @classmethod
    def of(cls, posterior: UnitPosterior, trails: Trails) -> "FedPosterior":
        """Return the one that goes on from a posterior."""
        return cls(_Start(posterior, trails), posterior.nodes, posterior.evidence, {})

    @cached_property
    def floats_per_unit(self) -> int:
        """What a filter holds, at the start and now."""
        states = len(Chain.of(self.nodes.hierarchy.own).gain)
        return (2 * states + _MOST_OPEN) * (states + self.nodes.size)

    def _unit(self, number: int) -> _Unit:
        return self.units.get(number) or self.start.unit(number)

    def _widened(self, time: Array) -> tuple[Nodes, Evidence]:
        """Return enough nodes for these times too, and a copy of the evidence on them."""
        used = np.union1d(self.nodes.used, knots_in_use(self.nodes.hierarchy.knots, time))
        nodes = self.nodes._replace(used=used)
        return nodes, self.nodes.moved(self.evidence, nodes)

    def after(self, values: Values) -> "FedPosterior":
        """Return it with values that have all their noise, and are no earlier than their unit's."""
        if not len(values.y):
            return self
        values, units = values.take(in_order(values)), dict(self.units)
        nodes, evidence = self._widened(values.x[:, 0])
        cells, numbers = _readings(nodes.hierarchy, values), nodes.numbers
        whitened, open_ = np.zeros((len(values.y), 1 + nodes.size)), []
        for number, rows in by_label(values.x[:, -1].astype(int)):
            units[number], sweep = self._unit(number).after(cells.take(rows))
            places = np.searchsorted(numbers, units[number].nodes)
            whitened[np.ix_(rows, np.r_[0, 1 + places])] = sweep.whitened
            evidence.loss += sweep.loss
            open_ += [(number, places)] * (len(units[number].output) > _MOST_OPEN)
        products = whitened.T @ whitened
        evidence.add(Evidence(products[1:, 1:], products[0, 1:], 0.0))
        if open_:
            mean = Population(self.start.prior(nodes.used), evidence).mean
            units |= {number: units[number].closed(mean[places]) for number, places in open_}
        return FedPosterior(self.start, nodes, evidence, units)

    def moments(self, x: Array, output: Array) -> Array:
        """Do as `UnitPosterior.moments`, at times that are no earlier than their unit's last."""
        nodes, evidence = self._widened(x[:, 0])
        population, found = (
            Population(self.start.prior(nodes.used), evidence),
            np.zeros((4, len(x))),
        )
        asked = _readings(nodes.hierarchy, Values(x, output, *np.zeros((2, len(x)))))
        numbers = nodes.numbers
        for number, rows in by_label(x[:, -1].astype(int)):
            unit, own = self._unit(number), asked.take(rows)
            places = np.searchsorted(numbers, unit.nodes)
            means, variances = unit.filter.moments(own.time, own.output)
            left = _design(own, numbers)  # of the shared part, after what the unit's own takes up
            left[:, places] -= means[:, 1:]
            found[0, rows] = means[:, 0] + left @ population.mean
            found[1, rows] = variances + np.sum((left @ population.root) ** 2, axis=1)
            sizes = unit.closed(population.mean[places]).sizes
            found[2:, rows] = liveliness(sizes[:1], sizes[1:], own.output[None])[:, 0]
        return found
