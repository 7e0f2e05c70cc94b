"""The published splits of the benchmark data into what a model sees and what is hidden."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import datasets
from gpflow_mogp import metrics


@dataclass
class Task:
    """Inputs `[n, D]`, and two tables `[n, P]` that are NaN wherever the other has a value."""

    x: Any
    train: pd.DataFrame
    test: pd.DataFrame
    metric: str

    def score(self, mean: Any) -> float:
        """Return the task's published metric, averaged over the outputs with hidden values."""
        if self.metric == "MAE":
            return float(np.nanmean(metrics.mae(self.test, mean)))
        y_train = self.train if self.metric == "SMSE by training mean" else None
        return float(np.nanmean(metrics.smse(self.test, mean, y_train=y_train)))

    def coverage(self, lower: Any, upper: Any) -> float:
        """Return the share of hidden values inside these bounds."""
        truth = self.test.to_numpy()
        return float(np.mean(((lower <= truth) & (truth <= upper))[~np.isnan(truth)]))


def _hide(x: Any, table: pd.DataFrame, hidden: dict[str, Any], metric: str) -> Task:
    mask = pd.DataFrame({name: hidden.get(name, False) for name in table}, table.index)
    return Task(np.reshape(x, (len(table), -1)), table.mask(mask), table.where(mask), metric)


def _between(table: pd.DataFrame, ranges: dict[str, tuple[float, float]], metric: str) -> Task:
    x = table.index.to_numpy(float)
    return _hide(x, table, {name: (a <= x) & (x <= b) for name, (a, b) in ranges.items()}, metric)


def jura(metal: str) -> Task:
    """Cadmium from nickel and zinc, or copper from those and lead, at the 100 validation sites."""
    soil = datasets.jura()
    columns = {"Cd": ["Cd", "Ni", "Zn"], "Cu": ["Cu", "Pb", "Ni", "Zn"]}[metal]
    hidden = {metal: soil["set"] == "validation"}
    return _hide(soil[["Xloc", "Yloc"]].to_numpy(), soil[columns], hidden, "MAE")


def exchange_2007() -> Task:
    """Fifty-one days of three currencies."""
    ranges = {"CAD": (50.0, 100.0), "JPY": (100.0, 150.0), "AUD": (150.0, 200.0)}
    return _between(datasets.exchange_2007(), ranges, "SMSE by training mean")


def air_temperature() -> Task:
    """Most of a day at each of two stations."""
    ranges = {"cambermet": (10.2, 10.8), "chimet": (13.5, 14.2)}
    return _between(datasets.air_temperature(), ranges, "SMSE by training mean")


def eeg() -> Task:
    """The last 100 samples of three electrodes."""
    ranges = dict.fromkeys(["FZ", "F1", "F2"], (156 / 256, 1.0))
    return _between(datasets.eeg(), ranges, "SMSE by test variance")


TASKS: dict[str, Callable[[], Task]] = {
    "jura-cd": lambda: jura("Cd"),
    "jura-cu": lambda: jura("Cu"),
    "exchange": exchange_2007,
    "eeg": eeg,
    "air": air_temperature,
}
