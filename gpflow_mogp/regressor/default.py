"""The default fit: fit without some cells and score those, then fit on all."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .. import metrics, models
from .._types import Array
from ..calibration.holdout import FOLD_SLACK, NUM_FOLDS, hide
from ..calibration.validation import Candidate, Hidden
from ..engines import choice
from ..engines.blocks.posterior import GroupedPosterior, Kriging
from ..kernels import ShapeMixture
from ..mean_functions import mean_function_of
from ..mixture import recipes
from ..mixture.loop import Descent, descend
from ..mixture.model import Fit, Mixture
from ..mixture.prior import Prior
from ..numerics.clock import Clock
from ..numerics.family import Values
from ..numerics.grid import Grid
from ..series.survey import Baseline, Survey
from ..training import TrainResult
from .inference import MAX_SMALL, Model, sampled_blocks
from .scaling import Problem

_FOLD_FLOPS = 2e9  # per step, shared out among as many folds as it affords
_USUAL_STEPS = 25  # for the progress bar


@dataclass(frozen=True)
class Options:
    """What the regressor's settings ask of the fit."""

    max_iter: int | None
    restarts: int
    max_waves: int | None
    n_jobs: int | None
    report: Callable[[float], None]
    """Called with the share of the work that is done."""
    rng: np.random.Generator


@dataclass(frozen=True)
class Outcome:
    """A trained model, and what hidden cells showed about it."""

    model: Model
    result: TrainResult
    hidden: Hidden | None
    candidates: Sequence[Candidate] = ()
    cycle: Clock | None = None
    """What the hidden cells' activity follows."""


def step_reporter(options: Options) -> Callable[[], None]:
    """Return a function that reports one more step, of a number that is not known."""
    steps = itertools.count(1)
    return lambda: options.report(1 - np.exp(-next(steps) / _USUAL_STEPS))


class Fitter:
    """Fits one mixture to any part of the values, with the cheapest engine."""

    def __init__(self, values: Values, prior: Prior, grid: Grid | None, options: Options) -> None:
        self._values, self._prior, self._grid, self._options = values, prior, grid, options
        costs = choice.step_flops(prior.start, values, grid is not None)
        self._engine, self._report = min(costs, key=costs.__getitem__), step_reporter(options)
        # A filled table cannot score two folds apart.
        afforded = 1 if self._engine == "fourier" else _FOLD_FLOPS / costs[self._engine]
        self.num_folds = int(np.clip(afforded, 1, NUM_FOLDS))
        # Any other fit starts afresh after the folds, and so owes nothing to the seed.
        self.is_costly = self.num_folds == 1 and self._engine in ("fourier", "neighbors")

    def fit(self, values: Values, start: Mixture, warm: bool, slack: float = 1.0) -> Descent:
        """Descend on some of the values; `warm` says that the start is nearly fitted."""
        options = self._options
        how = self._grid, warm, options.n_jobs, options.rng
        self.engine = choice.make_engine(self._engine, start, values, *how)
        return descend(start, self._prior, self.engine, options.max_iter, slack, warm, self._report)

    def best(self, fitted: Mixture | None = None) -> Descent:
        """Descend on all values, and again from each scattered start that is asked for."""
        prior, rng = self._prior, self._options.rng
        runs = [self.fit(self._values, fitted or prior.start, fitted is not None)]
        for _ in range(self._options.restarts):
            start = recipes.scattered(prior.start, rng)
            runs.append(self.fit(self._values, start, False))
        return min(runs, key=lambda run: run.losses[-1])


class Found(NamedTuple):
    """The default's parameters, the cheapest inference for them, and how they did."""

    fit: Fit
    baseline: Baseline
    inference: str
    result: TrainResult
    hidden: Hidden | None
    candidates: list[Candidate]


