"""One step of Adam, and of natural gradients, as a function from one state to the next.

Since a state is never changed in place, keeping the best one and backing off cost nothing.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._tracing import skips_autograph
from .batches import Arguments, Model
from .coordinates import Coordinates

_MEAN_DECAY, _SQUARE_DECAY = 0.9, 0.99
_EPSILON = 1e-8


class State(NamedTuple):
    """A point in `Coordinates`, Adam's two moments, and the unconstrained `q_mu` and `q_sqrt`."""

    point: tf.Tensor
    mean: tf.Tensor
    square: tf.Tensor
    variational: tuple[tf.Tensor, ...]


_Traced = Callable[..., tuple[tf.Tensor, State]]


class AdamStep:
    """Steps on one model from any number of starts, tracing it once.

    :param objective: maps the arguments of the model's `training_loss` to what is minimised.
    :param variational: the parameters that take natural steps instead, or none.
    """

    def __init__(
        self,
        model: Model,
        objective: Callable[..., tf.Tensor],
        variational: list[gpflow.Parameter],
        compile: bool,
    ) -> None:
        self._model, self.objective, self._compile = model, objective, compile
        self._variational = [parameter.unconstrained_variable for parameter in variational]
        self._traced: _Traced | None = None

    def begin(self, coordinates: Coordinates) -> State:
        """Return the state at the model's present values."""
        self._coordinates = coordinates
        frame = np.stack([coordinates.origin, coordinates.scale, *coordinates.bounds.T])
        self._frame = tf.constant(frame)
        self._softplus = tf.constant(np.flatnonzero(coordinates.is_softplus)[:, None])
        zeros = tf.zeros(frame.shape[1], tf.float64)
        return State(zeros, zeros, zeros, tuple(tf.constant(v.numpy()) for v in self._variational))

    def assign(self, state: State) -> None:
        """Give the model the values of a state."""
        self._assign(state, self._frame, self._softplus)

    def __call__(
        self, state: State, batch: Arguments, count: int, rate: float, length: float
    ) -> tuple[float, State]:
        """Return the loss at `state`, NaN if it or its gradient fails, and the next state."""
        rate *= np.sqrt(1 - _SQUARE_DECAY**count) / (1 - _MEAN_DECAY**count)
        arguments = (state, batch, np.array([rate, length]), self._frame, self._softplus)
        arguments = tf.nest.map_structure(tf.convert_to_tensor, arguments)
        if self._compile:
            flat = tf.nest.flatten(arguments)
            self._traced = self._traced or self._trace(arguments)
            loss, following = self._traced(*flat)
        else:
            loss, following = self._step(*arguments)
        return float(loss), following

    def _trace(self, arguments: tuple[object, ...]) -> _Traced:
        def any_length(tensor: tf.Tensor) -> tf.TensorSpec:
            return tf.TensorSpec([None, *tensor.shape[1:]], tensor.dtype)

        layout = tf.nest.map_structure(tf.TensorSpec.from_tensor, arguments)
        batch = tf.nest.map_structure(any_length, arguments[1])
        layout = (layout[0], batch, *layout[2:4], any_length(arguments[4]))

        # Flat arguments take TensorFlow's quick way into a traced function.
        @skips_autograph
        def flat_step(model: Model, *flat: tf.Tensor) -> tuple[tf.Tensor, State]:
            return self._step(*tf.nest.pack_sequence_as(layout, flat))

        function = tf.function(functools.partial(flat_step, self._model))
        traced: _Traced = function.get_concrete_function(*tf.nest.flatten(layout))
        return traced

    def _assign(self, state: State, frame: tf.Tensor, softplus: tf.Tensor) -> tf.Tensor:
        """Do as `Coordinates.to_unconstrained` in a graph; assign, and return the slopes."""
        values = frame[0] + frame[1] * state.point
        positive = tf.exp(tf.gather_nd(values, softplus))
        complement = -tf.math.expm1(-positive)
        values = tf.tensor_scatter_nd_update(values, softplus, positive + tf.math.log(complement))
        shapes = self._coordinates.shapes
        parts = tf.split(values, [int(np.prod(shape)) for shape in shapes]) if shapes else []
        for variable, part, shape in zip(self._coordinates.variables, parts, shapes, strict=True):
            variable.assign(tf.cast(tf.reshape(part, shape), variable.dtype), read_value=False)
        for variable, value in zip(self._variational, state.variational, strict=True):
            variable.assign(value, read_value=False)
        return tf.tensor_scatter_nd_update(frame[1], softplus, positive / complement)

    def _step(
        self,
        state: State,
        batch: Arguments,
        rates: tf.Tensor,
        frame: tf.Tensor,
        softplus: tf.Tensor,
    ) -> tuple[tf.Tensor, State]:
        slopes = self._assign(state, frame, softplus)
        variables = [list(self._coordinates.variables), self._variational]
        with tf.GradientTape() as tape:
            loss = self.objective(*batch)
        plain, natural = tf.nest.map_structure(
            tf.convert_to_tensor, tape.gradient(loss, variables, unconnected_gradients="zero")
        )
        flat = [tf.cast(tf.reshape(part, [-1]), tf.float64) for part in plain]
        gradient = slopes * tf.concat([tf.zeros(0, tf.float64), *flat], axis=0)
        mean = _MEAN_DECAY * state.mean + (1 - _MEAN_DECAY) * gradient
        square = _SQUARE_DECAY * state.square + (1 - _SQUARE_DECAY) * tf.square(gradient)
        point = state.point - rates[0] * mean / (tf.sqrt(square) + _EPSILON)
        point = tf.minimum(tf.maximum(point, frame[2]), frame[3])
        variational = state.variational
        if natural:
            shaped = [tf.reshape(g, q.shape) for g, q in zip(natural, variational, strict=True)]
            length = tf.cast(rates[1], loss.dtype)
            variational = tuple(natural_step(list(variational), shaped, length))
        usable = tf.math.is_finite(loss) & tf.math.is_finite(tf.reduce_sum(square))
        loss = tf.where(usable, loss, tf.constant(np.nan, loss.dtype))
        return loss, State(point, mean, square, variational)


