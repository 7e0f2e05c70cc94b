"""Whether intervals hold in calm and in wild spells, and Beijing in both published settings.

python -m benchmarks.long.spread
"""

import time

import numpy as np
import pandas as pd

import gpflow_mogp as mogp
from benchmarks.long.tables import error, task
from benchmarks.report import record

_LEVELS = np.arange(1, 20) / 20


def liveliness(truth: np.ndarray) -> np.ndarray:
    """Return the mean size of each output's true steps over 49 rows, relative to its usual."""
    steps = pd.DataFrame(truth).diff().abs()
    return (steps.rolling(49, center=True, min_periods=5).mean() / steps.mean()).to_numpy()


def relative_crps(regressor, index, truth: np.ndarray, scored: np.ndarray) -> float:
    """Return the CRPS as CSDI reports it: from 19 quantiles, over the mean absolute value."""
    pairs = [regressor.predict_interval(index, 1 - 2 * level) for level in _LEVELS[:9]]
    quantiles = [*(p[0] for p in pairs), regressor.predict(index), *(p[1] for p in pairs[::-1])]
    misses = truth[scored] - np.array([q[scored] for q in quantiles])
    return 2 * np.mean(misses * (_LEVELS[:, None] - (misses < 0))) / np.abs(truth[scored]).mean()


def score(name: str, setting: str) -> None:
    (table, truth, scored), start = task(name), time.perf_counter()
    regressor = mogp.MOGPRegressor(random_state=0)
    if setting == "eight months":
        tested = table.index.month.isin([3, 6, 9, 12])
        regressor.fit(table.index[~tested], table[~tested])
        regressor.update(table.index[tested], table[tested])
    else:
        regressor.fit(table.index, table)
    miss = error(name, truth, scored, regressor.impute(table.index, table))
    lower, upper = regressor.predict_interval(table.index)
    seconds, lively = time.perf_counter() - start, liveliness(truth)[scored]
    inside, (calm, wild) = (
        ((lower <= truth) & (truth <= upper))[scored],
        np.nanquantile(lively, [0.2, 0.8]),
    )
    record(
        "long_spread",
        table=name,
        setting=setting,
        error=miss,
        crps=relative_crps(regressor, table.index, truth, scored),
        coverage=inside.mean(),
        calmest_fifth=inside[lively <= calm].mean(),
        wildest_fifth=inside[lively >= wild].mean(),
        seconds=seconds,
    )


if __name__ == "__main__":
    score("rivers", "whole")
    score("beijing", "whole")
    score("beijing", "eight months")
