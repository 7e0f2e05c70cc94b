"""Monotone transforms of an output, followed by standardisation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from .._checks import check_choice
from .._types import Array

TRANSFORMS = ("log", "yeo-johnson")

_NODES, _WEIGHTS = special.roots_hermitenorm(40)
# An output is taken to be constant once this many equal values have been seen.
_LEAST_CONSTANT = 3


def transforms_per_output(choice: Any, names: list[Any]) -> list[str | None]:
    """Spell out `output_transform`: one choice, a list of them, or a dict by output name."""
    if isinstance(choice, Mapping):
        unknown = [name for name in choice if name not in names]
        if unknown:
            raise ValueError(f"output_transform names {unknown}, but the outputs are {names[:20]}.")
        choices = [choice.get(name) for name in names]
    else:
        choices = [choice] * len(names) if choice is None or np.ndim(choice) == 0 else list(choice)
    if len(choices) != len(names):
        raise ValueError(
            f"output_transform has {len(choices)} entries for {len(names)} outputs. Give one "
            "choice, one per output, or a dict by name."
        )
    for one in choices:
        if one is not None:
            check_choice(one, "output_transform", TRANSFORMS)
    return choices


@dataclass(frozen=True)
class OutputScale:
    """Maps an output to `(warp(y) - centre) / scale`."""

    transform: str | None = None
    centre: float = 0.0
    scale: float = 1.0
    varies: bool = True
    """False for an empty or constant output, which is predicted as `centre ± scale`."""
    power: float = 1.0
    power_centre: float = 0.0
    power_scale: float = 1.0
    """Yeo-Johnson's transform depends on units, so it is applied to standardised values."""

    @classmethod
    def of(cls, y: Array, transform: str | None) -> "OutputScale":
        """Return the scale of an output with these observed values."""
        if len(y) == 0:
            return cls(transform, varies=False)
        if np.ptp(y) <= 1e-13 * np.abs(y).max():
            size = 1.0 if transform == "log" or y[0] == 0 else abs(y[0])
            flat = cls("log" if transform == "log" else None, varies=False)
            scale = size * (1e-9 if len(y) >= _LEAST_CONSTANT else 1.0)
            return replace(flat, centre=float(flat._warp(y[:1])[0]), scale=float(scale))
        fitted = cls(transform)
        if transform == "yeo-johnson":
            standard = np.round((y - y.mean()) / y.std(), 10)
            # Outside of these powers the transform is bounded, and intervals could not be undone.
            best = optimize.minimize_scalar(
                lambda power: -stats.yeojohnson_llf(power, standard), bounds=(0, 2)
            )
            fitted = cls(transform, 0.0, 1.0, True, round(best.x, 4), y.mean(), y.std())
        warped = fitted._warp(y)
        return replace(fitted, centre=float(warped.mean()), scale=float(warped.std()))

    def _warp(self, y: Array) -> Array:
        if self.transform == "yeo-johnson":
            z = (y - self.power_centre) / self.power_scale
            return np.asarray(np.sign(z) * special.boxcox1p(np.abs(z), self._power_at(z)))
        return np.log(y) if self.transform == "log" else y

    def _power_at(self, z: Array) -> Array:
        return np.where(z >= 0, self.power, 2 - self.power)

    def forward(self, y: Array) -> Array:
        """Return values in the model's units."""
        return (self._warp(y) - self.centre) / self.scale

    def slope(self, y: Array) -> Array:
        """Return the derivative of `forward`, which carries error bars over."""
        if self.transform == "yeo-johnson":
            z = (y - self.power_centre) / self.power_scale
            slope = (1 + np.abs(z)) ** (self._power_at(z) - 1)
            return np.asarray(slope / (self.power_scale * self.scale))
        return 1 / (self.scale * (y if self.transform == "log" else np.ones_like(y)))

    def inverse(self, values: Array) -> Array:
        """Return values in the user's units."""
        warped = self.centre + self.scale * values
        if self.transform == "yeo-johnson":
            z = np.sign(warped) * special.inv_boxcox1p(np.abs(warped), self._power_at(warped))
            return np.asarray(self.power_centre + self.power_scale * z)
        return np.exp(warped) if self.transform == "log" else warped

    def deviation(self, mean: Array, std: Array) -> Array:
        """Return the standard deviation, in the user's units, of a Gaussian in the model's."""
        if self.transform is None:
            return self.scale * std
        if self.transform == "log":
            variance = (self.scale * std) ** 2
            return np.asarray(self.inverse(mean) * np.sqrt(np.exp(variance) * np.expm1(variance)))
        values, weights = self.inverse(mean + std * _NODES[:, None]), _WEIGHTS / _WEIGHTS.sum()
        return np.asarray(np.sqrt(weights @ (values - weights @ values) ** 2))
