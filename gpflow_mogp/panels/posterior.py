"""Predicts any unit from its own values, and from what all members say of the shared part."""

import copy
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._types import Array
from ..engines.choice import exact_posterior
from ..numerics.family import Family, Values
from ..numerics.grid import by_label
from ..numerics.threads import map_tiles, serial_blas
from ..numerics.workers import run_jobs
from .batches import Batch, gather_evidence, make_batches, make_jobs, padded
from .carried import Trails
from .model import Hierarchy, Readings, in_order, knots_in_use, runs
from .population import Belief, Evidence, Population

# So many values of the usual size join those of a unit, and those of one output in it.
_USUAL_VALUES = 4.0
_Part = TypeVar("_Part")


class _Job(NamedTuple):
    """Batches with the cells that they need, so that a worker gets no others."""

    batches: list[Batch]
    known: Values
    asked: Values
    trails: Trails | None


class Nodes(NamedTuple):
    """The knots that are in use under a hierarchy."""

    hierarchy: Hierarchy
    used: Array

    @property
    def size(self) -> int:
        """How many there are."""
        return (len(self.used) + len(self.hierarchy.blocks)) * self.hierarchy.num_outputs

    @property
    def numbers(self) -> Array:
        """Their places if all knots were in use."""
        return self.among(self._replace(used=np.arange(len(self.hierarchy.knots))))

    def readings(self, values: Values) -> Readings:
        """Return values as they read these nodes."""
        return Readings.of(values, self.hierarchy.knots, self.used, self.hierarchy.num_outputs)

    def among(self, other: "Nodes") -> Array:
        """Return the places of these nodes among more."""
        P, features = self.hierarchy.num_outputs, np.arange(len(self.hierarchy.blocks))
        places = np.r_[np.searchsorted(other.used, self.used), len(other.used) + features]
        return np.asarray((places[:, None] * P + np.arange(P)).ravel())

    def moved(self, evidence: Evidence, other: "Nodes") -> Evidence:
        """Return a copy of the evidence on these nodes, as that on as many or more."""
        found = Evidence.none(other.size)
        found.add(evidence, None if other.size == self.size else self.among(other))
        return found


def _evidence(nodes: Nodes, job: _Job) -> Evidence:
    family, known = nodes.hierarchy.own, nodes.readings(job.known)
    return gather_evidence(job.batches, family, known, nodes.size, job.trails)[0]


def _answers(nodes: Nodes, given: Belief | Array, job: _Job) -> Array:
    """Return `[m, R]`: the means for vectors of the nodes, or else what `moments` does."""
    family, known, asked = nodes.hierarchy.own, *map(nodes.readings, (job.known, job.asked))
    found = np.zeros((len(asked.y), 4 if isinstance(given, Belief) else given.shape[1]))

    def answer(batch: Batch) -> None:
        units = batch.units(family, known, job.trails)
        own = padded(asked, batch.asked, family.num_outputs)
        if isinstance(given, Belief):
            outputs = np.where(batch.known < 0, family.num_outputs, known.output[batch.known])
            lively = _liveliness(units.innovations(given.mean), outputs, own.output, family)
            answers = np.stack([*units.moments(own, given), *lively], axis=-1)
        else:
            answers = units.means(own, given)
        found[batch.asked[batch.asked >= 0]] = answers[batch.asked >= 0]

    map_tiles(answer, job.batches)
    return found


def _liveliness(innovations: Array, output: Array, asked: Array, family: Family) -> Array:
    """Return `[2, U, m]`, the log size of the innovations in each cell's unit and output."""
    width, units = family.num_outputs + 1, np.arange(len(output))[:, None]
    sizes, counts = (
        np.bincount((units * width + output).ravel(), own, len(output) * width).reshape(-1, width)
        for own in (np.abs(innovations).ravel(), None)
    )
    sizes[:, -1] = counts[:, -1] = 0  # padding
    return liveliness(sizes, counts, asked)


def liveliness(sizes: Array, counts: Array, asked: Array) -> Array:
    """Do as `_liveliness`, given the sums `[U, P]` of absolute innovations, and their numbers."""
    sizes, units = sizes * np.sqrt(np.pi / 2), np.arange(len(sizes))[:, None]
    whole = (sizes.sum(1) + _USUAL_VALUES) / (counts.sum(1) + _USUAL_VALUES)
    own = (sizes / whole[:, None] + _USUAL_VALUES) / (counts + _USUAL_VALUES)
    return np.log([np.broadcast_to(whole[:, None], asked.shape), own[units, asked]])


