"""GPflow parameters: validated construction, defaults, starting values and natural steps."""

from collections.abc import Sequence
from typing import TypeAlias

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from numpy.typing import ArrayLike

from ._checks import as_shaped, check_positive
from ._types import Array

Values: TypeAlias = ArrayLike | tf.Tensor | tf.Variable | gpflow.Parameter
Data: TypeAlias = Sequence[Values]
"""The pair `(X, Y)`."""
ActiveDims: TypeAlias = slice | Sequence[int] | None


def make_parameter(
    name: str,
    value: Values | None,
    default: Values | None,
    shape: tuple[int, ...],
    *,
    positive: bool = False,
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


def is_plain(value: object) -> bool:
    """Whether a value is given as numbers, and not as a tensor, parameter or function."""
    return isinstance(value, int | float | list | tuple | np.ndarray | np.number)


class KeepsParameters(gpflow.Module):
    """A module in which plain numbers assigned over a parameter become a fixed parameter.

    As in GPflow, they are no longer trained; but they are checked and broadcast at once.
    """

    def __setattr__(self, name: str, value: object) -> None:
        old = vars(self).get(name)
        if is_plain(value) and isinstance(old, gpflow.Parameter):
            array = as_shaped(value, name, tuple(old.shape))
            if not np.isfinite(old.transform.inverse(tf.constant(array, old.dtype))).all():
                raise ValueError(
                    f"{name} cannot be {value}, which lies outside the range of its "
                    f"{type(old.transform).__name__} transform. Variances and lengthscales must "
                    "be positive."
                )
            value = gpflow.Parameter(
                array, transform=old.transform, trainable=False, dtype=old.dtype
            )
        super().__setattr__(name, value)


def assign_start(parameter: gpflow.Parameter | None, value: Array | float) -> None:
    """Assign `value`, except to a frozen parameter or where its transform or prior forbids it."""
    if not isinstance(parameter, gpflow.Parameter) or not parameter.trainable:
        return
    value = tf.constant(np.broadcast_to(value, parameter.shape), parameter.dtype)
    variable = parameter.unconstrained_variable
    previous, proposed = variable.numpy(), parameter.transform.inverse(value).numpy()
    variable.assign(np.where(np.isfinite(proposed), proposed, previous))
    if parameter.prior is not None and not np.isfinite(parameter.log_prior_density()):
        variable.assign(previous)


def start_low_rank(kernel: gpflow.kernels.Kernel, loadings: Array, scale: Array) -> None:
    """Start the `W [P, R]` and `kappa [P]`, if any, of a matrix `W Wᵀ + diag(kappa)`."""
    if kernel.kappa is not None:
        loadings = 0.9 * loadings
        assign_start(kernel.kappa, scale**2 * np.maximum(1 - np.sum(loadings**2, axis=1), 0.1))
    assign_start(kernel.W, scale[:, None] * loadings)


def default_weights(shape: tuple[int, ...]) -> Array:
    """Return distinct positive weights `[P, ...]` that give each output unit variance."""
    weights = np.random.default_rng(0).uniform(0.5, 1.5, shape)
    return np.asarray(weights / _norm_per_output(weights))


def default_frequencies(num_components: int, input_dim: int) -> Array:
    """Return frequencies `[Q, D]` spread below half a cycle per unit; zero would be a saddle."""
    spread = (np.arange(num_components) + 0.5) / (2 * num_components + 2)
    return np.repeat(spread[:, None], input_dim, axis=1)


def default_lengthscales(num_components: int, input_dim: int) -> Array:
    """Return lengthscales `[Q, D]` that fall from one."""
    return np.repeat(1 / np.sqrt(1.0 + np.arange(num_components))[:, None], input_dim, axis=1)


def _norm_per_output(weights: Array) -> Array:
    squares = np.sum(weights**2, axis=tuple(range(1, weights.ndim)), keepdims=True)
    return np.asarray(np.sqrt(squares))


def weight_steps(weights: gpflow.Parameter) -> tuple[gpflow.Parameter, Array]:
    """Step each weight `[P, ...]` in units of its output's standard deviation."""
    return weights, np.broadcast_to(_norm_per_output(weights.numpy()), weights.shape)


def frequency_steps(
    frequencies: gpflow.Parameter, lengthscales: Array
) -> tuple[gpflow.Parameter, Array]:
    """Step each frequency in units of the width of its spectral peak."""
    return frequencies, np.broadcast_to(1 / (2 * np.pi * lengthscales), frequencies.shape)


def delay_steps(
    delays: gpflow.Parameter, frequencies: Array, lengthscales: Array
) -> tuple[gpflow.Parameter, Array]:
    """Step each delay in units of the distance over which its component changes."""
    reach = 1 / np.hypot(1 / lengthscales, 2 * np.pi * frequencies)
    return delays, np.broadcast_to(reach, delays.shape)