def variational_parameters(model: Model) -> list[gpflow.Parameter]:
    """Return `[q_mu, q_sqrt]` if both are trainable and the covariance is full, or else none."""
    pair: list[gpflow.Parameter] = [getattr(model, name, None) for name in ("q_mu", "q_sqrt")]
    usable = all(isinstance(part, gpflow.Parameter) and part.trainable for part in pair)
    kinds = (tfp.bijectors.Identity, tfp.bijectors.FillTriangular)
    return pair if usable and all(map(isinstance, (p.transform for p in pair), kinds)) else []


def natural_step(
    values: list[tf.Tensor], gradients: list[tf.Tensor], length: tf.Tensor
) -> list[tf.Tensor]:
    """Return the unconstrained `q_mu` and `q_sqrt` after a step; NaN if it is too long.

    With `S = L Lᵀ`, the precision becomes `S⁻¹ + 2γ ∂loss/∂S = L⁻ᵀ (I + 2γA) L⁻¹`. This is the
    step of `gpflow.optimizers.NaturalGradient`, but S is never formed, one factorisation does,
    and the gradient is the one that Adam uses too.
    """
    factor, by_factor = map(tfp.math.fill_triangular, (values[1], gradients[1]))
    lower = tf.linalg.band_part(tf.matmul(factor, by_factor, transpose_a=True), -1, 0)
    twice_A = tf.linalg.set_diag(lower + tf.linalg.adjoint(lower), tf.linalg.diag_part(lower))
    inner = tf.linalg.set_diag(length * twice_A, 1 + length * tf.linalg.diag_part(twice_A))
    # Factorising in reverse order gives U Uᵀ with U upper, so that L U⁻ᵀ is lower again.
    upper = tf.reverse(tf.linalg.cholesky(tf.reverse(inner, [1, 2])), [1, 2])
    transposed = tf.linalg.triangular_solve(upper, tf.linalg.adjoint(factor), lower=False)
    half = tf.linalg.matvec(transposed, tf.transpose(gradients[0]))
    shift = tf.transpose(tf.linalg.matvec(transposed, half, transpose_a=True))
    new_factor = tf.linalg.band_part(tf.linalg.adjoint(transposed), -1, 0)
    return [values[0] - length * shift, tfp.math.fill_triangular_inverse(new_factor)]
