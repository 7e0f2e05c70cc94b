import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpflow_mogp.series.plain import each_in_order, fit_alone
from gpflow_mogp.series.survey import find_periods
from mixture_support import as_values


def periods(t, table, calendar=()):
    series = each_in_order(as_values(t, table))
    found = find_periods(series, fit_alone(series), [t.std() / period for period in calendar])
    return t.std() / np.array(found)


@pytest.mark.parametrize("rows", [150, 3000])
@pytest.mark.parametrize("regular", [True, False])
def test_they_are_found_above_a_random_walk(rows, regular, rng):
    t = np.arange(rows) + (0 if regular else rng.uniform(-0.5, 0.5, rows))
    walk = 0.1 * np.cumsum(rng.standard_normal((rows, 3)), axis=0)
    found = periods(t, walk + np.sin(2 * np.pi * t[:, None] / [24, 24, 7.3]))
    assert_allclose(sorted(found[:2]), [7.3, 24], rtol=2 / rows)


def test_tables_without_one_seldom_show_one():
    alarms = 0
    for seed in range(30):
        rng, rows = np.random.default_rng(seed), [30, 100, 600][seed % 3]
        table = rng.standard_normal((rows, 3)) + rng.standard_normal((rows, 1))
        table = np.cumsum(table, axis=0) if seed % 2 else table
        alarms += len(periods(np.arange(rows * 1.0), table, [12])) > 0
    assert alarms <= 2


@pytest.mark.parametrize("rows", [200, 8000])
def test_the_calendar_gives_the_exact_period_at_every_size(rows, rng):
    t = np.arange(rows * 1.0)
    table = np.sin(2 * np.pi * t[:, None] / 52.18) + 0.5 * rng.standard_normal((rows, 2))
    assert_allclose(periods(t, table, [52.18]), [52.18], rtol=1e-12)
