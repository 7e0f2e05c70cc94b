"""Fits the family to standardised values: each output alone, or groups of outputs jointly."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._types import Array
from ..family import SAME_INPUT, WHITE_LENGTHSCALE, Family, Values, split_own_noise
from ..grid import distinct_inputs
from .descent import LEAST_NOISE, Descent, mean_of_runs
from .likelihood import BlockLikelihood, Mixtures
from .order import Block, vecchia_blocks
from .periods import Wave
from .posterior import Condition, GroupedPosterior, Kriging

_ENTRIES_PER_PART = 400_000
_TREND_LENGTHSCALE = 8.0
_STEPS, _PLAIN_STEPS, _SAMPLED_STEPS = 24, 16, 48
_SETTLED, _SAMPLED_SETTLED = 0.02, 1.0  # in log likelihood per member and step


@dataclass(frozen=True)
class Fit:
    """A fitted model in plain arrays. Outputs in different groups are independent."""

    groups: list[tuple[Array, Family]]
    noise: Array  # [P]
    means: Array  # [P]

    def posterior(self, values: Values, condition: Condition = Kriging) -> GroupedPosterior:
        """Return the posterior, less the means, given values whose noise is the known part."""
        centred = values.y - self.means[values.output]
        own = Values(values.x, values.output, centred, values.noise + self.noise[values.output])
        return GroupedPosterior(self.groups, own, condition)


class Term(NamedTuple):
    """A shape at its start."""

    kind: str
    lengthscale: Array | float
    variance: float
    wave: Wave = Wave(0.0, True)


@dataclass(frozen=True)
class Fitter:
    """Fits to subsets of one set of values, all in one batch.

    :param subsets: a mask `[N]` of the values that each fit sees.
    :param sampled: whether to use small blocks, and only some hundreds of them.
    """

    values: Values
    num_outputs: int
    subsets: Sequence[Array]
    rng: np.random.Generator
    sampled: bool = False
    max_steps: int | None = None
    n_jobs: int | None = None
    report: Callable[[], None] = lambda: None

    @property
    def spacing(self) -> float:
        """The typical distance between neighbouring inputs."""
        sites = distinct_inputs(self.values.x)[0]
        if len(sites) < 2:
            return 1.0
        distance = KDTree(sites).query(sites[:: len(sites) // 500 + 1], 2)[0][:, 1]
        distance = distance[distance > 1e-3 / len(sites)]  # near-repeats are one input
        return float(np.median(distance)) if len(distance) else 1.0

    def plain(self) -> tuple[list[Fit], Array]:
        """Fit one Matérn-3/2 per output, from a long start and a short one."""
        reach = np.sqrt(self.values.x.shape[1])
        starts = (reach, np.sqrt(reach * self.spacing) / 1.5)
        (long, of_long), (short, of_short) = (
            self._descend(self._singles(), [Term("matern32", start, 0.9)]) for start in starts
        )
        better = of_short[-1] < of_long[-1]
        for name in ("lengthscales", "matrices", "noise", "means"):
            getattr(long, name)[better] = getattr(short, name)[better]
        return self._collect(long, self._singles(), np.minimum(of_long[-1:], of_short[-1:]))

    def mixture(
        self,
        groups: list[Array] | None,
        plain: list[Fit] | None,
        waves: Sequence[Wave],
        trend: bool = True,
        stretch: float = 1.0,
        alike: bool = False,
    ) -> tuple[list[Fit], Array]:
        """Return each subset's fit, and the losses `[steps, subsets]`.

        :param groups: the outputs to fit jointly, with common lengthscales; None for each alone.
        :param plain: the plain fits to start from.
        :param stretch: a factor on the first lengthscales, for another start.
        :param alike: whether outputs are to be related in nearly the same way in every shape.
        """
        tied, groups = len(groups) if groups else 1, groups or self._singles()
        scale, noise = self._start(groups, plain)
        scale = stretch * np.exp(mean_of_runs(np.log(scale), tied))
        terms = [Term("matern52", scale, 0.5), Term("matern12", 2 * scale, 0.3)]
        if self.sampled:
            terms = [Term("matern32", scale, 0.2), Term("matern12", scale, 0.2)]
            terms += [Term("matern12", 8 * scale, 0.4)]
            # On a map the widest of these is the trend; a smooth one overshoots in large holes.
            trend &= self.values.x.shape[1] == 1
        terms += [Term("matern52", _TREND_LENGTHSCALE, 0.3)] * trend
        terms += [Term("matern32", wave.span, 0.2 / len(waves), wave) for wave in waves]
        mixtures, losses = self._descend(groups, terms, noise, tied, alike)
        return self._collect(mixtures, groups, losses)

    def _singles(self) -> list[Array]:
        return list(np.unique(self.values.output)[:, None])

    def _start(self, groups: list[Array], plain: list[Fit] | None) -> tuple[Array, Array]:
        """Return lengthscales `[G, D]`, and the noise `[G, P]`."""
        width, (_, D) = max(map(len, groups)), self.values.x.shape
        scale = np.full((len(self.subsets), len(groups), D), np.sqrt(self.spacing * D) / 2)
        noise = np.full((len(self.subsets), len(groups), width), 0.05)
        for s, fit in enumerate(plain or []):
            own = {int(outputs[0]): family.lengthscales[0] for outputs, family in fit.groups}
            for g, outputs in enumerate(groups):
                middle = np.exp(np.median(np.log([own[p] for p in outputs]), axis=0))
                scale[s, g] = np.clip(middle, 1.5 * self.spacing, 2 * np.sqrt(D) if D == 1 else 30)
                noise[s, g, : len(outputs)] = np.clip(fit.noise[outputs], 1e-4, 0.5)
        return scale.reshape(-1, D), noise.reshape(-1, width)

    def _descend(
        self,
        groups: list[Array],
        terms: list[Term],
        noise: Array | float = 0.1,
        tied: int = 1,
        alike: bool = False,
    ) -> tuple[Mixtures, Array]:
        values, G, P = self.values, len(self.subsets) * len(groups), max(map(len, groups))
        D, site = values.x.shape[1], distinct_inputs(values.x)[1]
        near = distinct_inputs(np.round(values.x / (10 * SAME_INPUT * WHITE_LENGTHSCALE)))[1]
        repeats = len(np.unique(near * self.num_outputs + values.output)) < len(site)
        terms = [Term("white", WHITE_LENGTHSCALE, 1.0)] * (P > 1) + terms
        variances = np.array([term.variance for term in terms])[:, None] * np.ones((G, 1, P))
        own = np.ones((G, P)) * noise
        if P > 1:
            variances[:, 0], own = (own / 2, own / 2) if repeats else (own, 0 * own + LEAST_NOISE)
        frequencies = np.array([[term.wave.frequency] for term in terms])
        mixtures = Mixtures(
            tuple(term.kind for term in terms),
            np.stack([term.lengthscale * np.ones((G, D)) for term in terms], axis=1),
            frequencies * np.ones((G, 1, D)),
            variances[..., None] * np.eye(P, dtype=complex),
            own,
            np.zeros((G, P)),
            np.zeros((G, len(terms), D, D)) if self.sampled and 1 < D < 4 else None,
        )
        tuning = np.array([[0.0 if term.wave.exact else 0.02 / term.wave.span] for term in terms])
        shortest = np.maximum(self.spacing / 2, (frequencies != 0) / (frequencies + 1e-300))
        # The fewer rows there are to relate each output, the more of their links are chance.
        crowding = P / float(np.median(np.unique(values.output, return_counts=True)[1]))
        prior = (1 + P) * min(0.7 + 4 * crowding**2, 4.0)
        descent = Descent(mixtures, tuning, shortest, repeats or P == 1, tied, prior, alike)
        steps = _STEPS if len(terms) > 1 and not alike else _PLAIN_STEPS
        steps = self.max_steps or (_SAMPLED_STEPS if self.sampled else steps)
        settled = _SAMPLED_SETTLED if self.sampled else _SETTLED
        # Who is near depends on the lengthscales, so neighbours are found again once those settle.
        for share in (0.2, 0.3, 0.5) if self.sampled and D > 1 else (1.0,):
            parts = self._likelihoods(groups, site, mixtures)
            descent.run(parts, max(round(share * steps), 1), settled, self.n_jobs, self.report)
        return mixtures, np.array(descent.losses)

    def _likelihoods(
        self, groups: list[Array], site: Array, mixtures: Mixtures
    ) -> list[BlockLikelihood]:
        values, width = self.values, mixtures.noise.shape[1]
        group, place = np.full((2, self.num_outputs), -1)
        for number, outputs in enumerate(groups):
            group[outputs], place[outputs] = number, np.arange(len(outputs))
        order = np.lexsort((values.output, site, group[values.output]))
        rows = np.split(order, np.cumsum(np.bincount(group[values.output]))[:-1])
        local = values._replace(output=place[values.output])
        parts: list[list[tuple[int, Block]]] = [[]]
        entries = 0
        for member, own in enumerate(r[subset[r]] for subset in self.subsets for r in rows):
            for block in self._blocks(local, own, mixtures, member, len(groups)):
                if entries > _ENTRIES_PER_PART:
                    parts, entries = [*parts, []], 0
                parts[-1].append((member, block))
                entries += sum(map(len, block)) ** 2
        return [BlockLikelihood(local, site, part, width) for part in parts]

    def _blocks(
        self, values: Values, rows: Array, mixtures: Mixtures, member: int, sharing: int
    ) -> list[Block]:
        width = mixtures.noise.shape[1]
        size = int(np.clip(8 * width, 64 if width == 1 else 128, 200))
        if values.x.shape[1] > 1:  # few lags repeat here, so each entry costs far more
            size = int(np.clip(8 * width, 32 if width == 1 else 64, 200))
        given, keep = 3 * size // 2, None
        if self.sampled:
            size = int(np.clip(4 * width * max(values.x.shape[1] - 1, 1), 16, 128))
            given, budget = 3 * size, 1.2e6 * width**0.5 / sharing**0.5 / (4 * size) ** 2

            def keep(count: int) -> int:
                return int(0.3 * budget * (count * size / len(rows)) ** 0.35) + 1

        if len(rows) <= (size + given) * (1 if self.sampled else 2):
            return [Block(rows[:0], rows)] if len(rows) else []
        x = values.x[rows] @ mixtures.family(member).metric()
        blocks = vecchia_blocks(x, values.output[rows], size, given, self.rng, keep)
        return [Block(*(rows[np.sort(part)] for part in block)) for block in blocks]

    def _collect(
        self, mixtures: Mixtures, groups: list[Array], losses: Array
    ) -> tuple[list[Fit], Array]:
        fits = []
        for first in range(0, len(mixtures.noise), len(groups)):
            fit = Fit([], np.ones(self.num_outputs), np.zeros(self.num_outputs))
            for member, outputs in enumerate(groups, first):
                family, noise = mixtures.family(member, len(outputs)), np.zeros(1)
                if family.kinds[0] == "white":
                    matrices = family.matrices.copy()
                    matrices[0], noise = split_own_noise(matrices[0].real)
                    family = replace(family, matrices=matrices)
                fit.groups.append((outputs, family))
                fit.noise[outputs] = noise + mixtures.noise[member, : len(outputs)]
                fit.means[outputs] = mixtures.means[member, : len(outputs)]
            fits.append(fit)
        return fits, losses.reshape(len(losses), len(fits), -1).sum(axis=2)
