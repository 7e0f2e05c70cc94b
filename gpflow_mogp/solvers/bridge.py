"""Makes a NumPy value with a closed-form gradient an ordinary differentiable tensor."""

import functools
from collections.abc import Callable, Sequence
from typing import NoReturn, Protocol

import numpy as np
import tensorflow as tf

from .._tracing import check_at_call, graph_gradient, is_watched
from .._types import Array

_REFUSAL = (
    "The tuned solvers give neither second derivatives nor gradients with respect to the inputs "
    "X. Use solver='tensorflow'."
)


class Factorization(Protocol):
    """A factorised Gaussian log density."""

    log_density: float

    def gradients(self) -> list[Array]:
        """Return the gradient with respect to each array that it was built from, once."""


Factorize = Callable[[list[Array]], Factorization]


def to_float64(tensors: Sequence[Array | tf.Tensor]) -> list[Array]:
    """Return the values of eager tensors, without a copy where they are float64 already."""
    return [np.asarray(tensor, dtype=np.float64) for tensor in tensors]


def closed_form(factorize: Factorize, tensors: Sequence[tf.Tensor]) -> tf.Tensor:
    """Return the log density of `factorize(tensors)`; like TensorFlow's, NaN if it fails."""
    dtype = tensors[0].dtype

    def evaluate(*inputs: Array | tf.Tensor) -> tuple[Array, Callable[[], list[Array]]]:
        arrays = to_float64(inputs)
        try:
            with np.errstate(all="ignore"):
                state = factorize(arrays)
        except np.linalg.LinAlgError:
            return cast(np.nan), lambda: [cast(np.full(a.shape, np.nan)) for a in arrays]
        return cast(state.log_density), lambda: [cast(part) for part in state.gradients()]

    def cast(values: Array | float) -> Array:
        return np.asarray(values, dtype.as_numpy_dtype)

    def value_and_gradients(*inputs: Array) -> list[Array]:
        value, gradients = evaluate(*inputs)
        return [value, *gradients()]

    if not tf.executing_eagerly():
        # A graph cannot hand NumPy state to its backward pass, so both run in one call.
        fixed, types = list(map(tf.stop_gradient, tensors)), [dtype] * (len(tensors) + 1)
        value, *parts = tf.numpy_function(value_and_gradients, fixed, types, stateful=False)
        shaped = [tf.ensure_shape(part, t.shape) for part, t in zip(parts, tensors, strict=True)]
        return _with_known_gradients(tf.ensure_shape(value, []), *tensors, *shaped)

    def density(*inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], list[tf.Tensor]]]:
        value, lazy = evaluate(*inputs)
        gradients = functools.cache(lazy)
        return tf.constant(value), lambda upstream: _chain(upstream, inputs, gradients())

    return tf.custom_gradient(density)(*tensors)


def _chain(
    upstream: tf.Tensor, inputs: Sequence[tf.Tensor], gradients: Sequence[Array | tf.Tensor]
) -> list[tf.Tensor]:
    scale = upstream * (1 + _refusing_zero(inputs))
    return [scale * part for part in gradients]


@graph_gradient("MogpClosedForm")
def _with_known_gradients(upstream: tf.Tensor, tensors: list[tf.Tensor]) -> list[tf.Tensor | None]:
    count = len(tensors) // 2
    return [None, *_chain(upstream, tensors[1 : count + 1], tensors[count + 1 :]), *[None] * count]


def refuse_input_gradient(X: tf.Tensor) -> tf.Tensor:
    """Return a zero that raises when a gradient by the constant rows X is asked for."""
    if tf.executing_eagerly():
        return _refusing_zero([X])
    # A tape outside a tf.function differentiates by all that it captures, wanted or not. So X is
    # kept from it, and such a tape is refused at the call, when it is known what it watches.
    check_at_call(lambda: _refuse() if is_watched(X) else None)
    return _refusing_zero([X]) if is_watched(X) else tf.zeros([], X.dtype)


def _refusing_zero(tensors: Sequence[tf.Tensor]) -> tf.Tensor:
    zero = tf.zeros([], tensors[0].dtype)
    if tf.executing_eagerly():
        return tf.custom_gradient(lambda *_: (tf.identity(zero), _refuse))(*tensors)
    return _with_refusal(zero, *tensors)


def _refuse(upstream: tf.Tensor | None = None) -> NoReturn:
    raise NotImplementedError(_REFUSAL)


@graph_gradient("MogpRefusal")
def _with_refusal(upstream: tf.Tensor, tensors: list[tf.Tensor]) -> list[tf.Tensor | None]:
    if tf.compat.v1.get_default_graph() is tensors[0].graph:
        _refuse()
    # TensorFlow is building the backward pass of a whole tf.function, for every output whether
    # wanted or not. Only when it runs is it known whether anything comes this way.
    with tf.control_dependencies([tf.debugging.Assert(tf.equal(upstream, 0), [_REFUSAL])]):
        return [None, *(tf.fill(tf.shape(tensor), tf.identity(upstream)) for tensor in tensors[1:])]
