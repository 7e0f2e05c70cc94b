"""The tables that the default is judged on, each with its hidden cells and its score.

With a `draw` above zero, other cells are hidden. Outside the suite they lie inside the training
data, so that rules can be chosen without a look at the cells that are reported.
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gpflow_mogp as mogp
from benchmarks import datasets, tasks
from benchmarks.long import tables as long
from benchmarks.small import suite, suite_tables

_WINDOW, _TRAINING_WINDOWS, _TEST_WINDOWS = 48, 212, 71
_SERIES = list(suite_tables.TABLES)[:-4]


class Case(NamedTuple):
    x: Any
    table: pd.DataFrame
    truth: np.ndarray
    scored: np.ndarray
    error: Callable[[np.ndarray], float] | None = None
    """Of a filled table; by default the RMSE in each column's deviations."""

    def score(self, filled: np.ndarray) -> float:
        if self.error is not None:
            return float(self.error(filled))
        return suite.squared_error(self.truth, self.scored, filled) ** 0.5

    def inside(self, hidden: np.ndarray) -> "Case":
        """Return the case that hides these cells of the training table as well."""
        table = self.table
        return Case(self.x, table.mask(hidden), table.to_numpy(), hidden & table.notna().to_numpy())

    def run(self, seed: int) -> dict[str, float]:
        start = time.perf_counter()
        regressor = mogp.MOGPRegressor(random_state=seed).fit(self.x, self.table)
        names, found = regressor.output_names_, np.full((3, *self.truth.shape), np.nan)
        asked = {
            n: self.x[rows] for n, rows in zip(names, self.scored.T, strict=True) if rows.any()
        }
        answers = regressor.predict(asked), *regressor.predict_interval(asked)
        seconds = time.perf_counter() - start
        for table, answer in zip(found, answers, strict=True):
            table.T[self.scored.T] = np.concatenate(list(answer.values()))
        held = ((found[1] <= self.truth) & (self.truth <= found[2]))[self.scored]
        return _result(self.score(found[0]), held, seconds)


def _result(error: float, held: np.ndarray, seconds: float) -> dict[str, float]:
    return {"error": error, "coverage": held.mean(), "cells": held.size, "seconds": seconds}


def _small(name: str, draw: int) -> Case:
    return Case(*suite.task(name, 100 * draw))


def _published(name: str, draw: int) -> Case:
    task = tasks.TASKS[name]()
    case = Case(task.x, task.train, task.test.to_numpy(), task.test.notna().to_numpy(), task.score)
    if not draw:
        return case
    if task.x.shape[1] > 1:
        return case.inside(_of_first_output(case, draw))
    return case.inside(suite_tables.hide(task.train.shape, draw))


def _of_first_output(case: Case, draw: int) -> np.ndarray:
    hidden = np.zeros(case.table.shape, bool)
    hidden[:, 0] = np.random.default_rng(draw).random(len(hidden)) < 0.3
    return hidden


def _long(name: str, draw: int) -> Case:
    table, truth, scored = long.task(name)
    case = Case(table.index, table, truth, scored, partial(long.error, name, truth, scored))
    return case.inside(long.hide(table.shape, draw)) if draw else case


def _irregular(draw: int) -> Case:
    """The transformer table with half its rows dropped, and its times jittered by half a step."""
    (_, table, truth, scored, _), rng = _long("transformer", draw), np.random.default_rng(0)
    kept = rng.random(len(table)) < 0.5
    times = np.flatnonzero(kept) + rng.uniform(-0.5, 0.5, kept.sum())
    return Case(times, table[kept], truth[kept], scored[kept])


