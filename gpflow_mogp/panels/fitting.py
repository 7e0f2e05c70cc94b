"""Fits a panel on a sample of its units, and scores it on values that it has not seen."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from .._types import Array
from ..calibration.holdout import NUM_FOLDS
from ..calibration.validation import Hidden
from ..mixture import recipes
from ..mixture.loop import Descent, descend
from ..mixture.model import Mixture
from ..mixture.prior import Prior
from ..numerics.family import Family, Values
from ..numerics.grid import by_label
from .batches import unit_flops
from .holdout import hidden_cells, hide
from .likelihood import PanelEngine
from .model import in_order, runs
from .posterior import Groups, PanelPosterior
from .recipe import TRENDS, Timing, group_outputs, make_recipe

# A step may cost so much, on no more units than this, and on no fewer than a variance needs.
_STEP_FLOPS, _UNITS = 4e10, (8, 2000)
_UNITS_PER_OUTPUT = 30  # that the sample has for a rare one, if there are so many
_FOLD_FLOPS = 3e9  # per step, shared out among as many pairs of folds as it affords
_FOLD_SLACK = 4.0  # a fit that is only scored may stop sooner
_SPARE = 0.5  # units beyond the sample, in its size, that are enough to be scored instead


class Effort(NamedTuple):
    """What the user's settings ask of the fit."""

    max_steps: int | None
    restarts: int
    n_jobs: int | None
    report: Callable[[], None]
    rng: np.random.Generator


class Trained(NamedTuple):
    """A fitted panel."""

    groups: Groups
    noise: Array  # [P]
    descent: Descent


class Scored(NamedTuple):
    """How a panel's hidden values were predicted."""

    folds: list[Array]
    hidden: Hidden | None
    ends: Array
    """A mask of the hidden cells that lay outside what their unit kept."""
    shocks: bool
    """Whether shocks at shared dates predicted them better."""
    last: Trained | None
    """The last fit that they were hidden from."""