def fit_default(problem: Problem, survey: Survey, grid: Grid | None, options: Options) -> Found:
    """Fit the mixture; `grid` is the one that the problem's input is near, if there is any."""
    whole, began, width = problem.values, time.perf_counter(), problem.num_outputs
    baseline = survey.with_waves(options.max_waves)
    values = baseline.removed(whole)
    frequencies, groups = survey.frequencies[: options.max_waves], recipes.group_outputs(values)
    if problem.input_dim == 1:
        start = recipes.start(values, groups, recipes.shapes_in_time(values, frequencies))
    else:
        start = recipes.start(values, groups, recipes.shapes_in_space(values))
        if survey.time is not None:
            start = recipes.for_stations(start, values, survey.time, frequencies)
    prior = Prior(start, float(np.median(problem.counts)))
    fitter = Fitter(values, prior, grid, options)
    inference = choice.choose_inference(start, values, grid is not None)

    folds, fits, moments = hide(values, fitter.num_folds, options.rng), [], []
    mixture = start

    def predict(fit: Fit, rest: Values, doubt: Array, fold: Array) -> Array:
        how = inference, fitter.engine, mixture, fit
        found = choice.predict_hidden(*how, rest, fold, grid, options.n_jobs)
        return np.array([found[0] + (whole.y - rest.y)[fold], found[1] + doubt[fold]])

    for pair in (folds[at : at + 2] for at in range(0, len(folds), 2)):
        kept = ~np.any(pair, axis=0)
        change, doubt = problem.without(kept)
        rest = whole._replace(y=whole.y - change)
        rest = survey.with_waves(options.max_waves, rest.take(kept)).removed(rest)
        descent = fitter.fit(rest.take(kept), start, False, FOLD_SLACK)
        mixture = descent.mixture
        fits.append((mixture.as_fit(width), rest, doubt))
        moments += [predict(*fits[-1], fold) for fold in pair]
    warm = bool(folds) and fitter.is_costly
    if options.restarts or not (warm and fitter.engine.is_sample):  # one sample is like another
        descent = fitter.best(mixture if warm else None)
    fit, candidates = descent.mixture.as_fit(width), []
    steps = baseline.steps
    steps = steps.resized(fit, values, np.ones(len(steps), bool)).spread(fit, values)
    baseline = replace(baseline, steps=steps)
    values = baseline.removed(whole)
    loss = exact_loss(fit, values) if inference == "exact" and len(problem) <= MAX_SMALL else None
    if loss is not None and folds:
        y, seconds, alone = whole.y[folds[0]], time.perf_counter() - began, fit.unlinked()
        unlinked = predict(fits[0][0].unlinked(), *fits[0][1:], folds[0])
        scores = [metrics.crps(y, *own)[0] for own in (unlinked, moments[0])]
        candidates = [
            Candidate(
                "independent", float(scores[0]), exact_loss(alone, values) + _size(alone), 0.0
            ),
            Candidate("mixture", float(scores[1]), loss + _size(fit), seconds),
        ]
    scored = values, survey.cycle, problem.offset
    hidden = Hidden.of(whole, folds, np.hstack(moments), *scored) if folds else None
    return Found(fit, baseline, inference, result_of(descent, loss), hidden, candidates)


def predict_unseen(
    values: Values, fold: Array, frequencies: Sequence[float], options: Options
) -> Array:
    """Return the means of a fold's values under a plain mixture that is fitted to the others."""
    kept, (x, output, _, _) = values.take(~fold), values.take(fold)
    shapes, counts = recipes.shapes_in_time(kept, frequencies), np.bincount(kept.output)
    start = recipes.start(kept, recipes.group_outputs(kept), shapes)
    fitter = Fitter(kept, Prior(start, float(np.median(counts[counts > 0]))), None, options)
    fit = fitter.fit(kept, start, False, FOLD_SLACK).mixture.as_fit(values.output.max() + 1)
    posterior = GroupedPosterior(fit.groups, fit.centred(kept), choice.exact_posterior)
    found, known = np.full(len(x), np.nan), np.isin(output, kept.output)
    found[known] = posterior.moments(x[known], output[known], False)[0] + fit.means[output[known]]
    return found


def exact_loss(fit: Fit, values: Values) -> float:
    """Return the negative log density of the values."""
    posterior = GroupedPosterior(fit.groups, fit.centred(values), choice.exact_posterior)
    return sum(cast(Kriging, posterior.part(number)).loss for number in range(len(fit.groups)))


def _size(fit: Fit) -> float:
    """Return the number of parameters in the means and matrices."""
    counts = [(len(outputs), len(own.kinds), own.oscillates.sum()) for outputs, own in fit.groups]
    return float(sum(P + (Q * (P + 1) + phased * (P - 1)) * P / 2 for P, Q, phased in counts))


def fit_separately(problem: Problem, options: Options) -> Descent:
    """Fit a smooth and a rough shape to each output alone, with lengthscales of its own."""
    values = problem.values
    shapes = recipes.shapes_in_space(values)[:2]
    start = recipes.start(values, list(np.unique(values.output)[:, None]), shapes)
    start = replace(start, shears=None, learns_shapes=True)
    prior = Prior(start, float(np.median(problem.counts)), tied=False)
    return Fitter(values, prior, None, options).best()


def result_of(descent: Descent, loss: float | None) -> TrainResult:
    """Return how the loop went. The shrinkage is all that it added to the model's own `loss`."""
    message = "steps gain next to nothing" if descent.converged else "the steps ran out"
    last = float(descent.losses[-1])
    loss = last - descent.penalty if loss is None else loss
    return TrainResult(loss, descent.losses, descent.converged, message, last - loss)


def model_of(problem: Problem, found: Found, inference: str, n_jobs: int | None) -> Model:
    """Return the GPflow model of a fit."""
    fit = found.fit
    kinds: dict[str, Callable[..., Model]] = {
        "exact": models.MOGPR,
        "fourier": partial(models.FourierMOGPR, step=problem.step),
        "neighbors": partial(
            models.NeighborMOGPR, num_blocks=sampled_blocks(problem), n_jobs=n_jobs
        ),
    }
    return kinds[inference](
        problem.data,
        ShapeMixture.of(fit.groups, problem.num_outputs),
        mean_function=mean_function_of(fit.means, found.baseline),
        noise_variance=fit.noise,
        known_variance=problem.known_variance,
    )
