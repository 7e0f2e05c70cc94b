"""A fit with drivers as a GPflow model: the responses, added to the model of what they leave."""

from collections.abc import Callable

import gpflow
import numpy as np
import tensorflow as tf

from ..._parameters import Data, Values
from ..._tracing import refuse_export, skips_autograph
from ..._types import Array
from ...filtered_inputs import FilteredInputs
from ...kernels.response import Response
from ...models.prediction import RowPredictions, shaped_prediction
from ...response_mean import OutputResponse
from ...responses.surface import calendar
from ...solvers.conditionals import Moments
from ...tables.cells import Cells
from ..inference import Model
from .scaling import Doubt, DrivenScaling

_NO_EXPORT = (
    "The uncertainty of a response is found in NumPy, so a SavedModel of these predictions would "
    "fail when served. Use mogp.save, or export the sum of model.rest and model.response."
)
_NONE = 1e-12  # the relevances of what does not act, since they must be positive


class DrivenModel(RowPredictions, gpflow.models.InternalDataTrainingLossMixin):
    """The `model_` of a regressor with drivers. Its variances allow for the responses' own.

    `rest` is the model of what the responses leave, and has the kernel, the mean function and the
    noise that training changes. `response` is an `OutputResponse`, which is frozen.
    """

    def __init__(self, rest: Model, scaling: DrivenScaling, cells: Cells) -> None:
        super().__init__(rest.kernel, rest.likelihood, rest.mean_function, num_latent_gps=1)
        self.rest, self.scaling, self.cells = rest, scaling, cells
        self.response = response_of(scaling)
        gpflow.set_trainable(self.response, False)

    @property
    def num_outputs(self) -> int:
        """The number of outputs, P."""
        return int(self.rest.num_outputs)

    @property
    def data(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The pair `(X, Y)`, with the responses."""
        X, Y = self.rest.data
        return X, Y + self.response(X)

    def count_inputs(self) -> int:
        return 1

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return self.rest.maximum_log_likelihood_objective()

    def _doubt(self, method: Callable[[Doubt, Array, Array], Array], rows: tf.Tensor) -> tf.Tensor:
        """Return a method of `Doubt` at rows `[M, 2]`, which has no gradient."""

        def in_numpy(rows: Array) -> Array:
            doubt, (origin, unit) = (
                Doubt(self.scaling, self.cells, self.scaling.responses.causes),
                _axis(self.scaling),
            )
            found = method(doubt, origin + unit * rows[:, 0].astype(float), rows[:, 1].astype(int))
            return found.astype(rows.dtype)

        refuse_export(_NO_EXPORT)
        return tf.numpy_function(in_numpy, [tf.stop_gradient(rows)], rows.dtype)

    def _moments(self, rows: tf.Tensor, full_cov: bool) -> Moments:
        mean, spread = self.rest.predict_f(rows, full_cov)
        spread = spread[0] if full_cov else spread[:, 0]
        doubt = self._doubt(Doubt.covariance if full_cov else Doubt.variances, rows)
        return (mean + self.response(rows))[:, 0], spread + tf.reshape(doubt, tf.shape(spread))

    @skips_autograph
    def predict_f(
        self, Xnew: Values, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """Return the mean and (co)variance of the outputs without their noise."""
        return shaped_prediction(
            self._moments, self.new_rows(Xnew), full_cov, full_output_cov, None
        )

    @skips_autograph
    def predict_y(
        self, Xnew: Values, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """Return the same for new observations, whose noise may grow with the response."""
        rows = self.new_rows(Xnew)
        mean, spread = super().predict_y(rows, full_cov, full_output_cov)
        noise = tf.reshape(self._doubt(Doubt.noise, tf.reshape(rows, [-1, 2])), tf.shape(rows)[:-1])
        return mean, spread + tf.reshape(
            tf.linalg.diag(noise) if full_cov else noise, tf.shape(spread)
        )

    def predict_log_density(
        self, data: Data, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """Return the log predictive density `[M]` of each row of `(Xnew, Ynew)`."""
        if full_cov or full_output_cov:
            raise NotImplementedError(
                "The density is of each row alone. Use predict_y for a joint one."
            )
        mean, variance = self.predict_y(data[0])
        Y = tf.reshape(tf.cast(data[1], mean.dtype), tf.shape(mean))
        return gpflow.logdensities.gaussian(Y, mean, variance)[..., 0]


def _axis(scaling: DrivenScaling) -> tuple[float, float]:
    """Return the user's time at the model's zero, and the length of the model's unit."""
    return float(scaling.centred_on(scaling.grid).input_centre[0]), float(scaling.input_scale[0])


def response_of(scaling: DrivenScaling) -> OutputResponse:
    """Return the responses in the model's units."""
    causes, (origin, unit) = scaling.responses.causes, _axis(scaling)
    filters, width = causes.filters, scaling.num_model_outputs
    inputs = FilteredInputs(
        scaling.rows(filters.times[:, None], np.zeros(len(filters.times)))[:, 0],
        filters.values,
        filters.memories / unit,
        periods=causes.periods / unit,
        usual=filters.usual,
        step=filters.step / unit,
    )
    lines, seasons = int(np.prod(inputs.shape)), len(causes.periods)
    straight, curved = np.full((2, width, *inputs.shape), _NONE)
    seasonal, deviations = np.full((width, seasons + 1), _NONE), np.full(width, _NONE)
    centres, weights = (
        [np.zeros((0, lines + 2 * seasons + 1))] * width,
        [np.zeros(lines + 1)] * width,
    )
    for p, response in scaling.responses.of.items():
        basis, surface, scale = response.basis, response.basis.surface, scaling.outputs[p].scale
        straight[p], curved[p] = np.maximum([surface.straight / scale, surface.curved], _NONE)
        seasonal[p] = surface.seasonal * np.r_[np.ones(seasons), unit]
        deviations[p] = surface.deviation / scale
        own = calendar((basis.centres[:, -1] - origin) / unit, inputs.periods)
        centres[p], weights[p] = np.hstack([basis.centres[:, :lines], own]), response.weights.copy()
        weights[p][lines] *= basis.level / scale
    relevances = {"straight": straight, "curved": curved, "seasonal": seasonal}
    return OutputResponse(
        Response(width, inputs, **relevances, deviations=deviations), centres, weights
    )
