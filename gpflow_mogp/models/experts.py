"""Combines the predictions of several models as a weighted product of Gaussians."""

import abc
from collections.abc import Sequence

import gpflow
import tensorflow as tf
from gpflow.base import InputData, RegressionData
from gpflow.models import GPModel
from numpy.typing import ArrayLike

from .._checks import as_floats, check_choice, check_finite
from .._types import Array
from ..pairwise.prediction import WEIGHT_RULES, combine_experts
from ..solvers.conditionals import Moments


class MarginalModel(gpflow.models.BayesianModel, gpflow.models.InternalDataTrainingLossMixin):
    """GPflow's predictions for a product of experts, which defines each row by itself."""

    @abc.abstractmethod
    def _marginals(self, Xnew: InputData, noisy: bool) -> Moments:
        """Combine the experts' `predict_y` if `noisy`, and otherwise their `predict_f`."""

    def predict_f(
        self, Xnew: InputData, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """Return the mean and variance of the product of the experts' `predict_f`."""
        if full_cov or full_output_cov:
            raise self._no_joint("a joint covariance")
        return self._marginals(Xnew, noisy=False)

    def predict_y(
        self, Xnew: InputData, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """Return the mean and variance of the product of the experts' `predict_y`."""
        if full_cov or full_output_cov:
            raise self._no_joint("a joint covariance")
        return self._marginals(Xnew, noisy=True)

    def predict_f_samples(self, Xnew: InputData, *args: object, **kwargs: object) -> tf.Tensor:
        """Refuse, since samples of a function need a joint covariance."""
        raise self._no_joint("samples")

    def predict_log_density(
        self, data: RegressionData, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """Return the log density `[M]` of each row of `(Xnew, Ynew)` under `predict_y`."""
        mean, variance = self.predict_y(data[0], full_cov, full_output_cov)
        Y = tf.cast(data[1] if tf.is_tensor(data[1]) else as_floats(data[1], "Y"), mean.dtype)
        Y = Y[:, None] if Y.shape.rank == 1 else Y
        if not Y.shape.is_compatible_with(mean.shape):
            raise ValueError(
                f"Y must have the shape of the predictions, {list(mean.shape)}, but has shape "
                f"{list(Y.shape)}."
            )
        return tf.reduce_sum(gpflow.logdensities.gaussian(Y, mean, variance), axis=-1)

    def _no_joint(self, wanted: str) -> NotImplementedError:
        return NotImplementedError(
            f"{type(self).__name__} cannot give {wanted}: it combines its experts row by row, "
            "which defines no joint covariance. Ask for marginal variances, or use one expert or "
            "a joint model such as MOGPR."
        )


class ProductOfExperts(MarginalModel):
    """Predicts with `1/V = Σ β_c / V_c` and `M = V Σ β_c M_c / V_c`, where `Σ β_c = 1`.

    Identical experts give back their own variance. The training loss is the sum of the experts'.

    :param experts: GPflow models that predict the same thing at the same `Xnew`.
    :param weights: `"uniform"`; one number per expert, scaled to sum to one; or `"entropy"`, which
        sets `β_c ∝ log(V_max / V_c)` at each row: what an expert knows beyond the least certain
        one. Under that rule any number of equally uninformed experts leave a good one its say.

    >>> import numpy as np
    >>> x, rbf = np.zeros((1, 1)), gpflow.kernels.RBF()
    >>> experts = [gpflow.models.GPR((x, x + y), rbf) for y in (1.0, 3.0)]
    >>> mean, variance = ProductOfExperts(experts).predict_f(x)
    >>> round(mean.numpy().item(), 6), round(variance.numpy().item(), 6)
    (1.0, 0.5)
    """

    def __init__(self, experts: Sequence[GPModel], *, weights: str | ArrayLike = "uniform") -> None:
        super().__init__()
        self.experts = _check_experts(experts)
        self.weights = weights
        _check_weights(weights, len(self.experts))

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        for expert in self.experts:
            if not isinstance(expert, gpflow.models.InternalDataTrainingLossMixin):
                raise TypeError(
                    f"{type(expert).__name__} holds no data, so the product has no training loss. "
                    "Train each expert by itself."
                )
        return tf.add_n([expert.maximum_log_likelihood_objective() for expert in self.experts])

    def _marginals(self, Xnew: InputData, noisy: bool) -> Moments:
        moments = [(e.predict_y if noisy else e.predict_f)(Xnew) for e in self.experts]
        shapes = {tuple(part.shape) for pair in moments for part in pair}
        if len(shapes) > 1:
            raise ValueError(
                f"The experts must predict the same outputs, but give shapes {list(shapes)}."
            )
        means, variances = (tf.stack(parts) for parts in zip(*moments, strict=True))
        return combine_experts(means, variances, _check_weights(self.weights, len(moments)))


def _check_experts(experts: object) -> list[GPModel]:
    if not isinstance(experts, Sequence):
        raise TypeError(f"experts must be a list of models, but got {type(experts).__name__}.")
    if not experts:
        raise ValueError("experts is empty. Pass at least one model.")
    for expert in experts:
        if not (hasattr(expert, "predict_f") and hasattr(expert, "predict_y")):
            raise TypeError(
                f"Each expert must be a GPflow model with predict_f and predict_y, but got "
                f"{type(expert).__name__}."
            )
    return list(experts)


def _check_weights(weights: str | ArrayLike, count: int) -> str | Array:
    if isinstance(weights, str):
        check_choice(weights, "weights", WEIGHT_RULES)
        return weights
    array = as_floats(weights, "weights")
    if array.shape != (count,):
        raise ValueError(
            f"weights must hold one number for each of the {count} experts, but has shape "
            f"{list(array.shape)}."
        )
    check_finite(array, "weights")
    if array.min() < 0 or array.max() == 0:
        raise ValueError(f"weights must be zero or positive, and not all zero, but are {array}.")
    return array
