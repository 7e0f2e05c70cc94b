"""Chooses the kind of inference, and builds its model."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from gpflow.kernels import Kernel

from .. import inducing, models
from .._types import Array
from ..inducing.latents import private_terms
from ..initialization import initialize
from ..likelihoods import OutputGaussian
from ..mean_functions import OutputConstant
from ..solvers.choice import exact_flops
from .scaling import Problem

INFERENCES = ("auto", "exact", "fourier", "dtc", "fitc", "pitc", "vfe", "svgp", "pairwise")

_MAX_EXACT_FLOPS = 2.5e11  # about 6000 rows without structure
_MAX_PITC_BLOCK = 300
_MAX_EXACT_PAIR = 500
_MAX_COLLAPSED_ROWS = 30_000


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
    problem = with_placeholders(problem)
    long = problem.counts.max() > _MAX_EXACT_PAIR
    return models.PairwiseGPR(
        problem.data,
        known_variance=problem.known_variance,
        num_inducing=num_inducing or (150 if long else None),
        n_jobs=n_jobs,
        seed=int(rng.integers(2**31)),
    )


def with_placeholders(problem: Problem) -> Problem:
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
        model: Any = exact_model(kernel, problem, *start or ())
        if start is None:
            initialize(model, seed=rng)
        return model
    if inference == "fourier":
        model = models.FourierMOGPR(
            problem.data,
            kernel,
            mean_function=OutputConstant(problem.num_outputs),
            known_variance=problem.known_variance,
            step=problem.step,
        )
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
