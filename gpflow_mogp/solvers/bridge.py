"""Makes a NumPy value with a closed-form gradient an ordinary differentiable tensor."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from .._checks import Array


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

    @tf.custom_gradient  # type: ignore[untyped-decorator]
    def density(*inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], list[tf.Tensor]]]:
        if tf.executing_eagerly():
            value, lazy = evaluate(*inputs)
            gradients = functools.cache(lazy)
        else:
            # A graph cannot hand NumPy state to its backward pass, so both run in one call.
            types = [dtype] * (len(inputs) + 1)
            value, *parts = tf.numpy_function(value_and_gradients, inputs, types, stateful=False)
            value = tf.ensure_shape(value, [])
            shaped = [tf.ensure_shape(g, t.shape) for g, t in zip(parts, inputs, strict=True)]
            gradients = functools.cache(lambda: shaped)

        def backward(upstream: tf.Tensor) -> list[tf.Tensor]:
            scale = upstream * (1 + refuse_gradient(inputs, "second derivatives"))
            return [scale * part for part in gradients()]

        return tf.convert_to_tensor(value), backward

    return density(*tensors)


def refuse_gradient(tensors: Sequence[tf.Tensor], derivative: str) -> tf.Tensor:
    """Return a zero that raises when it is differentiated with respect to `tensors`."""
    graph = tf.compat.v1.get_default_graph()

    @tf.custom_gradient  # type: ignore[untyped-decorator]
    def zero(*inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], list[tf.Tensor]]]:
        def backward(upstream: tf.Tensor) -> list[tf.Tensor]:
            if tf.compat.v1.get_default_graph() is graph:
                raise NotImplementedError(
                    f"The tuned solvers do not give {derivative}. Use solver='tensorflow'."
                )
            # TensorFlow is building the backward pass of a whole tf.function, for every input
            # whether wanted or not. Raising would break all of it, so only this part is NaN.
            return [tf.fill(tf.shape(tensor), upstream * np.nan) for tensor in inputs]

        return tf.zeros([], inputs[0].dtype), backward

    return zero(*tensors)
