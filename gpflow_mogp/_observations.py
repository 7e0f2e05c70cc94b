"""Checks that each observation is one that its likelihood can give."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import likelihoods as stock

from .likelihoods import OutputLikelihoods
from .stacking import split_rows


def _support(likelihood: stock.Likelihood) -> tuple[float, float, bool, str]:
    """Return the least and greatest value, whether values are whole, and that in words."""
    if isinstance(likelihood, stock.Bernoulli):
        return 0, 1, True, "0 or 1"
    if isinstance(likelihood, stock.Poisson):
        return 0, np.inf, True, "whole numbers from 0"
    if isinstance(likelihood, stock.Ordinal):
        return 0, likelihood.num_bins - 1, True, f"whole numbers 0 to {likelihood.num_bins - 1}"
    if isinstance(likelihood, stock.Beta):
        return 0, 1, False, "values from 0 to 1"
    if isinstance(likelihood, stock.Gamma):
        return float(np.finfo(gpflow.default_float()).tiny), np.inf, False, "positive values"
    if isinstance(likelihood, stock.Exponential):
        return 0, np.inf, False, "values from 0"
    return -np.inf, np.inf, False, "finite values"


def check_observations(likelihood: stock.Likelihood, X: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
    """Return `Y [N, 1]`, once it is known that each row's likelihood can give its value.

    GPflow would read a Bernoulli 2 as a 0, for one, and say nothing.
    """
    mixed = isinstance(likelihood, OutputLikelihoods)
    members = likelihood.likelihoods if mixed else [likelihood]
    index = split_rows(X, len(members))[1] if mixed else tf.zeros(tf.shape(Y)[:1], tf.int32)
    limits = tf.constant(np.array([_support(member)[:3] for member in members], float), Y.dtype)
    (low, high, whole), y = tf.unstack(tf.gather(limits, index), 3, axis=1), Y[:, 0]
    valid = tf.math.is_finite(y) & (y >= low) & (y <= high) & tf.equal(whole * (y % 1), 0)
    if not tf.executing_eagerly():
        message = "Y holds NaN, or a value that the likelihood of its output cannot give."
        with tf.control_dependencies([tf.debugging.Assert(tf.reduce_all(valid), [message])]):
            return tf.identity(Y)
    if not np.all(valid):
        row = int(np.argmin(valid))
        member = members[int(index[row])]
        raise ValueError(
            f"Output {int(X[row, -1])} has a {type(member).__name__} likelihood, which gives "
            f"{_support(member)[3]}, but row {row} of Y is {float(y[row])}. Recode the values, "
            "or choose another likelihood."
        )
    return Y
