import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpflow_mogp.numerics.grid import JITTER, find_grid, islands, tabulate


def days(index):
    return np.asarray((index - index[0]) / pd.Timedelta(days=1))


def grid_of(times, output=None):
    output = np.zeros(len(times), int) if output is None else output
    return find_grid(times, output, jitter=JITTER, strays=0.01, sparsity=8)


HOURS = np.arange(3000) / 24
RNG = np.random.default_rng(0)
CASES = {
    "absent rows, shuffled": (RNG.permutation(HOURS)[:1200], 1 / 24),
    "repeats": (np.r_[HOURS, HOURS[::3]], 1 / 24),
    "business days": (days(pd.bdate_range("2001", periods=900)), 1),
    "month starts": (days(pd.date_range("1950", periods=600, freq="MS")), 365.25 / 12),
    "month ends": (days(pd.date_range("1950", periods=600, freq=pd.offsets.MonthEnd())), 30.4375),
    "daylight saving": (days(pd.date_range("2020", periods=900, tz="Europe/Paris")), 1),
    "jitter": (np.arange(5000) / 1440 + RNG.uniform(-3, 3, 5000) / 86400, 1 / 1440),
    "epoch seconds": (1.7e9 + 0.1 * np.arange(5000), 0.1),
}


@pytest.mark.parametrize("name", CASES)
def test_grids_as_tables_have_them(name):
    times, step = CASES[name]
    grid = grid_of(times)
    assert_allclose(grid.step, step, rtol=1e-4)
    assert_array_equal(grid.position(times) % 1, 0)
    assert len(np.unique(grid.position(times))) == len(np.unique(times))


def test_a_daily_output_beside_an_hourly_one():
    times = np.r_[HOURS[::24], HOURS]
    assert_allclose(grid_of(times, np.arange(len(times)) >= 125).step, 1 / 24)


def test_a_stray_time_is_an_island_of_its_own():
    times = np.r_[-20_000.0, HOURS]
    parts = islands(np.unique(grid_of(times).position(times)))
    assert list(map(len, parts)) == [1, 3000]


def test_random_times_have_no_grid(rng):
    assert grid_of(rng.uniform(0, 100, 3000)) is None


def test_repeats_are_averaged_by_their_precision():
    row, output, y, noise = np.array([[5, 5, 6], [0, 0, 1], [1, 4, 7], [1, 2, 3]])
    values, variances = tabulate(range(5, 7), 2, row, output, y, noise)
    assert_allclose(values, [[2, np.nan], [np.nan, 7]])
    assert_allclose(variances, [[2 / 3, np.inf], [np.inf, 3]])
