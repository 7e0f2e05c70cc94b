"""Models whose predictions come from one of the NumPy engines, and are kept between calls."""

import abc
from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from .._tracing import skips_autograph, stop_recording
from .._types import Array
from ..numerics.memory import check_fits
from ..numerics.threads import serial_blas
from ..solvers.conditionals import Moments
from ..solvers.stationary import row_variance
from .base import StackedRegression
from .prediction import shaped_prediction


class Posterior(Protocol):
    """An engine's posterior of the latent function, at inputs `[M, D]` and outputs `[M]`."""

    def mean(self, x: Array, output: Array) -> Array:
        """Return the mean `[M]`."""

    def variance(self, x: Array, output: Array) -> Array:
        """Return the variance `[M]`."""

    def deviations(self, x: Array, output: Array, normal: Array) -> Array:
        """Turn standard normals `[M, S]` into joint draws, less their mean."""


class Memo:
    """Holds a value out of sight of `tf.Module`'s tracking, and is empty when copied."""

    def __init__(self) -> None:
        self._objects: tuple[object, ...] = ()
        self._arrays: list[Array] = []
        self._value: Any = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def get(self, make: Any, objects: tuple[object, ...], arrays: list[Array] | None = None) -> Any:
        """Return the value, made again unless these are the same objects and equal arrays."""
        arrays = arrays or []
        same = list(map(id, objects)) == list(map(id, self._objects))
        if (
            not same
            or len(arrays) != len(self._arrays)
            or not all(map(np.array_equal, arrays, self._arrays))
        ):
            self._objects, self._value = (), None
            self._value = make()
            self._objects, self._arrays = objects, arrays
        return self._value


class EngineRegression(StackedRegression):
    """Keeps its posterior until a parameter or the data change. Predictions have no gradient."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._kept = Memo()

    @abc.abstractmethod
    def _condition(self, x: Array, output: Array, residual: Array, noise: Array) -> Posterior:
        """Return the posterior at the present parameters."""

    def _settings(self) -> tuple[object, ...]:
        """Return the attributes, other than parameters and data, that the posterior depends on."""
        return ()

    def _posterior(self) -> tuple[Posterior, Array]:
        """Return the posterior, and the variance `[P]` that belongs to a single row."""

        def make() -> tuple[Posterior, Array]:
            X = np.asarray(self.data[0], np.float64)
            output, own = (
                X[:, -1].astype(int),
                np.asarray(row_variance(self.kernel, X.shape[1] - 1)),
            )
            residual, noise = (
                np.asarray(v, np.float64) for v in (self.residual(), self.row_noise())
            )
            return self._condition(X[:, :-1], output, residual, noise + own[output]), own

        parts = (*self.data, self.known_variance, self.noise_factors, *self.submodules)
        values = [variable.numpy() for variable in self.variables]
        found: tuple[Posterior, Array] = self._kept.get(make, (*parts, *self._settings()), values)
        return found

    def predict_mean(self, Xnew: Any) -> Array:
        """Return the mean `[M]` alone, which is cheaper than `predict_f`."""
        rows = self.new_rows(Xnew)
        with serial_blas():
            mean = self._posterior()[0].mean(*_split(rows))
        return np.asarray(mean + np.asarray(self.mean_function(rows))[:, 0])

    def draw_deviations(self, Xnew: Any, normal: Array, rng: np.random.Generator) -> Array:
        """Turn standard normals `[M, S]` into joint draws of the function, less its mean."""
        (posterior, own), (x, output) = self._posterior(), _split(self.new_rows(Xnew))
        drawn = posterior.deviations(x, output, normal)
        return np.asarray(drawn + np.sqrt(own[output, None]) * rng.standard_normal(normal.shape))

    def _moments(self, rows: tf.Tensor, joint: bool) -> list[Array]:
        (posterior, own), (x, output) = self._posterior(), _split(rows)
        if joint:
            remedy = "Use predict_f_samples, which needs no such matrix."
            check_fits(4 * len(x) ** 2, f"The joint covariance of {len(x):,} rows", remedy)
            root = posterior.deviations(x, output, np.eye(len(x)))
            spread = root @ root.T + np.diag(own[output])
        else:
            with serial_blas():
                spread = posterior.variance(x, output) + own[output]
        return [
            part.astype(rows.dtype.as_numpy_dtype) for part in (self.predict_mean(rows), spread)
        ]

    @skips_autograph
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """Return the mean `[M, 1]` and variance `[M, 1]`, or joint covariance `[1, M, M]`."""

        def moments(rows: tf.Tensor, joint: bool) -> Moments:
            mean, spread = self._in_numpy(lambda r: self._moments(r, joint), rows, 2)
            size = rows.shape[0]
            return tf.ensure_shape(mean, [size]), tf.ensure_shape(spread, [size] * (1 + joint))

        return shaped_prediction(moments, self.new_rows(Xnew), full_cov, full_output_cov, None)

    def predict_f_samples(
        self,
        Xnew: Any,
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
            normal = rng.standard_normal((len(rows), num_samples or 1))
            drawn = self.predict_mean(rows) + self.draw_deviations(rows, normal, rng).T
            return [drawn[..., None].astype(rows.dtype.as_numpy_dtype)]

        (samples,) = self._in_numpy(draw, rows, 1)
        samples = tf.ensure_shape(samples, [num_samples or 1, rows.shape[0], 1])
        return samples[0] if num_samples is None else samples

    def _in_numpy(self, function: Any, rows: tf.Tensor, count: int) -> list[tf.Tensor]:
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


def _split(rows: tf.Tensor) -> tuple[Array, Array]:
    values = np.asarray(rows, np.float64)
    return values[:, :-1], values[:, -1].astype(int)
