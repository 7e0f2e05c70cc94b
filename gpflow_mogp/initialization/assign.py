"""Assigns starting values without overriding what the user fixed."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf


def assign_start(parameter: gpflow.Parameter | None, value: Any) -> None:
    """Assign `value`, except to a frozen parameter or where its transform or prior forbids it."""
    if not isinstance(parameter, gpflow.Parameter) or not parameter.trainable:
        return
    value = tf.constant(np.broadcast_to(value, parameter.shape), parameter.dtype)
    variable = parameter.unconstrained_variable
    previous, proposed = variable.numpy(), parameter.transform.inverse(value).numpy()
    variable.assign(np.where(np.isfinite(proposed), proposed, previous))
    if parameter.prior is not None and not np.isfinite(parameter.log_prior_density()):
        variable.assign(previous)
