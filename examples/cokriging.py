"""
Co-krige a map
==============

Cadmium is costly to assay and zinc is cheap, and the two lie in the same soils. Co-kriging maps the
first from a few samples of it and many of the second, and says where the map is unsure.
"""

# %%
# The survey
# ----------
# It is simulated, so that the true map is known. Zinc was assayed at 600 sites, of which none is in
# a lake in the north-east. Cadmium was assayed at 40 of them.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gpflow_mogp as mogp

rng = np.random.default_rng(0)
waves, phases = rng.standard_t(5, (2, 2, 300)) * 1.6, rng.uniform(0, 2 * np.pi, (2, 1, 300))


def soil(sites):
    ore, own = np.cos(sites.to_numpy() @ waves + phases).sum(axis=2) / np.sqrt(150)
    return pd.DataFrame(
        {"zinc": 70 * np.exp(0.35 * ore), "cadmium": np.exp(0.5 * ore + 0.1 * own)}, sites.index
    )


sites = pd.DataFrame(rng.uniform(0, 5, (800, 2)), columns=["east", "north"])
sites = sites[np.hypot(sites.east - 3.6, sites.north - 3.5) > 0.8][:600]
assays = soil(sites) * rng.lognormal(0, 0.05, (600, 2))
assays.iloc[40:, 1] = np.nan

# %%
# Draw the map
# ------------
# X has a column per coordinate, and Y a column per metal. Concentrations are positive and skewed,
# so they are modelled on logarithms; predictions come back in mg/kg.
regressor = mogp.MOGPRegressor(output_transform="log", random_state=0).fit(sites, assays)
figure = mogp.plotting.plot_maps(regressor)

# %%
# Draw its uncertainty
# --------------------
# The standard deviation is largest in the lake and, as with any skewed quantity, where the values
# are high. Cadmium is known almost as well between its own sites as at them, thanks to zinc.
figure = mogp.plotting.plot_maps(regressor, quantity="std")

# %%
# What did zinc add?
# ------------------
# ``predict`` takes any places. Here they are a grid, on which cadmium is also kriged alone.
side = np.linspace(0, 5, 30)
grid = pd.MultiIndex.from_product([side, side], names=["east", "north"]).to_frame(index=False)
true = soil(grid)["cadmium"]

alone = mogp.MOGPRegressor(output_transform="log", random_state=0).fit(sites, assays[["cadmium"]])
for name, fitted in {"with zinc": regressor, "alone": alone}.items():
    error = np.abs(fitted.predict(grid)[:, -1] - true).mean()
    print(f"Mean absolute error of cadmium {name}: {error:.3f} mg/kg")

# %%
# Where is a limit passed?
# ------------------------
# Each draw of ``sample_y`` is a whole map that agrees with the assays, which geostatisticians call
# conditional simulation. Their share above a limit is the chance that an assay would pass it.
draws = regressor.sample_y({"cadmium": grid}, n_samples=200)["cadmium"]
chance = (draws > 1.5).mean(axis=1).reshape(30, 30)

figure, ax = plt.subplots(figsize=(5, 3.8), layout="constrained")
figure.colorbar(ax.pcolormesh(side, side, chance.T, cmap="Reds"), label="chance of over 1.5 mg/kg")
ax.contour(side, side, true.to_numpy().reshape(30, 30).T, [1.5], colors="black", linewidths=0.8)
ax.set(xlabel="east", ylabel="north", title="The line is the true limit")
plt.show()

# %%
# Other surveys
# -------------
# - The same call takes large surveys: beyond a few thousand values it turns to
#   :doc:`nearest neighbours </engines>`.
# - If the metals were sampled at different sites, pass two dicts: ``fit({"zinc": sites_a, ...},
#   {"zinc": values_a, ...})``.
# - For latitude and longitude, pass ``mogp.on_sphere(latitude, longitude)`` as X.
# - If the sites are read again and again, add a column of times: see :doc:`/stations`.
# - To fill only the table of assays, use ``mogp.MOGPImputer(inputs=["east", "north"])``.
