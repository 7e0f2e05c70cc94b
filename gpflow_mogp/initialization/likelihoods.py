"""Starting values of likelihoods."""

import gpflow
import numpy as np

from .._checks import Array
from ..likelihoods import OutputGaussian
from .assign import assign_start
from .summary import DataSummary


def latent_values(likelihood: gpflow.likelihoods.Likelihood, y: Array, index: Array) -> Array:
    """Return rough values `[N]` of the latent function behind observations `y [N]`."""
    return y


def start_likelihood(likelihood: gpflow.likelihoods.Likelihood, summary: DataSummary) -> None:
    """Start the noise at a share of each output's variance."""
    noise = summary.noise_share * summary.std**2
    if isinstance(likelihood, OutputGaussian):
        assign_start(likelihood.variance, noise)
    elif isinstance(likelihood, gpflow.likelihoods.Gaussian):
        assign_start(likelihood.variance, np.mean(noise))
        assign_start(likelihood.scale, np.sqrt(np.mean(noise)))
