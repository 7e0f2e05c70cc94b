import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from gpflow_mogp.numerics.clock import Clock
from gpflow_mogp.numerics.family import Values
from gpflow_mogp.series.profiles import fit_profiles
from series_support import fit, hours, office, rmse

TIMES = hours(168 * 8)
DAYS = np.arange(len(TIMES)) / 24


def profiles_of(y):
    seen = ~np.isnan(y)
    values = Values(DAYS[seen, None], np.zeros(seen.sum(), int), y[seen], np.zeros(seen.sum()))
    return fit_profiles(values, 1, Clock(0.0, 1.0))


@pytest.mark.parametrize("seed", range(3))
def test_kinds_of_day_are_found_through_gaps_and_a_wandering_level(seed):
    rng = np.random.default_rng(seed)
    y = office(TIMES) + rng.normal(0, 3, len(DAYS)) + np.cumsum(rng.normal(0, 0.2, len(DAYS)))
    y[rng.random(len(y)) < 0.1] = y[500:600] = np.nan
    profiles = profiles_of(y)
    assert profiles.kinds.tolist() == [0, 0, 0, 0, 0, 1, 1]
    assert np.std(profiles(DAYS, np.zeros(len(DAYS), int)) - office(TIMES)) < 1.5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("memory", [0.0, 0.95, 1.0])
def test_chance_makes_no_profile_and_no_kind_of_day(memory, seed):
    y = lfilter([1], [1, -memory], np.random.default_rng(seed).standard_normal(len(DAYS)))
    assert profiles_of(y) is None
    assert not profiles_of(y + 5 * np.sin(2 * np.pi * DAYS)).kinds.any()


@pytest.mark.parametrize("seed", range(3))
def test_many_copies_of_a_chance_difference_make_no_kind_of_day(seed):
    rng = np.random.default_rng(seed)
    shared = 5 * np.sin(2 * np.pi * DAYS) + lfilter([1], [1, -0.9], rng.standard_t(3, len(DAYS)))
    y = shared + 0.1 * rng.standard_normal((40, len(DAYS)))
    values = Values(
        np.tile(DAYS, 40)[:, None], np.repeat(range(40), len(DAYS)), y.ravel(), 0 * y.ravel()
    )
    assert not fit_profiles(values, 40, Clock(0.0, 1.0)).kinds.any()


def test_a_profile_follows_a_slow_change(rng):
    course = np.sin(2 * np.pi * 3 * DAYS) * np.linspace(1, 5, len(DAYS))
    found = profiles_of(course + rng.normal(0, 0.5, len(DAYS)))(DAYS, np.zeros(len(DAYS), int))
    assert rmse(found[-168:], course[-168:]) < 0.4  # the mean of all weeks misses by 1.2


@pytest.mark.parametrize("inference", ["exact", "fourier", "neighbors"])
def test_a_forecast_keeps_office_hours_across_a_change_of_the_clocks(inference, rng):
    times = hours(168 * 5, "2024-03-01", tz="Europe/Berlin")
    truth = pd.DataFrame({"load": office(times)}, times)
    regressor = fit(truth[:-168] + rng.normal(0, 3, (168 * 4, 1)), inference=inference)
    assert regressor.summary().kinds_of_day == ("Mon, Tue, Wed, Thu, Fri", "Sat, Sun")
    assert rmse(regressor.forecast(168)["load", "prediction"], truth["load"][-168:]) < 2.5


def test_what_follows_the_sun_ignores_a_change_of_the_clocks(rng):
    times = hours(168 * 5, "2024-03-11", tz="Europe/Berlin")
    light = 50 * np.exp(-((times.tz_convert("UTC").hour.to_numpy() - 11) ** 2) / 4)
    table = pd.DataFrame({"light": light + rng.standard_normal(len(times))}, times)
    assert rmse(fit(table[:-168]).predict(times[-168:])[:, 0], light[-168:]) < 1