class PanelFitter:
    """Holds a panel's recipe, the units that it is fitted on, and those that it is scored on.

    :param blocks: `[F]`, the block of each feature.
    """

    def __init__(
        self,
        values: Values,
        num_outputs: int,
        frequencies: Sequence[float],
        blocks: Array,
        effort: Effort,
    ) -> None:
        self.frequencies, self._effort, timing = frequencies, effort, Timing.of(values.x)
        values = values.take(order := in_order(values))
        unit = np.unique(values.x[:, -1], return_inverse=True)[1]
        rank = _ranked(unit, values.output, effort.rng)
        groups = group_outputs(values.take(rank[unit] < _UNITS[1]))
        flops = np.cumsum(_flops(values, groups, timing, frequencies, blocks)[rank.argsort()])
        size = max(
            int(np.clip(np.searchsorted(flops, _STEP_FLOPS), *_UNITS)), int(np.sum(rank < 0))
        )
        place, spare = (rank - rank.min())[unit], len(rank) >= (1 + _SPARE) * size
        self.rows = order[place < 2 * size]
        """The places of the sample's values, and of those of any further units that are scored."""
        self._sample = place[place < 2 * size] < (size if spare else np.inf)
        self._num_pairs = 0 if spare else int(np.clip(_FOLD_FLOPS / flops[-1], 1, NUM_FOLDS // 2))
        self._make_recipe = partial(
            make_recipe, timing=timing, frequencies=frequencies, blocks=blocks
        )
        self._hold(values.take(place < 2 * size), groups, num_outputs)
        folds, self.ends = hide(self._values, effort.rng)
        folds = [fold & ~self._sample for fold in folds[:2]] if spare else folds
        self._folds = [fold for fold in folds[: 2 * max(self._num_pairs, 1)] if fold.any()]

    def _hold(self, values: Values, groups: list[Array], num_outputs: int) -> None:
        self._values, self._num_outputs, sample = values, num_outputs, values.take(self._sample)
        self._recipe = self._make_recipe(sample, groups)
        counts = np.unique(sample.output, return_counts=True)[1]
        self._prior = Prior(self._recipe.start, float(np.median(counts)))

    def of_kinds(self, kinds: Array) -> "PanelFitter":
        """Return it with units of one output sorted into kinds, each fitted as an output apart."""
        other, output = copy.copy(self), kinds[self._values.x[:, -1].astype(int)]
        other._hold(
            self._values._replace(output=output), list(np.unique(kinds)[:, None]), kinds.max() + 1
        )
        return other

    def _fit(self, kept: Array, start: Mixture, slack: float = 1.0) -> Trained:
        levels, effort = self._recipe.levels, self._effort
        engine = PanelEngine(start, levels, self._values.take(kept))
        descent = descend(start, self._prior, engine, effort.max_steps, slack, False, effort.report)
        return Trained(*levels.groups(descent.mixture, self._num_outputs), descent)

    def without(self, hidden: Array) -> Trained:
        """Return a fit of the sample without some values, which is close enough to be scored."""
        return self._fit(self._sample & ~hidden, self._prior.start, _FOLD_SLACK)

    def _best(self, start: Mixture) -> Trained:
        first, rng = self._prior.start, self._effort.rng
        starts = [start, *(recipes.scattered(first, rng) for _ in range(self._effort.restarts))]
        fits = [self._fit(self._sample, own) for own in starts]
        return min(fits, key=lambda fit: fit.descent.losses[-1])

    def _calm(self, groups: Groups) -> Groups:
        return [(outputs, own.without_shapes(self._recipe.shocks)) for outputs, own in groups]

    def _predict(self, fit: Trained, fold: Array) -> list[Array]:
        """Return the moments of a fold given the rest: without shocks, and with any."""
        known, asked = self._values.take(~fold), self._values.take(fold)[:2]
        posterior = PanelPosterior.of(fit.groups, fit.noise, known, self._effort.n_jobs)
        found = [posterior.under(self._calm(fit.groups)).moments(*asked)]
        return [*found, posterior.moments(*asked)] if self._recipe.shocks.any() else found

    def score(self) -> Scored:
        """Predict each fold by a fit that has not seen it."""
        folds, moments = self._folds, []
        fit = None if self._num_pairs else self._best(self._prior.start)
        for pair in (folds[at : at + 2] for at in range(0, len(folds), 2)):
            fit = fit if fit and not self._num_pairs else self.without(np.any(pair, axis=0))
            moments += [self._predict(fit, fold) for fold in pair]
        if not folds:
            return Scored(folds, None, np.zeros(0, bool), False, fit)
        each = [hidden_cells(self._values, folds, list(own)) for own in zip(*moments, strict=True)]
        best = int(np.argmin([_crps(hidden).mean() for hidden, _ in each]))
        return Scored(folds, *each[best], bool(best), fit)

    def finish(self, scored: Scored) -> Trained:
        """Return the fit of the whole sample."""
        fit = scored.last
        if fit is None or self._num_pairs:
            # A cheap fit starts afresh after the folds, and so owes nothing to the seed.
            fit = self._best(
                fit.descent.mixture if fit and self._num_pairs == 1 else self._prior.start
            )
        return fit if scored.shocks else fit._replace(groups=self._calm(fit.groups))


def _crps(hidden: Hidden) -> Array:
    """Return each cell's continuous ranked probability score."""
    z = (hidden.y - hidden.mean) / hidden.deviation
    score = z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5
    return np.asarray(hidden.deviation * score)


def _ranked(unit: Array, output: Array, rng: np.random.Generator) -> Array:
    """Return a random rank of each unit. It is negative for those that a rare output needs."""
    rank = rng.permutation(unit.max() + 1)
    needed = np.zeros(len(rank), bool)
    for _, rows in by_label(output):
        needed[np.unique(rank[unit[rows]])[: _UNITS_PER_OUTPUT if output.any() else 0]] = True
    return np.asarray(np.argsort(np.argsort(~needed, kind="stable"))[rank] - needed.sum())


def _flops(
    values: Values, groups: list[Array], timing: Timing, frequencies: Sequence[float], blocks: Array
) -> Array:
    """Return what each unit of values in order adds to a step."""
    edges, width = runs(values.x[:, -1]), max(map(len, groups))
    shapes = recipes.ladders(timing.step, timing.span, frequencies, TRENDS)
    family = Family.on_one_input(shapes, np.zeros((len(shapes), width, width), complex))
    rows = np.add.reduceat(np.r_[1, np.diff(values.x[:, 0]) != 0], edges[:-1])
    nodes = (min(len(timing.inner_knots(width)), rows.max() * 2) + len(blocks)) * width
    costs = unit_flops(family, np.diff(edges) / len(groups), rows, nodes)
    return np.asarray(len(groups) * costs.min(axis=0))
