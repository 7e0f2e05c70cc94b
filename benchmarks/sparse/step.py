"""One step of one model, for `sparse_speed` to time in a process of its own."""

import json
import sys
import time
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.keras import tf_keras

import gpflow_mogp as mogp
from benchmarks.measure import Step, print_measurement
from benchmarks.sparse.data import NUM_OUTPUTS, NUM_ROWS, minibatches, noisy_rows


def gradient_step(method: str, num_outputs: int, rows_each: int, num_points: int) -> Step:
    """Return the traced loss and gradient of a model with one convolved latent."""
    data = noisy_rows(num_outputs * rows_each, num_outputs)
    kernel = mogp.kernels.Convolution(num_outputs, 1, 1)
    model: Any
    if method == "exact":
        model = mogp.models.MOGPR(data, kernel)
    else:
        points = mogp.inducing.LatentInducingPoints(np.linspace(0, 10, num_points))
        model = mogp.models.SparseMOGPR(data, kernel, points, approximation=method)

    @tf.function(autograph=False)
    def evaluate() -> tuple[tf.Tensor, list[tf.Tensor]]:
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        return loss, tape.gradient(loss, model.trainable_variables)

    return lambda: float(evaluate()[0])


class OneObserved(gpflow.likelihoods.Gaussian):
    """Lets a model of all outputs at once learn from stacked rows; Y is value and output."""

    def variational_expectations(self, X: Any, Fmu: Any, Fvar: Any, Y: Any) -> tf.Tensor:
        output = tf.cast(Y[:, 1:], tf.int32)
        mean, variance = (tf.gather(moment, output, batch_dims=1) for moment in (Fmu, Fvar))
        return super().variational_expectations(X, mean, variance, Y[:, :1])


def adam_step(name: str, num_latents: int, num_points: int, batch_size: int) -> Step:
    """Return a traced step of Keras's Adam on a linear mixture of squared exponentials."""
    bases = [gpflow.kernels.SquaredExponential() for _ in range(num_latents)]
    kernel, Z = mogp.kernels.SLFM(NUM_OUTPUTS, bases), np.linspace(0, 10, num_points)[:, None]
    if name == "gpflow":
        points = gpflow.inducing_variables.InducingPoints(Z)
        model = gpflow.models.SVGP(
            gpflow.kernels.LinearCoregionalization(bases, np.hstack([k.W for k in kernel.kernels])),
            OneObserved(),
            gpflow.inducing_variables.SharedIndependentInducingVariables(points),
            num_latent_gps=num_latents,
            num_data=NUM_ROWS,
        )
    else:
        model = mogp.models.MOSVGP(
            kernel,
            gpflow.likelihoods.Gaussian(),
            mogp.inducing.LatentInducingPoints(Z, num_latents),
            num_data=NUM_ROWS,
            independent_latents=name == "independent",
        )
    adam, batches = tf_keras.optimizers.Adam(0.01), minibatches(batch_size)

    @tf.function(autograph=False)
    def update(X: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        batch = (X[:, :1], tf.concat([Y, X[:, 1:]], axis=1)) if name == "gpflow" else (X, Y)
        with tf.GradientTape() as tape:
            loss = model.training_loss(batch)
        adam.minimize(loss, model.trainable_variables, tape=tape)
        return loss

    return lambda: float(update(*next(batches)))


if __name__ == "__main__":
    name, *sizes = sys.argv[1:]
    build = adam_step if name in ("gpflow", "independent", "joint") else gradient_step
    if name == "exact":  # so slow that one call will do, of which tracing is a small part
        step, start = build(name, *map(int, sizes)), time.perf_counter()
        print(json.dumps({"loss": step(), "seconds": time.perf_counter() - start}))
    else:
        print_measurement(lambda: build(name, *map(int, sizes)))