@pytest.mark.parametrize("seed", range(3))
def test_the_spread_follows_the_time_of_day(seed):
    rng, times = np.random.default_rng(seed), hours(24 * 50)
    bright = np.abs(times.hour.to_numpy() - 12) < 5
    y = 10 * np.sin(np.pi * times.hour.to_numpy() / 24) + rng.normal(0, np.where(bright, 3, 0.6))
    table = pd.DataFrame({"flux": y}, times)
    lower, upper = fit(table[:-240]).predict_interval(times[-240:])
    held, width = ((lower <= table[-240:]) & (table[-240:] <= upper))["flux"], upper - lower
    assert held.groupby(bright[-240:]).mean().min() > 0.87
    assert width[bright[-240:]].mean() > 2.5 * width[~bright[-240:]].mean()


@pytest.mark.parametrize("row", [500, 625, 655])
def test_a_step_is_told_from_the_profile_and_its_slopes_from_skew(row, rng):
    times = hours(168 * 5)
    truth = pd.DataFrame({"load": office(times) + 40 * (np.arange(168 * 5) >= row)}, times)
    regressor = fit(truth[:-168] + rng.normal(0, 3, (168 * 4, 1)))
    assert regressor.breaks_.iloc[:, 0].tolist() == [times[row]]
    assert regressor.summary().outputs["transform"].item() == "none"
    assert rmse(regressor.predict(times[-168:]), truth[-168:]) < 2.5


def test_seven_days_may_all_differ_and_a_plain_line_has_no_profile(rng):
    week = rng.normal(0, 5, 168)
    assert len(set(profiles_of(np.tile(week, 8) + rng.standard_normal(len(DAYS))).kinds)) == 7
    assert profiles_of(DAYS / 30) is None


@pytest.mark.parametrize("seed", range(3))
def test_a_change_of_the_clocks_on_a_quiet_day_keeps_the_local_clock(seed):
    times = hours(168 * 5, "2024-10-07", tz="America/New_York")
    load = 20.0 + 40 * ((times.dayofweek < 5) & (times.hour >= 8) & (times.hour < 17))
    table = pd.DataFrame({"load": np.random.default_rng(seed).normal(load, 2)}, times)
    assert rmse(fit(table[:-168]).predict(times[-168:])[:, 0], load[-168:]) < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_holidays_run_as_weekends_in_their_gaps_and_leave_the_forecast_alone(seed):
    times = hours(168 * 5 + 24)
    load = office(times).reshape(-1, 24)
    load[[9, 10, 28]] = load[5]  # the last of them ends the table
    truth = pd.DataFrame({"load": load.ravel()}, times)
    table = (truth + np.random.default_rng(seed).normal(0, 2, truth.shape))[:-168]
    gap = times[24 * 9 + 15 : 24 * 9 + 21]
    regressor = fit(table.drop(gap))
    assert regressor.summary().kinds_of_day[1] == "Sat, Sun and 3 other days"
    assert regressor.breaks_.empty
    for asked in (gap, times[-168:]):
        assert rmse(regressor.predict(asked), truth.loc[asked]) < 2.5


@pytest.mark.parametrize("seed", range(3))
def test_a_day_of_which_only_the_night_is_seen_is_no_holiday(seed):
    rng = np.random.default_rng(seed)
    y = office(TIMES) + rng.normal(0, 1, len(DAYS)) + np.cumsum(rng.normal(0, 0.5, len(DAYS)))
    y[(DAYS // 1 % 3 == 0) & (TIMES.hour > 3) & (TIMES.hour < 22)] = np.nan
    assert not len(profiles_of(y).holidays)


def test_a_day_like_no_other_does_not_change_the_profile(rng):
    y = office(TIMES) * np.where(DAYS // 1 == 53, 3, 1) + rng.standard_normal(len(DAYS))
    found = profiles_of(y)(DAYS + 56, np.zeros(len(DAYS), int))
    assert np.std(found - office(TIMES)) < 2.5


def test_updates_carry_the_profile_along_however_the_rows_are_split(rng):
    times = hours(168 * 11)
    load = np.where(times < "2024-02-05", office(times), office(times - pd.Timedelta("2h")))
    table = pd.DataFrame({"load": rng.normal(load, 2)}, times)
    found = []
    for size in (100, 2000):
        regressor = fit(table[: 168 * 3])
        for start in range(168 * 3, 1670, size):
            new = table[start : min(start + size, 1670)]
            regressor.update(new.index, new)
        found.append(regressor.predict(times[-168:])[:, 0])
    assert rmse(found[0], load[-168:]) < 3  # the first profile misses by 23
    assert rmse(*found) < 1e-6
