"""Default values that break the symmetry between components, and natural step sizes."""

import gpflow
import numpy as np

from .._types import Array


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
