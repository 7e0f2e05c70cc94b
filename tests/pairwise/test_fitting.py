"""The fit is the same on one core, on several, and after an interruption."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpflow_mogp as mogp
from gpflow_mogp.numerics.workers import WorkerLostError
from gpflow_mogp.pairwise import fitting


def new_model(shift=0.0, **options):
    """Outputs of such different lengths that each pair is a batch."""
    rng = np.random.default_rng(0)
    x = {p: np.linspace(0, 10, n) for p, n in enumerate([12, 9, 18, 30])}
    y = {p: np.sin(x[p] * (1 + p % 2)) + 0.1 * rng.standard_normal(len(x[p])) for p in x}
    y[3][0] += shift
    options = {"targets": 0, "strength": 1.0, "seed": 3} | options
    return mogp.models.PairwiseGPR(mogp.stack(x, y), **options)


def outcome(model, **options):
    assert mogp.train(model, restarts=1, **options).converged
    return np.append(model.sharing_matrix(), model.predict_y(mogp.at_output([0.5, 4.0], 0)))


@pytest.fixture(scope="module")
def serial():
    return outcome(new_model())


def test_workers_do_not_change_the_result(serial):
    with joblib.parallel_config(backend="threading"):
        assert_array_equal(outcome(new_model(n_jobs=2)), serial)


def test_finished_pairs_outlast_lost_workers_and_a_killed_process(serial, tmp_path, monkeypatch):
    pairs = []

    def lose_the_third_pair(work, batches, n_jobs):
        for batch in batches:
            pairs.extend(batch if work.func is fitting.fit_pairs else [])
            if len(pairs) == 3:
                (tmp_path / "killed").write_bytes((tmp_path / "run").read_bytes())
                raise WorkerLostError("A worker died.")
            yield pickle.loads(pickle.dumps(work))(pickle.loads(pickle.dumps(batch)))

    monkeypatch.setattr(fitting, "run_jobs", lose_the_third_pair)
    model = new_model()
    with pytest.raises(WorkerLostError, match="finished fits are kept"):
        outcome(model, checkpoint=tmp_path / "run", checkpoint_seconds=0)
    assert len(model.fits.pairs) == 2
    pairs.clear()
    for _ in range(2):
        assert_array_equal(outcome(new_model(seed=4), checkpoint=tmp_path / "killed"), serial)
    assert len(pairs) == 1
    for other in new_model(shift=1e-3), new_model(strength=2.0):
        with pytest.raises(ValueError, match="written for another"):
            mogp.train(other, checkpoint=tmp_path / "run")
