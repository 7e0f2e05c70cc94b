"""A thousand short series that each blur one hidden signal, fitted together by PITC.

Each series has 12 noisy values at times of its own, too few to trace the signal alone.
"""

import argparse

import numpy as np

import gpflow_mogp as mogp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a hundred series and a rough fit")
quick = parser.parse_args().quick
num_outputs, noise = 100 if quick else 1000, 0.2

rng = np.random.default_rng(0)
x = np.linspace(0, 10, 100)
gain, blur = rng.uniform(0.5, 2.0, num_outputs), rng.uniform(0.1, 0.4, num_outputs)
truth = gain * sum(np.outer(np.sin(f * x), np.exp(-0.5 * (f * blur) ** 2)) for f in (1.0, 2.7))
seen = rng.permuted(np.tile(np.arange(len(x))[:, None] < 12, num_outputs), axis=0)
X, Y = mogp.stack(x, np.where(seen, truth + noise * rng.standard_normal(truth.shape), np.nan))

# The 20 points lie on the hidden signal, so their number does not depend on the outputs.
kernel = mogp.kernels.Convolution(num_outputs, num_latents=1, input_dim=1)
points = mogp.inducing.kmeans(X, kernel, 20, on="latents", seed=0)
model = mogp.models.SparseMOGPR((X, Y), kernel, points, approximation="pitc")
mogp.initialize(model, seed=0)
mogp.train(model, tolerance=(0.05 if quick else 0.005) * num_outputs)

everywhere, _ = mogp.stack(x, truth)
mean = model.predict_f(everywhere)[0].numpy().reshape(num_outputs, -1).T
alone = np.column_stack(
    [np.interp(x, *(a[X[:, 1] == p, 0] for a in (X, Y))) for p in range(num_outputs)]
)
print(f"{num_outputs} outputs, {len(X)} rows, noise {noise}")
print(f"RMSE of PITC:                 {np.mean(mogp.metrics.rmse(truth, mean)):.3f}")
print(f"RMSE of linear interpolation: {np.mean(mogp.metrics.rmse(truth, alone)):.3f}")
