"""Trains a named kernel, or the user's own, as a GPflow model."""

import copy
from dataclasses import replace

import numpy as np
import tensorflow_probability as tfp
from gpflow.kernels import Kernel

from .. import models
from .._types import Array
from ..calibration.holdout import hide
from ..calibration.validation import Hidden
from ..kernels.stock import traits
from ..kernels.structure import leaves, require_outputs
from ..mean_functions import OutputConstant
from ..training import TrainResult, train
from .catalogue import build_kernel
from .conditioning import conditioned, set_optimal_q
from .default import Options, exact_loss, fit_separately, result_of
from .inference import MAX_SMALL, Model, step_flops
from .predictors import predictor_of
from .scaling import Problem

_TRAINING_FLOPS = 5e12  # what a fit may spend when max_iter is left open
_NOISE_PRIOR = (0.5, 0.1)  # as if one more residual of variance 0.2 had been seen
_TOLERANCE_PER_ROW = 1e-5


def kernel_for(choice: str | Kernel, problem: Problem, num_components: int | None) -> Kernel:
    """Return a named kernel, or a checked copy of the user's."""
    if isinstance(choice, str):
        return build_kernel(choice, problem, num_components)
    if require_outputs(choice) != problem.num_outputs:
        raise ValueError(
            f"The kernel has {require_outputs(choice)} outputs, but Y has {problem.num_outputs} "
            f"(a direction counts twice). Build it with num_outputs={problem.num_outputs}."
        )
    if tied := [type(part).__name__ for part in leaves(choice) if traits(part).ties_units]:
        raise ValueError(
            f"{tied[0]} ties the units of the outputs together, but the regressor rescales each "
            "by itself. Use mogp.models.MOGPR(mogp.stack(X, Y), kernel) and mogp.train."
        )
    return copy.deepcopy(choice)


def _affordable_iterations(model: Model, problem: Problem) -> int | None:
    if isinstance(model, models.MOGPR):
        flops = step_flops(model.kernel, problem, linear=True)
    elif isinstance(model, models.SparseMOGPR):
        flops = 10.0 * len(problem) * int(model.inducing_variable.num_inducing) ** 2
    else:
        return {models.MOSVGP: 3000, models.NeighborMOGPR: 200}.get(type(model))
    return int(np.clip(_TRAINING_FLOPS / flops, 40, 1000))


def train_model(
    model: Model, problem: Problem, max_iter: int | None, **options: object
) -> TrainResult:
    """Train a model for as long as it can afford; the options are those of `train`."""
    if problem.is_short and isinstance(model, models.MOGPR | models.SparseMOGPR):
        # A few loadings fit a few points exactly, and maximum likelihood then leaves no noise.
        shape, scale = np.array(_NOISE_PRIOR, problem.Y.dtype)
        model.noise_variance.prior = tfp.distributions.InverseGamma(shape, scale)
    stochastic = isinstance(model, models.MOSVGP)
    by_lbfgs = not stochastic and not isinstance(model, models.PairwiseGPR)
    result = train(
        model,
        problem.data if stochastic else None,
        max_iter=max_iter or _affordable_iterations(model, problem),
        tolerance=max(_TOLERANCE_PER_ROW * len(problem), 1e-3) if by_lbfgs else None,
        **options,  # type: ignore[arg-type]
    )
    if stochastic:
        set_optimal_q(model, problem)
    return result


def separate_model(kernel: Kernel, problem: Problem, options: Options) -> tuple[Model, TrainResult]:
    """Return the trained model of the kernel `"independent"`, whose outputs are fitted apart."""
    descent = fit_separately(problem, options)
    fit = descent.mixture.as_fit(problem.num_outputs)
    for (p,), family in fit.groups:
        for q, part in enumerate(kernel.kernels[p].kernels):
            part.variance.assign(family.matrices[q, 0, 0].real.astype(problem.Y.dtype))
            part.lengthscales.assign(family.lengthscales[q].astype(problem.Y.dtype))
    model = models.MOGPR(
        problem.data,
        kernel,
        mean_function=OutputConstant(problem.num_outputs, fit.means),
        noise_variance=fit.noise,
        known_variance=problem.known_variance,
    )
    return model, result_of(descent, exact_loss(fit, problem.values))


def predict_folds(model: Model, problem: Problem, folds: list[Array]) -> Hidden | None:
    """Predict each fold from the other values, keeping the model's parameters."""
    values = problem.values
    if not folds:
        return None
    moments = []
    for fold in folds:
        change = problem.without(~fold)
        rest = replace(problem, Y=(problem.Y - change[:1].T).astype(problem.Y.dtype)).take(~fold)
        predictor = predictor_of(conditioned(model, rest))
        moments.append(predictor.moments(*values.take(fold)[:2]) + change[:, fold])
    return Hidden.of(values, folds, np.hstack(moments), offset=problem.offset)


def hide_from(model: Model, problem: Problem, rng: np.random.Generator) -> Hidden | None:
    """Predict hidden cells from the others, with parameters that were trained on them all."""
    return predict_folds(
        model, problem, hide(problem.values, 2 if len(problem) <= MAX_SMALL else 1, rng)
    )
