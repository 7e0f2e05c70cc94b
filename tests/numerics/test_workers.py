"""Worker processes that are killed, on joblib's own backend and on Dask."""

import os

import joblib
import psutil
import pytest
from joblib.externals.loky import get_reusable_executor

import gpflow_mogp
from gpflow_mogp.numerics.workers import WorkerLostError, run_jobs
from training_support import local_cluster


@pytest.fixture(autouse=True)
def light_workers(tmp_path, monkeypatch):
    """Let new workers skip the package's `__init__`, and so the import of TensorFlow."""
    (tmp_path / "gpflow_mogp").mkdir()
    (tmp_path / "gpflow_mogp/__init__.py").write_text(f"__path__ = {gpflow_mogp.__path__!r}")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    get_reusable_executor(reuse=True).shutdown(kill_workers=True)


def square_or_die(marker=None):
    """Return work whose worker dies at item 3: always, or only until it has left a marker."""
    parent = os.getpid()

    def work(item):
        if item == 3 and os.getpid() != parent and not (marker and marker.exists()):
            if marker:
                marker.touch()
            os._exit(9)
        return item**2, os.getpid()

    return work


def test_a_worker_killed_at_work_or_while_idle_is_replaced(tmp_path):
    work = square_or_die(tmp_path / "died")
    squares, pids = zip(*run_jobs(work, range(6), 2), strict=True)
    assert squares == (0, 1, 4, 9, 16, 25)
    assert (tmp_path / "died").exists()
    psutil.Process(pids[3]).kill()
    assert [square for square, _ in run_jobs(work, range(6), 2)] == list(squares)


def test_a_job_that_always_kills_its_worker_is_given_up_and_an_error_is_not_retried():
    with pytest.raises(WorkerLostError, match=r"after [0-3] of 5 jobs.*smaller n_jobs"):
        list(run_jobs(square_or_die(), range(5), 2))
    seen = []
    with joblib.parallel_config(backend="threading"), pytest.raises(ZeroDivisionError):
        list(run_jobs(lambda item: seen.append(item) or 1 / item, [1, 0], 2))
    assert seen.count(0) == 1


def test_a_dask_cluster_survives_the_loss_of_a_worker(tmp_path):
    with local_cluster():
        results = list(run_jobs(square_or_die(tmp_path / "died"), range(6), None))
    assert [square for square, _ in results] == [0, 1, 4, 9, 16, 25]
    assert (tmp_path / "died").exists()
