"""The fit is the same on one core, in threads, and on a cluster that loses a worker."""

import itertools

import joblib
import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

import gpflow_mogp as mogp
from gpflow_mogp.pairwise import workers as pairwise_batches


@pytest.fixture(scope="module")
def data():
    """Outputs of such different lengths that their pairs make many batches."""
    rng = np.random.default_rng(0)
    x = {p: np.linspace(0, 10, n) for p, n in enumerate([9, 12, 18, 26, 36, 50, 70, 135])}
    y = {p: np.sin(x[p] * (1 + p % 2)) + 0.1 * rng.standard_normal(len(x[p])) for p in x}
    return mogp.stack(x, y)


def outcome(data, n_jobs=None, progress=False):
    model = mogp.models.PairwiseGPR(data, targets=0, strength=1.0, n_jobs=n_jobs, seed=3)
    assert mogp.train(model, restarts=1, progress=progress).converged
    return np.append(model.sharing_matrix(), model.predict_y(mogp.at_output([0.5, 4.0], 0)))


@pytest.fixture(scope="module")
def serial(data):
    return outcome(data)


def test_workers_do_not_change_the_result(data, serial):
    with joblib.parallel_config(backend="threading"):
        assert_array_equal(outcome(data, n_jobs=2), serial)


def test_a_dask_cluster_survives_the_loss_of_a_worker(data, serial, monkeypatch):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
    )
    with cluster, distributed.Client(cluster) as client:
        pids, killed = client.run(lambda: psutil.Process().pid), []

        class KillingBar:
            """Kills a busy worker when the first pair comes back."""

            def __init__(self, label, total):
                self._steps = itertools.count() if label == "Pairs" else itertools.count(1)

            def update(self, count):
                if next(self._steps) == 0:
                    busy = next(worker for worker, tasks in client.processing().items() if tasks)
                    killed.append(psutil.Process(pids[busy]))
                    killed[0].kill()

            def close(self):
                pass

        monkeypatch.setattr(pairwise_batches, "progress_bar", KillingBar)
        with joblib.parallel_config(backend="dask"):
            assert_array_equal(outcome(data, progress=True), serial)
    assert len(killed) == 1
    assert not killed[0].is_running()
