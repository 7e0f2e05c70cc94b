"""The outputs' responses as a mean function, which every model can take at a linear cost."""

import copy
from collections.abc import Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from ._checks import as_floats, check_finite, listed
from ._parameters import Values, make_parameter
from ._types import Array
from .kernels.response import Response, matern32
from .responses.surface import JITTER
from .stacking import split_rows


class OutputResponse(gpflow.functions.MeanFunction, gpflow.functions.Function):
    """A `Response` kernel as a sum of functions with trained weights, for long series.

    Each output has the kernel's lines, a constant, and its Matérn as seen from M centres. The
    weights have a standard normal prior, under which the sum has nearly the kernel's covariance.

    :param kernel: it is copied and frozen, since only its likelihood can tell its parameters.
    :param centres: a few hundred times `[M]`; or for each output rows `[M, F]` of
        `FilteredInputs.features`, with M of its own.
    :param weights: for each output `[L (C + 1) + 1 + M]`; by default zeros.

    >>> from gpflow_mogp import FilteredInputs
    >>> rain = FilteredInputs(np.arange(50.0), np.random.default_rng(0).random(50))
    >>> OutputResponse(Response(2, rain), np.arange(0, 50, 5))(np.array([[9.0, 1]])).numpy().item()
    0.0
    """

    def __init__(
        self,
        kernel: Response,
        centres: Values | Sequence[Values],
        weights: Sequence[Values] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(kernel, Response):
            raise TypeError(
                f"kernel must be a mogp.kernels.Response, not a {type(kernel).__name__}."
            )
        self.kernel, self.num_outputs = copy.deepcopy(kernel), kernel.num_outputs
        gpflow.set_trainable(self.kernel, False)
        self.centres = _as_centres(centres, kernel)
        if weights is not None and len(weights) != self.num_outputs:
            raise ValueError(f"weights must have an entry for each of {self.num_outputs} outputs.")
        self.weights = []
        for p, own in enumerate(self.centres):
            shape = (int(np.prod(kernel.inputs.shape)) + 1 + len(own),)
            found = make_parameter("weights", None if weights is None else weights[p], 0.0, shape)
            if found.prior is None:
                found.prior = tfp.distributions.Normal(*np.array([0, 1], gpflow.default_float()))
            self.weights.append(found)

    def __call__(self, X: Values) -> tf.Tensor:
        x, index = split_rows(X, self.num_outputs, 1)
        features = self.kernel.inputs.features(tf.reshape(x, [-1, 1]))
        index, outputs = tf.reshape(index, [-1]), range(self.num_outputs)
        places = [tf.cast(tf.where(tf.equal(index, p))[:, 0], tf.int32) for p in outputs]
        parts = [self._of_output(tf.gather(features, places[p]), p) for p in outputs]
        return tf.reshape(tf.dynamic_stitch(places, parts), tf.shape(x))

    def _of_output(self, features: tf.Tensor, p: int) -> tf.Tensor:
        lines, weights, count = (
            self.kernel.lines(features, p),
            self.weights[p],
            len(self.centres[p]),
        )
        of_lines, constant, of_curves = tf.split(weights, [lines.shape[-1], 1, count])
        total = tf.linalg.matvec(lines, of_lines) + constant
        if not count:
            return total
        # The factor needs double precision, whatever the model's.
        origin = self.centres[p][:1].astype(gpflow.default_float())
        points, centres = (
            tf.cast(self.kernel.points(tf.cast(own, features.dtype) - origin, p), tf.float64)
            for own in (features, self.centres[p])
        )
        factor = tf.linalg.cholesky(matern32(centres, centres) + JITTER * np.eye(count))
        mixed = tf.linalg.triangular_solve(
            factor, tf.cast(of_curves, tf.float64)[:, None], adjoint=True
        )
        curves = tf.cast(tf.matmul(matern32(points, centres), mixed)[:, 0], total.dtype)
        return total + self.kernel.deviations[p] * curves


def _as_centres(centres: Any, kernel: Response) -> list[Array]:
    inputs = kernel.inputs
    width = int(np.prod(inputs.shape)) + 2 * len(inputs.periods) + 1
    if len(centres) and np.ndim(centres[0]) < 2:
        times = as_floats(centres, "centres").reshape(-1, 1)
        check_finite(times, "centres")
        return [inputs.features(times).numpy()] * kernel.num_outputs
    found = [np.asarray(own, float) for own in centres]
    if len(found) != kernel.num_outputs or any(own.shape[1:] != (width,) for own in found):
        raise ValueError(
            f"centres must be times [M], or features [M, {width}] for each of {kernel.num_outputs} "
            f"outputs, but has the shapes {listed(list(own.shape) for own in found)}."
        )
    return found
