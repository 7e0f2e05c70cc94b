"""How an object of a known class turns into named fields, and back."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import gpflow
import tensorflow as tf

Fields = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Codec:
    """The name of a class in a file, and the two conversions."""

    kind: Any
    name: str
    to_fields: Callable[[Any], Mapping[str, Any]]
    from_fields: Callable[..., Any]


class Registry:
    """The classes and functions that a file may name."""

    def __init__(self) -> None:
        self._by_kind: dict[Any, Codec] = {}
        self._by_name: dict[str, Codec] = {}

    def add(self, *codecs: Codec) -> None:
        """Add codecs. A name that is taken passes to the new class, as in a notebook's rerun."""
        for codec in codecs:
            self._by_kind[codec.kind] = self._by_name[codec.name] = codec

    def of(self, value: Any) -> Codec | None:
        """Return the codec of a function, or of the exact class: a subclass may differ."""
        kind = tf.Variable if isinstance(value, tf.Variable) else type(value)
        return self._by_kind.get(value if inspect.isroutine(value) else kind)

    def named(self, name: str) -> Codec | None:
        """Return the codec that a file names."""
        return self._by_name.get(name)


def by_attributes(
    kind: type,
    name: str,
    arguments: str = "",
    state: str = "",
    *,
    renamed: Mapping[str, str] | None = None,
    construct: Callable[..., Any] | None = None,
) -> Codec:
    """Return the codec of a class that shows what it was built from in its attributes.

    :param arguments: the constructor's arguments to store, separated by spaces.
    :param state: attributes to set after construction. Parameters belong here, since constructors
        would wrap them anew, and so lose their transforms and what shares them.
    :param renamed: the attribute of each argument that goes by another name.
    """
    given, later = arguments.split(), state.split()
    if issubclass(kind, gpflow.kernels.Kernel):
        later.append("active_dims")
    if issubclass(kind, gpflow.Module) and _takes_name(kind):
        given.append("name")

    def to_fields(obj: Any) -> Fields:
        return {key: getattr(obj, (renamed or {}).get(key, key)) for key in (*given, *later)}

    def from_fields(**fields: Any) -> Any:
        refuse_unknown(fields, {*given, *later})
        # A field that is missing was added after the file was written, and keeps its default.
        obj = (construct or kind)(**{key: fields[key] for key in given if key in fields})
        for key in later:
            if key in fields:
                setattr(obj, key, fields[key])
        return obj

    return Codec(kind, name, to_fields, from_fields)


def _takes_name(kind: type) -> bool:
    arguments = inspect.signature(kind.__init__).parameters  # type: ignore[misc]
    return "name" in arguments or (
        "kwargs" in arguments and issubclass(kind, gpflow.kernels.Kernel)
    )


def refuse_unknown(fields: Fields, known: set[str]) -> None:
    """Refuse fields that would otherwise be dropped in silence."""
    if unknown := sorted(fields.keys() - known):
        raise ValueError(f"the fields {unknown} are unknown, perhaps from a newer release")


def by_fields(kind: type, name: str) -> Codec:
    """Return the codec of a dataclass, whose field names thereby become part of the format."""
    fields = dataclasses.fields(kind)
    names = [field.name for field in fields if field.init and field.metadata.get("stored", True)]
    return Codec(kind, name, lambda obj: {key: getattr(obj, key) for key in names}, kind)


def by_name(function: Any, name: str) -> Codec:
    """Return the codec of a function, of which only the name is stored."""
    return Codec(function, name, lambda _: {}, lambda: function)
