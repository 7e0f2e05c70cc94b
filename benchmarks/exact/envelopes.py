"""Why the Gaussian envelope has several forms: each against the plain one, in CPU time."""

import time
from collections.abc import Callable

import numpy as np
import tensorflow as tf

import gpflow_mogp as mogp
from benchmarks.exact.speed import mosm
from benchmarks.exact.step import our_model
from benchmarks.report import record
from gpflow_mogp.kernels.wave_packets import PacketTable, gaussians, table_covariance


def cpu_seconds(value: Callable[[], tf.Tensor], variables: list[tf.Variable]) -> float:
    """Return the least time of a compiled value and gradient."""

    @tf.function(autograph=False)
    def step() -> list[tf.Tensor]:
        return tf.gradients(tf.reduce_sum(tf.square(value())), list(variables))

    times = []
    for _ in range(5):
        start = time.process_time()
        step()
        times.append(time.process_time() - start)
    return min(times)


def compare(name: str, plain: float, special: float) -> None:
    record("envelopes", form=name, plain=plain, seconds=special, speedup=plain / special)


def main() -> None:
    model = our_model(mosm(4, 250, 1, 5))
    kernel, X, variables = model.kernel, model.data[0], model.kernel.trainable_variables
    # A batch of one takes the plain form.
    spread = cpu_seconds(lambda: kernel(X), variables)
    compare("spread table", cpu_seconds(lambda: kernel(X[None]), variables), spread)

    by_autodiff = mogp.models.MOGPR(model.data, kernel, solver="tensorflow")
    losses = [cpu_seconds(m.training_loss, variables) for m in (by_autodiff, model)]
    compare("compiled loop", *losses)

    rng = np.random.default_rng(0)
    z, x, precision = (tf.Variable(rng.random((size, 2))) for size in (100, 10_000, 10_000))

    def plain() -> tf.Tensor:
        table = PacketTable(tf.ones([1], tf.float64), precision[:, None])
        return table_covariance(table, z[:, None] - x)

    forms = plain, lambda: gaussians(z, x, precision)
    compare("one product", *(cpu_seconds(form, [z, precision]) for form in forms))


if __name__ == "__main__":
    main()
