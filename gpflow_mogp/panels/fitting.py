"""Fits a panel on a sample of its units, and scores it on values that it has not seen."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..calibration.holdout import FOLD_SLACK, NUM_FOLDS
from ..calibration.validation import Hidden, gaussian_crps
from ..mixture import recipes
from ..mixture.loop import Descent, descend
from ..mixture.model import Mixture
from ..mixture.prior import Prior
from ..numerics.family import Values
from .holdout import features, hidden_cells, hide
from .likelihood import PanelEngine
from .model import in_order, of_nobody
from .posterior import Groups, PanelPosterior
from .recipe import Timing, make_recipe
from .sample import choose_sample

_FOLD_FLOPS = 3e9  # per step, shared out among as many pairs of folds as it affords
_STRANGERS = 20_000  # values, which are plenty for the width of the population's band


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
    strangers: Hidden | None = None
    """Of a final fit: some values, as the shared part alone predicts them."""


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
        sample = choose_sample(values, timing, frequencies, len(blocks), effort.rng)
        self.rows = order[sample.used]
        """The places of the sample's values, and of those of any further units that are scored."""
        self._sample, spare = sample.fitted[sample.used], sample.spare[sample.used]
        afforded = int(np.clip(_FOLD_FLOPS / sample.flops, 1, NUM_FOLDS // 2))
        self._num_pairs = 0 if spare.any() else afforded
        self._make_recipe = partial(
            make_recipe, timing=timing, frequencies=frequencies, blocks=blocks
        )
        self._hold(values.take(sample.used), sample.groups, num_outputs)
        folds, self.ends = hide(self._values, effort.rng)
        folds = [fold & spare for fold in folds[:2]] if spare.any() else folds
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
        return self._fit(self._sample & ~hidden, self._prior.start, FOLD_SLACK)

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
        scores = [gaussian_crps(own.y - own.mean, own.deviation).mean() for own, _ in each]
        best = int(np.argmin(scores))
        return Scored(folds, *each[best], bool(best), fit)

    def finish(self, scored: Scored) -> Trained:
        """Return the fit of the whole sample."""
        fit = scored.last
        if fit is None or self._num_pairs:
            # A cheap fit starts afresh after the folds, and so owes nothing to the seed.
            warm = fit is not None and self._num_pairs == 1
            fit = self._best(fit.descent.mixture if fit and warm else self._prior.start)
        fit = fit if scored.shocks else fit._replace(groups=self._calm(fit.groups))
        return fit._replace(strangers=self._as_strangers(fit))

    def _as_strangers(self, fit: Trained) -> Hidden:
        # Values hardly fix the level that slow shapes bring with them, so no other fit will do.
        values = self._values.take(self._sample)
        posterior = PanelPosterior.of(fit.groups, fit.noise, values, self._effort.n_jobs)
        x, output, y, noise = values.take(self._effort.rng.permutation(len(values.y))[:_STRANGERS])
        found = posterior.moments(of_nobody(x), output)
        series = x[:, -1].astype(int) * self._num_outputs + output
        return Hidden(
            output, series, y, found[0], np.sqrt(found[1] + noise), 0 * y, features(x, found), x
        )
