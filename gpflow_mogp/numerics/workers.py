"""Spreads jobs over joblib's workers, and repeats those of a worker that is killed."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from typing import Generic, TypeVar

import joblib

from .threads import serial_blas

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_ATTEMPTS = 3


class WorkerLostError(RuntimeError):
    """Worker processes died again and again before a job was finished."""


class _Job(Generic[_Item, _Result]):
    """A call on one item. Dask leaves it whole, where it would park bare arrays on one worker."""

    def __init__(self, work: Callable[[_Item], _Result], item: _Item) -> None:
        self._work, self._item = work, item

    def run(self) -> _Result:
        # The number of BLAS threads changes the rounding, and joblib sets it by the workers'.
        with serial_blas():
            return self._work(self._item)


def run_jobs(
    work: Callable[[_Item], _Result], items: Iterable[_Item], n_jobs: int | None
) -> Iterator[_Result]:
    """Yield `work(item)` for each item in order, on one BLAS thread whatever the workers.

    :raises WorkerLostError: after three losses of a worker with no result between them.
    """
    jobs = [_Job(work, item) for item in items]
    if joblib.effective_n_jobs(n_jobs) == 1:
        yield from (job.run() for job in jobs)
        return
    backend, _ = joblib.parallel.get_active_backend()
    return_as = "generator" if backend.supports_return_generator else "list"
    done = losses = 0
    while done < len(jobs):
        try:
            parallel = joblib.Parallel(n_jobs, return_as=return_as, batch_size=1)
            for result in parallel(joblib.delayed(_Job.run)(job) for job in jobs[done:]):
                done, losses = done + 1, 0
                yield result
        except Exception as error:
            # Dask is optional, so its error is known by name.
            if not isinstance(error, BrokenProcessPool) and type(error).__name__ != "KilledWorker":
                raise
            losses += 1
            if losses == _ATTEMPTS:
                raise WorkerLostError(
                    f"A worker process died {losses} times running, after {done} of {len(jobs)} "
                    "jobs. The usual cause is a lack of memory: try a smaller n_jobs."
                ) from error
