"""Adds a rough background to a named kernel, where hidden stretches favour that.

On a dense series the likelihood is ruled by the step from one value to the next. A kernel with
too few time scales spends them all there, and then swings wildly across long gaps.
"""

import copy
import warnings
from typing import Protocol

import numpy as np

from .. import models
from .._types import ConvergenceWarning
from .._warnings import ignoring, user_level
from ..calibration.holdout import NUM_FOLDS, hide
from ..calibration.validation import Hidden
from ..initialization import rough_background
from ..kernels.backed import Backed
from ..kernels.stock import forms
from ..kernels.structure import summands
from ..kernels.traits import PerOutput
from ..training import TrainResult
from ..training.result import NUMERICAL_ERRORS
from .by_gpflow import hide_from, predict_folds
from .catalogue import coregionalization_rank
from .default import Outcome
from .inference import MAX_SMALL, Model, step_flops
from .scaling import Problem

_LEAST_SCALES = 2  # on inputs with room for fewer, a named kernel has as many itself
_LEAST_GAIN = 1.05  # in squared error; for less, the plainer model is the better to read
# The background needs the dense solver, which may be far dearer than a kernel's own. It is tried
# at up to twice the cost, or at that of about a thousand rows.
_MOST_DEARER, _CHEAP_FLOPS = 2.0, 2e9
# A smooth kernel goes wrong in a few long gaps, so a choice needs more of those than a report does.
_FOLDS = 2
_CLEARLY_WORSE = 1.15  # ratios of errors on a few dozen stretches are noisy


class Train(Protocol):
    """Trains a model, and logs to a folder of this name inside the user's."""

    def __call__(self, model: Model, folder: str = "") -> TrainResult: ...


def with_background(model: Model, problem: Problem) -> Model | None:
    """Return a copy of an untrained model with the background, or None if it is not worth a try."""
    unfit = not isinstance(model, models.MOGPR | models.FourierMOGPR | models.NeighborMOGPR)
    # Inducing points cannot follow rough curves, and separate GPs are asked for to be separate.
    if unfit or forms(model.kernel, PerOutput):
        return None
    rank = coregionalization_rank(problem) or problem.num_outputs
    background = rough_background(problem.data, problem.num_outputs, rank=rank)
    if len(background.kernels) < _LEAST_SCALES:
        return None
    other = copy.deepcopy(model)
    own = summands(other.kernel)
    other.kernel = Backed([*own, *background.kernels], len(own))
    if isinstance(model, models.MOGPR):
        limit = max(_MOST_DEARER * step_flops(model.kernel, problem), _CHEAP_FLOPS)
        return other if step_flops(other.kernel, problem) <= limit else None
    return other


def better_of(
    plain: Model, backed: Model | None, problem: Problem, train: Train, rng: np.random.Generator
) -> Outcome:
    """Train a model and perhaps its copy with a background, and keep the better on hidden cells."""
    if backed is None:
        best = Outcome(plain, train(plain), hide_from(plain, problem, rng))
    else:
        # Either may be discarded. A solve that fails warns again when the kept model predicts.
        with ignoring(ConvergenceWarning):
            best = _compared(plain, backed, problem, train, rng)
        if not best.result.converged:
            warn_unconverged(best.result)
    if len(problem) > MAX_SMALL and problem.input_dim == 1:
        _warn_if_lines_win(best.hidden)
    return best


def warn_unconverged(result: TrainResult) -> None:
    """Say why training stopped."""
    message = f"Training did not converge: {result.message}."
    warnings.warn(message, ConvergenceWarning, stacklevel=user_level())


def _compared(
    plain: Model, backed: Model, problem: Problem, train: Train, rng: np.random.Generator
) -> Outcome:
    outcomes, folds = [], None
    for model, folder in ((plain, ""), (backed, "background")):
        try:
            result = train(model, folder)
            folds = folds or hide(
                problem.values, NUM_FOLDS if len(problem) <= MAX_SMALL else _FOLDS, rng
            )
            outcomes.append(Outcome(model, result, predict_folds(model, problem, folds)))
        except NUMERICAL_ERRORS:
            if model is backed and not outcomes:
                raise
    return min(outcomes, key=lambda outcome: _expected_error(outcome, len(problem)))


def _expected_error(outcome: Outcome, num_values: int) -> float:
    """Return the squared error on the hidden cells, less flattered by parameters that saw them.

    The factor is that of Akaike's final prediction error.
    """
    if (hidden := outcome.hidden) is None:
        return 0.0
    size = sum(int(np.prod(variable.shape)) for variable in outcome.model.trainable_variables)
    error = np.mean((hidden.y - hidden.mean) ** 2) * (1 + 2 * size / num_values)
    error *= _LEAST_GAIN if isinstance(outcome.model.kernel, Backed) else 1.0
    return float(error) if np.isfinite(error) else np.inf


def _warn_if_lines_win(hidden: Hidden | None) -> None:
    if hidden is None:
        return
    ours, lines = (np.linalg.norm(hidden.y - guess) for guess in (hidden.mean, hidden.interpolated))
    if (ratio := ours / (lines + 1e-12)) > _CLEARLY_WORSE:
        warnings.warn(
            f"On hidden stretches this kernel has {ratio:.1f} times the error of straight lines, "
            "so do not trust it across gaps. It may have too few time scales for so long a series: "
            "leave kernel out, or use kernel='lmc'. validation_ has the errors per output.",
            stacklevel=user_level(),
        )
