"""Penalties on what a pair of outputs shares. None is scaled by the number of rows."""

import abc
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import gpflow
import numpy as np
import tensorflow as tf

from ._types import Array

__all__ = ["SCAD", "Bridge", "Lasso", "Penalty", "Ridge"]

Size: TypeAlias = float | Array | tf.Tensor
Minimum: TypeAlias = Callable[[Size, Size], Size]


def _check_real(value: object, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {value!r}.")
    if not math.isfinite(value) or value < 0:
        raise ValueError(f"{name} must be finite and zero or positive, but got {value}.")


@dataclass(frozen=True)
class Penalty(abc.ABC):
    """A cost of `|ξ|` that is zero at zero and never falls. Subclasses give `cost` and `slope`.

    :param strength: λ, in units of log likelihood.

    >>> float(Lasso(2.0)(-1.5))
    3.0
    """

    strength: float

    def __post_init__(self) -> None:
        _check_real(self.strength, "strength")

    @abc.abstractmethod
    def cost(self, size: Size, minimum: Minimum = np.minimum) -> Size:
        """Return the penalty at `size` = `|ξ|` > 0: an array, or a tensor given `tf.minimum`."""

    @abc.abstractmethod
    def slope(self, size: Array) -> Array:
        """Return the derivative of `cost` at `size` > 0."""

    def __call__(self, sharing: Size) -> tf.Tensor:
        """Return the penalty on each entry; its gradient at zero is zero."""
        size = tf.abs(tf.convert_to_tensor(sharing, dtype_hint=gpflow.default_float()))
        at_zero = tf.equal(size, 0)
        # The bridge is infinitely steep at zero, and a masked NaN would still reach the gradient.
        away = self.cost(tf.where(at_zero, tf.ones_like(size), size), tf.minimum)
        return tf.where(at_zero, tf.zeros_like(size), away)


@dataclass(frozen=True)
class Ridge(Penalty):
    """`λ ξ²`, which shrinks what is shared."""

    def cost(self, size: Size, minimum: Minimum = np.minimum) -> Size:
        return self.strength * size**2

    def slope(self, size: Array) -> Array:
        return 2 * self.strength * size


@dataclass(frozen=True)
class Lasso(Penalty):
    """`λ |ξ|`, which cuts weak links."""

    def cost(self, size: Size, minimum: Minimum = np.minimum) -> Size:
        return self.strength * size

    def slope(self, size: Array) -> Array:
        return np.full_like(size, self.strength)


@dataclass(frozen=True)
class Bridge(Penalty):
    """`λ |ξ|^γ`. With γ < 1 it cuts weak links, and shrinks strong ones less than the lasso."""

    gamma: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_real(self.gamma, "gamma")
        if self.gamma == 0:
            raise ValueError("The bridge's gamma must be positive, but got 0. The default is 0.5.")

    def cost(self, size: Size, minimum: Minimum = np.minimum) -> Size:
        return self.strength * size**self.gamma

    def slope(self, size: Array) -> Array:
        return self.strength * self.gamma * size ** (self.gamma - 1)


@dataclass(frozen=True)
class SCAD(Penalty):
    """The lasso near zero and a constant far from it, so that strong links are not shrunk.

    `λ|ξ|` up to λ, then `(2γλ|ξ| - ξ² - λ²) / (2(γ-1))` up to γλ, then `λ²(γ+1)/2`.
    """

    gamma: float = 3.7

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_real(self.gamma, "gamma")
        if self.gamma <= 1:
            raise ValueError(f"SCAD's gamma must exceed 1, but got {self.gamma}. Try 3.7.")

    def cost(self, size: Size, minimum: Minimum = np.minimum) -> Size:
        capped = minimum(size, self.gamma * self.strength)
        beyond_lasso = capped - minimum(capped, self.strength)
        return self.strength * capped - beyond_lasso**2 / (2 * (self.gamma - 1))

    def slope(self, size: Array) -> Array:
        taper = (self.gamma * self.strength - size) / (self.gamma - 1)
        return np.asarray(np.clip(taper, 0.0, self.strength))


BY_NAME: dict[str, Callable[..., Penalty]] = {
    "ridge": Ridge,
    "lasso": Lasso,
    "bridge": Bridge,
    "scad": SCAD,
}
