"""What happens after each iteration: the progress bar, TensorBoard and the user's own monitor."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import gpflow
import tensorflow as tf

from ..._progress import progress_bar
from ...plotting.subject import Subject
from ..batches import Data, Model, checked_rows
from ..restarts import Run, Stopped
from ..result import NUMERICAL_ERRORS
from .tensorboard import (
    ImagesToTensorBoard,
    LogDir,
    Names,
    ParametersToTensorBoard,
    ScoresToTensorBoard,
    has_outputs,
    require_tensorboard,
)

# A task waits this many times as long as it took, so that logging costs a bounded share.
_WAIT_FACTOR = 20
_PERIOD = 10


class RunLogs:
    """Logs the loss at each iteration, and all else at the start, the end and as time allows."""

    def __init__(
        self,
        logdir: LogDir,
        model: Model,
        data: Data | None,
        validation_data: Data | None,
        output_names: Names,
    ) -> None:
        require_tensorboard()
        self._logdir, self._model, self._data = os.fspath(logdir), model, data
        self._names = Subject(model, data, output_names).names if has_outputs(model) else None
        self._held_out = validation_data
        if validation_data is not None:
            self._held_out = checked_rows(model, validation_data, "validation_data")
        if "://" not in self._logdir:
            os.makedirs(self._logdir, exist_ok=True)

    def _tasks(self, folder: str) -> list[gpflow.monitor.MonitorTask]:
        model, names = self._model, self._names
        tasks: list[gpflow.monitor.MonitorTask] = [
            ParametersToTensorBoard(folder, model, output_names=names)
        ]
        if has_outputs(model):
            tasks.append(ImagesToTensorBoard(folder, model, self._data, output_names=names))
        if self._held_out is not None:
            tasks.append(ScoresToTensorBoard(folder, model, self._held_out, output_names=names))
        return tasks

    def write_finished(self, losses: Iterable[float]) -> None:
        """Log a run that could not be watched: its losses, and the model at its end."""
        with self.open(0, live=False) as log:
            for step, loss in enumerate(losses):
                log(step, loss)

    @contextlib.contextmanager
    def open(self, attempt: int, live: bool = True) -> Iterator[Callable[[int, float], None]]:
        """Provide a function of the step and the loss. A restart has a folder of its own."""
        folder = os.path.join(self._logdir, f"restart-{attempt}") if attempt else self._logdir
        writers = gpflow.monitor.ToTensorBoard.writers
        borrowed = folder in writers
        tasks = self._tasks(folder)
        writer, waits, steps = writers[folder], [0.0] * len(tasks), []

        def log(step: int, loss: float) -> None:
            steps.append(step)
            with writer.as_default():
                tf.summary.scalar("loss", loss, step=step)
            for place, task in enumerate(tasks if live else []):
                if step % _PERIOD == 0 and (begun := time.monotonic()) >= waits[place]:
                    _run_task(task, step)
                    waits[place] = begun + _WAIT_FACTOR * (time.monotonic() - begun)

        try:
            yield log
            for task in tasks if steps else []:  # by now the model is at its best parameters
                _run_task(task, steps[-1])
        finally:
            writer.flush()
            # GPflow would keep the file open for ever, and write on into it after it is deleted.
            if not borrowed:
                writers.pop(folder).close()


def _run_task(task: gpflow.monitor.MonitorTask, step: int) -> None:
    try:
        task(step)
    except (*NUMERICAL_ERRORS, MemoryError, ValueError, NotImplementedError) as error:
        # A picture that cannot be drawn must not cost the training.
        warnings.warn(f"{type(task).__name__} was skipped: {error}", stacklevel=2)


@dataclass
class Watcher:
    """Shows runs to the user."""

    max_iter: int
    num_runs: int
    progress: bool
    board: RunLogs | None
    monitor: Callable[[int], object] | None

    @contextlib.contextmanager
    def __call__(self, attempt: int, run: Run) -> Iterator[Callable[[], None]]:
        with contextlib.ExitStack() as stack:
            bar = log = None
            if self.progress:
                name = f"Run {attempt + 1} of {self.num_runs}" if self.num_runs > 1 else "Training"
                done = max(len(run.history) - 1, 0)
                bar = stack.enter_context(progress_bar(name, self.max_iter, done))
            if self.board is not None:
                log = stack.enter_context(self.board.open(attempt))

            def observe() -> None:
                step, loss = len(run.history) - 1, run.history[-1]
                if bar is not None:
                    bar.set_postfix_str(f"loss={loss:.6g}", refresh=False)
                    bar.update(step - bar.n)
                if log is not None:
                    log(step, loss)
                if self.monitor is not None:
                    try:
                        self.monitor(step)
                    except StopIteration:  # which SciPy would take for our own test of convergence
                        raise Stopped from None

            yield observe
            if bar is not None:
                bar.total = bar.n  # a run that converged early is complete
