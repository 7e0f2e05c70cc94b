"""Makes a NumPy value with a closed-form gradient an ordinary differentiable tensor."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Protocol

import numpy as np
import tensorflow as tf

from .._tracing import graph_gradient
from .._types import Array


class Factorization(Protocol):
    """A factorised Gaussian log density."""

    log_density: float

    def gradients(self) -> list[Array]:
        """Return the gradient with respect to each array that it was built from, once."""


Factorize = Callable[[list[Array]], Factorization]


def to_float64(tensors: Sequence[Any]) -> list[Array]:
    """Return the values of eager tensors, without a copy where they are float64 already."""
    return [np.asarray(tensor, dtype=np.float64) for tensor in tensors]


def closed_form(factorize: Factorize, tensors: Sequence[tf.Tensor]) -> tf.Tensor:
    """Return the log density of `factorize(tensors)`; like TensorFlow's, NaN if it fails."""
    dtype = tensors[0].dtype

    def evaluate(*inputs: Any) -> tuple[Array, Callable[[], list[Array]]]:
        arrays = to_float64(inputs)
        try:
            with np.errstate(all="ignore"):
                state = factorize(arrays)
        except np.linalg.LinAlgError:
            return cast(np.nan), lambda: [cast(np.full(a.shape, np.nan)) for a in arrays]
        return cast(state.log_density), lambda: [cast(part) for part in state.gradients()]

    def cast(values: Any) -> Array:
        return np.asarray(values, dtype.as_numpy_dtype)

    def value_and_gradients(*inputs: Any) -> list[Array]:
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


def _chain(upstream: tf.Tensor, inputs: Sequence[tf.Tensor], gradients: Any) -> list[tf.Tensor]:
    scale = upstream * (1 + refuse_gradient(inputs))
    return [scale * part for part in gradients]


@graph_gradient("MogpClosedForm")
def _with_known_gradients(upstream: tf.Tensor, tensors: list[tf.Tensor]) -> list[Any]:
    count = len(tensors) // 2
    return [None, *_chain(upstream, tensors[1 : count + 1], tensors[count + 1 :]), *[None] * count]


def refuse_gradient(tensors: Sequence[tf.Tensor]) -> tf.Tensor:
    """Return a zero that raises when it is differentiated with respect to `tensors`."""
    zero = tf.zeros([], tensors[0].dtype)
    if tf.executing_eagerly():
        return tf.custom_gradient(lambda *_: (tf.identity(zero), _refuse))(*tensors)
    return _with_refusal(zero, *tensors)


def _refuse(upstream: tf.Tensor) -> NoReturn:
    raise NotImplementedError(
        "The tuned solvers give neither second derivatives nor gradients with respect to the "
        "inputs X. Use solver='tensorflow'."
    )


@graph_gradient("MogpRefusal")
def _with_refusal(upstream: tf.Tensor, tensors: list[tf.Tensor]) -> list[Any]:
    if tf.compat.v1.get_default_graph() is tensors[0].graph:
        _refuse(upstream)
    # TensorFlow is building the backward pass of a whole tf.function, for every input whether
    # wanted or not. Raising would break all of it, so only this part is NaN.
    return [None, *(tf.fill(tf.shape(tensor), upstream * np.nan) for tensor in tensors[1:])]
