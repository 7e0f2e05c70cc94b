"""Chooses the kind of inference, and builds its model."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from gpflow.kernels import Kernel

from .. import inducing, models
from .._warnings import ignoring
from ..engines.choice import NUM_NEIGHBORS
from ..inducing.latents import private_terms
from ..initialization import initialize
from ..likelihoods import OutputGaussian
from ..mean_functions import OutputConstant
from ..solvers.choice import exact_flops
from .scaling import Problem

INFERENCES = (
    "auto",
    "exact",
    "fourier",
    "neighbors",
    "dtc",
    "fitc",
    "pitc",
    "vfe",
    "svgp",
    "pairwise",
)
MAX_SMALL = 4000  # values, up to which further passes for a report cost little
Model: TypeAlias = Any  # any of `models`, whose parts GPflow leaves without types

_SAMPLED_BLOCKS = 300
_FIRST_NOISE = 0.1
_MAX_EXACT_FLOPS = 2.5e11  # about 6000 rows without structure
_MAX_PITC_BLOCK = 300
_MAX_EXACT_PAIR = 500
_MAX_COLLAPSED_ROWS = 30_000


@contextlib.contextmanager
def expecting_unobserved_outputs() -> Iterator[None]:
    """Silence the models' warning, since the regressor gives its own, by name."""
    with ignoring(Warning, "Output .* has no observations|Some variables does not have a gradient"):
        yield


def step_flops(kernel: Kernel, problem: Problem, linear: bool = False) -> float:
    """Return the cost of one step of exact inference, by the state-space solver too if `linear`.

    Hundreds of its steps on a long table cost more than the approximations, so those stay first.
    """
    per_row = problem.known_variance is not None
    return exact_flops(kernel, problem.X, noise_per_row=per_row, linear=linear)


def affords_exact(kernel: Kernel, problem: Problem) -> bool:
    """Whether a named kernel is trained exactly unless the user says otherwise."""
    return step_flops(kernel, problem) <= _MAX_EXACT_FLOPS


def choose_inference(kernel: Kernel, problem: Problem, wants_points: bool) -> str:
    """Return the most faithful inference that is affordable, with inducing points if wanted."""
    if affords_exact(kernel, problem):
        return "exact"
    if problem.counts.max() <= _MAX_PITC_BLOCK and len(problem) <= 4 * _MAX_COLLAPSED_ROWS:
        return "pitc"
    if not wants_points:
        return "neighbors"
    collapsed = len(problem) <= _MAX_COLLAPSED_ROWS or problem.known_variance is not None
    return "vfe" if collapsed else "svgp"


def sampled_blocks(problem: Problem) -> int | None:
    """Return how many blocks of neighbours should stand for all, or None for few values."""
    return _SAMPLED_BLOCKS if len(problem) > _SAMPLED_BLOCKS * NUM_NEIGHBORS // 3 else None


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
    problem: Problem,
    num_inducing: int | None,
    n_jobs: int | None,
    rng: np.random.Generator,
) -> Model:
    """Return a model that is ready to train."""
    # Means are trained, since those of the observed cells are biased wherever there are gaps.
    mean = OutputConstant(problem.num_outputs)
    kinds: dict[str, Callable[..., Model]] = {
        "exact": partial(models.MOGPR, noise_variance=_FIRST_NOISE),
        "fourier": partial(models.FourierMOGPR, step=problem.step),
        "neighbors": partial(
            models.NeighborMOGPR, num_blocks=sampled_blocks(problem), n_jobs=n_jobs
        ),
    }
    if inference in kinds:
        known = problem.known_variance
        model = kinds[inference](problem.data, kernel, mean_function=mean, known_variance=known)
        initialize(model, seed=rng)
        return model
    initialize(kernel, problem.data, seed=rng)
    points = _place_points(inference, kernel, problem, num_inducing, rng)
    if inference == "svgp":
        if problem.known_variance is not None:
            raise ValueError("inference='svgp' cannot use y_std. Use 'vfe' or 'fitc'.")
        likelihood = OutputGaussian(problem.num_outputs, _FIRST_NOISE)
        return models.MOSVGP(kernel, likelihood, points, num_data=len(problem), mean_function=mean)
    return models.SparseMOGPR(
        problem.data,
        kernel,
        points,
        approximation=inference,
        mean_function=mean,
        local_prediction=inference == "pitc",
        noise_variance=_FIRST_NOISE,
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
