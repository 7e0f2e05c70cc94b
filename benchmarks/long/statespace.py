"""The state-space engine beside celerite2 and statsmodels, and how the default's time grows.

python -m benchmarks.long.statespace [celerite] [statsmodels] [growth] [cliffs]
"""

import sys
import time
import tracemalloc
import warnings

import gpflow
import numpy as np
import scipy.linalg
import tensorflow as tf
from scipy.signal import lfilter

import gpflow_mogp as mogp
from benchmarks.measure import median_seconds
from benchmarks.report import record
from gpflow_mogp.engines.statespace.chain import Cells, Chain
from gpflow_mogp.engines.statespace.sweep import Sweep
from gpflow_mogp.numerics import memory
from gpflow_mogp.numerics.family import Family, Shape


def _step(x: np.ndarray, table: np.ndarray, kernel: gpflow.kernels.Kernel):
    """Return a compiled loss and gradient of `MOGPR`."""
    model = mogp.models.MOGPR(mogp.stack(x, table), kernel, solver="statespace")

    @tf.function
    def step():
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        return loss, tape.gradient(loss, model.trainable_variables)

    step()
    return step


def celerite() -> None:
    import celerite2

    rng = np.random.default_rng(0)
    x, y = np.sort(rng.uniform(0, 1e5, 100_000)), rng.standard_normal(100_000)
    kernel = mogp.kernels.Independent(1, [gpflow.kernels.Matern32(lengthscales=3.0)])
    step = _step(x, y[:, None], kernel)
    peer = celerite2.GaussianProcess(celerite2.terms.Matern32Term(sigma=1.0, rho=3.0))

    def theirs() -> float:
        peer.compute(x, diag=np.ones(len(x)))
        return peer.log_likelihood(y)

    np.testing.assert_allclose(step()[0], -theirs(), rtol=1e-4)  # its Matérn is an approximation
    ours, peers = median_seconds(step), median_seconds(theirs)
    record("statespace", peer="celerite2", ours=ours, theirs=peers, slower=ours / peers)


def statsmodels(rows: int = 2000, width: int = 6) -> None:
    """Four Matérn-1/2 and five Matérn-3/2 shapes, which make 84 states."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    rng, identity = np.random.default_rng(0), np.eye(width)
    shapes = [Shape("matern12", 2.0 * 8**k) for k in range(4)]
    shapes += [Shape("matern32", 2.0 * 4**k) for k in range(5)]
    B, y = 0.5 * identity + 0.5, rng.standard_normal((rows, width))
    y[rng.random(y.shape) < 0.1] = np.nan
    moves, reads = [], []
    for kind, scale, _ in shapes:
        x = 3**0.5 / scale
        rough = kind == "matern12"
        moves.append(
            [[np.exp(-1 / scale)]] if rough else np.exp(-x) * np.array([[1 + x, x], [-x, 1 - x]])
        )
        reads += [1.0] if rough else [1.0, 0.0]
    move, prior = np.kron(scipy.linalg.block_diag(*moves), identity), np.kron(np.eye(len(reads)), B)
    peer = KalmanSmoother(width, len(move))
    peer.bind(y)
    peer["design"], peer["obs_cov"], peer["transition"] = np.kron([reads], identity), identity, move
    peer["selection"], peer["state_cov"] = np.eye(len(move)), prior - move @ prior @ move.T
    peer.initialize_known(np.zeros(len(move)), prior)
    chain = Chain.of(Family.on_one_input(shapes, np.array([B + 0j] * len(shapes))))
    row, output = np.nonzero(~np.isnan(y))
    cells = Cells.of(row.astype(float), output, y[row, output, None], np.ones(len(row)))
    np.testing.assert_allclose(Sweep(chain, cells).loss, -peer.loglike(), rtol=1e-8)
    ours = median_seconds(lambda: Sweep(chain, cells).gradient(len(shapes)))
    peers = median_seconds(peer.smooth)
    record("statespace", peer="statsmodels", ours=ours, theirs=peers, faster=peers / ours)


def growth() -> None:
    """A loss and gradient of an LMC on three outputs."""
    rng = np.random.default_rng(0)
    for rows in (30_000, 300_000):
        kernel = mogp.kernels.LMC(3, [gpflow.kernels.Matern12(), gpflow.kernels.Matern52()])
        step = _step(np.sort(rng.uniform(0, rows, rows)), rng.standard_normal((rows, 3)), kernel)
        memory._idle.clear()  # or reused scratch arrays would not count
        tracemalloc.start()
        step()
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        record("statespace", rows=rows, seconds=median_seconds(step), megabytes=megabytes)


def cliffs() -> None:
    """The default on ever longer tables; no time should be thrice that of a longer one."""
    rng, lengths = np.random.default_rng(0), [50, 120, 200, 330, 660, 1300, 2600, 5200]
    mogp.MOGPRegressor().fit(np.arange(300), rng.random((300, 2)))
    for width in (2, 6, 15):
        seconds = []
        for rows in lengths:
            drifts = lfilter([0.3], [1, -0.95], rng.standard_normal((rows, width + 1)), axis=0)
            table = drifts[:, :1] + 0.3 * drifts[:, 1:] + np.sin(np.arange(rows)[:, None] / 3.82)
            table[rng.random(table.shape) < 0.1] = np.nan
            start = time.perf_counter()
            mogp.MOGPImputer(random_state=0).fit(table).interval(table)
            seconds.append(time.perf_counter() - start)
        worst = max(own / min(seconds[at:]) for at, own in enumerate(seconds))
        record("statespace", width=width, rows=lengths, seconds=seconds, worst=worst)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ["celerite", "statsmodels", "growth", "cliffs"]:
        globals()[name]()
