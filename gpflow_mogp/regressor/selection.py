"""Chooses a kernel on the training data alone."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import tensorflow as tf
from scipy.stats import norm

from .._types import Array
from ..initialization import initialize
from ..training import ConvergenceWarning
from .catalogue import build_kernel, candidate_names
from .effort import Effort, fit_model
from ._old_holdout import comparison_sample, hide_like_gaps, input_ranks
from .inference import exact_model, expecting_unobserved_outputs
from .scaling import Problem

_CANDIDATE_ITERATIONS = 150
_LEAST_HIDDEN = 4
_DECISIVE_GAIN = 10.0  # in log likelihood, beyond one per parameter
# One holdout of a table smaller than this is too noisy, and a second one is cheap.
_TWO_HOLDOUTS_BELOW = 300


@dataclass(frozen=True)
class Candidate:
    """How one kernel did in the comparison. Both scores are better when lower."""

    name: str
    crps: float
    """The continuous ranked probability score on the hidden cells, in standard deviations."""
    aic: float
    """The training loss plus the number of parameters, which is half of Akaike's criterion."""
    seconds: float
    failure: str = ""


@dataclass(frozen=True)
class Selection:
    """The chosen kernel, and the model it was tried in if that had all outputs."""

    name: str
    model: Any
    candidates: list[Candidate]


def _crps(y: Array, mean: Array, variance: Array) -> Array:
    std = np.sqrt(variance)
    z = (y - mean) / std
    return np.ravel(std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))


def _try(
    name: str,
    sample: Problem,
    holdouts: list[Array],
    num_components: int | None,
    effort: Effort,
    seed: int,
) -> tuple[Candidate, Array, Any]:
    """Return the candidate's record, the score of each hidden cell, and its last model."""
    start, rng, scores, criteria = time.perf_counter(), np.random.default_rng(seed), [], []
    try:
        with expecting_unobserved_outputs():
            warnings.simplefilter("ignore", ConvergenceWarning)
            for hidden in holdouts:
                seen = sample.take(~hidden)
                model = exact_model(build_kernel(name, seen, num_components), seen)
                if name != "independent":
                    initialize(model, seed=rng)
                loss = fit_model(model, name, seen, effort, rng).loss
                criteria.append(loss + sum(np.prod(v.shape) for v in model.trainable_variables))
                mean, variance = model.predict_y(sample.X[hidden])
                scores.append(_crps(sample.Y[hidden], mean.numpy(), variance.numpy()))
    except (np.linalg.LinAlgError, tf.errors.InvalidArgumentError, FloatingPointError) as error:
        failed = Candidate(name, np.inf, np.inf, time.perf_counter() - start, str(error))
        return failed, np.zeros(0), None
    cells, seconds = np.concatenate(scores), time.perf_counter() - start
    return Candidate(name, float(cells.mean()), float(np.mean(criteria)), seconds), cells, model


def pick(candidates: list[Candidate], scores: list[Array], clusters: Array) -> int:
    """Return the position of the winner; the first candidate is separate GPs.

    A joint model must show its worth on the hidden cells, or by a decisive likelihood that they do
    not contradict. They are too few to rank close candidates, which the likelihood then does.
    """

    def clearly_beats(one: int, other: int, standard_errors: float = 1.0) -> bool:
        if not np.isfinite(candidates[one].crps + candidates[other].crps):
            return bool(np.isfinite(candidates[one].crps))
        gain = scores[other] - scores[one]
        # Neighbouring cells err together, so the standard error counts clusters of them.
        error = np.linalg.norm(np.bincount(clusters, gain - gain.mean())) / len(gain)
        return bool(gain.mean() > standard_errors * error)

    def beats_separate_gps(at: int) -> bool:
        gain = candidates[0].aic - candidates[at].aic
        if gain > _DECISIVE_GAIN:
            return not clearly_beats(0, at)
        # Among several candidates one often leads by a standard error through luck alone.
        return clearly_beats(at, 0, standard_errors=1.0 if gain > 0 else 2.0)

    better = [at for at in range(1, len(candidates)) if beats_separate_gps(at)]
    if not better:
        return 0
    best = min(better, key=lambda at: candidates[at].crps)
    return min(
        (at for at in better if not clearly_beats(best, at)), key=lambda at: candidates[at].aic
    )


def select_kernel(
    problem: Problem,
    num_components: int | None,
    effort: Effort,
    n_jobs: int | None,
    rng: np.random.Generator,
) -> Selection:
    """Compare the candidates by exact inference on a sample of the cells, some of them hidden."""
    sample = comparison_sample(problem, rng)
    holdouts = [hide_like_gaps(sample, rng) for _ in range(1 + (len(sample) < _TWO_HOLDOUTS_BELOW))]
    names = candidate_names(sample, rng)
    if len(names) == 1 or min(hidden.sum() for hidden in holdouts) < _LEAST_HIDDEN:
        return Selection(names[0], None, [Candidate(names[0], np.nan, np.nan, 0.0)])
    brief = Effort(
        max_iter=min(effort.max_iter or _CANDIDATE_ITERATIONS, _CANDIDATE_ITERATIONS),
        tolerance_per_row=2e-4,
        progress=effort.progress,
    )
    results = joblib.Parallel(n_jobs)(
        joblib.delayed(_try)(name, sample, holdouts, num_components, brief, rng.integers(2**32))
        for name in names
    )
    candidates, scores, fitted = (list(column) for column in zip(*results, strict=True))
    ranks = input_ranks(sample)
    cluster = 10 * sample.index + 10 * ranks // (ranks.max() + 1)
    winner = pick(candidates, scores, np.concatenate([cluster[hidden] for hidden in holdouts]))
    whole = sample.num_outputs == problem.num_outputs and len(sample.counts) == len(problem.counts)
    return Selection(names[winner], fitted[winner] if whole else None, candidates)
