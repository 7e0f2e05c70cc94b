"""What training reports."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from .._types import Array
from .._types import ConvergenceWarning as ConvergenceWarning

# How a factorisation or a check for NaN fails.
NUMERICAL_ERRORS = (tf.errors.InvalidArgumentError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class TrainResult:
    """The outcome of `mogp.train`, for the start that ended best."""

    loss: float
    """The training loss at the parameters that the model now has.

    After minibatches it is estimated from 8192 rows, where there are more.
    """
    history: Array
    """The loss at the start and after each iteration; with minibatches, that of one batch.

    It includes the shrinkage, if there is any.
    """
    converged: bool
    message: str
    shrinkage: float = 0.0
    """The penalty or prior at the present parameters. Training minimised `loss + shrinkage`."""
