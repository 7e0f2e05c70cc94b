"""Finds how long a flood wave takes between two gauges that are read at different times."""

import sys

import numpy as np

import gpflow_mogp as mogp

rng = np.random.default_rng(0)
size = 80 if "--quick" in sys.argv else 250
rates, phases = rng.normal(0.6, 0.3, 100), rng.uniform(0, 2 * np.pi, 100)


def level(hours: np.ndarray) -> np.ndarray:
    return np.cos(np.outer(hours, rates) + phases).sum(axis=1) / 7


hours = {"upstream": rng.uniform(0, 120, size), "downstream": rng.uniform(0, 120, size)}
levels = {"upstream": level(hours["upstream"]), "downstream": 0.7 * level(hours["downstream"] - 9)}
readings = {name: values + 0.05 * rng.standard_normal(size) for name, values in levels.items()}

model = mogp.models.MOGPR(mogp.stack(hours, readings), mogp.kernels.MOSM(2, 1, 1))
mogp.initialize(model, seed=0)
mogp.train(model)

upstream, downstream = model.kernel.delays.numpy().ravel()
print(f"Downstream lags by {downstream - upstream:.2f} hours (the truth is 9).")
