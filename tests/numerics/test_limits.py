"""Memory limits of batch jobs, and factorisations that fail without a word."""

import pathlib

import gpflow
import numpy as np
import pytest
import tensorflow as tf

import gpflow_mogp as mogp
from gpflow_mogp.numerics.memory import memory_limit
from gpflow_mogp.numerics.triangular import cholesky


@pytest.mark.parametrize(
    ("line", "root", "name"),
    [("0::", "", "memory.max"), ("3:cpu,memory:", "/memory", "memory.limit_in_bytes")],
)
@pytest.mark.parametrize("limited", ["", "/slurm", "/slurm/job"])
def test_the_tightest_cgroup_above_the_process_counts(line, root, name, limited, monkeypatch):
    files = {"/proc/self/cgroup": f"9:pids:/other\n{line}/slurm/job\n"}
    for group, limit in {"": "max", "/slurm": "max", "/slurm/job": 9000, limited: 5000}.items():
        files[f"/sys/fs/cgroup{root}{group}/{name}"] = f"{limit}\n"

    def read_text(path):
        if str(path) not in files:
            raise FileNotFoundError(path)
        return files[str(path)]

    with monkeypatch.context() as patch:
        patch.setattr(pathlib.Path, "read_text", read_text)
        found = memory_limit()
    assert found == 5000


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("place", [(0, 0), (2, 0), (3, 3)])
def test_a_matrix_that_is_not_finite_has_no_factor(bad, place):
    matrix = np.eye(4) + 0.1
    matrix[place] = matrix[place[::-1]] = bad
    with pytest.raises(np.linalg.LinAlgError), np.errstate(invalid="ignore"):
        cholesky(matrix)


class Faulty(gpflow.kernels.IsotropicStationary):
    is_broken = False

    def K_r(self, r):
        return tf.where(self.is_broken & (tf.abs(r - 3) < 0.5), np.nan * r, tf.exp(-r))


@pytest.mark.parametrize("name", ["MOGPR", "FourierMOGPR", "NeighborMOGPR", "SparseMOGPR"])
def test_no_model_predicts_nan_in_silence(name):
    x, inner = np.arange(20.0), Faulty()
    data = mogp.stack(x, np.sin(x[:, None] / 3 - [0, 1]))
    points = [data[0][::3]] * (name == "SparseMOGPR")
    model = getattr(mogp.models, name)(data, mogp.kernels.ICM(2, inner), *points)
    inner.is_broken = True
    with pytest.raises(np.linalg.LinAlgError, match="not finite"):
        model.predict_f(mogp.at_output([4.5], 1))
