"""Trains a model with as much effort as it can afford."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow_probability as tfp

from .. import models
from ..training import TrainResult, train
from .conditioning import set_optimal_q
from .inference import step_flops
from .scaling import Problem
from .separate import fit_separately

_TRAINING_FLOPS = 5e12  # what a fit may spend when max_iter is left open
_NOISE_PRIOR = (0.5, 0.1)  # as if one more residual of variance 0.2 had been seen


@dataclass(frozen=True)
class Effort:
    """How hard to train, and what to show of it."""

    max_iter: int | None = None
    restarts: int = 0
    tolerance_per_row: float = 1e-5
    progress: bool | None = False
    logdir: Any = None
    output_names: list[Any] | None = None


def _affordable_iterations(model: Any, problem: Problem) -> int | None:
    if isinstance(model, models.MOGPR):
        flops = step_flops(model.kernel, problem)
    elif isinstance(model, models.SparseMOGPR):
        flops = 10.0 * len(problem) * int(model.inducing_variable.num_inducing) ** 2
    else:
        return 3000 if isinstance(model, models.MOSVGP) else None
    return int(np.clip(_TRAINING_FLOPS / flops, 40, 1000))


def fit_model(
    model: Any, name: str, problem: Problem, effort: Effort, rng: np.random.Generator
) -> TrainResult:
    """Train a model with the kernel called `name`."""
    max_iter = effort.max_iter or _affordable_iterations(model, problem)
    if name == "independent" and isinstance(model, models.MOGPR) and effort.logdir is None:
        return fit_separately(model, problem, max_iter or 1, effort.restarts, rng)
    if problem.is_short and isinstance(model, models.MOGPR | models.SparseMOGPR):
        # A few loadings fit a few points exactly, and maximum likelihood then leaves no noise.
        shape, scale = np.array(_NOISE_PRIOR, problem.Y.dtype)
        model.noise_variance.prior = tfp.distributions.InverseGamma(shape, scale)
    stochastic = isinstance(model, models.MOSVGP)
    by_lbfgs = isinstance(model, models.MOGPR | models.SparseMOGPR | models.FourierMOGPR)
    result = train(
        model,
        problem.data if stochastic else None,
        max_iter=max_iter,
        restarts=effort.restarts,
        tolerance=max(effort.tolerance_per_row * len(problem), 1e-3) if by_lbfgs else None,
        progress=effort.progress,
        logdir=effort.logdir,
        output_names=None if effort.logdir is None else effort.output_names,
        seed=rng,
    )
    if stochastic:
        set_optimal_q(model, problem)
    return result
