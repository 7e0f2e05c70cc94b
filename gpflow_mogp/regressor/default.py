"""The default fit: find the periods, fit without some cells and score those, then fit on all."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .. import metrics, models
from .._types import Array
from ..calibration.holdout import NUM_FOLDS, hide
from ..calibration.validation import Candidate, Hidden
from ..engines import choice
from ..engines.blocks.likelihood import BlockEngine
from ..engines.blocks.posterior import GroupedPosterior, Kriging
from ..engines.statespace.likelihood import StateSpaceEngine
from ..kernels import ShapeMixture
from ..mean_functions import OutputConstant
from ..mixture import recipes
from ..mixture.loop import Descent, descend
from ..mixture.model import Fit, Mixture
from ..mixture.periods import find_frequencies
from ..mixture.prior import Prior
from ..numerics.family import Values
from ..numerics.grid import Grid, by_label
from ..training import TrainResult
from .inference import MAX_SMALL, Model, sampled_blocks
from .scaling import Problem

_FOLD_FLOPS = 2e9  # per step, shared out among as many folds as it affords
_FOLD_SLACK = 4.0  # a fit that is only scored may stop sooner
_SEARCHED_OUTPUTS, _SEARCHED_VALUES, _VALUES_FOR_NULL = 12, 2**16, 1000
_NULL_STEPS = 6  # a rough fit whitens well enough
_USUAL_STEPS = 25  # for the progress bar


@dataclass(frozen=True)
class Options:
    """What the regressor's settings ask of the fit."""

    max_iter: int | None
    restarts: int
    max_waves: int | None
    n_jobs: int | None
    calendar: Sequence[float]
    """The frequencies of a day, a week and a year, if the input is a time."""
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


def find_periods(values: Values, calendar: Sequence[float]) -> list[float]:
    """Return the frequencies in one input, from the latest values of the longest outputs."""
    outputs = sorted((own for _, own in by_label(values.output)), key=len, reverse=True)
    ordered = [own[np.argsort(values.x[own, 0])] for own in outputs[:_SEARCHED_OUTPUTS]]
    searched, recent = (
        values.take(np.concatenate([own[-count:] for own in ordered]))
        for count in (_SEARCHED_VALUES, _VALUES_FOR_NULL)
    )
    singles = list(np.unique(recent.output)[:, None])
    start = recipes.start(recent, singles, recipes.shapes_without_waves(searched))
    costs = choice.step_flops(start, recent, False)
    dense = costs["dense"] < costs["statespace"]
    engine = BlockEngine(start, recent, True, None) if dense else StateSpaceEngine(start, recent)
    plain = descend(start, Prior(start, _VALUES_FOR_NULL), engine, _NULL_STEPS).mixture
    innovations = []
    for member, own in enumerate(plain.split(searched)):
        noisy = own._replace(noise=own.noise + plain.noise[member])
        innovations.append(
            (own.x[:, 0], choice.exact_posterior(plain.family(member), noisy).innovations)
        )
    return find_frequencies(innovations, recipes.extent(searched)[1], calendar)


