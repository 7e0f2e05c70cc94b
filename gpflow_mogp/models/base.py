"""What regression models on stacked rows share: data, noise and Gaussian predictions."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .._checks import as_floats, as_shaped, check_positive
from .._tracing import skips_autograph
from .._types import Array
from ..kernels.structure import check_columns, require_outputs
from ..likelihoods import OutputGaussian
from ..stacking import as_rows, check_data
from .prediction import RowPredictions


class StackedRegression(RowPredictions, gpflow.models.InternalDataTrainingLossMixin):
    """A model that holds stacked data with Gaussian noise. Subclasses add the inference.

    The noise of row n is `noise_variance[output] * noise_factors[n] + known_variance[n]`.
    """

    def __init__(
        self,
        data: Any,
        kernel: gpflow.kernels.Kernel,
        mean_function: gpflow.functions.MeanFunction | None,
        noise_variance: Any,
        known_variance: Any,
        noise_factors: Any,
    ) -> None:
        likelihood = OutputGaussian(require_outputs(kernel), noise_variance)
        super().__init__(kernel, likelihood, mean_function, num_latent_gps=1)
        self.set_data(data, known_variance=known_variance, noise_factors=noise_factors)

    @property
    def num_outputs(self) -> int:
        """The number of outputs, P."""
        return int(self.likelihood.num_outputs)

    @property
    def noise_variance(self) -> gpflow.Parameter:
        """The noise variance of each output, `[P]`; it is `likelihood.variance`."""
        return self.likelihood.variance

    @property
    def data(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The pair `(X, Y)`. Assigning it keeps `known_variance` and `noise_factors`."""
        return self._X, self._Y

    @data.setter
    def data(self, data: Any) -> None:
        self.set_data(data, known_variance=self.known_variance, noise_factors=self.noise_factors)

    def set_data(self, data: Any, *, known_variance: Any = None, noise_factors: Any = None) -> None:
        """Replace the data and the noise per row, keeping every parameter.

        A variable or `Parameter` in `data` is kept as it is, so that it can be trained.
        """
        X, Y = check_data(data, self.num_outputs)
        check_columns(self.kernel, X.shape[1])
        mean_shape = np.shape(self.mean_function(tf.constant(X[:1])))
        if mean_shape != (1, 1):
            raise ValueError(
                f"The mean function must give [N, 1], but gives {mean_shape[1:]} "
                "per row. For a constant per output use mogp.OutputConstant."
            )
        known = _per_row(known_variance, "known_variance", len(X), allow_zero=True)
        factors = _per_row(noise_factors, "noise_factors", len(X), allow_zero=False)
        self._accept(X)
        self._X, self._Y = (
            given if isinstance(given, tf.Variable | gpflow.Parameter) else tf.constant(checked)
            for given, checked in zip(data, (X, Y), strict=True)
        )
        self.known_variance, self.noise_factors = known, factors

    def _accept(self, X: Array) -> None:
        """Refuse new rows that the inference cannot take, before anything is replaced."""

    @skips_autograph
    def training_loss(self) -> tf.Tensor:
        """Return the negative of the objective plus the log prior density."""
        return self._training_loss()

    def row_noise(self) -> tf.Tensor:
        """Return the noise variance of each training row, `[N]`."""
        noise = self.likelihood.variance_at(self._X)[:, 0]
        if self.noise_factors is not None:
            noise *= tf.reshape(tf.cast(self.noise_factors, noise.dtype), [-1])
        if self.known_variance is not None:
            noise += tf.reshape(tf.cast(self.known_variance, noise.dtype), [-1])
        return noise

    def residual(self) -> tf.Tensor:
        """Return Y less the mean function, `[N]`."""
        return tf.reshape(self._Y, [-1]) - self.mean_function(self._X)[:, 0]

    def new_rows(self, Xnew: Any) -> tf.Tensor:
        """Return checked rows to predict at."""
        return as_rows(Xnew, self.num_outputs, self._X.shape[-1] - 1, "Xnew")

    def predict_log_density(
        self, data: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """Return the log predictive density `[M]` of each row of `(Xnew, Ynew)`."""
        if tf.executing_eagerly():
            checked = check_data(data, self.num_outputs, warn=False)
            data = [d if tf.is_tensor(d) else c for d, c in zip(data, checked, strict=True)]
        X = self.new_rows(data[0])
        Y = tf.reshape(tf.cast(data[1], X.dtype), [-1, 1])
        return super().predict_log_density((X, Y), full_cov, full_output_cov)


def _per_row(values: Any, name: str, num_rows: int, *, allow_zero: bool) -> tf.Tensor | None:
    if values is None:
        return None
    array = as_floats(values, name)
    array = as_shaped(array[:, 0] if array.shape[1:] == (1,) else array, name, (num_rows,))
    check_positive(array, name, allow_zero=allow_zero)
    return tf.constant(array, gpflow.default_float())
