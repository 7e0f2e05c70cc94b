"""The likelihood of a panel for the mixture's loop, with the shared part integrated out."""

from dataclasses import dataclass
from operator import methodcaller

import numpy as np

from .._types import Array
from ..mixture.model import Engine, Mixture, Statistics
from ..numerics.family import Family, Values
from ..numerics.threads import map_tiles
from .batches import gather_evidence, make_batches
from .model import Hierarchy, Readings, in_order, knots_in_use, runs, some_shapes
from .population import Population
from .posterior import Groups, of_outputs

EFFECT = "effect"  # the kind of shape of a block of features


@dataclass(frozen=True)
class Levels:
    """Which of a mixture's shapes are whose: first the units' own, and then the shared ones."""

    num_shared: int
    """With the effects, which lie among them, and the constant."""
    knots: Array
    blocks: Array

    def hierarchy(self, family: Family) -> Hierarchy:
        """Return the covariance of a group, given all its shapes."""
        shared = np.arange(len(family.kinds)) >= len(family.kinds) - self.num_shared
        effect = np.array(family.kinds) == EFFECT
        own, common = some_shapes(family, ~shared), some_shapes(family, shared & ~effect)
        return Hierarchy(own, common, self.knots, family.matrices[effect].real, self.blocks)

    def groups(self, mixture: Mixture, num_outputs: int) -> tuple[Groups, Array]:
        """Return the covariance of each group, and the noise `[P]` that no output shares."""
        fit, found = mixture.as_fit(num_outputs), []
        for member, (outputs, family) in enumerate(fit.groups):
            whole = mixture.family(member, white=len(family.kinds) + 1 == len(mixture.kinds))
            whole.matrices[:-1] = family.matrices
            found.append((outputs, self.hierarchy(whole)))
        return found, fit.noise


class PanelEngine(Engine):
    """Adds up the statistics of the units, each by its cheaper engine."""

    def __init__(self, mixture: Mixture, levels: Levels, values: Values) -> None:
        self._levels, self._members, values = levels, [], values.take(in_order(values))
        for member, outputs in enumerate(mixture.groups):
            own, family = (
                of_outputs(values, outputs)[1],
                levels.hierarchy(mixture.family(member)).own,
            )
            used, edges = knots_in_use(levels.knots, own.x[:, 0]), runs(own.x[:, -1])
            size, spans = (
                (len(used) + len(levels.blocks)) * len(outputs),
                np.array([edges[:-1], edges[1:]]),
            )
            batches = make_batches(family, own.x[:, 0], spans, 0 * spans, size)
            cells = Readings.of(own, levels.knots, used, len(outputs))
            self._members.append((cells, used, batches, size))

    def statistics(self, mixture: Mixture) -> Statistics:
        """Return the negative log likelihood and its gradient."""
        found = Statistics.zeros(mixture)
        effect, first = (
            np.array(mixture.kinds) == EFFECT,
            len(mixture.kinds) - self._levels.num_shared,
        )
        for member, (cells, used, batches, size) in enumerate(self._members):
            hierarchy = self._levels.hierarchy(mixture.family(member))
            P = hierarchy.num_outputs
            cells = cells._replace(noise=cells.noise + mixture.noise[member, cells.output])
            evidence, parts = gather_evidence(batches, hierarchy.own, cells, size)
            population = Population(hierarchy.prior(used), evidence)
            vectors = np.column_stack([population.mean, population.probes])
            matrices, found.loss[member] = found.matrices[:, member, :, :P, :P], population.loss
            for by_matrices, by_noise in map_tiles(methodcaller("gradient", vectors), parts):
                matrices[:, :first] += by_matrices
                found.noise[:, member, :P] += by_noise
            curves = first + np.flatnonzero(~effect[first:])
            for to, by_prior in zip(matrices, population.halves(), strict=True):
                to[curves], to[effect] = _by_shared(hierarchy, used, by_prior)
        return found

    def refresh(self, mixture: Mixture) -> bool:
        """Say that nothing is out of date."""
        return False


def _by_shared(hierarchy: Hierarchy, used: Array, by_prior: Array) -> tuple[Array, Array]:
    """Turn a gradient `[M, M]` by the prior into those by the shapes' and effects' matrices."""
    P, K, times = hierarchy.num_outputs, len(used), hierarchy.knots[used]
    by_prior = by_prior.reshape(-1, P, K + len(hierarchy.blocks), P)
    waves = hierarchy.shared.waves((times[:, None] - times).reshape(-1, 1)).conj()
    pairs = by_prior[:K, :, :K].swapaxes(1, 2).reshape(K * K, P * P)
    real, imaginary = np.split(np.r_[waves.real, waves.imag] @ pairs, 2)
    in_block = hierarchy.blocks == np.arange(len(hierarchy.effects))[:, None]
    of_effects = np.einsum("ef,fifj->eij", in_block, by_prior[K:, :, K:])
    return (real + 1j * imaginary).reshape(-1, P, P), of_effects
