"""The classes that a file may name, and `mogp.register`, which adds to them."""

import dataclasses
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import gpflow
import numpy as np
import tensorflow as tf

from . import own_classes, parameters, plain_values, stock_classes
from .codecs import Codec, Fields, Registry, by_fields, by_name

_Kind = TypeVar("_Kind", bound=Callable[..., Any])

BUILT_IN = [
    codec
    for part in (plain_values, parameters, stock_classes, own_classes)
    for codec in part.CODECS
]
REGISTRY = Registry()
REGISTRY.add(*BUILT_IN)


def register(
    kind: _Kind,
    *,
    name: str | None = None,
    to_fields: Callable[[Any], Mapping[str, Any]] | None = None,
    from_fields: Callable[..., Any] | None = None,
) -> _Kind:
    """Let `save` and `load` handle a class or function of your own. It works as a decorator.

    By default the constructor's arguments are read from attributes of the same names, and public
    attributes that hold parameters, modules or numbers are restored after construction.

    :param name: what the file calls it; by default its own name, without the module.
    :param to_fields: returns a dict of what to store of an object.
    :param from_fields: builds the object from those, given as keywords; by default the class.
    """
    if not (inspect.isclass(kind) or inspect.isroutine(kind)):
        raise TypeError(f"Expected a class or a function, but got {kind!r}. Pass its type.")
    if any(codec.kind is kind for codec in BUILT_IN):
        raise ValueError(f"{kind.__name__} is known already, and needs no registering.")
    if from_fields is not None and to_fields is None:
        raise ValueError("from_fields needs to_fields, which says what to store. Pass both.")
    stored_name = f"user.{name or kind.__name__}"
    earlier = REGISTRY.named(stored_name)
    if kind.__name__ == "<lambda>" and name is None:
        raise ValueError("A lambda has no name to be stored by. Pass name=.")
    if earlier is not None and _origin(earlier.kind) != _origin(kind):
        raise ValueError(
            f"The name {name or kind.__name__!r} is taken by {_origin(earlier.kind)}. Pass "
            "another as name=."
        )
    if not inspect.isclass(kind):
        REGISTRY.add(by_name(kind, stored_name))
    elif to_fields is not None:
        REGISTRY.add(Codec(kind, stored_name, to_fields, from_fields or kind))
    else:
        REGISTRY.add(inferred_codec(kind, stored_name))
    return kind


def _origin(kind: Any) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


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
