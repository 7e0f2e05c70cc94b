"""
Recover a hidden force
======================

Three reservoirs are fed by the same rain, which nobody measured, and each drains at its own rate:
``level' + decay · level = sensitivity · rain``. From noisy levels alone, a ``LatentForce`` kernel
finds the decays and the rain.
"""

# %%
# Simulate the levels by integrating the equations. All are departures from the average.
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import gpflow_mogp as mogp

rng = np.random.default_rng(0)
rates, phases = rng.normal(0, 1, 200), rng.uniform(0, 2 * np.pi, 200)
decays, sensitivities = np.array([0.3, 1.0, 3.0]), np.array([1.0, 2.0, 4.0])


def rain(day):
    return np.cos(np.multiply.outer(day, rates) + phases).sum(axis=-1) / 10


def change(day, level):
    return sensitivities * rain(day) - decays * level


days = np.sort(rng.uniform(0, 30, 80))
levels = solve_ivp(change, (-30, 30), np.zeros(3), t_eval=days, rtol=1e-8).y.T
data = mogp.stack(days, levels + rng.normal(0, 0.05, levels.shape))

# %%
# Fit, and read the decays.
model = mogp.models.MOGPR(data, mogp.kernels.LatentForce(num_outputs=3))
mogp.initialize(model, seed=0)
mogp.train(model)
print("Decays per day:", model.kernel.decays.numpy().round(2), "and in truth", decays)

# %%
# The force is known up to its sign and size, which the sensitivities take up. The first
# reservoir's true sensitivity is 1, which fixes both.
grid = np.linspace(0, 30, 300)
mean, variance = (part.numpy()[:, 0] for part in model.predict_latent(grid))
unit = model.kernel.sensitivities.numpy()[0, 0]
mean, spread = unit * mean, 2 * abs(unit) * np.sqrt(variance)

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.plot(days, levels, ".-", label=[f"decay {decay}" for decay in decays])
below.fill_between(grid, mean - spread, mean + spread, alpha=0.3)
below.plot(grid, mean, label="inferred")
below.plot(grid, rain(grid), "k--", label="true")
above.set(ylabel="level")
below.set(xlabel="day", ylabel="rain")
above.legend()
below.legend()
plt.show()

# %%
# For long records, put inducing points on the force. Their number does not grow with the outputs.
points = mogp.inducing.LatentInducingPoints(np.linspace(-5, 31, 40))
sparse = mogp.models.SparseMOGPR(data, model.kernel, points, noise_variance=model.noise_variance)
found = sparse.predict_latent(grid)[0][:, 0]
print(f"Correlation with the true rain: {np.corrcoef(unit * found, rain(grid))[0, 1]:.3f}")
