"""Conditions a trained model on other data, keeping its parameters."""

import copy

import numpy as np
import tensorflow as tf

from .. import models
from ..solvers.sparse.basis import InducingBasis
from .inference import Model, expecting_unobserved_outputs, with_placeholders
from .scaling import Problem

_CHUNK_ROWS = 4096


def conditioned(model: Model, problem: Problem) -> Model:
    """Return a copy of a model with the same parameters and other data."""
    model = copy.deepcopy(model)
    if isinstance(model, models.MOSVGP):
        if problem.known_variance is not None:
            raise ValueError("inference='svgp' cannot use y_std. Fit again with 'vfe' or 'fitc'.")
        set_optimal_q(model, problem)
    else:
        problem = with_placeholders(problem) if isinstance(model, models.PairwiseGPR) else problem
        with expecting_unobserved_outputs():
            model.set_data(problem.data, known_variance=problem.known_variance)
    return model


def set_optimal_q(model: models.MOSVGP, problem: Problem) -> None:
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
