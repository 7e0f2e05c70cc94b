"""How TensorFlow is running the current code. It has no public way to ask."""

import tensorflow as tf
from tensorflow.python.eager import record


def compiling_with_xla() -> bool:
    """Whether the code is being traced for XLA."""
    return tf.__internal__.get_enclosing_xla_context() is not None


def may_be_differentiated() -> bool:
    """Whether the code is being traced, or recorded by a gradient tape."""
    return not tf.executing_eagerly() or bool(record.could_possibly_record())
