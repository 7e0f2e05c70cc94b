"""Predictions of the exact model from a factorisation that is computed once."""

from typing import Any

import gpflow
import tensorflow as tf

from ..solvers.conditionals import Conditional, Moments
from .base import StackedRegression
from .prediction import observed_moments, shaped_prediction


def conditional_prediction(
    conditional: Conditional,
    kernel: gpflow.kernels.Kernel,
    mean_function: gpflow.functions.MeanFunction,
    Xnew: tf.Tensor,
    full_cov: bool,
    full_output_cov: bool,
) -> Moments:
    """Return `predict_f`'s result at checked rows."""

    def moments(rows: tf.Tensor, joint: bool) -> Moments:
        mean, explained = conditional.explain(kernel, rows, joint)
        return mean + mean_function(rows)[:, 0], kernel(rows, full_cov=joint) - explained

    return shaped_prediction(moments, Xnew, full_cov, full_output_cov, conditional.floats_per_row)


class ExactPosterior:
    """The posterior of an `MOGPR` as it stood when cached; `MOGPR.posterior()` makes one.

    It is pure TensorFlow and differentiable with respect to `Xnew`, whichever solver made it.
    """

    def __init__(self, model: StackedRegression, precompute: bool = True) -> None:
        self._model = model
        self._conditional: Conditional | None = None
        if precompute:
            self.update_cache()

    def update_cache(self) -> None:
        """Factorise again, after the model's parameters or data have changed."""
        model = self._model
        self._conditional = model.conditional()
        # Copies, so that further training cannot mix new parameters with the old factor.
        self.kernel, self.mean_function, self.likelihood = map(
            gpflow.utilities.freeze, (model.kernel, model.mean_function, model.likelihood)
        )

    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """As `MOGPR.predict_f`, from the cache."""
        if self._conditional is None:
            raise ValueError("Nothing is cached yet. Call update_cache(), or use fused_predict_f.")
        rows = self._model.new_rows(Xnew)
        return conditional_prediction(
            self._conditional, self.kernel, self.mean_function, rows, full_cov, full_output_cov
        )

    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """As `MOGPR.predict_y`, from the cache."""
        moments = self.predict_f(Xnew, full_cov, full_output_cov)
        return observed_moments(self.likelihood, Xnew, moments, full_cov)

    def fused_predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """Predict from the model's current parameters, without the cache."""
        moments: Moments = self._model.predict_f(Xnew, full_cov, full_output_cov)
        return moments
