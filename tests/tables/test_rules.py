import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from series_support import fit, hours, rmse, stepped

TIMES = hours(150)


@pytest.fixture
def meters(rng):
    table = pd.DataFrame(rng.gamma(0.5, 1, (150, 2)).round(2).cumsum(axis=0), TIMES, ["a", "b"])
    return table.assign(total=table["a"] + table["b"])


@pytest.fixture
def parts(rng):
    table = (30 + 5 * stepped(rng, 150)).round()
    return table.assign(total=table.sum(axis=1))


def answers(regressor, times):
    """Return the prediction, both ends of the interval and some draws, as `[n, P, K]`."""
    parts = [regressor.predict(times), *regressor.predict_interval(times)]
    return np.dstack([*parts, regressor.sample_y(times, 20)])


@pytest.mark.parametrize("inference", ["exact", "fourier", "neighbors"])
def test_meters_never_fall_and_still_add_up(inference, meters):
    table = meters.copy()
    table.iloc[30:45, :2] = table.iloc[80:90] = table.iloc[:3, 0] = np.nan
    regressor = fit(table, inference=inference)
    rules = "a never falls", "b never falls", "total never falls", "total = a + b"
    assert regressor.summary().rules == rules
    found = answers(regressor, hours(170))
    assert np.diff(found, axis=0).min() >= 0
    added = np.delete(found, [1, 2], axis=2)  # the ends of intervals need not add up
    assert_allclose(added[:, 0] + added[:, 1], added[:, 2], atol=1e-6)
    assert rmse(found[3:150, :, 0], meters[3:]) < 1.5 * rmse(table.interpolate()[3:], meters[3:])


def test_a_cell_is_the_same_whichever_others_are_asked_for(meters):
    meters.iloc[30:45, :2] = np.nan
    regressor = fit(meters)
    assert_allclose(regressor.predict({"b": TIMES[[37]]})["b"], regressor.predict(TIMES)[37, 1])


def test_the_only_gap_in_a_sum_is_known_exactly(parts):
    table = parts.copy()
    table.iloc[40:50, 1] = table.iloc[70:80, :3] = np.nan
    imputer = mogp.MOGPImputer(random_state=0).fit(table)
    filled, (lower, upper) = imputer.transform(table), imputer.interval(table)
    for found in (filled, lower, upper):
        assert_allclose(found[40:50], parts[40:50], atol=1e-6)
    assert_allclose(filled[["a", "b", "c"]].sum(axis=1), parts["total"], atol=1e-6)
    assert (upper - lower).iloc[70:80, :3].min(axis=None) > 1


def test_shares_keep_their_total_and_their_bounds(rng):
    amounts = np.exp(stepped(rng, 150))
    table = 100 * amounts.div(amounts.sum(axis=1), axis=0)
    table.iloc[60:80, :2] = np.nan
    regressor = fit(table, bounds=(0, 100))
    assert regressor.summary().rules == ("a + b + c = 100",)
    draws = regressor.sample_y(TIMES, 20)
    assert_allclose(draws.sum(axis=1), 100, atol=1e-6)
    assert draws.min() >= 0


def test_one_exception_is_enough_for_there_to_be_no_rule(meters):
    meters.iloc[70, 0] -= 5
    assert fit(meters).summary().rules == ("b never falls", "total never falls")


def test_new_rows_that_break_a_rule_end_it(parts):
    regressor = fit(parts[:140])
    assert regressor.summary().rules == ("total = a + b + c",)
    later = parts[140:].assign(total=parts["total"] + 1)
    assert regressor.update(later.index, later).summary().rules == ()


@pytest.mark.parametrize("seed", range(3))
def test_ordinary_tables_have_none(seed):
    rng = np.random.default_rng(seed)
    table = stepped(rng, 150).assign(rain=np.maximum(rng.normal(-1, 1, 150), 0))
    assert fit(table).summary().rules == ()


def test_solar_power_is_nothing_at_night(rng):
    times = hours(24 * 12)
    sun = np.maximum(np.sin((times.hour.to_numpy() - 6) / 12 * np.pi), 0).round(6)
    table = pd.DataFrame({"pv": 5000 * sun * rng.uniform(0.5, 1, len(times))}, times)
    regressor = fit(table[:-48])
    found, dark = answers(regressor, times[-48:])[:, 0], sun[-48:] == 0
    assert not found[dark].any()
    assert found[~dark, 0].min() > 100
    assert regressor.summary().rules == ("pv stays at 0 at fixed times, 54% of all",)


def test_a_shop_sells_nothing_on_sundays(rng):
    days = pd.date_range("2024", periods=98)
    table = pd.DataFrame({"sales": rng.normal(50, 10, 98) * (days.dayofweek < 6)}, days)
    ahead = fit(table).forecast(14)["sales"]
    assert (ahead == 0).all(axis=1).tolist() == list(ahead.index.dayofweek == 6)


def test_a_meter_falls_once_in_the_gap_of_its_reset_and_not_below_zero(rng):
    meter = 500 + np.cumsum(rng.gamma(2, 1, 300))
    meter[180:] -= meter[180]
    table = pd.DataFrame({"meter": meter}, hours(300))
    table.iloc[170:195] = np.nan
    found = answers(fit(table), table.index[165:200])[:, 0]
    assert np.all(np.sum(np.diff(found[:, 3:], axis=0) < 0, axis=0) == 1)
    assert found.min() >= 0


def test_the_interval_of_a_part_reaches_zero_and_stays_within_the_total(rng):
    truth = pd.DataFrame(rng.poisson([4, 2, 0.7], (150, 3)), TIMES, list("abc"), float)
    truth["total"], rows = truth.sum(axis=1), np.arange(150) % 3 == 1
    table = truth.copy()
    table.iloc[rows, :3] = np.nan
    lower, upper = fit(table, bounds=(0, None)).predict_interval(TIMES[rows])
    assert np.mean(lower[:, 2] == 0) > 0.9
    assert np.all(upper[:, :3] <= upper[:, 3:] + 1e-9)
