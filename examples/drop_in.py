"""A multi-output kernel in plain GPflow code: a stock GPR, an Adam loop and `gpflow.monitor`.

One series follows another and has a gap, which the model fills. With `--logdir runs`, watch it by
`tensorboard --logdir runs`.
"""

import argparse

import gpflow
import numpy as np
import tensorflow as tf

import gpflow_mogp as mogp

NAMES = ["upstream", "downstream"]
NOISE = 0.1


def river(x: np.ndarray) -> np.ndarray:
    """Return the level at two gauges, of which the second sees each wave 0.6 later."""
    t = x[:, None] - [0.0, 0.6]
    return np.sin(1.3 * t) + 0.6 * np.sin(1.9 * t + 1) + 0.5 * np.sin(0.8 * t)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take fewer steps")
    parser.add_argument("--logdir", help="write TensorBoard logs, which needs that extra")
    options = parser.parse_args()

    x = np.linspace(0, 20, 60)
    table = river(x) + NOISE * np.random.default_rng(0).standard_normal((len(x), 2))
    gap = (x > 8) & (x < 14)
    held_out = mogp.at_output(x[gap], 1), table[gap, 1:]
    table[gap, 1] = np.nan

    # The layout is that of GPflow's Coregion kernel: the output index is the last column of X.
    data = mogp.stack(x, table)
    kernel = mogp.kernels.MOSM(num_outputs=2, num_components=1, input_dim=1)
    model = gpflow.models.GPR(data, kernel, likelihood=mogp.OutputGaussian(2))
    mogp.initialize(model, seed=0)

    def print_loss() -> None:
        print(f"loss {model.training_loss():.2f}")

    tasks = [gpflow.monitor.ExecuteCallback(print_loss)]
    if options.logdir:
        tasks += [
            gpflow.monitor.ScalarToTensorBoard(options.logdir, model.training_loss, "loss"),
            mogp.training.ParametersToTensorBoard(options.logdir, model, output_names=NAMES),
            mogp.training.ScoresToTensorBoard(options.logdir, model, held_out, output_names=NAMES),
            mogp.training.ImagesToTensorBoard(options.logdir, model, output_names=NAMES),
        ]
    monitor = gpflow.monitor.Monitor(gpflow.monitor.MonitorTaskGroup(tasks, period=100))
    adam = gpflow.keras.tf_keras.optimizers.Adam(0.02)

    @tf.function(autograph=False)
    def step() -> None:
        adam.minimize(model.training_loss, model.trainable_variables)

    for iteration in range(101 if options.quick else 601):
        step()
        monitor(iteration)

    gpflow.utilities.print_summary(model)
    mean, _ = model.predict_y(held_out[0])
    print(f"RMSE in the gap: {mogp.metrics.rmse(held_out[1], mean)[0]:.2f}; the noise is {NOISE}")


if __name__ == "__main__":
    main()
