"""Inducing points on the outputs, or on the latent functions behind them."""

from typing import TypeAlias

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._checks import as_count, as_floats, check_finite
from .._parameters import Values
from .._types import Array
from ..stacking import as_rows


class FixedIndex(tfp.bijectors.Bijector):
    """Appends a constant index column, which is thereby no part of the trained variable."""

    def __init__(self, index: Values) -> None:
        self.index = np.asarray(index).reshape(-1, 1)
        super().__init__(
            forward_min_event_ndims=2,
            is_constant_jacobian=True,
            parameters={"index": self.index},
            name="fixed_index",
        )

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        return tf.concat([x, tf.cast(self.index, x.dtype) + tf.zeros_like(x[..., :1])], axis=-1)

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        given = tf.get_static_value(y)
        if given is not None and np.any(given[..., -1:] != self.index):
            raise ValueError(
                "The last column of Z is the output index and is fixed. To move points to other "
                "outputs, make a new OutputInducingPoints."
            )
        return y[..., :-1]

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        return tf.zeros([], x.dtype)

    def _forward_event_shape(self, shape: tf.TensorShape) -> tf.TensorShape:
        return shape[:-1].concatenate([shape[-1] + 1])

    def _inverse_event_shape(self, shape: tf.TensorShape) -> tf.TensorShape:
        return shape[:-1].concatenate([shape[-1] - 1])


class OutputInducingPoints(gpflow.inducing_variables.InducingPoints):
    """Values of the outputs themselves, at stacked rows `Z [M, D+1]`. They suit every kernel.

    The locations train; the index column cannot.

    >>> points = OutputInducingPoints([[0.5, 0], [0.5, 1], [2.0, 1]])
    >>> points.Z.shape, points.trainable_variables[0].shape
    (TensorShape([3, 2]), TensorShape([3, 1]))
    """

    def __init__(self, Z: Values, name: str | None = None) -> None:
        rows = as_rows(_as_locations(Z), None, name="Z").numpy()
        parameter = gpflow.Parameter(rows, transform=FixedIndex(rows[:, -1]), name="Z")
        gpflow.set_trainable(parameter, getattr(Z, "trainable", True))
        super().__init__(parameter, name=name)

    def step_scales(self) -> list[tuple[gpflow.Parameter, Array]]:
        """Return a moderate step of the locations."""
        return [(self.Z, even_spacing(np.asarray(self.Z)[:, :-1]))]


class LatentInducingPoints(gpflow.inducing_variables.InducingVariables):
    """Values of each latent function at `Z [M, D]`, so that their number does not grow with P.

    The latents are those of a `Convolution` or `LatentForce`, and the columns of W in an `ICM`,
    `LMC` or `SLFM`, in the order of the kernel's terms. The variables go latent by latent.

    :param num_latents: how many the kernel has; `count_latents(kernel)` tells.
    :param private_points: stacked rows `[M2, D+1]` of further points, which come last. They lie
        on the sum of what is private to an output: kappa, and an added `Independent`.

    >>> LatentInducingPoints(np.linspace(0, 1, 5), num_latents=2).num_inducing
    10

    Álvarez and Lawrence 2011, Computationally Efficient Convolved Multiple Output Gaussian
    Processes.
    """

    def __init__(
        self,
        Z: Values,
        num_latents: int = 1,
        *,
        private_points: Values | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(name=name)
        locations = _as_locations(Z)
        shared = isinstance(Z, gpflow.Parameter) and np.ndim(Z) == 2
        self.Z: gpflow.Parameter = Z if shared else gpflow.Parameter(locations, name="Z")
        self.num_latents = as_count(num_latents, "num_latents")
        if not isinstance(private_points, OutputInducingPoints | None):
            private_points = OutputInducingPoints(private_points)
        self.private_points: OutputInducingPoints | None = private_points
        if private_points is not None and private_points.Z.shape[1] != locations.shape[1] + 1:
            raise ValueError(
                f"Z has {locations.shape[1]} columns, so private_points needs those and the "
                f"output index, but has shape {list(private_points.Z.shape)}."
            )

    @property
    def num_inducing(self) -> int:
        """The number of inducing variables, over all latents and private points."""
        private = 0 if self.private_points is None else self.private_points.Z.shape[0]
        return int(self.num_latents * self.Z.shape[0] + private)

    @property
    def shape(self) -> tuple[int, int, int]:
        """GPflow's description: the variables, the width of a data row, and one output."""
        return self.num_inducing, self.Z.shape[1] + 1, 1

    def step_scales(self) -> list[tuple[gpflow.Parameter, Array]]:
        """Return a moderate step of the locations."""
        return [(self.Z, even_spacing(np.asarray(self.Z)))]


InducingVariable: TypeAlias = OutputInducingPoints | LatentInducingPoints


def _as_locations(Z: Values) -> Array:
    locations = as_floats(Z, "Z")
    locations = locations[:, None] if locations.ndim == 1 else locations
    if locations.ndim != 2 or locations.size == 0:
        raise ValueError(
            f"Z must hold one inducing point per row, and at least one, but has shape "
            f"{list(np.shape(Z))}. mogp.inducing.kmeans(X, kernel, count) places them for you."
        )
    check_finite(locations, "Z")
    return locations.astype(gpflow.default_float())


def even_spacing(locations: Array) -> Array:
    """Return, per column, about the gap between neighbours of an even spread."""
    count, input_dim = np.unique(locations, axis=0).shape
    return np.asarray(locations.std(axis=0) * min(1.0, 12**0.5 * count ** (-1 / input_dim)))
