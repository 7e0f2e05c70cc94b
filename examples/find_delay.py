"""
Find delays and periods
=======================

A fit can be read as well as used. It says which cycles the series have, and how long one series
takes to follow another, even if they were read at different times.
"""

# %%
# Periods
# -------
# Two simulated tide gauges are read at random times, less than three times a day each. They have
# the moon's tide of 12.42 hours. The default fit looks for periods by itself.
import matplotlib.pyplot as plt
import numpy as np

import gpflow_mogp as mogp

rng = np.random.default_rng(0)
hours = {"harbour": rng.uniform(0, 1000, 120), "estuary": rng.uniform(0, 1000, 120)}
tides = {
    name: size * np.sin(2 * np.pi * (hours[name] - late) / 12.42) + rng.normal(0, 0.2, 120)
    for name, size, late in [("harbour", 2.0, 0.0), ("estuary", 1.2, 1.5)]
}
regressor = mogp.MOGPRegressor(random_state=0).fit(hours, tides)
print("Periods in hours:", np.round(regressor.summary().periods, 2))
figure = mogp.plotting.plot_predictions(regressor, np.linspace(0, 150, 600))

# %%
# Periods are in the units of the inputs, or in days for dates, and the strongest comes first. Weak
# ones can be chance: ``summary().components`` gives the size of each.
#
# A delay
# -------
# Flood waves pass one gauge, and reach a second nine hours later and lower.
rates, phases = rng.normal(0.6, 0.3, 100), rng.uniform(0, 2 * np.pi, 100)


def level(t):
    return np.cos(np.outer(t, rates) + phases).sum(axis=1) / 7


hours = {"upstream": rng.uniform(0, 120, 120), "downstream": rng.uniform(0, 120, 120)}
levels = {
    "upstream": level(hours["upstream"]) + rng.normal(0, 0.05, 120),
    "downstream": 0.7 * level(hours["downstream"] - 9) + rng.normal(0, 0.05, 120),
}

# %%
# The default kernel has no delays, so name one that has. ``"mosm"`` suits smooth series and
# ``"matern"`` rough ones. With one component there is one delay per output, counted from the first.
regressor = mogp.MOGPRegressor("mosm", num_components=1, random_state=0).fit(hours, levels)
print(regressor.summary().components.round(2).to_string())

# %%
# The cross-covariance shows the same thing: it peaks at the lag by which one follows the other.
figure = mogp.plotting.plot_cross_covariance(regressor)

# %%
# Is it a delay?
# --------------
# A delay turns slow waves by a small angle and fast ones by a large one, so the phase between the
# two series is a sloping line, which wraps around at ±π. A flat line would be a shift of phase. If
# the series have only one frequency, as the tides above do, no method can tell the two apart, or a
# delay from one that is a whole period longer.
figure = mogp.plotting.plot_cross_spectra(regressor)
plt.show()

# %%
# :doc:`/kernels` gives the formulas, units and signs.
