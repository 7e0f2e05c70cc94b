"""
Use a kernel in your own GPflow code
====================================

The kernels are ordinary GPflow kernels. Here one goes into a stock ``GPR``, is trained by a plain
Adam loop, and is watched in TensorBoard through ``gpflow.monitor``.
"""

# %%
# Stack the data
# --------------
# One gauge follows another and has a gap. ``mogp.stack`` turns the table into the layout of
# GPflow's ``Coregion``: a row per observed value, with the output's index in the last column of X.
import tempfile

import gpflow
import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf

import gpflow_mogp as mogp

names = ["upstream", "downstream"]
x = np.linspace(0, 20, 60)
t = x[:, None] - [0.0, 0.6]
table = np.sin(1.3 * t) + 0.6 * np.sin(1.9 * t + 1) + 0.5 * np.sin(0.8 * t)
table += 0.1 * np.random.default_rng(0).standard_normal(table.shape)

gap = (x > 8) & (x < 14)
held_out = mogp.at_output(x[gap], 1), table[gap, 1:]
table[gap, 1] = np.nan
X, Y = mogp.stack(x, table)
print(X[[0, 1, -1]])

# %%
# Build the model
# ---------------
# ``OutputGaussian`` gives each output its own noise. ``mogp.initialize`` takes starting values from
# the data, without which a spectral kernel seldom finds the right frequency.
kernel = mogp.kernels.MOSM(num_outputs=2, num_components=1, input_dim=1)
model = gpflow.models.GPR((X, Y), kernel, likelihood=mogp.OutputGaussian(2))
mogp.initialize(model, seed=0)

# %%
# Train and watch
# ---------------
# Three monitor tasks log each parameter and each score under its output's name, and draw the fit.
logdir = tempfile.mkdtemp(prefix="runs-")
tasks = [
    gpflow.monitor.ScalarToTensorBoard(logdir, model.training_loss, "loss"),
    mogp.training.ParametersToTensorBoard(logdir, model, output_names=names),
    mogp.training.ScoresToTensorBoard(logdir, model, held_out, output_names=names),
    mogp.training.ImagesToTensorBoard(logdir, model, output_names=names),
]
monitor = gpflow.monitor.Monitor(gpflow.monitor.MonitorTaskGroup(tasks, period=100))
adam = gpflow.keras.tf_keras.optimizers.Adam(0.02)


@tf.function(autograph=False)
def step():
    with tf.GradientTape() as tape:
        loss = model.training_loss()
    variables = model.trainable_variables
    adam.apply_gradients(zip(tape.gradient(loss, variables), variables, strict=True))
    return loss


losses = []
for iteration in range(301):
    losses.append(float(step()))
    monitor(iteration)

print("To see the logs, run: tensorboard --logdir", logdir)
figure = mogp.plotting.plot_history(losses)

# %%
# Predict
# -------
# ``mogp.at_output`` makes the rows that ask for one output. The noise has a deviation of 0.1, so no
# fill can do better than that on average.
mean, variance = model.predict_y(mogp.at_output(x[gap], 1))
print(f"Root mean squared error in the gap: {mogp.metrics.rmse(held_out[1], mean)[0]:.2f}")
figure = mogp.plotting.plot_predictions(model, output_names=names, held_out=held_out)
plt.show()

# %%
# The shorter way
# ---------------
# ``mogp.models.MOGPR((X, Y), kernel)`` is the same model on :doc:`faster solvers </exact>`, and
# ``mogp.train(model, logdir="runs")`` :doc:`replaces the loop </training>`. The kernels also work
# in stock ``SGPR``, ``VGP``, ``SVGP`` and ``GPMC``; see the :ref:`pitfalls <gpflow-pitfalls>`.
