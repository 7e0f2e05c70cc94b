"""Turns an object into JSON values, a table of objects and a list of arrays, and back.

An object that occurs twice is stored once, so what was shared stays shared.
"""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from .._types import Array
from .archive import LoadError
from .codecs import Registry


class Encoder:
    """Collects `objects`, each after all that it refers to, and `arrays`."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self.objects: list[dict[str, Any]] = []
        self.arrays: list[Array] = []
        # Holding each value keeps its id from passing to another.
        self._seen: dict[int, tuple[Any, int | None]] = {}
        self._variables: set[int] = set()

    def encode(self, value: Any, path: str) -> Any:
        """Return the JSON form of a value; `path` says where it lies, for errors."""
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            return {"scalar": [value.dtype.name, self.encode(value.item(), path)]}
        if self._registry.of(value) is not None:
            return {"object": self._object(value, path)}
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if isinstance(value, np.ndarray | np.generic | tf.Tensor):
            kind = "tensor" if isinstance(value, tf.Tensor) else "array"
            return self._array(np.asarray(value), kind, path)
        if isinstance(value, list | tuple):
            items = [self.encode(item, f"{path}[{place}]") for place, item in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, Mapping):
            pairs = [
                [self.encode(v, f"{path}[{pair[0]!r}]") for v in pair] for pair in value.items()
            ]
            return {"dict": pairs}
        what = value if inspect.isroutine(value) else type(value)
        raise TypeError(
            f"Cannot save {path}: {what.__module__}.{what.__qualname__} is not known to mogp.save. "
            "Register it with mogp.register, here and wherever the file is loaded."
        )

    def _array(self, array: Array, kind: str, path: str) -> Any:
        if array.dtype.hasobject:
            return self.encode(array.tolist(), path)
        self.arrays.append(array)
        return {kind: len(self.arrays) - 1}

    def _object(self, value: Any, path: str) -> int:
        if id(value) not in self._seen:
            codec: Any = self._registry.of(value)
            self._seen[id(value)] = value, None
            fields = {
                key: self.encode(field, f"{path}.{key}")
                for key, field in codec.to_fields(value).items()
            }
            self._check_variables(value, path)
            self._seen[id(value)] = value, len(self.objects)
            self.objects.append({"class": codec.name, "fields": fields})
        number = self._seen[id(value)][1]
        if number is None:
            raise TypeError(f"Cannot save {path}, which refers back to what holds it. Remove that.")
        return number

    def _check_variables(self, value: Any, path: str) -> None:
        """Refuse a module with a variable that none of the stored fields holds."""
        own = getattr(value, "unconstrained_variable", value)
        if isinstance(own, tf.Variable):
            self._variables.add(id(own))
        elif isinstance(value, tf.Module):
            for variable in value.variables:
                if id(variable) not in self._variables:
                    raise TypeError(
                        f"Cannot save {path}: it holds a variable, {variable.name}, that is no "
                        f"stored part of a {type(value).__name__}. Remove it, or make it part of "
                        "a subclass that is given to mogp.register."
                    )


def decode(document: dict[str, Any], arrays: list[Array], registry: Registry) -> Any:
    """Build the objects of a document in order, and return its root."""
    objects: list[Any] = []
    readers: dict[str, Any] = {
        "object": objects.__getitem__,
        "array": arrays.__getitem__,
        "tensor": lambda number: tf.constant(arrays[number]),
        "float": float,
        "scalar": lambda pair: np.dtype(pair[0]).type(read(pair[1])),
        "tuple": lambda items: tuple(map(read, items)),
        "dict": lambda pairs: {read(key): read(item) for key, item in pairs},
    }

    def read(node: Any) -> Any:
        if isinstance(node, dict):
            ((tag, content),) = node.items()
            return readers[tag](content)
        return list(map(read, node)) if isinstance(node, list) else node

    for entry in document["objects"]:
        codec = registry.named(entry["class"])
        if codec is None:
            raise LoadError(
                f"The file holds a {entry['class']!r}, which is not known here. If it is your own, "
                "call mogp.register on it before loading; otherwise upgrade gpflow_mogp."
            )
        objects.append(codec.from_fields(**{k: read(v) for k, v in entry["fields"].items()}))
    return read(document["root"])
