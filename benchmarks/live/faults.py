"""Faults put into the second half of real tables, found by `check` and by regression with CUSUM.

python -m benchmarks.live.faults [table ...] [--earlier 0] [--delay]

With `--earlier 1` the second halves are left out altogether, and the first are halved in their
place. Rules are chosen on those.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import gpflow_mogp as mogp
from benchmarks import datasets
from benchmarks.report import record

TABLES = [*datasets.SENSOR_FILES, "beijing"]
KINDS = ("step", "stuck", "drift")
_STUCK, _DRIFT, _LASTS, _APART = 48, 200, 300, 600  # rows
_TRIALS, _MOST_ROWS = 40, 10_000  # of each kind, and of the second half
_EARLY = {"step": 3, "stuck": 3, "drift": 100}  # rows by which an event's start may be off
_DELAYS, _DELAY_TRIALS, _SEEN = (1, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48, 72, 100, 140, 200), 9, 150
_SLACK = 0.5  # of CUSUM, in deviations of the residual


class Planted(NamedTuple):
    output: object
    row: int
    sign: float


def halves(name: str, earlier: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    table = datasets.beijing()[1] if name == "beijing" else datasets.sensors(name)
    table = table.reset_index(drop=True) if name != "beijing" else table
    middle = len(table) // (4 if earlier else 2)
    return table[:middle], table[middle : middle + min(middle, _MOST_ROWS // (1 + earlier))]


def plant(table: pd.DataFrame, kind: str, fault: Planted, deviation: float) -> None:
    """Put a fault of one deviation into a table. A step or a drift is repaired in the end."""
    column, rows = table.columns.get_loc(fault.output), slice(fault.row, fault.row + _LASTS)
    if kind == "stuck":
        table.iloc[fault.row : fault.row + _STUCK, column] = table.iloc[fault.row, column]
    else:
        ramp = np.arange(1, len(table[rows]) + 1) / (_DRIFT if kind == "drift" else 1)
        table.iloc[rows, column] += fault.sign * deviation * np.minimum(ramp, 1)


def trials(clean: pd.DataFrame, rng: np.random.Generator) -> Iterator[list[Planted]]:
    """Yield sets of faults that lie far apart, each where its sensor has readings."""
    count = 0
    while count < _TRIALS:
        faults = []
        for start in range(0, max(len(clean) - _LASTS - 100, 1), _APART):
            row = start + int(rng.integers(10, min(100, len(clean) - _DRIFT)))
            working = clean[row : row + _DRIFT].notna().mean() > 0.8
            if len(outputs := clean.columns[working & clean.iloc[row].notna()]):
                faults.append(
                    Planted(outputs[rng.integers(len(outputs))], row, rng.choice([-1, 1]))
                )
        yield (faults := faults[: _TRIALS - count])
        count += len(faults)


def matching(events: pd.DataFrame, index: pd.Index, kind: str, fault: Planted) -> pd.DataFrame:
    """Return the events of any kind with the right sensor, time and sign."""
    start = index.get_indexer(events["start"], "nearest")
    latest = fault.row + (_DRIFT if kind == "drift" else _EARLY[kind])
    right = (
        (events["output"] == fault.output) & (fault.row - _EARLY[kind] <= start) & (start <= latest)
    )
    if kind == "stuck":  # it may have stood still for a while before
        end = index.get_indexer(events["end"], "nearest")
        return events[
            (events["output"] == fault.output)
            & (start <= latest)
            & (end >= fault.row + _STUCK - 1)
            & (events["kind"] == kind)
        ]
    return events[right & (events["size"] * fault.sign > 0)]


class Cusum:
    """Regresses each sensor on the others, and adds up the residuals on both sides."""

    def __init__(self, first: pd.DataFrame, clean: pd.DataFrame, alarms: int) -> None:
        self._mean, self._scale = first.mean(), first.std()
        fitted = self._standard(first)
        precision = np.linalg.inv(np.cov(fitted.T) + 1e-4 * np.eye(fitted.shape[1]))
        self._weights = precision / (fitted @ precision).std(axis=0)
        low, high = 1.0, 1e6
        for _ in range(25):  # the lowest limit that raises no more alarms on the clean rows
            self.limit = np.sqrt(low * high)
            low, high = (
                (self.limit, high)
                if self.alarms(clean).astype(bool).sum() > alarms
                else (low, self.limit)
            )
        self.limit = high

    def _standard(self, table: pd.DataFrame) -> np.ndarray:
        filled = table.interpolate(limit_direction="both").fillna(self._mean)
        return ((filled - self._mean) / self._scale).to_numpy()

    def alarms(self, table: pd.DataFrame) -> np.ndarray:
        """Return the sign of each alarm `[T, P]`. One lasts until its sum is back at zero."""
        z = self._standard(table) @ self._weights * table.notna().to_numpy()
        sums, on, found = np.zeros((2, z.shape[1])), np.zeros((2, z.shape[1]), bool), 0 * z
        for row, own in enumerate(z):
            sums = np.clip(sums + np.array([own, -own]) - _SLACK, 0, self.limit)
            new = (sums == self.limit) & ~on
            on, found[row] = (on | new) & (sums > 0), new[0] * 1.0 - new[1]
        return found

    def delay(self, table: pd.DataFrame, kind: str, fault: Planted) -> float:
        own = self.alarms(table[max(fault.row - _APART, 0) : fault.row + _DRIFT])
        own = own[min(fault.row, _APART) :, table.columns.get_loc(fault.output)]
        rows = np.flatnonzero(own[:_STUCK] if kind == "stuck" else own == fault.sign)
        return rows[0] + 1.0 if len(rows) else np.inf


def _delay(imputer: mogp.MOGPImputer, table: pd.DataFrame, kind: str, fault: Planted) -> float:
    """Return the fewest rows of a fault with which the latest rows show it, by bisection."""
    delays = [own for own in _DELAYS if kind != "stuck" or own <= _STUCK]
    low, high = -1, len(delays)
    while high - low > 1:
        middle = (low + high) // 2
        rows = table[max(fault.row - _SEEN, 0) : fault.row + delays[middle]]
        events = imputer.check(rows)
        after = rows.index.get_indexer(events["end"], "nearest") >= min(fault.row, _SEEN)
        events = events[after & (events["output"] == fault.output)]
        found = len(events) if kind == "stuck" else np.any(events["size"] * fault.sign > 0)
        low, high = (low, middle) if found else (middle, high)
    return delays[high] if high < len(delays) else np.inf


def score(name: str, earlier: int, with_delay: bool) -> None:
    first, clean = halves(name, earlier)
    imputer, deviations = (
        mogp.MOGPImputer(random_state=0).fit(first),
        pd.concat([first, clean]).std(),
    )
    start, false = time.perf_counter(), imputer.check(clean)
    seconds, cusum = time.perf_counter() - start, Cusum(first, clean, len(false))
    found: dict[str, object] = {}
    for number, kind in enumerate(KINDS):
        scores, delays = [], []
        for faults in trials(clean, np.random.default_rng(number)):
            table = clean.copy()
            for fault in faults:
                plant(table, kind, fault, deviations[fault.output])
            events = imputer.check(table)
            # What the clean rows raise too is no detection.
            known = false.set_index(["output", "kind", "start"]).index
            events = events[~events.set_index(["output", "kind", "start"]).index.isin(known)]
            for fault in faults:
                own, theirs = (
                    matching(events, table.index, kind, fault),
                    cusum.delay(table, kind, fault),
                )
                scores.append([len(own) > 0, (own["kind"] == kind).any(), theirs < np.inf])
                if with_delay and len(delays) < _DELAY_TRIALS:
                    delays.append([_delay(imputer, table, kind, fault), theirs])
        found[f"{kind}_found_named_cusum"] = np.mean(scores, axis=0).round(2).tolist()
        if with_delay:
            found[f"{kind}_delay_cusum"] = np.median(delays, axis=0).tolist()
    per_1000 = 1000 * len(false) / clean.count().sum()
    kinds = false["kind"].value_counts().to_dict()
    record(
        "live_faults",
        table=name,
        earlier=earlier,
        per_1000=per_1000,
        kinds=kinds,
        seconds=seconds,
        **found,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES)
    parser.add_argument("--earlier", type=int, default=0)
    parser.add_argument("--delay", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mogp.DataWarning)
    for name in options.tables:
        score(name, options.earlier, options.delay)
