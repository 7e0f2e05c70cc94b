"""Likelihoods on stacked rows."""

from typing import Any

import gpflow
import tensorflow as tf

from ._checks import as_count
from ._parameters import make_parameter
from .stacking import gather_by_output


class OutputGaussian(gpflow.likelihoods.Gaussian):
    """Gaussian noise with one variance per output, for stock GPflow models and ours.

    :param variance: a positive scalar or `[P]`. It has no floor, so that any units will do.

    >>> OutputGaussian(2, variance=[0.5, 2.0]).variance_at([[0.3, 1.0]]).numpy().tolist()
    [[2.0]]
    """

    def __init__(self, num_outputs: int, variance: Any = 1.0) -> None:
        super().__init__(variance_lower_bound=0.0)
        self.num_outputs = as_count(num_outputs, "num_outputs")
        self.variance: gpflow.Parameter = make_parameter(
            "noise_variance", variance, 1.0, (self.num_outputs,), positive=True
        )

    def _variance(self, X: Any) -> tf.Tensor:
        return gather_by_output(self.variance, X)
