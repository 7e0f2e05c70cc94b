"""Coordinates for the optimiser in which a unit step is moderate, whatever the data's units."""

from collections.abc import Iterable, Sequence

import gpflow
import numpy as np
import tensorflow_probability as tfp
from scipy.special import expit

from .._parameters import Data
from .._types import Array
from ..inducing.points import even_spacing
from ..kernels.stock import frequency_limits
from ..kernels.structure import count_outputs
from ..likelihoods import OutputGaussian
from ..mean_functions import OutputConstant

# Noise-free data would drive the noise to zero, where only jitter holds the factorisation up.
_LEAST_NOISE_SHARE = 1e-8


class Coordinates:
    """Maps a vector that starts at zero to a model's packed unconstrained variables.

    Softplus parameters move by their logarithm, and others in steps from `step_scales`.

    :param without: trainable parameters to leave out.
    """

    def __init__(
        self,
        model: gpflow.Module,
        data: Data | None = None,
        without: Sequence[gpflow.Parameter] = (),
    ) -> None:
        left_out = {id(parameter.unconstrained_variable) for parameter in without}
        self.variables = tuple(v for v in model.trainable_variables if id(v) not in left_out)
        values = [variable.numpy() for variable in self.variables]
        self.shapes = [np.shape(value) for value in values]
        ends = np.cumsum([np.size(value) for value in values])
        self._slices = {
            id(variable): slice(start, end)
            for variable, start, end in zip(self.variables, [0, *ends], ends, strict=False)
        }
        start = np.concatenate([np.zeros(0), *map(np.ravel, values)])
        self.is_softplus = self.mask(filter(_is_softplus, model.trainable_parameters))
        self.is_softplus &= start > -700
        self.origin = start.copy()
        self.origin[self.is_softplus] = np.log(np.logaddexp(0, start[self.is_softplus]))
        self.scale = np.ones_like(start)
        self._lower, self._upper = np.full_like(start, -np.inf), np.full_like(start, np.inf)
        for module in model.submodules:
            for parameter, scale in _step_scales(module):
                self._set(self.scale, parameter, np.where(scale > 0, scale, 1.0))
        if isinstance(data, tuple | list) and hasattr(model, "kernel"):
            self._use_data(model, np.asarray(data[0]), np.asarray(data[1]))

    def mask(self, parameters: Iterable[gpflow.Parameter]) -> Array:
        """Return which coordinates belong to these parameters."""
        mask = np.zeros(sum(int(np.prod(shape)) for shape in self.shapes), bool)
        for parameter in parameters:
            mask[self._slices.get(id(parameter.unconstrained_variable), slice(0))] = True
        return mask

    def _set(self, target: Array, parameter: object, values: Array, transform: str = "") -> None:
        """Store values for a trainable parameter, unless the user gave it another transform."""
        if not isinstance(parameter, gpflow.Parameter):
            return
        variable = parameter.unconstrained_variable
        expected = (transform,) if transform else ("Identity", "FillScaleTriL", "FixedIndex")
        if id(variable) in self._slices and type(parameter.transform).__name__ in expected:
            shape = np.shape(variable.numpy())
            target[self._slices[id(variable)]] = np.broadcast_to(values, shape).ravel()

    def _use_data(self, model: gpflow.Module, X: Array, Y: Array) -> None:
        mean = getattr(model, "mean_function", None)
        spread = np.array([Y.std() or 1.0])
        self._set(self.scale, getattr(mean, "b", None), spread[0])
        if not getattr(model, "whiten", True):
            self._set(self.scale, model.q_mu, spread[0])
            self._set(self.scale, model.q_sqrt, spread[0], "FillTriangular")
        num_outputs = count_outputs(model.kernel)
        if num_outputs is not None and Y.shape[1:] == (1,):
            spread = _spread_per_output(Y[:, 0], X[:, -1].astype(int), num_outputs)
            if isinstance(model.likelihood, OutputGaussian):
                floor = np.log(_LEAST_NOISE_SHARE * spread**2)
                self._set(self._lower, model.likelihood.variance, floor, "Exp")
        own = isinstance(mean, OutputConstant)
        self._set(self.scale, getattr(mean, "c", None), spread if own else spread.mean())
        for frequencies, limit in frequency_limits(model.kernel, X):
            self._set(self._upper, frequencies, limit)
            self._set(self._lower, frequencies, -limit)

    @property
    def bounds(self) -> Array:
        """The lower and upper bound `[size, 2]` of each coordinate; zero is always inside."""
        lower, upper = ((edge - self.origin) / self.scale for edge in (self._lower, self._upper))
        # A frequency that the user started beyond the limit is meant to be there.
        beyond = np.isfinite(upper) & ((lower > 0) | (upper < 0))
        return np.column_stack(
            [np.where(beyond, -np.inf, np.minimum(lower, 0)), np.where(beyond, np.inf, upper)]
        )

    def to_unconstrained(self, point: Array) -> tuple[Array, Array]:
        """Return the packed variables at `point`, and their derivatives by it."""
        values, slopes = self.origin + self.scale * point, self.scale.copy()
        with np.errstate(all="ignore"):
            positive = np.exp(values[self.is_softplus])
            values[self.is_softplus] = positive + np.log(-np.expm1(-positive))
            slopes[self.is_softplus] = positive / expit(values[self.is_softplus])
        return values, slopes

    def assign(self, point: Array) -> None:
        """Give the model the values at `point`."""
        values = self.to_unconstrained(point)[0]
        for variable, shape in zip(self.variables, self.shapes, strict=True):
            part = values[self._slices[id(variable)]].reshape(shape)
            variable.assign(part.astype(variable.dtype.as_numpy_dtype))


def _is_softplus(parameter: gpflow.Parameter) -> bool:
    steps = getattr(parameter.transform, "bijectors", [parameter.transform])
    first, rest = steps[-1] if steps else None, steps[:-1]
    return isinstance(first, tfp.bijectors.Softplus) and all(
        isinstance(step, tfp.bijectors.Shift) for step in rest
    )


def _step_scales(module: gpflow.Module) -> list[tuple[gpflow.Parameter, Array]]:
    if hasattr(module, "step_scales"):
        return list(module.step_scales())
    if isinstance(module, gpflow.inducing_variables.InducingPoints):
        # A point should move by about the distance to its neighbours.
        return [(module.Z, even_spacing(np.asarray(module.Z)))]
    return []


def _spread_per_output(y: Array, index: Array, num_outputs: int) -> Array:
    counts = np.maximum(np.bincount(index, minlength=num_outputs), 1)
    mean = np.bincount(index, y, num_outputs) / counts
    spread = np.sqrt(np.bincount(index, (y - mean[index]) ** 2, num_outputs) / counts)
    spread = np.where(spread > 1e-12 * np.abs(mean), spread, np.abs(mean))
    return np.where(spread > 0, spread, spread.max() or 1.0)
