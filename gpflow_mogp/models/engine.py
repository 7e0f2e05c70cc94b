"""Models whose predictions come from one of the NumPy engines, and are kept between calls."""

import abc
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from .._tracing import skips_autograph, stop_recording
from .._types import Array
from ..numerics.family import Values
from ..numerics.memory import check_fits
from ..solvers.conditionals import Moments
from ..solvers.stationary import row_variance
from .base import StackedRegression
from .memo import Memo
from .prediction import shaped_prediction


class Posterior(Protocol):
    """An engine's posterior of the latent function, at inputs `[M, D]` and outputs `[M]`."""

    def moments(self, x: Array, output: Array, with_variance: bool = True) -> Array:
        """Return the mean and the variance, or zeros for it, as `[2, M]`."""

    def deviations(self, x: Array, output: Array, normal: Array) -> Array:
        """Turn standard normals `[M, S]` into joint draws, less their mean."""


def observed_values(model: StackedRegression) -> Values:
    """Return a model's data less its mean function, with each row's noise."""
    residual, noise = (np.asarray(v, np.float64) for v in (model.residual(), model.row_noise()))
    return Values(*split_stacked(model.data[0]), residual, noise)


class EngineRegression(StackedRegression):
    """Keeps its posterior until a parameter or the data change. Predictions have no gradient."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._kept = Memo()

    @abc.abstractmethod
    def _condition(self, values: Values, own: Array) -> Posterior:
        """Return the posterior at the present parameters; `own` is in the noise already."""

    @abc.abstractmethod
    def _settings(self) -> list[Array]:
        """Return the attributes, other than parameters and data, that the posterior depends on."""

    def kept_posterior(self) -> tuple[Posterior, Array]:
        """Return the posterior less the mean, and the variance `[P]` that is a single row's own."""

        def make() -> tuple[Posterior, Array]:
            values = observed_values(self)
            own = np.asarray(row_variance(self.kernel, values.x.shape[1]), np.float64)
            return self._condition(
                values._replace(noise=values.noise + own[values.output]), own
            ), own

        return self._kept.of_model(make, self, self._settings())

    def _mean(self, rows: tf.Tensor) -> Array:
        mean = self.kept_posterior()[0].moments(*split_stacked(rows), False)[0]
        return np.asarray(mean + np.asarray(self.mean_function(rows))[:, 0])

    def _moments(self, rows: tf.Tensor, joint: bool) -> list[Array]:
        (posterior, own), (x, output) = self.kept_posterior(), split_stacked(rows)
        if joint:
            remedy = "Use predict_f_samples, which needs no such matrix."
            check_fits(4 * len(x) ** 2, f"The joint covariance of {len(x):,} rows", remedy)
            root = posterior.deviations(x, output, np.eye(len(x)))
            spread = root @ root.T + np.diag(own[output])
        else:
            spread = posterior.moments(x, output)[1] + own[output]
        return [part.astype(rows.dtype.as_numpy_dtype) for part in (self._mean(rows), spread)]

    @skips_autograph
    def predict_f(
        self, Xnew: ArrayLike, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """Return the mean `[M, 1]` and variance `[M, 1]`, or joint covariance `[1, M, M]`."""

        def moments(rows: tf.Tensor, joint: bool) -> Moments:
            mean, spread = self._in_numpy(lambda r: self._moments(r, joint), rows, 2)
            size = rows.shape[0]
            return tf.ensure_shape(mean, [size]), tf.ensure_shape(spread, [size] * (1 + joint))

        return shaped_prediction(moments, self.new_rows(Xnew), full_cov, full_output_cov, None)

    def predict_f_samples(
        self,
        Xnew: ArrayLike,
        num_samples: int | None = None,
        full_cov: bool = True,
        full_output_cov: bool = False,
    ) -> tf.Tensor:
        """Draw `[S, M, 1]` from the posterior; with `full_cov` jointly, in time linear in M."""
        rows = self.new_rows(Xnew)
        if not full_cov or rows.shape.rank != 2:
            return super().predict_f_samples(rows, num_samples, full_cov, full_output_cov)

        def draw(rows: tf.Tensor) -> list[Array]:
            rng = np.random.default_rng(int(tf.random.uniform([], 0, 2**62, tf.int64)))
            (posterior, own), (x, output) = self.kept_posterior(), split_stacked(rows)
            joint, single = rng.standard_normal((2, len(x), num_samples or 1))
            drawn = posterior.deviations(x, output, joint) + np.sqrt(own[output, None]) * single
            drawn = self._mean(rows) + drawn.T
            return [drawn[..., None].astype(rows.dtype.as_numpy_dtype)]

        (samples,) = self._in_numpy(draw, rows, 1)
        samples = tf.ensure_shape(samples, [num_samples or 1, rows.shape[0], 1])
        return samples[0] if num_samples is None else samples

    def _in_numpy(
        self, function: Callable[[tf.Tensor], list[Array]], rows: tf.Tensor, count: int
    ) -> list[tf.Tensor]:
        """Call a function of rows, in a graph too, and refuse to be differentiated."""

        def refuse(*upstream: tf.Tensor) -> None:
            raise NotImplementedError(
                f"The predictions of {type(self).__name__} have no gradient. For one, put the same "
                "kernel in MOGPR with the rows nearby."
            )

        if tf.executing_eagerly():
            with stop_recording():
                results = list(map(tf.constant, function(rows)))
        else:
            results = tf.py_function(function, [tf.stop_gradient(rows)], [rows.dtype] * count)
        causes = [rows, *map(tf.identity, self.trainable_variables)]
        zero = tf.custom_gradient(lambda *_: (tf.zeros([], rows.dtype), refuse))(*causes)
        return [result + zero for result in results]


def split_stacked(rows: tf.Tensor | Array) -> tuple[Array, Array]:
    """Return the inputs in float64, and the outputs."""
    values = np.asarray(rows, np.float64)
    return values[:, :-1], values[:, -1].astype(int)
