"""Predictions of the sparse models, from factors that can be computed once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gpflow
import tensorflow as tf
from gpflow.posteriors import PrecomputeCacheType

from .._tracing import skips_autograph
from ..solvers.conditionals import Moments
from .prediction import observed_moments, shaped_prediction


class Predictor(NamedTuple):
    """A sparse posterior of the zero-mean process, and its working memory per new row."""

    moments: Callable[[tf.Tensor, bool], Moments]
    floats_per_row: int


def sparse_prediction(
    model: Any, predictor: Predictor, Xnew: Any, full_cov: bool, full_output_cov: bool
) -> Moments:
    """Return the result of a sparse model's `predict_f`."""

    def moments(rows: tf.Tensor, joint: bool) -> Moments:
        mean, covariance = predictor.moments(rows, joint)
        return mean + model.mean_function(rows)[:, 0], covariance

    rows = model.new_rows(Xnew)
    return shaped_prediction(moments, rows, full_cov, full_output_cov, predictor.floats_per_row)


class SparsePosterior:
    """The posterior of a `SparseMOGPR` or `MOSVGP` as it stood when cached.

    Their `posterior()` makes one. It is differentiable with respect to `Xnew`.
    """

    def __init__(self, model: Any, precompute_cache: PrecomputeCacheType | str | None) -> None:
        kind = PrecomputeCacheType(precompute_cache or "nocache")
        if kind is PrecomputeCacheType.VARIABLE:
            raise ValueError(
                "A sparse posterior is cached in tensors only. Use the default, and trace a "
                "function again after update_cache()."
            )
        self._model = model
        self._predictor: Predictor | None = None
        if kind is PrecomputeCacheType.TENSOR:
            self.update_cache()

    def update_cache(self) -> None:
        """Factorise again, after the model's parameters or data have changed."""
        # A copy, so that further training cannot mix new parameters with the old factors.
        self._frozen = gpflow.utilities.freeze(self._model)
        self._predictor = self._frozen.predictor()

    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """As the model's `predict_f`, from the cache."""
        if self._predictor is None:
            raise ValueError("The cache is empty. Call update_cache(), or use fused_predict_f.")
        return sparse_prediction(self._frozen, self._predictor, Xnew, full_cov, full_output_cov)

    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """As the model's `predict_y`, from the cache."""
        latent = self.predict_f(Xnew, full_cov, full_output_cov)
        return observed_moments(self._frozen.likelihood, Xnew, latent, full_cov)

    def fused_predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """Predict from the model's current parameters, without the cache."""
        return sparse_prediction(
            self._model, self._model.predictor(), Xnew, full_cov, full_output_cov
        )


class SparsePredictions(gpflow.models.GPModel):
    """`predict_f` and `posterior` of a model that gives a `predictor`."""

    def posterior(
        self, precompute_cache: PrecomputeCacheType | str | None = PrecomputeCacheType.TENSOR
    ) -> SparsePosterior:
        """Return an object that predicts from cached factors."""
        return SparsePosterior(self, precompute_cache)

    @skips_autograph
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """Return the moments before any link function; far from the data, the prior's."""
        return sparse_prediction(self, self.predictor(), Xnew, full_cov, full_output_cov)
