"""`mogp.save`, `mogp.load` and `mogp.register`."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import gpflow
import numpy as np

from .._checks import Array, as_count
from ..training.atomic import replacing
from . import own_classes, parameters, plain_values, regressor, stock_classes
from .archive import LoadError, read_archive, write_archive
from .codecs import Codec, Registry, by_name
from .graph import Encoder, decode
from .user_classes import inferred_codec

_Kind = TypeVar("_Kind", bound=Callable[..., Any])

_BUILT_IN = [
    codec
    for part in (plain_values, parameters, stock_classes, own_classes, regressor)
    for codec in part.CODECS
]
REGISTRY = Registry()
REGISTRY.add(*_BUILT_IN)


def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Write a kernel, model or regressor to one file, with its parameters, priors and data.

    Lists and dicts of those and of plain values work too. If anything fails, a file that is
    already at `path` stays whole. An object of an unknown class raises a `TypeError`.
    """
    from .. import __version__

    if isinstance(obj, str | os.PathLike) and not isinstance(path, str | os.PathLike):
        raise TypeError("The object comes first and the path second: mogp.save(model, path).")
    encoder = Encoder(REGISTRY)
    document = {
        "written_by": __version__,
        "float": np.dtype(gpflow.default_float()).name,
        "jitter": float(gpflow.default_jitter()),
        "root": encoder.encode(obj, type(obj).__name__),
        "objects": encoder.objects,
    }
    try:
        _build(document, encoder.arrays)
    except Exception as error:
        raise TypeError(
            f"Cannot save this {type(obj).__name__}, since it could not be built again from its "
            f"parts: {error}"
        ) from error
    with replacing(path) as file:
        write_archive(file, document, encoder.arrays)


def load(path: str | os.PathLike[str], *, max_bytes: int = 2**30) -> Any:
    """Return what `save` wrote. No code from the file is run, and only known classes are built.

    :param max_bytes: the most that the archive may unpack to; by default 1 GiB.
    :raises LoadError: if the file is damaged, too large or too new, or names an unknown class.
    """
    document, arrays = read_archive(path, as_count(max_bytes, "max_bytes"))
    try:
        _check_settings(document, path)
        return _build(document, arrays)
    except (LoadError, MemoryError):
        raise
    except Exception as error:
        raise LoadError(
            f"{path} does not describe a valid object ({type(error).__name__}: {error}). If it was "
            "edited or written by a newer release, save it again or upgrade gpflow_mogp."
        ) from error


def _check_settings(document: dict[str, Any], path: Any) -> None:
    saved, present = document["float"], np.dtype(gpflow.default_float()).name
    if saved != present:
        raise LoadError(
            f"{path} was saved in {saved}, but GPflow's default float is {present}. Call "
            f"gpflow.config.set_default_float(np.{saved}) first."
        )
    if document["jitter"] != gpflow.default_jitter():
        warnings.warn(
            f"{path} was saved with a jitter of {document['jitter']}, so predictions may differ. "
            "For the same, call gpflow.config.set_default_jitter with it.",
            stacklevel=3,
        )


def _build(document: dict[str, Any], arrays: list[Array]) -> Any:
    with warnings.catch_warnings():
        # The constructors gave their advice when the object was first made.
        warnings.simplefilter("ignore", UserWarning)
        return decode(document, arrays, REGISTRY)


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
    if any(codec.kind is kind for codec in _BUILT_IN):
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