class Fitter:
    """Fits one mixture to any part of the values, with the cheapest engine."""

    def __init__(self, values: Values, prior: Prior, grid: Grid | None, options: Options) -> None:
        self._values, self._prior, self._grid, self._options = values, prior, grid, options
        costs = choice.step_flops(prior.start, values, grid is not None)
        self._engine, self._steps = min(costs, key=costs.__getitem__), itertools.count(1)
        # A filled table cannot score two folds apart.
        afforded = 1 if self._engine == "fourier" else _FOLD_FLOPS / costs[self._engine]
        self.num_folds = int(np.clip(afforded, 1, NUM_FOLDS))
        # Any other fit starts afresh after the folds, and so owes nothing to the seed.
        self.is_costly = self.num_folds == 1 and self._engine in ("fourier", "neighbors")

    def _report(self) -> None:
        self._options.report(1 - np.exp(-next(self._steps) / _USUAL_STEPS))

    def fit(self, kept: Array | slice, start: Mixture, warm: bool, slack: float = 1.0) -> Descent:
        """Descend on some of the values; `warm` says that the start is nearly fitted."""
        options, values = self._options, self._values.take(kept)
        how = self._grid, warm, options.n_jobs, options.rng
        self.engine = choice.make_engine(self._engine, start, values, *how)
        return descend(start, self._prior, self.engine, options.max_iter, slack, warm, self._report)

    def best(self, fitted: Mixture | None = None) -> Descent:
        """Descend on all values, and again from each scattered start that is asked for."""
        prior, rng = self._prior, self._options.rng
        runs = [self.fit(slice(None), fitted or prior.start, fitted is not None)]
        for _ in range(self._options.restarts):
            start = recipes.scattered(prior.start, rng)
            runs.append(self.fit(slice(None), start, False))
        return min(runs, key=lambda run: run.losses[-1])


class Found(NamedTuple):
    """The default's parameters, the cheapest inference for them, and how they did."""

    fit: Fit
    inference: str
    result: TrainResult
    hidden: Hidden | None
    candidates: list[Candidate]


def fit_default(problem: Problem, grid: Grid | None, options: Options) -> Found:
    """Fit the mixture; `grid` is the one that the problem's input is near, if there is any."""
    values, began, width = problem.values, time.perf_counter(), problem.num_outputs
    if problem.input_dim == 1:
        frequencies = find_periods(values, options.calendar)[: options.max_waves]
        shapes = recipes.shapes_in_time(values, frequencies)
    else:
        shapes = recipes.shapes_in_space(values)
    start = recipes.start(values, recipes.group_outputs(values), shapes)
    prior = Prior(start, float(np.median(problem.counts)))
    fitter = Fitter(values, prior, grid, options)
    inference = choice.choose_inference(start, values, grid is not None)

    folds, fits, moments = hide(values, fitter.num_folds, options.rng), [], []
    mixture = start

    def predict(fit: Fit, fold: Array) -> Array:
        how = inference, fitter.engine, mixture, fit
        return choice.predict_hidden(*how, values, fold, grid, options.n_jobs)

    for pair in (folds[at : at + 2] for at in range(0, len(folds), 2)):
        descent = fitter.fit(~np.any(pair, axis=0), start, False, _FOLD_SLACK)
        mixture = descent.mixture
        fits.append(mixture.as_fit(width))
        moments += [predict(fits[-1], fold) for fold in pair]
    warm = bool(folds) and fitter.is_costly
    if options.restarts or not (warm and fitter.engine.is_sample):  # one sample is like another
        descent = fitter.best(mixture if warm else None)
    fit, candidates = descent.mixture.as_fit(width), []
    loss = exact_loss(fit, values) if inference == "exact" and len(problem) <= MAX_SMALL else None
    if loss is not None and folds:
        y, seconds, alone = values.y[folds[0]], time.perf_counter() - began, fit.unlinked()
        scores = [
            metrics.crps(y, *own)[0] for own in (predict(fits[0].unlinked(), folds[0]), moments[0])
        ]
        candidates = [
            Candidate(
                "independent", float(scores[0]), exact_loss(alone, values) + _size(alone), 0.0
            ),
            Candidate("mixture", float(scores[1]), loss + _size(fit), seconds),
        ]
    hidden = Hidden.of(values, folds, np.hstack(moments)) if folds else None
    return Found(fit, inference, result_of(descent, loss), hidden, candidates)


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


def model_of(problem: Problem, fit: Fit, inference: str, n_jobs: int | None) -> Model:
    """Return the GPflow model of a fit."""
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
        mean_function=OutputConstant(problem.num_outputs, fit.means),
        noise_variance=fit.noise,
        known_variance=problem.known_variance,
    )
