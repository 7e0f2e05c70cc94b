"""Runs from several starts, of which the best is kept whatever ends the call."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import gpflow
import numpy as np

from .._types import Array
from ..initialization.initialize import start_from_data
from .adam_step import variational_parameters
from .batches import Batches
from .checkpoint import Checkpoint, Record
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


class Restarts:
    """Drives runs, and writes their checkpoints.

    :param begin: returns a run from the model's present values, given a seed.
    :param watch: given the number of a run and the run, provides what to call at each iteration.
    """

    def __init__(
        self,
        model: Any,
        batches: Batches,
        begin: Callable[[list[int]], Run],
        watch: Watch,
        checkpoint: Checkpoint | None,
        entropy: int,
    ) -> None:
        self._model, self._batches, self._begin, self._watch = model, batches, begin, watch
        self._variables, self._checkpoint = model.trainable_variables, checkpoint
        saved = checkpoint.read() if checkpoint else None
        self._record = saved or Record(entropy, self._values())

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
                    if record.attempt == count - 1 and not result.converged:
                        break  # the checkpoint stays open to a larger max_iter
                except NUMERICAL_ERRORS as error:
                    errors.append(error)
                record.attempt, record.start, record.snapshot = record.attempt + 1, [], {}
                if self._checkpoint and record.best and np.isfinite(record.best.loss):
                    self._checkpoint.write(record)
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
            self._draw_start(np.random.default_rng(seed))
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
            finally:
                earlier, result = replace(record), run.finish(*outcome)
                if record.best is None or result.loss < record.best.loss:
                    record.best, record.best_values = result, self._values()
                # In the file this run is still under way, so it is not among the finished ones.
                self._save(run, earlier)
        return result

    def _save(self, run: Run, record: Record | None = None) -> None:
        if self._checkpoint and run.history:
            self._checkpoint.write(replace(record or self._record, snapshot=run.snapshot()))

    def _draw_start(self, rng: np.random.Generator) -> None:
        try:
            fine = self._record.attempt % 2 == 1
            start_from_data(self._model, self._batches.rows, seed=rng, fine=fine)
        except (TypeError, ValueError):
            # `initialize` knows stacked rows and single outputs. Other models get a random step.
            self._assign(self._record.initial)
            variational = variational_parameters(self._model)
            coordinates = Coordinates(self._model, self._batches.rows, without=variational)
            point = np.clip(rng.normal(0, 0.5, len(coordinates.origin)), *coordinates.bounds.T)
            coordinates.assign(point)
