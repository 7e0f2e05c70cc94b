"""Fits the default kernel to a table with any inputs: thoroughly if small, else on samples."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from .. import metrics, models
from .._types import Array
from ..kernels import ShapeMixture
from ..mean_functions import OutputConstant
from ..numerics.blocks.fit import Fit, Fitter
from ..numerics.blocks.periods import Wave, find_waves
from ..numerics.blocks.posterior import Condition, Kriging, local_kriging
from ..numerics.family import Values
from ..numerics.fourier.fit import group_outputs
from ..numerics.grid import distinct_inputs
from ..training import TrainResult
from .blend import Blend, choose_weights
from .holdout import hide_in_folds, hide_patches, interpolate, worth_scoring
from .inference import NUM_NEIGHBORS, Model, sampled_blocks
from .predictors import EnginePredictor, blended
from .scaling import Problem
from .validation import Candidate, Hidden

MAX_EXACT_VALUES = 4000
# Short outputs are cheap in groups, and have the most to gain from a thorough fit.
_MAX_SHORT_OUTPUT, _MAX_SHORT_VALUES = 130, 12_000
_SEARCHED_OUTPUTS, _SEARCHED_VALUES = 12, 6000
_LEAST_FOR_SECOND_JOINT = 300  # values; fewer cannot tell two joint models apart
# The steps of the plain, separate and joint fits, for the progress bar.
_USUAL_STEPS = (32, 24, 24)


@dataclass(frozen=True)
class Options:
    """What the regressor's settings ask of an engine."""

    max_iter: int | None
    restarts: int
    max_waves: int | None
    n_jobs: int | None
    calendar: Sequence[float]
    """The frequencies of a day, a week and a year, if the input is a time."""
    report: Callable[[int, int], None]
    """Called with the steps that are done, and their total."""


@dataclass(frozen=True)
class Outcome:
    """A trained model, and what hidden cells showed about it."""

    model: Model
    result: TrainResult
    hidden: Hidden | None
    blend: Blend | None = None
    candidates: Sequence[Candidate] = ()


def fit_on_blocks(
    problem: Problem, inference: str, protect: bool, options: Options, rng: np.random.Generator
) -> Outcome:
    """Return the mixture for `"exact"` or `"neighbors"` inference.

    :param protect: whether a small table's outputs may fall back on models of their own.
    """
    values, size = problem.values, len(problem)
    short = problem.counts.max() <= _MAX_SHORT_OUTPUT and size <= _MAX_SHORT_VALUES
    small = size <= MAX_EXACT_VALUES or short
    if small:
        count = 1 + int(np.sum(size <= np.array([600, 1500, MAX_EXACT_VALUES])))
        folds = worth_scoring(hide_in_folds(values, count, rng))
        subsets = [*(~fold for fold in folds), np.ones(size, bool)]
    else:
        # Sampled blocks leave most values out in any case, so one fit serves.
        folds = [hide_patches(values, rng)]
        subsets = [~folds[0]]
    protect &= small and bool(folds)
    report = _counter(options, np.dot(_USUAL_STEPS, [small, protect, 2 + options.restarts]))
    fitter = Fitter(
        values,
        problem.num_outputs,
        subsets,
        rng,
        not small,
        options.max_iter,
        options.n_jobs,
        report,
    )
    clock = [time.perf_counter()]
    plain = fitter.plain()[0] if small else None
    waves = _waves(fitter, plain, options)
    members = [fitter.mixture(None, plain, waves)[0], plain] if protect and plain else []
    clock.append(time.perf_counter())
    groups, stretches = _groups(values), [1.0, *np.exp(rng.normal(size=options.restarts))]
    if members and len(groups[0]) == len(groups) == 1 and not options.restarts:
        joint, losses = members[0], np.zeros((0, 1))
    else:
        runs = (fitter.mixture(groups, plain, waves, stretch=stretch) for stretch in stretches)
        joint, losses = min(runs, key=lambda run: run[1][-1].sum())
    clock.append(time.perf_counter())
    if members and len(groups[0]) > 1 and size >= _LEAST_FOR_SECOND_JOINT:
        members.append(fitter.mixture(groups, plain, [], trend=False, alike=True)[0])
    history, condition = losses[:, -1], partial(local_kriging, NUM_NEIGHBORS, None, options.n_jobs)
    if inference == "exact" and small:
        history = np.append(history, exact_loss(joint[-1], values))
    outcome = Outcome(
        _model(problem, joint[-1], inference, options.n_jobs),
        TrainResult(float(history[-1]), history, True, "all steps are done"),
        None,
    )
    if not folds:
        return outcome
    exact = inference == "exact" and small
    moments = [_predict(joint, values, folds, Kriging if exact else condition)]
    moments += [_predict(fits, values, folds, Kriging) for fits in members]
    hidden = Hidden.of(values, folds, moments[0])
    if not members:
        return replace(outcome, hidden=hidden)
    weights = choose_weights(hidden, np.array(moments), problem.num_outputs)
    mean, variance = blended(np.array(moments), weights[:, hidden.output])[0]
    scored = zip(("independent", "mixture"), (members[0], joint), moments[1::-1], strict=True)
    return replace(
        outcome,
        hidden=replace(hidden, mean=mean, deviation=np.sqrt(variance)),
        blend=Blend([fits[-1] for fits in members], weights),
        candidates=[
            Candidate(name, float(metrics.crps(hidden.y, *own)[0]), _aic(fits[-1], values), seconds)
            for (name, fits, own), seconds in zip(scored, np.diff(clock).tolist(), strict=True)
        ],
    )


