"""How TensorFlow is running the current code."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import tensorflow as tf
from tensorflow.python.eager import record

_Method = TypeVar("_Method", bound=Callable[..., Any])

_LIBRARIES = ("gpflow", "gpflow_mogp", "tensorflow", "tensorflow_probability")


stop_recording = record.stop_recording


def compiling_with_xla() -> bool:
    """Whether the code is being traced for XLA."""
    return tf.__internal__.get_enclosing_xla_context() is not None


def may_be_differentiated() -> bool:
    """Whether the code is being traced, or recorded by a gradient tape."""
    return not tf.executing_eagerly() or bool(record.could_possibly_record())


def skips_autograph(method: _Method) -> _Method:
    """Trace a module's method without AutoGraph, unless it holds a class of the user's own.

    Rewriting the source takes seconds, and neither GPflow's code nor ours needs it.
    """
    plain = tf.autograph.experimental.do_not_convert(method)

    @functools.wraps(method)
    def wrapper(self: tf.Module, *arguments: Any, **keywords: Any) -> Any:
        chosen = plain if _is_traced_library_code(self) else method
        return chosen(self, *arguments, **keywords)

    return cast(_Method, wrapper)


@tf.autograph.experimental.do_not_convert  # type: ignore[untyped-decorator]
def _is_traced_library_code(module: tf.Module) -> bool:
    return not tf.executing_eagerly() and all(
        type(part).__module__.partition(".")[0] in _LIBRARIES
        for part in (module, *module.submodules)
    )
