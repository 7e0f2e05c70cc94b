"""Forecast a young unit's wear from a fleet of older ones, of which only some wear as it does."""

import argparse

import numpy as np

import gpflow_mogp as mogp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a small fleet")
num_units = 4 if parser.parse_args().quick else 20

rng = np.random.default_rng(0)
months = np.linspace(0, 10, 20)


def wear(t):
    return 1 + t**2


def observe(values):
    return values + rng.standard_normal(len(values))


# The even units wear out, each at its own pace. The odd ones only follow a season of their own.
fleet = [
    observe(
        20 + 5 * np.sin(2 * months + unit) if unit % 2 else rng.uniform(0.8, 1.2) * wear(months)
    )
    for unit in range(num_units)
]
model = mogp.models.PairwiseGPR(mogp.stack(months, np.column_stack(fleet)), targets=0)
print("Fleet:", mogp.train(model).message)

seen, future = np.linspace(0, 7, 10), np.array([8.0, 9.0, 10.0])
readings = observe(wear(seen))
young = model.add_output(seen, readings, target=True)
print("With the young unit:", mogp.train(model).message)
print("It is linked to units", np.flatnonzero(model.sharing_matrix()[young] > 0).tolist())

alone = mogp.models.PairwiseGPR(mogp.stack(seen, readings))
mogp.train(alone)
mean, variance = (part.numpy()[:, 0] for part in model.predict_y(mogp.at_output(future, young)))
own_mean = alone.predict_y(mogp.at_output(future, 0))[0].numpy()[:, 0]
print("month   true   with the fleet   alone")
for row in zip(future, wear(future), mean, 2 * np.sqrt(variance), own_mean, strict=True):
    print("{:5.0f}  {:5.1f}   {:7.1f} ± {:4.1f}   {:5.1f}".format(*row))