def fit_separately(problem: Problem, options: Options, rng: np.random.Generator) -> Fit:
    """Fit a smooth and a rough shape to each output alone."""
    report = _counter(options, np.dot(_USUAL_STEPS, [1, 1 + options.restarts, 0]))
    subsets = [np.ones(len(problem), bool)]
    fitter = Fitter(
        problem.values, problem.num_outputs, subsets, rng, False, options.max_iter, None, report
    )
    plain, stretches = fitter.plain()[0], [1.0, *np.exp(rng.normal(size=options.restarts))]
    runs = (fitter.mixture(None, plain, [], trend=False, stretch=stretch) for stretch in stretches)
    return min(runs, key=lambda run: run[1][-1].sum())[0][0]


def exact_loss(fit: Fit, values: Values) -> float:
    """Return the negative log density of the values."""
    posterior = fit.posterior(values)
    return sum(cast(Kriging, posterior.part(g)).loss for g in range(len(fit.groups)))


def _aic(fit: Fit, values: Values) -> float:
    count = 0
    for outputs, family in fit.groups:
        P, (Q, D), waves = len(outputs), family.lengthscales.shape, family.oscillates.sum()
        count += Q * (D + P * (P + 1) // 2) + waves * (1 + P * (P - 1) // 2) + P
    return float(exact_loss(fit, values) + count)


def _counter(options: Options, total: int) -> Callable[[], None]:
    steps = iter(range(1, 2**62))
    return lambda: options.report(min(next(steps), total - 1), total)


def _groups(values: Values) -> list[Array]:
    """Return sets of outputs that move together, no larger than their rows can relate."""
    outputs, counts = np.unique(values.output, return_counts=True)
    size = int(np.clip(np.median(counts) // 2, 10, 32))
    if len(outputs) <= size:
        return [outputs]
    sites = distinct_inputs(values.x)[0]
    sites = sites[:: len(sites) // 1000 + 1]
    filled = interpolate(values, np.tile(sites, (len(outputs), 1)), np.repeat(outputs, len(sites)))
    return [outputs[own] for own in group_outputs(filled.reshape(len(outputs), -1).T, size)]


def _waves(fitter: Fitter, plain: list[Fit] | None, options: Options) -> list[Wave]:
    """Return the periods of one input; a long table is searched in its latest stretch."""
    values = fitter.values
    if values.x.shape[1] != 1:
        return []
    if plain is None:
        values = values.take(np.isin(values.output, np.unique(values.output)[:_SEARCHED_OUTPUTS]))
        values = values.take(np.argsort(values.x[:, 0], kind="stable")[-_SEARCHED_VALUES // 2 :])
        subsets = [np.ones(len(values.y), bool)]
        plain = Fitter(values, fitter.num_outputs, subsets, fitter.rng).plain()[0]
    fit, outputs = plain[-1], []
    for (p,), family in fit.groups[:_SEARCHED_OUTPUTS]:
        own = values.take(values.output == p)
        outputs.append((Values(own.x, 0 * own.output, own.y, own.noise + fit.noise[p]), family))
    return find_waves(outputs, options.calendar)[: options.max_waves]


def _predict(fits: list[Fit], values: Values, folds: list[Array], condition: Condition) -> Array:
    """Return the moments `[2, H]` of each fold's cells, from the fit that did not see them."""
    return np.hstack(
        [
            EnginePredictor.of(fit, values.take(~fold), condition).moments(*values.take(fold)[:2])
            for fit, fold in zip(fits, folds, strict=False)
        ]
    )


def _model(problem: Problem, fit: Fit, inference: str, n_jobs: int | None) -> Model:
    kind: Callable[..., Model] = models.MOGPR
    if inference == "neighbors":
        kind = partial(models.NeighborMOGPR, num_blocks=sampled_blocks(problem), n_jobs=n_jobs)
    return kind(
        problem.data,
        ShapeMixture.of(fit.groups, problem.num_outputs),
        mean_function=OutputConstant(problem.num_outputs, fit.means),
        noise_variance=fit.noise,
        known_variance=problem.known_variance,
    )
