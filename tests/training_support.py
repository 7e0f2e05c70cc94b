"""Small models for the tests of training, logging and plotting."""

import collections
import contextlib
import warnings

import gpflow
import joblib
import numpy as np
import pytest
import tensorflow as tf
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader

import gpflow_mogp as mogp


def waves(n=14, P=2, x_unit=1.0, y_unit=1.0):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 6, n))
    table = np.sin(x[:, None] + np.arange(P)) + 0.2 * rng.standard_normal((n, P))
    return mogp.stack(x * x_unit, table * y_unit)


def small_gpr(P=2):
    return mogp.models.MOGPR(waves(P=P), mogp.kernels.ICM(P, gpflow.kernels.Matern32(), rank=1))


def small_svgp(num_data=60):
    Z = np.linspace(0, 6, 6)[:, None]
    return gpflow.models.SVGP(
        gpflow.kernels.RBF(), gpflow.likelihoods.Gaussian(0.3), Z, num_data=num_data
    )


def plain_rows(n=60):
    X, Y = waves(n, P=1)
    return X[:, :1], Y


def train(model, *args, **options):
    """Train, whether or not the few iterations of a test converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mogp.ConvergenceWarning)
        return mogp.train(model, *args, **options)


def values(model):
    return np.concatenate([np.ravel(variable) for variable in model.trainable_variables])


def stop_at(last, error=KeyboardInterrupt):
    def monitor(step):
        if step == last:
            raise error

    return monitor


def read_logs(folder):
    """Return `{tag: {step: value}}`."""
    logs = collections.defaultdict(dict)
    for path in sorted(folder.glob("events.*")):
        for event in EventFileLoader(str(path)).Load():
            for value in event.summary.value:
                logs[value.tag][event.step] = tf.make_ndarray(value.tensor)
    return dict(logs)


class Bowl(gpflow.models.BayesianModel, gpflow.models.InternalDataTrainingLossMixin):
    """A loss of `(a - 2)² + (b - 2)⁴` that fails beyond `a = wall`, and counts its Python calls."""

    def __init__(self, wall=np.inf, raises=False):
        super().__init__()
        self.point = gpflow.Parameter([0.0, 0.0])
        self.wall, self.raises, self.calls = wall, raises, 0

    def maximum_log_likelihood_objective(self):
        self.calls += 1
        a, b = self.point[0], self.point[1]
        loss = (a - 2) ** 2 + (b - 2) ** 4 + 0 * tf.math.log(tf.minimum(self.wall - a, 1))
        return -(tf.debugging.check_numerics(loss, "beyond the wall") if self.raises else loss)


@contextlib.contextmanager
def local_cluster():
    """Send joblib's work to two Dask workers on this machine."""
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
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        yield
