"""What happens after each iteration: the progress bar, TensorBoard and the user's own monitor."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from .progress import progress_bar
from .restarts import Run
from .run_logs import RunLogs


@dataclass
class Watcher:
    """Shows runs to the user."""

    max_iter: int
    num_runs: int
    progress: bool
    board: RunLogs | None
    monitor: Callable[[int], Any] | None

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
                    self.monitor(step)

            yield observe
            if bar is not None:
                bar.total = bar.n  # a run that converged early is complete
