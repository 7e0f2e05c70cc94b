"""`mogp.save` and `mogp.load`."""

import os
import warnings
from typing import Any

import gpflow
import numpy as np

from .._atomic import replacing
from .._checks import as_count
from .._types import Array
from .._version import __version__
from .._warnings import ignoring
from .archive import LoadError, read_archive, write_archive
from .graph import Encoder, decode
from .registry import REGISTRY


def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Write a kernel, model or regressor to one file, with its parameters, priors and data.

    Lists and dicts of those and of plain values work too. If anything fails, a file that is
    already at `path` stays whole. An object of an unknown class raises a `TypeError`.
    """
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
    with ignoring(UserWarning):  # the constructors gave their advice when it was first made
        return decode(document, arrays, REGISTRY)
