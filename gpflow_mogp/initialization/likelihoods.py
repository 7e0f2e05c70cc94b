"""Starting values of likelihoods, and of the latent function behind each kind of observation."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import likelihoods as stock
from scipy.stats import norm

from .._parameters import assign_start
from .._types import Array
from ..likelihoods import OutputGaussian, check_observations, distinct_likelihoods
from .statistics import DataSummary

# Heavy-tailed values are clipped at this many robust standard deviations.
_OUTLIER_DEVIATIONS = 4.0


def latent_values(likelihood: stock.Likelihood, y: Array, index: Array) -> Array:
    """Return rough values `[N]` of the latent function behind observations `y [N]`."""
    num_outputs = getattr(likelihood, "num_outputs", index.max() + 1)
    members, owners = distinct_likelihoods(likelihood, num_outputs)
    if all(isinstance(member, stock.Gaussian) for member in members):
        return y
    rows = tf.constant(np.column_stack([np.zeros(len(y)), index]))
    check_observations(likelihood, rows, tf.constant(y[:, None], tf.float64))
    values, order = y.astype(np.float64), np.argsort(index, kind="stable")
    for p, own in enumerate(np.split(order, np.cumsum(np.bincount(index))[:-1])):
        if len(own):
            values[own] = _behind(members[owners[p]], values[own])
    return values


def _behind(likelihood: stock.Likelihood, y: Array) -> Array:
    """Map one output's values back through its link, away from the ends where that is infinite."""
    if isinstance(likelihood, stock.StudentT):
        centre = np.median(y)
        reach = _OUTLIER_DEVIATIONS * np.median(np.abs(y - centre)) / norm.ppf(0.75)
        return np.clip(y, centre - reach, centre + reach) if reach > 0 else y
    if isinstance(likelihood, stock.Ordinal):
        edges = np.asarray(likelihood.bin_edges, float)
        half = np.mean(np.diff(edges)) / 2 if len(edges) > 1 else 1.0
        centres = np.r_[edges[0] - half, (edges[1:] + edges[:-1]) / 2, edges[-1] + half]
        return np.asarray(centres[y.astype(int)])
    if isinstance(likelihood, stock.Bernoulli):
        # The mean of a unit normal on either side of the threshold that gives this share of ones.
        share = (y.sum() + 0.5) / (len(y) + 1)
        offset = norm.pdf(norm.ppf(share)) / np.where(y == 1, share, share - 1)
        return _link(likelihood, norm.cdf(norm.ppf(share) + offset))
    if isinstance(likelihood, stock.Beta):
        return _link(likelihood, np.clip(y, 0.01, 0.99))
    if isinstance(likelihood, stock.Poisson):
        return _link(likelihood, (y + 0.5) / likelihood.binsize)
    if isinstance(likelihood, stock.Gamma | stock.Exponential):
        shape = getattr(likelihood, "shape", None)
        shape = float(np.mean(shape)) if isinstance(shape, gpflow.Parameter) else 1.0
        return _link(likelihood, np.maximum(y, 1e-3 * y.mean()) / shape)
    return y


def _link(likelihood: stock.Likelihood, means: Array) -> Array:
    """Invert `invlink` on a grid, where it rises, since GPflow has no forward link."""
    grid = np.sinh(np.linspace(-20, 20, 8001))
    values = np.asarray(likelihood.invlink(tf.constant(grid, gpflow.default_float())))
    with np.errstate(invalid="ignore"):
        rising = np.isfinite(values) & (np.diff(values, prepend=np.inf) > 0)
    return np.asarray(np.interp(means, values[rising], grid[rising])) if rising.any() else means


def start_likelihood(likelihood: stock.Likelihood, summary: DataSummary) -> None:
    """Start the noise at a share of the variance of the outputs that it serves."""
    noise = summary.noise_share * summary.std**2
    members, owners = distinct_likelihoods(likelihood, summary.num_outputs)
    for number, member in enumerate(members):
        pooled = np.mean(noise[owners == number])
        if isinstance(member, OutputGaussian):
            assign_start(member.variance, noise)
        elif isinstance(member, stock.Gaussian | stock.StudentT):
            assign_start(getattr(member, "variance", None), pooled)
            assign_start(member.scale, np.sqrt(pooled))
