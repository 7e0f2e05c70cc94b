"""How far a call of `mogp.train` has come, and the file from which another call goes on."""

import hashlib
import os
import tempfile
import time
import zipfile
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import replacing
from .._types import Array
from .batches import Batches
from .result import TrainResult


@dataclass
class Record:
    """The best of the finished runs, and the run under way. Values are of trainable variables."""

    entropy: int
    initial: list[Array]
    attempt: int = 0
    best: TrainResult | None = None
    best_values: list[Array] = field(default_factory=list)
    start: list[Array] = field(default_factory=list)
    snapshot: dict[str, Array] = field(default_factory=dict)


class Checkpoint:
    """One NumPy archive, replaced atomically, that belongs to one model, optimiser and data set."""

    def __init__(
        self, path: str | os.PathLike[str], period: float, model: Any, batches: Batches, method: str
    ) -> None:
        self._path, self._period, self._written = Path(path), period, time.monotonic()
        shapes = [np.shape(variable.numpy()) for variable in model.trainable_variables]
        kinds = sorted(type(module).__name__ for module in (model, *model.submodules))
        digest = hashlib.sha256(repr((1, method, batches.size, shapes, kinds)).encode())
        if batches.dataset is None and isinstance(batches.rows, tuple | list):
            for part in batches.rows:
                if not getattr(part, "trainable", False):
                    digest.update(np.ascontiguousarray(part).data)
        self._fingerprint = digest.hexdigest()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        # A folder that cannot be written to should fail now, not after a minute's work.
        tempfile.TemporaryFile(dir=self._path.parent).close()

    @property
    def due(self) -> bool:
        """Whether the period has passed since the last writing."""
        return time.monotonic() - self._written >= self._period

    def write(self, record: Record) -> None:
        """Replace the file."""
        groups: dict[str, dict[Any, Any]] = {
            "call": {
                "fingerprint": self._fingerprint,
                "entropy": record.entropy,
                "attempt": record.attempt,
            },
            "initial": dict(enumerate(record.initial)),
            "best": asdict(record.best) if record.best else {},
            "best_values": dict(enumerate(record.best_values)),
            "start": dict(enumerate(record.start)),
            "snapshot": record.snapshot,
        }
        arrays = {
            f"{g}.{key}": value for g, group in groups.items() for key, value in group.items()
        }
        with replacing(self._path) as file:
            np.savez(file, **arrays)
        self._written = time.monotonic()

    def read(self) -> Record | None:
        """Return what the file holds, or None if there is no file yet."""
        if not self._path.exists():
            return None
        remedy = "Delete it to start afresh, or pass another path."
        try:
            with self._path.open("rb") as file:
                arrays = dict(np.load(file, allow_pickle=False))
            fingerprint = str(arrays["call.fingerprint"])
        except (zipfile.BadZipFile, EOFError, KeyError, OSError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self._path} is damaged, or is not a checkpoint file of mogp.train. {remedy}"
            ) from error
        if fingerprint != self._fingerprint:
            raise ValueError(
                f"The checkpoint {self._path} was written for another model, data set, optimizer, "
                f"shrinkage or batch_size. {remedy}"
            )

        def group(name: str) -> dict[str, Any]:
            return {k.partition(".")[2]: v for k, v in arrays.items() if k.startswith(name + ".")}

        best = {key: v if key == "history" else v.item() for key, v in group("best").items()}
        return Record(
            entropy=int(arrays["call.entropy"]),
            initial=list(group("initial").values()),
            attempt=int(arrays["call.attempt"]),
            best=TrainResult(**best) if best else None,
            best_values=list(group("best_values").values()),
            start=list(group("start").values()),
            snapshot=group("snapshot"),
        )
