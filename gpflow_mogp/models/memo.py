"""Keeps what a model derives from its parts, for as long as those stay the same."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np

from .._types import Array
from .base import StackedRegression

_Value = TypeVar("_Value")


class Memo:
    """Holds a value out of sight of `tf.Module`'s tracking, and is empty when copied."""

    def __init__(self) -> None:
        self._objects: tuple[object, ...] = ()
        self._arrays: Sequence[Array] = []
        self._value: object = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def get(
        self, make: Callable[[], _Value], objects: tuple[object, ...], arrays: Sequence[Array] = ()
    ) -> _Value:
        """Return the value, made again unless these are the same objects and equal arrays."""
        same = list(map(id, objects)) == list(map(id, self._objects))
        if (
            not same
            or len(arrays) != len(self._arrays)
            or not all(map(np.array_equal, arrays, self._arrays))
        ):
            self._objects, self._value = (), None
            self._value = make()
            self._objects, self._arrays = objects, arrays
        return cast(_Value, self._value)

    def of_model(
        self, make: Callable[[], _Value], model: StackedRegression, settings: Sequence[Array] = ()
    ) -> _Value:
        """Return the value, made again if the model's data, parts or parameters have changed."""
        data = (getattr(model, name, None) for name in ("known_variance", "noise_factors"))
        parts = (*getattr(model, "data", ()), *data, *model.submodules)
        return self.get(make, parts, [*(v.numpy() for v in model.variables), *settings])
