"""Builds, trains and conditions the model for each kind of inference."""

import contextlib
import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Kernel

from .. import inducing, models
from .._checks import Array
from ..inducing.latents import private_terms
from ..initialization import initialize
from ..likelihoods import OutputGaussian
from ..mean_functions import OutputConstant
from ..solvers.choice import exact_flops
from ..solvers.inducing_basis import InducingBasis
from ..training import TrainResult, train
from .scaling import Problem
from .separate import fit_separately

INFERENCES = ("auto", "exact", "dtc", "fitc", "pitc", "vfe", "svgp", "pairwise")

_MAX_EXACT_FLOPS = 2.5e11  # about 6000 rows without structure
_MAX_PITC_BLOCK = 300
_MAX_EXACT_PAIR = 500
_MAX_COLLAPSED_ROWS = 30_000
_TRAINING_FLOPS = 5e12  # what a fit may spend when max_iter is left open
_CHUNK_ROWS = 4096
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


@contextlib.contextmanager
def expecting_unobserved_outputs() -> Iterator[None]:
    """Silence the models' warning, since the regressor gives its own, by name."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Output .* has no observations")
        warnings.filterwarnings("ignore", "Some variables does not have a gradient")
        yield


def step_flops(kernel: Kernel, problem: Problem) -> float:
    """Return the cost of one step of exact inference."""
    return exact_flops(kernel, problem.X, noise_per_row=problem.known_variance is not None)


def choose_inference(kernel: Kernel, problem: Problem) -> str:
    """Return the most faithful inference that is affordable."""
    if step_flops(kernel, problem) <= _MAX_EXACT_FLOPS:
        return "exact"
    if problem.counts.max() <= _MAX_PITC_BLOCK and len(problem) <= 4 * _MAX_COLLAPSED_ROWS:
        return "pitc"
    collapsed = len(problem) <= _MAX_COLLAPSED_ROWS or problem.known_variance is not None
    return "vfe" if collapsed else "svgp"


def exact_model(
    kernel: Kernel, problem: Problem, noise: Any = 0.1, mean: Any = 0.0
) -> models.MOGPR:
    """Return the exact model of a problem.

    Its means are trained, since those of the observed cells are biased wherever there are gaps.
    """
    return models.MOGPR(
        problem.data,
        kernel,
        mean_function=OutputConstant(problem.num_outputs, mean),
        noise_variance=noise,
        known_variance=problem.known_variance,
    )


def pairwise_model(
    problem: Problem, num_inducing: int | None, n_jobs: int | None, rng: np.random.Generator
) -> models.PairwiseGPR:
    """Return the pairwise model of a problem, with sparse pairs if outputs are long."""
    problem = _with_placeholders(problem)
    long = problem.counts.max() > _MAX_EXACT_PAIR
    return models.PairwiseGPR(
        problem.data,
        known_variance=problem.known_variance,
        num_inducing=num_inducing or (150 if long else None),
        n_jobs=n_jobs,
        seed=int(rng.integers(2**31)),
    )


def _with_placeholders(problem: Problem) -> Problem:
    """The pairwise model needs a row of every output; a lone zero links to nothing."""
    absent = np.setdiff1d(np.arange(problem.num_outputs), problem.index)
    rows = np.column_stack([np.zeros((len(absent), problem.input_dim)), absent])
    known = problem.known_variance
    return Problem(
        np.concatenate([problem.X, rows]).astype(problem.X.dtype),
        np.pad(problem.Y, [(0, len(absent)), (0, 0)]),
        None if known is None else np.pad(known, (0, len(absent))),
        problem.num_outputs,
    )


def build_model(
    inference: str,
    kernel: Kernel,
    start: tuple[Array, Array] | None,
    problem: Problem,
    num_inducing: int | None,
    rng: np.random.Generator,
) -> Any:
    """Return a model that is ready to train.

    :param start: the noise and the means, or None if the kernel has no starting values either.
    """
    if inference == "exact":
        model = exact_model(kernel, problem, *start or ())
        if start is None:
            initialize(model, seed=rng)
        return model
    if start is None:
        initialize(kernel, problem.data, seed=rng)
    noise, means = start or (0.1, 0.0)
    mean = OutputConstant(problem.num_outputs, means)
    points = _place_points(inference, kernel, problem, num_inducing, rng)
    if inference == "svgp":
        if problem.known_variance is not None:
            raise ValueError("inference='svgp' cannot use y_std. Use 'vfe' or 'fitc'.")
        likelihood = OutputGaussian(problem.num_outputs, noise)
        return models.MOSVGP(kernel, likelihood, points, num_data=len(problem), mean_function=mean)
    return models.SparseMOGPR(
        problem.data,
        kernel,
        points,
        approximation=inference,
        mean_function=mean,
        local_prediction=inference == "pitc",
        noise_variance=noise,
        known_variance=problem.known_variance,
    )


def _place_points(
    inference: str, kernel: Kernel, problem: Problem, count: int | None, rng: np.random.Generator
) -> Any:
    try:
        latents = inducing.count_latents(kernel)
    except ValueError:  # the kernel has no latent functions with point values
        latents = 0
    # Only PITC can reach what is private to an output without points on it.
    if latents and (inference == "pitc" or not private_terms(kernel)):
        count = count or int(np.clip(500 // latents, 20, 250))
        return inducing.kmeans(problem.X, kernel, count, on="latents", seed=rng)
    count = count or int(np.clip(30 * problem.num_outputs, 500, 1000))
    return inducing.greedy_variance(problem.X, kernel, count, seed=rng)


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
    by_lbfgs = isinstance(model, models.MOGPR | models.SparseMOGPR)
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
        _set_optimal_q(model, problem)
    return result


def conditioned(model: Any, problem: Problem) -> Any:
    """Return a copy of a model with the same parameters and other data."""
    model = copy.deepcopy(model)
    if isinstance(model, models.MOSVGP):
        if problem.known_variance is not None:
            raise ValueError("inference='svgp' cannot use y_std. Fit again with 'vfe' or 'fitc'.")
        _set_optimal_q(model, problem)
    else:
        problem = _with_placeholders(problem) if isinstance(model, models.PairwiseGPR) else problem
        with expecting_unobserved_outputs():
            model.set_data(problem.data, known_variance=problem.known_variance)
    return model


def _set_optimal_q(model: models.MOSVGP, problem: Problem) -> None:
    """With Gaussian noise the best q(u) is a linear regression, found in one pass over the rows."""
    basis = InducingBasis(model.inducing_variable, model.kernel)
    precision, pull = np.eye(basis.size), np.zeros((basis.size, 1))
    for start in range(0, len(problem), _CHUNK_ROWS):
        X, Y = (array[start : start + _CHUNK_ROWS] for array in problem.data)
        features = basis.features(tf.constant(X))
        weighted = features / tf.transpose(model.likelihood.variance_at(X))
        precision += tf.matmul(weighted, features, transpose_b=True).numpy()
        pull += tf.matmul(weighted, Y - model.mean_function(X)).numpy()
    # The inverse of an upper factor of the precision is a lower factor of the covariance.
    root = np.linalg.inv(np.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1]).T
    model.q_mu.assign(root @ (root.T @ pull))
    model.q_sqrt.assign(np.tril(root)[None])
    model.num_data = len(problem)
