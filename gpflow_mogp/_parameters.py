"""Construction of validated GPflow parameters."""

from typing import Any

import gpflow
import tensorflow_probability as tfp

from ._checks import as_shaped, check_positive


def make_parameter(
    name: str, value: Any, default: Any, shape: tuple[int, ...], *, positive: bool = False
) -> gpflow.Parameter:
    """Return a parameter of `shape` holding `value`, or `default` if that is None.

    A `gpflow.Parameter` of the right shape is kept, with its prior, so that it can be shared.
    Positive values are trained as logarithms, which makes a step independent of their units.
    """
    array = as_shaped(default if value is None else value, name, shape)
    if positive:
        check_positive(array, name)
    if isinstance(value, gpflow.Parameter):
        if tuple(value.shape) != shape:
            raise ValueError(
                f"{name} was given as a Parameter of shape {list(value.shape)}, but must have "
                f"shape {list(shape)}. Only plain numbers are broadcast."
            )
        return value
    return gpflow.Parameter(array, transform=tfp.bijectors.Exp() if positive else None, name=name)
