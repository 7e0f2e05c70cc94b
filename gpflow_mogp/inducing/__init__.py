"""Inducing variables for kernels on stacked rows, and where to put them."""

from . import covariances  # noqa: F401  (registers Kuu and Kuf with GPflow)
from .latents import count_latents
from .placement import greedy_variance, kmeans
from .points import LatentInducingPoints, OutputInducingPoints

__all__ = [
    "LatentInducingPoints",
    "OutputInducingPoints",
    "count_latents",
    "greedy_variance",
    "kmeans",
]
