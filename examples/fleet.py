"""
Many outputs, on Dask
=====================

Among many series, often only a few are related, and one joint model lets the rest do harm. The
pairwise model fits the series of interest with each other one apart, and cuts the links that do not
help. The pairs are independent jobs, so they spread over cores or a cluster.
"""

# %%
# A fleet
# -------
# Twelve simulated units were watched for ten months. The even ones wear out, each at its own pace,
# and the odd ones only follow a season of their own. A young unit has been watched for seven.
import joblib
import matplotlib.pyplot as plt
import numpy as np
from distributed import Client

import gpflow_mogp as mogp

rng = np.random.default_rng(0)
months = np.linspace(0, 10, 21)
curves = {"young": 1 + months**2}
for unit in range(12):
    wear = rng.uniform(0.8, 1.2) * (1 + months**2)
    curves[f"unit {unit}"] = 20 + 5 * np.sin(2 * months + unit) if unit % 2 else wear

names = list(curves)
table = np.column_stack(list(curves.values())) + rng.standard_normal((21, 13))
late = months > 7
held_out = mogp.at_output(months[late], 0), table[late, :1]
table[late, 0] = np.nan

# %%
# Fit the pairs
# -------------
# ``targets=0`` fits only the twelve pairs that hold the young unit. Inside joblib's Dask backend
# they go to the cluster. This one lives in the script's own process; for a real one, pass its
# address, as in ``Client("tcp://scheduler:8786")``, and install the same ``gpflow_mogp`` on its
# workers. On a single machine, ``n_jobs=-1`` alone uses every core.
model = mogp.models.PairwiseGPR(mogp.stack(months, table), targets=0, n_jobs=-1)
client = Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None)
with client, joblib.parallel_config(backend="dask"):
    print(mogp.train(model).message)

# %%
# Which units count?
# ------------------
# A pair that shares nothing has no say in the forecast. A link means that a unit helps to predict
# the young one, and short curves can do so by chance.
sharing = model.sharing_matrix()[0]
print("Linked:", [name for name, share in zip(names[1:], sharing[1:], strict=True) if share > 0])

figure, ax = plt.subplots(figsize=(9, 2.6), layout="constrained")
ax.bar(names[1:], sharing[1:])
ax.set_ylabel("sharing with the young unit")

# %%
# Forecast
# --------
# Alone, the young unit can only carry on its own curve. With the fleet, it follows those that have
# been there before.
alone = mogp.models.PairwiseGPR(mogp.stack(months, table[:, 0]))
mogp.train(alone)

figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for ax, (title, fitted) in zip(
    axes, {"with the fleet": model, "alone": alone}.items(), strict=True
):
    mogp.plotting.plot_predictions(fitted, outputs=0, held_out=held_out, axes=ax)
    error = mogp.metrics.mae(held_out[1], fitted.predict_y(held_out[0])[0])[0]
    ax.set_title(f"{title}: mean absolute error {error:.1f}", loc="left")
    ax.set_xlabel("month")
plt.show()

# %%
# ``model.add_output`` takes in a new unit without fitting the other pairs again, and
# ``MOGPRegressor(inference="pairwise")`` does all of this for a table. :doc:`/pairwise` has the
# method and its limits.