def _map(x: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> Case:
    scored = np.zeros(truth.shape, bool)
    scored[:, 0] = hidden & ~np.isnan(truth[:, 0])

    def error(filled: np.ndarray) -> float:
        return float(np.sqrt(np.mean((filled - truth)[scored] ** 2)))

    return Case(x, pd.DataFrame(truth).mask(scored), truth, scored, error)


def _satellite(draw: int) -> Case:
    table = datasets.satellite()
    clouds = table["MaskTemp"].isna().to_numpy()
    case = _map(table[["Lon", "Lat"]].to_numpy(), table[["TrueTemp"]].to_numpy(), clouds)
    return case.inside(np.roll(clouds[::-1], 20_000 * (draw - 1))[:, None]) if draw else case


def _wells(draw: int) -> Case:
    x, truth = datasets.wells()
    case = _map(x, truth, np.random.default_rng(0).random(len(x)) < 0.5)
    return case.inside(_of_first_output(case, draw)) if draw else case


class Windows(NamedTuple):
    """TSI-Bench's ETTh1: fit on the first windows of 48 hours, then fill later ones, each alone."""

    pattern: str
    draw: int

    def _masks(self) -> list[np.ndarray]:
        folder = Path(os.environ.get("GPFLOW_MOGP_DATA", "missing/original")).parent
        if (path := folder / "tidy" / "etth1_masks.npz").exists() and not self.draw:
            return [np.load(path)[f"{self.pattern}_{part}"] for part in ("train", "test")]
        if not self.draw:
            print("TSI-Bench's masks are not at hand, so like ones are drawn.")
        rng, shape = (
            np.random.default_rng(self.draw),
            (_TRAINING_WINDOWS + _TEST_WINDOWS, _WINDOW, 7),
        )
        if self.pattern == "subseq05":  # 36 hours at a stretch, in two columns of three
            since = np.arange(_WINDOW)[:, None] - rng.integers(13, size=(shape[0], 1, 7))
            hidden = (since >= 0) & (since < 36) & (rng.random((shape[0], 1, 7)) < 2 / 3)
        else:
            hidden = rng.random(shape) < int(self.pattern[-2:]) / 10
        return np.split(hidden, [_TRAINING_WINDOWS])

    def run(self, seed: int) -> dict[str, float]:
        table, (of_training, hidden) = datasets.ett(), self._masks()
        early = table[:"2017-08"]
        table = (table - early.mean()) / early.std(ddof=0)
        training = table.to_numpy()[: _TRAINING_WINDOWS * _WINDOW]
        later = table["2017-09" if self.draw else "2018-02" :].to_numpy()
        truth, start = later[: _TEST_WINDOWS * _WINDOW].reshape(hidden.shape), time.perf_counter()
        imputer = mogp.MOGPImputer(random_state=seed)
        imputer.fit(np.where(of_training.reshape(training.shape), np.nan, training))
        windows = np.where(hidden, np.nan, truth)
        found = np.array([[imputer.transform(w), *imputer.interval(w)] for w in windows])
        filled, lower, upper = found.swapaxes(0, 1)
        held = ((lower <= truth) & (truth <= upper))[hidden]
        return _result(np.abs(filled - truth)[hidden].mean(), held, time.perf_counter() - start)


def _each(make: Callable[..., Any], names: list[str]) -> dict[str, Callable[[int], Any]]:
    return {name: partial(make, name) for name in names}


GROUPS = {
    "tuned": _each(_small, _SERIES[::2]),
    "unseen": _each(_small, _SERIES[1::2]),
    "places": _each(_small, list(suite_tables.TABLES)[-4:]),
    "published": _each(_published, list(tasks.TASKS)),
    "long": _each(_long, long.TABLES) | {"irregular": _irregular},
    "maps": {"satellite": _satellite, "wells": _wells},
    "windows": _each(Windows, ["point01", "point05", "subseq05"]),
}
CASES = {name: make for group in GROUPS.values() for name, make in group.items()}


def warm_up() -> None:
    """Load what is loaded on first use, so that no table is charged for it."""
    rng = np.random.default_rng(0)
    for x in (np.arange(300.0), rng.random((300, 2))):
        mogp.MOGPRegressor(max_iter=2).fit(x, rng.random((300, 2))).predict_interval(x)


def serve() -> None:
    """Answer each line `name,draw,seed` of the standard input with a line of results."""
    answers, sys.stdout = sys.stdout, sys.stderr
    warnings.simplefilter("ignore")
    warm_up()
    for line in sys.stdin:
        name, draw, seed = line.strip().split(",")
        print(json.dumps(CASES[name](int(draw)).run(int(seed))), file=answers, flush=True)


if __name__ == "__main__":
    serve()
