"""The codec that is inferred for a class of the user's own."""

import dataclasses
import inspect
import numbers
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .codecs import Codec, Fields, by_fields

_STORED = (
    tf.Module,
    tf.Variable,
    tf.Tensor,
    np.ndarray,
    numbers.Number,
    np.generic,
    str,
    type(None),
)


def inferred_codec(kind: type, name: str) -> Codec:
    """Store the constructor's arguments, and the public attributes that hold numbers or modules."""
    if dataclasses.is_dataclass(kind):
        return by_fields(kind, name)
    signature = inspect.signature(kind.__init__).parameters.values()  # type: ignore[misc]
    arguments = [p.name for p in signature if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)][1:]

    def to_fields(obj: Any) -> Fields:
        if missing := [key for key in arguments if not hasattr(obj, key)]:
            raise TypeError(
                f"Cannot save a {kind.__name__}: it does not keep the arguments {missing} as "
                "attributes. Keep them, or give mogp.register to_fields and from_fields."
            )
        keys = [*arguments, *_state(obj)]
        keys += ["active_dims"] if isinstance(obj, gpflow.kernels.Kernel) else []
        return {key: getattr(obj, key) for key in keys}

    def from_fields(**fields: Any) -> Any:
        obj = kind(**{key: fields[key] for key in arguments if key in fields})
        for key, value in fields.items():
            # Methods and read-only properties are the class's own, and no file replaces them.
            if key == "active_dims" or (not key.startswith("_") and not hasattr(kind, key)):
                setattr(obj, key, value)
        return obj

    return Codec(kind, name, to_fields, from_fields)


def _state(obj: Any) -> list[str]:
    return [
        key
        for key, value in vars(obj).items()
        if not key.startswith("_")
        and all(isinstance(part, _STORED) for part in tf.nest.flatten(value))
    ]
