"""The outputs' responses to measured drivers."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from .._parameters import ActiveDims, Values, assign_start, make_parameter
from .._types import Array
from ..filtered_inputs import FilteredInputs
from ..responses.relevance import CURVED, DEVIATION, SEASON, TIME
from .base import StackedKernel
from .traits import Form, Pointwise, Statistics


class Response(StackedKernel):
    """For each output its own function of filtered drivers: a linear kernel and a Matérn-3/2.

    With the filtered drivers u, and with z holding those, the seasons and the time::

        Σ straight² · u · u'  +  deviation² · Matérn32(|relevances · (z - z')|)

    Outputs are independent under it. Add a kernel over time for what they share.

    :param straight: `[P, L, C + 1]`, the relevances in the linear kernel.
    :param curved: `[P, L, C + 1]`, those in the Matérn.
    :param seasonal: `[P, S + 1]`, those of each season and of the time in the Matérn.
    :param deviations: `[P]`.

    >>> rain = FilteredInputs(np.arange(50.0), np.random.default_rng(0).random(50))
    >>> Response(2, rain)(np.array([[10.0, 0], [11, 0], [11, 1]])).shape
    TensorShape([3, 3])
    """

    def __init__(
        self,
        num_outputs: int,
        inputs: FilteredInputs,
        *,
        straight: Values | None = None,
        curved: Values | None = None,
        seasonal: Values | None = None,
        deviations: Values | None = None,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        super().__init__(num_outputs, 1, active_dims=active_dims, name=name)
        if not isinstance(inputs, FilteredInputs):
            raise TypeError(
                f"inputs must be mogp.FilteredInputs(times, values), not a {type(inputs).__name__}."
            )
        self.inputs, P = inputs, self.num_outputs
        size = (P, *inputs.shape)
        even = np.broadcast_to(self._even_relevances(), size)
        slow = np.r_[
            np.full(len(inputs.periods), SEASON[0]), TIME[0] / max(inputs.times.std(), inputs.step)
        ]
        self.straight = make_parameter("straight", straight, even, size, positive=True)
        self.curved = make_parameter("curved", curved, CURVED * even, size, positive=True)
        self.seasonal = make_parameter(
            "seasonal", seasonal, np.tile(slow, (P, 1)), (P, len(slow)), positive=True
        )
        self.deviations = make_parameter(
            "deviations", deviations, DEVIATION[0], (P,), positive=True
        )

    def _even_relevances(self) -> Array:
        deviations = self.inputs.deviations()
        return np.asarray(1 / deviations / np.sqrt(deviations[:, 1:].size))

    def lines(self, features: tf.Tensor, index: tf.Tensor | int) -> tf.Tensor:
        """Return the inputs of the linear kernel, given `FilteredInputs.features` and outputs."""
        straight = tf.reshape(self.straight, [self.num_outputs, -1])
        return features[..., : straight.shape[1]] * tf.gather(straight, index)

    def points(self, features: tf.Tensor, index: tf.Tensor | int) -> tf.Tensor:
        """Return the inputs of the Matérn."""
        curved = tf.reshape(self.curved, [self.num_outputs, -1])
        stretch = tf.concat([curved, tf.repeat(self.seasonal, 2, axis=1)[:, :-1]], axis=1)
        return features * tf.gather(stretch, index)

    def covariance(
        self, x: tf.Tensor, index: tf.Tensor, x2: tf.Tensor | None, index2: tf.Tensor | None
    ) -> tf.Tensor:
        features = self.inputs.features(x)
        others, index2 = (features, index) if x2 is None else (self.inputs.features(x2), index2)
        lines = tf.matmul(self.lines(features, index), self.lines(others, index2), transpose_b=True)
        origin = tf.stop_gradient(tf.reduce_sum(features[..., :1, :], axis=-2, keepdims=True))
        curves = matern32(
            self.points(features - origin, index), self.points(others - origin, index2)
        )
        same = tf.cast(tf.equal(index[..., :, None], tf.expand_dims(index2, -2)), x.dtype)
        return same * (lines + tf.gather(self.deviations, index)[..., None] ** 2 * curves)

    def variance(self, x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
        lines = self.lines(self.inputs.features(x), index)
        return tf.reduce_sum(tf.square(lines), axis=-1) + tf.gather(self.deviations, index) ** 2

    def start_from(self, data: Statistics, scale: Array) -> None:
        share = np.sqrt(1 - DEVIATION[0] ** 2)
        assign_start(self.straight, share * scale[:, None, None] * self._even_relevances())
        assign_start(self.deviations, DEVIATION[0] * scale)

    def is_per_output(self, name: str) -> bool:
        return name in ("straight", "curved", "seasonal", "deviations")

    def fast_forms(self) -> Sequence[Form]:
        return [Pointwise(stationary=False)]


def matern32(points: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
    """Return the correlations `[..., N, N2]` of points that lie near the origin."""
    lengths = [tf.reduce_sum(tf.square(own), axis=-1) for own in (points, others)]
    squared = lengths[0][..., :, None] + lengths[1][..., None, :]
    squared -= 2 * tf.matmul(points, others, transpose_b=True)
    distance = tf.sqrt(3 * tf.maximum(squared, 1e-30))
    return (1 + distance) * tf.exp(-distance)
