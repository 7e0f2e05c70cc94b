"""The file from which a call of `mogp.train` goes on where another stopped."""

import hashlib
import io
import os
import tempfile
import time
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .._atomic import check_replaceable, replacing
from .._types import Array

_REMEDY = "Delete it to start afresh, or pass another path."


class Checkpoint:
    """One NumPy archive, replaced atomically, that belongs to one set of settings and data."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        period: float,
        settings: tuple[object, ...],
        data: Iterable[ArrayLike],
    ) -> None:
        self._path, self._period, self._written = Path(path), period, time.monotonic()
        digest = hashlib.sha256(repr(settings).encode())
        for part in data:
            digest.update(np.ascontiguousarray(part).data)
        self._fingerprint = digest.hexdigest()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        # A place that cannot be written to should fail now, not after a minute's work.
        tempfile.TemporaryFile(dir=check_replaceable(path).parent).close()

    @property
    def due(self) -> bool:
        """Whether the period has passed since the last writing."""
        return time.monotonic() - self._written >= self._period

    def write(self, arrays: Mapping[str, Array]) -> None:
        """Replace the file."""
        with replacing(self._path) as file:
            np.savez(file, **{"call.fingerprint": np.array(self._fingerprint), **arrays})
        self._written = time.monotonic()

    def read(self) -> dict[str, Array] | None:
        """Return what the file holds, or None if there is no file yet."""
        if not self._path.exists():
            return None
        content = self._path.read_bytes()
        try:
            arrays = _unpack(content)
            fingerprint = str(arrays.pop("call.fingerprint"))
        except MemoryError:
            raise
        except Exception as error:  # damage shows as almost any error
            raise ValueError(
                f"{self._path} is damaged, or is not a checkpoint file of mogp.train. {_REMEDY}"
            ) from error
        if fingerprint != self._fingerprint:
            raise ValueError(
                f"The checkpoint {self._path} was written for another model, data set, optimizer, "
                f"penalty, shrinkage or batch_size. {_REMEDY}"
            )
        return arrays


def _unpack(content: bytes) -> dict[str, Array]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # Reading a member whole checks its CRC, which `np.load` can stop short of.
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    # A wrong length in the directory hides the members after it. The last record counts them.
    if min(len(members), 0xFFFF) != int.from_bytes(content[-12:-10], "little"):
        raise zipfile.BadZipFile("Members are missing.")
    return {name: np.load(io.BytesIO(raw), allow_pickle=False) for name, raw in members.items()}
