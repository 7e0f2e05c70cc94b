"""Maps a metal that is costly to assay from few samples of it and many of a cheap one."""

import sys

import numpy as np
import pandas as pd

import gpflow_mogp as mogp

rng = np.random.default_rng(0)
size = 60 if "--quick" in sys.argv else 250
sites = pd.DataFrame(rng.uniform(0, 5, (size, 2)), columns=["east", "north"])
ore = np.sin(1.5 * sites.east) * np.cos(sites.north) + 0.5 * np.sin(2 * sites.north + sites.east)
truth = pd.DataFrame({"zinc": 70 * np.exp(0.4 * ore), "cadmium": np.exp(0.7 * ore)})
assays = truth * rng.lognormal(0, 0.05, truth.shape)
assays.loc[15:, "cadmium"] = np.nan

for kernel in ("independent", "icm"):
    regressor = mogp.MOGPRegressor(kernel, output_transform="log", random_state=0)
    filled = regressor.fit(sites, assays).impute(sites, assays)
    error = mogp.metrics.mae(truth.where(assays.isna()), filled)[1]
    print(f"{kernel}: mean absolute error of cadmium {error:.3f} mg/kg")

mogp.plotting.plot_maps(regressor).savefig("cokriging.png", dpi=110)
print("Wrote cokriging.png")
