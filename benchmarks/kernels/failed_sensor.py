"""Air temperature from 1000 random readings, with half of each station hidden in turn."""

import argparse

import numpy as np

import gpflow_mogp as mogp
from benchmarks import datasets
from benchmarks.kernels.fitting import fill_table
from benchmarks.report import record

NAMES = ["independent", "convolution", "sm-lmc", "csm", "mosm"]


def error(name: str, station: int, seed: int) -> float:
    """Return the MAE in degrees Celsius over the hidden half."""
    frame, rng = datasets.air_temperature(), np.random.default_rng([seed, station])
    table, hidden = frame.to_numpy(), np.zeros(frame.shape, bool)
    hidden[len(table) // 2 :, station] = True
    train = np.full(table.shape, np.nan)
    cells = rng.choice(np.flatnonzero(~hidden & ~np.isnan(table)), 1000, replace=False)
    train.flat[cells] = table.flat[cells]
    # The window warms by four degrees, so the mean of a station's first half is not its level.
    level = mogp.OutputConstant(table.shape[1])
    mean, _ = fill_table(frame.index.to_numpy(), train, name, seed, mean=level)
    return float(mogp.metrics.mae(np.where(hidden, table, np.nan), mean)[station])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kernels", nargs="+", default=NAMES, choices=NAMES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        for name in arguments.kernels:
            errors = [error(name, station, seed) for station in range(4)]
            record("failed_sensor", kernel=name, seed=seed, mae=errors, mean=np.mean(errors))


if __name__ == "__main__":
    main()
