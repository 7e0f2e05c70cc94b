"""The classes that a file may name, and `mogp.register`, which adds to them."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from . import own_classes, parameters, plain_values, regressor, stock_classes
from .codecs import Codec, Registry, by_name
from .user_classes import inferred_codec

_Kind = TypeVar("_Kind", bound=Callable[..., Any])

BUILT_IN = [
    codec
    for part in (plain_values, parameters, stock_classes, own_classes, regressor)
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
