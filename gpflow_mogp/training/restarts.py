"""Runs from several starts, of which the best is kept whatever ends the call."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import Protocol

import gpflow
import numpy as np

from .._types import Array
from ..initialization.initialize import start_from_data
from .adam_step import variational_parameters
from .batches import Batches, Model
from .checkpoint import Checkpoint
from .coordinates import Coordinates
from .result import NUMERICAL_ERRORS, TrainResult


class Run(Protocol):
    """One optimiser's way from one start."""

    history: list[float]

    def minimize(self, report: Callable[[], None]) -> tuple[bool, str]:
        """Iterate, reporting after each iteration; return whether it converged, and a message."""

    def finish(self, converged: bool, message: str) -> TrainResult:
        """Leave the model at the best finite point seen."""

    def snapshot(self) -> dict[str, Array]:
        """Return the optimiser's state."""

    def restore(self, saved: dict[str, Array]) -> None:
        """Go on from a snapshot."""


Watch = Callable[[int, Run], contextlib.AbstractContextManager[Callable[[], None]]]


class Stopped(Exception):
    """The user's monitor has asked for an end."""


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

    def to_arrays(self) -> dict[str, Array]:
        """Return the members of a checkpoint."""
        groups: dict[str, Iterable[tuple[object, object]]] = {
            "call": [("entropy", self.entropy), ("attempt", self.attempt)],
            "initial": enumerate(self.initial),
            "best": asdict(self.best).items() if self.best else [],
            "best_values": enumerate(self.best_values),
            "start": enumerate(self.start),
            "snapshot": self.snapshot.items(),
        }
        return {f"{g}.{key}": np.asarray(v) for g, group in groups.items() for key, v in group}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Record":
        """Undo `to_arrays`."""

        def group(name: str) -> dict[str, Array]:
            return {k.partition(".")[2]: v for k, v in arrays.items() if k.startswith(name + ".")}

        best = {key: value if value.ndim else value.item() for key, value in group("best").items()}
        return cls(
            entropy=int(arrays["call.entropy"]),
            initial=list(group("initial").values()),
            attempt=int(arrays["call.attempt"]),
            best=TrainResult(**best) if best else None,  # type: ignore[arg-type]
            best_values=list(group("best_values").values()),
            start=list(group("start").values()),
            snapshot=group("snapshot"),
        )


def identity(model: Model, batches: Batches, method: str) -> tuple[tuple[object, ...], list[Array]]:
    """Return the settings and the data that a checkpoint of these runs belongs to."""
    shapes = [np.shape(variable.numpy()) for variable in model.trainable_variables]
    kinds = sorted(type(module).__name__ for module in (model, *model.submodules))
    held = (
        batches.rows if batches.dataset is None and isinstance(batches.rows, tuple | list) else ()
    )
    fixed = [part for part in held if not getattr(part, "trainable", False)]
    return (1, method, batches.size, shapes, kinds), fixed


def draw_start(model: Model, batches: Batches, attempt: int, rng: np.random.Generator) -> None:
    """Move the model to a new start; every other one is fine, with little noise."""
    before = [variable.numpy() for variable in model.trainable_variables]
    try:
        start_from_data(model, batches.rows, seed=rng, fine=attempt % 2 == 1)
    except (TypeError, ValueError):
        # `initialize` knows stacked rows and single outputs. Other models get a random step.
        gpflow.optimizers.Scipy.assign_tensors(model.trainable_variables, before)
        coordinates = Coordinates(model, batches.rows, without=variational_parameters(model))
        point = np.clip(rng.normal(0, 0.5, len(coordinates.origin)), *coordinates.bounds.T)
        coordinates.assign(point)


class Restarts:
    """Drives runs, and writes their checkpoints.

    :param draw: moves the model to the start of the run of this number, from 1.
    :param begin: returns a run from the model's present values, given a seed.
    :param watch: given the number of a run and the run, provides what to call at each iteration.
    """

    def __init__(
        self,
        model: Model,
        draw: Callable[[int, np.random.Generator], None],
        begin: Callable[[list[int]], Run],
        watch: Watch,
        checkpoint: Checkpoint | None,
        entropy: int,
    ) -> None:
        self._draw, self._begin, self._watch = draw, begin, watch
        self._variables, self._checkpoint = model.trainable_variables, checkpoint
        saved = checkpoint.read() if checkpoint else None
        self._record = Record.from_arrays(saved) if saved else Record(entropy, self._values())
        self.stopped = False

    def _values(self) -> list[Array]:
        return [variable.numpy() for variable in self._variables]

    def _assign(self, values: list[Array]) -> None:
        gpflow.optimizers.Scipy.assign_tensors(self._variables, values)

    def run(self, count: int) -> TrainResult:
        """Return the best of `count` runs. An error is raised only if all of them fail."""
        record, errors = self._record, []
        try:
            while record.attempt < count:
                try:
                    result = self._attempt()
                    if self.stopped or (record.attempt == count - 1 and not result.converged):
                        break  # the checkpoint stays open to a larger max_iter
                except NUMERICAL_ERRORS as error:
                    errors.append(error)
                record.attempt, record.start, record.snapshot = record.attempt + 1, [], {}
                if self._checkpoint and record.best and np.isfinite(record.best.loss):
                    self._checkpoint.write(record.to_arrays())
        finally:
            if record.best is not None:
                self._assign(record.best_values)
        if record.best is None or (errors and not np.isfinite(record.best.loss)):
            raise errors[0]
        return record.best

    def _attempt(self) -> TrainResult:
        record = self._record
        seed = [record.entropy, record.attempt]
        self._assign(record.start or record.initial)
        if record.attempt and not record.start:
            self._draw(record.attempt, np.random.default_rng(seed))
        record.start, run = self._values(), self._begin(seed)
        if record.snapshot:
            run.restore(record.snapshot)
        outcome = False, "interrupted"
        with self._watch(record.attempt, run) as observe:

            def report() -> None:
                observe()
                if self._checkpoint and self._checkpoint.due:
                    self._save(run)

            try:
                outcome = run.minimize(report)
            except Stopped:
                outcome, self.stopped = (False, "the monitor stopped it"), True
            finally:
                earlier, result = replace(record), run.finish(*outcome)
                if record.best is None or result.loss < record.best.loss:
                    record.best, record.best_values = result, self._values()
                # In the file this run is still under way, so it is not among the finished ones.
                self._save(run, earlier)
        return result

    def _save(self, run: Run, record: Record | None = None) -> None:
        if self._checkpoint and run.history:
            under_way = replace(record or self._record, snapshot=run.snapshot())
            self._checkpoint.write(under_way.to_arrays())
