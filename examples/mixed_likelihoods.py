"""A sensor, a sensor with outliers, an alarm and a count that all follow one hidden load.

The alarm and the count are missing for the last three days, and are predicted from the sensors.
"""

import argparse

import gpflow
import numpy as np
from scipy.stats import norm

import gpflow_mogp as mogp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer rows and a rough fit")
quick = parser.parse_args().quick
size = 200 if quick else 2000

rng = np.random.default_rng(0)
day = np.linspace(0, 10, size)
load = np.sin(1.3 * day) + 0.5 * np.cos(3.1 * day)
chance, rate = norm.cdf(1.5 * load - 0.5), np.exp(1 + 0.8 * load)
table = np.column_stack(
    [
        20 + 3 * load + 0.5 * rng.standard_normal(size),
        -load + 0.2 * rng.standard_t(2, size),
        rng.random(size) < chance,
        rng.poisson(rate),
    ]
)
late = day > 7
table[late, 2:] = np.nan
data = mogp.stack(day, table)

kernel = mogp.kernels.SLFM(4, [gpflow.kernels.Matern52()])
likelihoods = [
    gpflow.likelihoods.Gaussian(),
    gpflow.likelihoods.StudentT(),
    gpflow.likelihoods.Bernoulli(),
    gpflow.likelihoods.Poisson(),
]
model = mogp.models.MOSVGP(
    kernel,
    likelihoods,
    mogp.inducing.kmeans(data[0], kernel, 25, on="latents", seed=0),
    num_data=len(data[0]),
    mean_function=mogp.OutputConstant(4),
)
mogp.initialize(model, data, seed=0)
mogp.train(model, data, batch_size=256, tolerance=10.0 if quick else None, seed=0)

for output, name, truth in [(2, "chance of an alarm", chance), (3, "expected count", rate)]:
    mean = model.predict_y(mogp.at_output(day[late], output))[0].numpy()[:, 0]
    error = np.mean(np.abs(mean - truth[late]))
    baseline = np.mean(np.abs(np.nanmean(table[:, output]) - truth[late]))
    print(f"{name}: mean error {error:.3f}, against {baseline:.3f} for its own average")