class UnitPosterior:
    """The posterior under one hierarchy, given the members' values with all their noise.

    :param trails: where long units keep their filters for the next posterior. Workers cannot.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        values: Values,
        n_jobs: int | None = None,
        trails: Trails | None = None,
    ) -> None:
        self._n_jobs, self._values, self._trails = n_jobs, values.take(in_order(values)), trails
        self.nodes = Nodes(hierarchy, knots_in_use(hierarchy.knots, values.x[:, 0]))
        self.evidence = Evidence.none(self.nodes.size)
        jobs = (job for job, _ in self._jobs(None))
        for part in run_jobs(partial(_evidence, self.nodes), jobs, n_jobs):
            self.evidence.add(part)
        self._last: list[tuple[Nodes, Population]] = []

    def with_guests(self, values: Values) -> "UnitPosterior":
        """Return it with units of higher numbers, whose values inform themselves alone."""
        other = copy.copy(self)
        other._values = Values.join([self._values, values.take(in_order(values))])
        return other

    def under(self, hierarchy: Hierarchy) -> "UnitPosterior":
        """Return it under another prior of the shared part."""
        other = copy.copy(self)
        other.nodes, other._last = self.nodes._replace(hierarchy=hierarchy), []
        return other

    @property
    def loss(self) -> float:
        """The negative log density of the members' values."""
        return self.population(np.zeros(0))[1].loss

    @property
    def effects(self) -> Array:
        """The mean weight `[F, P]` of each feature."""
        nodes, population = self.population(np.zeros(0))
        return population.mean.reshape(-1, nodes.hierarchy.num_outputs)[len(nodes.used) :]

    def of_unit(self, unit: int) -> Values:
        """Return a unit's values, in order."""
        edges = (bisect_left(self._values.x[:, -1], own) for own in (unit, unit + 1))
        return self._values.take(slice(*edges))

    def population(self, time: Array) -> tuple[Nodes, Population]:
        """Return the posterior of enough nodes for the values and these times."""
        hierarchy = self.nodes.hierarchy
        needed = knots_in_use(hierarchy.knots, np.r_[self._values.x[:, 0], time])
        if not self._last or not np.array_equal(needed, self._last[0][0].used):
            nodes = Nodes(hierarchy, needed)
            evidence = self.nodes.moved(self.evidence, nodes)
            self._last[:] = [(nodes, Population(hierarchy.prior(needed), evidence))]
        return self._last[0]

    def _jobs(self, asked: Values | None) -> Iterator[tuple[_Job, Array]]:
        """Yield jobs for the units that are asked about, or for all, and their asked cells."""
        values, family = self._values, self.nodes.hierarchy.own
        order = np.zeros(0, int) if asked is None else np.argsort(asked.x[:, -1], kind="stable")
        asked = values.take(order) if asked is None else asked
        labels, units = asked.x[order, -1], values.x[runs(values.x[:, -1])[:-1], -1]
        units = np.intersect1d(units, labels) if len(labels) else units
        spans = [
            np.array([np.searchsorted(own, units, side) for side in ("left", "right")])
            for own in (values.x[:, -1], labels)
        ]
        every = make_batches(family, values.x[:, 0], spans[0], spans[1], self.nodes.size)
        for batches in make_jobs(every):
            known, at = _packed([batch.known for batch in batches])
            wanted, to = _packed([batch.asked for batch in batches])
            own = [b._replace(known=k, asked=a) for b, k, a in zip(batches, at, to, strict=True)]
            places = order[wanted]
            yield _Job(own, values.take(known), asked.take(places), self._trails), places

    def _answer(
        self, x: Array, output: Array, given: Callable[[Population], Belief | Array]
    ) -> Array:
        """Return `_answers [M, R]`; a unit without values has the shared part and its prior."""
        nodes, population = self.population(x[:, 0])
        asked, known = Values(x, output, *np.zeros((2, len(x)))), given(population)
        bare = np.flatnonzero(~np.isin(x[:, -1], self._values.x[:, -1]))
        readings = nodes.readings(asked.take(bare))
        if isinstance(known, Belief):
            found = np.zeros((len(x), 4))
            found[bare, :2] = _of_bare_units(nodes.hierarchy.own, readings, known)
        else:
            found = np.zeros((len(x), known.shape[1]))
            found[bare] = readings.read(known)
        jobs = list(self._jobs(asked)) if len(bare) < len(x) else []
        answers = run_jobs(partial(_answers, nodes, known), (job for job, _ in jobs), self._n_jobs)
        for (_, places), own in zip(jobs, answers, strict=True):
            found[places] = own
        return found

    def means(self, x: Array, output: Array) -> Array:
        """Return the mean `[M]`."""
        return self._answer(x, output, lambda population: population.mean[:, None])[:, 0]

    def moments(self, x: Array, output: Array) -> Array:
        """Return `[4, M]`: the mean, the variance, and how lively the unit and its output are."""
        return self._answer(x, output, Population.belief).T

    def deviations(self, x: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        """Return joint draws `[M, count]`, less their mean."""

        def vectors(population: Population) -> Array:
            drawn = population.root @ rng.standard_normal((len(population.mean), count))
            return np.column_stack([population.mean, drawn])

        found, family = self._answer(x, output, vectors)[:, 1:], self.nodes.hierarchy.own
        with serial_blas():
            for unit, asked in by_label(x[:, -1].astype(int)):
                own, normal = self.of_unit(unit), rng.standard_normal((len(asked), count))
                posterior = exact_posterior(family, own._replace(x=own.x[:, :1]))
                found[asked] += posterior.deviations(x[asked, :1], output[asked], normal)
        return found


def _packed(places: list[Array]) -> tuple[Array, list[Array]]:
    """Return the places that are no padding, and each array as places among those."""
    starts = np.cumsum([0, *(np.count_nonzero(own >= 0) for own in places)])
    among = [
        np.where(own < 0, -1, start + np.cumsum(own >= 0).reshape(own.shape) - 1)
        for start, own in zip(starts, places, strict=False)
    ]
    return np.concatenate([own[own >= 0] for own in places]), among


def _of_bare_units(family: Family, asked: Readings, population: Belief) -> Array:
    found = np.column_stack([asked.read(population.mean[:, None]), family.variances(*asked[:2])])
    step = 2**22 // len(population.mean) + 1
    for part in (slice(at, at + step) for at in range(0, len(found), step)):
        found[part, 1] += np.sum(asked.take(part).read(population.root) ** 2, axis=1)
    return found


Groups = list[tuple[Array, Hierarchy]]
"""Sets of outputs that are independent of each other, each with its covariance."""


def of_outputs(values: Values, outputs: Array) -> tuple[Array, Values]:
    """Return the places of some sorted outputs' values, and those with the outputs' own numbers."""
    places = np.flatnonzero(np.isin(values.output, outputs))
    own = values if len(places) == len(values.y) else values.take(places)
    return places, own._replace(output=np.searchsorted(outputs, own.output))


def asked_of(
    parts: list[tuple[Array, _Part]], x: Array, output: Array
) -> Iterator[tuple[Array, _Part, Array, Array]]:
    """Yield for each set of outputs its cells' places, its part, and the cells in its numbers."""
    for outputs, part in parts:
        places, own = of_outputs(Values(x, output, output, output), outputs)
        if len(places):
            yield places, part, own.x, own.output


class PanelPosterior:
    """The posterior of new observations of all outputs."""

    def __init__(self, parts: list[tuple[Array, UnitPosterior]], noise: Array) -> None:
        self.parts, self._noise = parts, noise

    @classmethod
    def of(
        cls,
        groups: Groups,
        noise: Array,
        values: Values,
        n_jobs: int | None = None,
        trails: Trails | None = None,
    ) -> "PanelPosterior":
        """Return it given values with their known noise, beside each output's `noise [P]`."""
        values = values._replace(noise=values.noise + noise[values.output])
        parts = [
            (outputs, UnitPosterior(hierarchy, own, n_jobs, trails))
            for outputs, hierarchy in groups
            if len((own := of_outputs(values, outputs)[1]).y)
        ]
        return cls(parts, noise)

    @property
    def loss(self) -> float:
        """The negative log density of the members' values."""
        return sum(part.loss for _, part in self.parts)

    def effects(self, num_outputs: int) -> Array:
        """Return the mean weight `[F, P]` of each feature."""
        found = np.zeros((len(self.parts[0][1].effects), num_outputs))
        for outputs, part in self.parts:
            found[:, outputs] = part.effects
        return found

    def with_guests(self, values: Values) -> "PanelPosterior":
        """Return it with further units, whose values inform their own predictions alone."""
        values = values._replace(noise=values.noise + self._noise[values.output])
        parts = [(o, part.with_guests(of_outputs(values, o)[1])) for o, part in self.parts]
        return PanelPosterior(parts, self._noise)

    def under(self, groups: Groups) -> "PanelPosterior":
        """Return it under another prior of the shared part."""
        priors = {outputs[0]: hierarchy for outputs, hierarchy in groups}
        parts = [(outputs, part.under(priors[outputs[0]])) for outputs, part in self.parts]
        return PanelPosterior(parts, self._noise)

    def means(self, x: Array, output: Array) -> Array:
        """Return the mean `[M]`."""
        found = np.zeros(len(x))
        for places, part, *own in asked_of(self.parts, x, output):
            found[places] = part.means(*own)
        return found

    def moments(self, x: Array, output: Array) -> Array:
        """Return `[4, M]`: the mean, the variance, and how lively the unit and its output are."""
        found = np.zeros((4, len(x)))
        for places, part, *own in asked_of(self.parts, x, output):
            found[:, places] = part.moments(*own)
        found[1] += self._noise[output]
        return found

    def deviations(self, x: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        """Return joint draws `[M, count]`, less their mean."""
        found = np.sqrt(self._noise[output, None]) * rng.standard_normal((len(x), count))
        for places, part, at, own in asked_of(self.parts, x, output):
            found[places] += part.deviations(at, own, count, rng)
        return np.asarray(found)
