"""Monotone transforms of an output, followed by standardisation."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from .._checks import check_choice, listed
from .._types import Array

TRANSFORMS = ("auto", "log", "sqrt", "yeo-johnson", "degrees")

_NODES, _WEIGHTS = special.roots_hermitenorm(40)
# An output is taken to be constant once this many equal values have been seen.
LEAST_CONSTANT = 3
_LEAST_ZEROS, _LEAST_SHARE_OF_ZEROS = 3, 0.01
_WIDEST_ARC = 0.95 * 180 / 1.959964  # the deviation whose 95% interval holds 95% of the circle


def transforms_per_output(choice: Any, names: list[Hashable]) -> list[str | None]:
    """Spell out `output_transform`: one choice, a list of them, or a dict by output name."""
    if isinstance(choice, Mapping):
        unknown = [name for name in choice if name not in names]
        if unknown:
            raise ValueError(
                f"output_transform names {listed(unknown)}, but the outputs are {listed(names)}."
            )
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
    """A power depends on units, so it is taken of `(y - power_centre) / power_scale`."""
    knots: tuple[float, float] = (0.0, np.inf)
    """A `"power"` goes on as a straight line beyond these, so that it takes and gives any value."""
    bounds: tuple[float, float] = (-np.inf, np.inf)
    stops_at_zero: bool = False
    """Whether the data imply a lower bound of zero."""

    @classmethod
    def of(
        cls, y: Array, transform: str | float | None, bounds: Array | None = None
    ) -> "OutputScale":
        """Return the scale of an output with these observed values.

        :param transform: a name, or a power.
        :param bounds: the two that the user gave, with NaN for an open end.
        """
        lower, upper = (np.nan, np.nan) if bounds is None else bounds.tolist()
        fitted = cls._unbounded(y, 0.5 if transform == "sqrt" else transform)
        piled = np.sum(y == 0) >= max(_LEAST_ZEROS, _LEAST_SHARE_OF_ZEROS * len(y)) and y.min() == 0
        implied = np.isnan(lower) and transform != "degrees" and not upper <= 0
        return replace(
            fitted,
            bounds=(float(np.fmax(lower, -np.inf)), float(np.fmin(upper, np.inf))),
            stops_at_zero=bool(implied and (piled or fitted.transform == "power")),
        )

    @classmethod
    def _unbounded(cls, y: Array, transform: str | float | None) -> "OutputScale":
        if len(y) == 0:
            return cls("log" if transform == "log" else None, varies=False)
        if np.ptp(y % 360 if transform == "degrees" else y) <= 1e-13 * np.abs(y).max():
            size = 1.0 if transform == "log" or y[0] == 0 else abs(y[0])
            flat = cls("log" if transform == "log" else None, varies=False)
            scale = size * (1e-9 if len(y) >= LEAST_CONSTANT else 1.0)
            return replace(flat, centre=float(flat._warp(y[:1])[0]), scale=float(scale))
        if transform == "degrees":
            return cls._of_directions(y)
        if isinstance(transform, float):
            positive = y[y > 0]
            least = positive.min() / 2 if y.min() > 0 else np.quantile(positive, 0.02)
            unit, knots = float(np.median(positive)), (float(least), float(4 * y.max()))
            fitted = cls("power", power=transform, power_scale=unit, knots=knots)
        elif transform == "yeo-johnson":
            standard = np.round((y - y.mean()) / y.std(), 10)
            # Outside of these powers the transform is bounded, and intervals could not be undone.
            best = optimize.minimize_scalar(
                lambda power: -stats.yeojohnson_llf(power, standard), bounds=(0, 2)
            )
            fitted = cls(transform, 0.0, 1.0, True, round(best.x, 4), y.mean(), y.std())
        else:
            fitted = cls(transform)
        warped = fitted._warp(y)
        return replace(fitted, centre=float(warped.mean()), scale=float(warped.std()))

    @classmethod
    def _of_directions(cls, y: Array) -> "OutputScale":
        """The power's centre and scale are those of the cosine, and the knots span the circle."""
        centre = float(np.angle(np.exp(1j * np.radians(y)).sum(), deg=True))
        turn, start = np.radians(y - centre), -180.0 * (y.min() < 0)
        scale, cos = np.degrees(max(np.sin(turn).std(), 1e-9)), np.cos(turn)
        knots = (float(start), float(start + 360))
        return cls("degrees", centre, float(scale), True, 1.0, cos.mean(), cos.std() + 1e-9, knots)

    @property
    def label(self) -> str:
        """The name of the transform, as a summary shows it."""
        if self.transform == "power":
            return {0.0: "log", 0.5: "sqrt"}.get(self.power, f"power {self.power:g}")
        return self.transform or "none"

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds, with the one that the data may imply."""
        return 0.0 if self.stops_at_zero else self.bounds[0], self.bounds[1]

    def _warp(self, y: Array) -> Array:
        if self.transform == "power":
            within = np.clip(y, *self.knots)
            curve = special.boxcox(within / self.power_scale, self.power)
            return np.asarray(curve + (y - within) * self._power_slope(within))
        if self.transform == "yeo-johnson":
            z = (y - self.power_centre) / self.power_scale
            return np.asarray(np.sign(z) * special.boxcox1p(np.abs(z), self._power_at(z)))
        if self.transform == "degrees":
            return np.asarray(self.centre + (y - self.centre + 180) % 360 - 180)
        return np.log(y) if self.transform == "log" else y

    def _power_slope(self, y: Array) -> Array:
        relative = np.clip(y, *self.knots) / self.power_scale
        return np.asarray(relative ** (self.power - 1) / self.power_scale)

    def _power_at(self, z: Array) -> Array:
        return np.where(z >= 0, self.power, 2 - self.power)

    def forward(self, y: Array) -> Array:
        """Return values in the model's units."""
        return (self._warp(y) - self.centre) / self.scale

    def slope(self, y: Array) -> Array:
        """Return the derivative of `forward`, which carries error bars over."""
        if self.transform == "power":
            return self._power_slope(y) / self.scale
        if self.transform == "yeo-johnson":
            z = (y - self.power_centre) / self.power_scale
            slope = (1 + np.abs(z)) ** (self._power_at(z) - 1)
            return np.asarray(slope / (self.power_scale * self.scale))
        return 1 / (self.scale * (y if self.transform == "log" else np.ones_like(y)))

    def inverse(self, values: Array) -> Array:
        """Return values in the user's units, and within the bounds."""
        return np.clip(self.unbounded(values), *self.limits)

    def unbounded(self, values: Array) -> Array:
        """Undo `forward`."""
        y = warped = self.centre + self.scale * values
        if self.transform == "power":
            within = np.clip(warped, *self._warp(np.array(self.knots)))
            y = self.power_scale * special.inv_boxcox(within, self.power)
            y += (warped - within) / self._power_slope(y)
        elif self.transform == "yeo-johnson":
            z = np.sign(warped) * special.inv_boxcox1p(np.abs(warped), self._power_at(warped))
            y = self.power_centre + self.power_scale * z
        elif self.transform == "log":
            y = np.exp(warped)
        return np.asarray(y)

    def apart(self, y: Array, mean: Array) -> Array:
        """Return how far values lie above means in the model's units; any can be given."""
        if self.transform == "degrees":
            return np.asarray(((y - self.unbounded(mean) + 180) % 360 - 180) / self.scale)
        return self.forward(np.maximum(y, 1e-300) if self.transform == "log" else y) - mean

    def wrap(self, y: Array) -> Array:
        """Bring directions onto the circle that the data used, and leave other values alone."""
        start = self.knots[0]
        return np.asarray(start + (y - start) % 360 if self.transform == "degrees" else y)

    def deviation(self, mean: Array, std: Array) -> Array:
        """Return the standard deviation, in the user's units, of a Gaussian in the model's."""
        free = not self.stops_at_zero and np.isinf(self.bounds).all()
        if free and self.transform in (None, "degrees"):
            return self.scale * std
        if free and self.transform == "log":
            variance = (self.scale * std) ** 2
            return np.asarray(self.inverse(mean) * np.sqrt(np.exp(variance) * np.expm1(variance)))
        values, weights = self.inverse(mean + std * _NODES[:, None]), _WEIGHTS / _WEIGHTS.sum()
        return np.asarray(np.sqrt(weights @ (values - weights @ values) ** 2))

    def split_direction(self, values: Array) -> Array:
        """Return the standardised sine and cosine `[2, ...]` of directions in the model's units."""
        turn = np.radians(self.scale) * values
        cosine = (np.cos(turn) - self.power_centre) / self.power_scale
        return np.array([np.sin(turn) / np.radians(self.scale), cosine])

    def _arrow(self, sine: Array, cosine: Array) -> Array:
        return np.asarray(
            self.power_centre + self.power_scale * cosine + 1j * np.radians(self.scale) * sine
        )

    def join_direction(self, sine: Array, cosine: Array) -> Array:
        """Undo `split_direction`."""
        return np.asarray(np.angle(self._arrow(sine, cosine), deg=True) / self.scale)

    def direction_deviation(
        self, sine: Array, cosine: Array, of_sine: Array, of_cosine: Array
    ) -> Array:
        """Return the deviation of `join_direction`, which grows as the arrow gets short."""
        arrow = self._arrow(sine, cosine)
        parts = (
            arrow.real * np.radians(self.scale) * of_sine,
            arrow.imag * self.power_scale * of_cosine,
        )
        across = np.degrees(np.hypot(*parts)) / (np.abs(arrow) ** 2 + 1e-12)
        return np.asarray(np.minimum(across, _WIDEST_ARC) / self.scale)
