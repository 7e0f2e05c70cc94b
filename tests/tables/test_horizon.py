import numpy as np
import pandas as pd
import pytest

from gpflow_mogp.tables.horizon import next_times
from gpflow_mogp.tables.schema import Schema

OFFICE = pd.date_range("2024-01-01", periods=24 * 40, freq="h")
DAYS = pd.date_range(end="2024-04-10", periods=150, tz="Europe/Paris")
INDEXES = {
    "numbers": pd.Index(np.arange(3, 200, 2)),
    "business days": pd.bdate_range("2024", periods=60),
    "month starts": pd.date_range("2015", periods=60, freq="MS"),
    "quarter ends": pd.date_range("2005", periods=60, freq=pd.offsets.QuarterEnd()),
    "mid-month": pd.date_range("2015", periods=60, freq="MS") + pd.Timedelta(days=14),
    "years": pd.date_range("1950", periods=60, freq=pd.offsets.YearBegin()),
    "days into summer time": pd.date_range(end="2024-04-04", periods=60, tz="Europe/Paris"),
    "hours into winter": pd.date_range(end="2024-10-27 06:00", periods=99, freq="h", tz="CET"),
    "office hours": OFFICE[(OFFICE.dayofweek < 5) & (OFFICE.hour // 8 == 1)][:-3],
    "three days a week": DAYS[DAYS.dayofweek.isin([1, 3, 5])],
    "six days a week, with a holiday": DAYS[DAYS.dayofweek < 6].delete(30),
    "weekends": DAYS[DAYS.dayofweek > 4],
    "two shifts, and one on Saturdays": OFFICE[
        OFFICE.hour.isin([6, 14]) & (24 * OFFICE.dayofweek + OFFICE.hour < 130)
    ],
    "durations": pd.timedelta_range(0, periods=60, freq="250ms"),
}


def continued(index, horizon):
    schema = Schema.of(index, np.zeros(len(index)))
    times = schema.read_inputs(index)[:, 0]
    return next_times(schema.axes[0], times, np.zeros(len(index), int), horizon)


@pytest.mark.parametrize("name", INDEXES)
def test_the_index_goes_on_by_its_own_calendar(name):
    assert list(continued(INDEXES[name][:-10], 10)) == list(INDEXES[name][-10:])


@pytest.mark.parametrize("seed", range(3))
def test_days_that_are_missing_by_chance_make_no_timetable(seed):
    kept = np.r_[np.random.default_rng(seed).random(39) < 0.7, True]
    assert list(continued(DAYS[:40][kept], 10)) == list(DAYS[40:50])


def test_jitter_and_a_stray_time_do_not_move_the_forecast(rng):
    minutes = pd.date_range("2024", periods=403, freq="min")
    logged = minutes[:400] + pd.to_timedelta(rng.uniform(-2, 2, 400), "s")
    assert list(continued(logged.append(pd.to_datetime(["2038"])), 3)) == list(minutes[400:])


def test_a_span_gives_the_steps_within_it():
    assert len(continued(INDEXES["business days"], "14 days")) == 10
    assert list(continued(INDEXES["numbers"], 5.0)) == [201, 203]


@pytest.mark.parametrize(
    ("past", "horizon", "last"),
    [
        (pd.date_range(end="2024-01-31", periods=40), "2 weeks", "2024-02-14"),
        (pd.date_range(end="2024-01-31", periods=40), "1 month", "2024-02-29"),
        (pd.date_range(end="2023-02-28", periods=40, freq="ME"), "1 year", "2024-02-29"),
        (pd.date_range(end="2024-06-28", periods=40, freq="BME"), "2 Quarters", "2024-12-31"),
        (pd.date_range(end="2024-03-01", periods=40, freq="h", tz="CET"), "1 month", "2024-04-01"),
    ],
)
def test_weeks_months_and_years_follow_the_calendar(past, horizon, last):
    assert continued(past, horizon)[-1] == pd.Timestamp(last, tz=past.tz)


@pytest.mark.parametrize("horizon", [0, "0 months", "soon", "-1 days", 2.5])
def test_a_bad_horizon_is_refused(horizon):
    with pytest.raises(ValueError, match="horizon must be"):
        continued(INDEXES["years"], horizon)


@pytest.mark.parametrize("rows", range(318, 340, 3))
def test_hours_that_have_come_round_only_once_are_not_left_out(rows):
    assert list(continued(OFFICE[:rows], 30)) == list(OFFICE[rows : rows + 30])


@pytest.mark.parametrize(
    ("name", "horizon", "steps"),
    [
        ("hours into winter", pd.offsets.Hour(6), 6),
        ("hours into winter", "D", 24),
        ("days into summer time", pd.offsets.Day(3), 3),
        ("days into summer time", pd.offsets.Week(2), 14),
        ("days into summer time", pd.offsets.MonthEnd(), 26),
        ("business days", pd.offsets.BDay(7), 7),
        ("business days", "7B", 7),
        ("month starts", "3MS", 3),
        ("mid-month", pd.DateOffset(years=1, months=2), 14),
        ("quarter ends", pd.offsets.QuarterEnd(5), 5),
        ("durations", pd.offsets.Second(2), 8),
    ],
)
def test_an_offset_of_pandas_is_a_span(name, horizon, steps):
    assert list(continued(INDEXES[name], horizon)) == list(continued(INDEXES[name], steps))


@pytest.mark.parametrize("horizon", ["48", " 4.5", np.timedelta64(48)])
def test_a_span_without_a_unit_is_not_nanoseconds(horizon):
    with pytest.raises(ValueError, match="nor has a unit"):
        continued(OFFICE, horizon)


@pytest.mark.parametrize("start", [pd.Timedelta(0), pd.Timestamp("2024-05-01 10:00")])
def test_steps_below_a_microsecond_go_on(start):
    times = start + pd.to_timedelta(130 * np.arange(27), "ns")
    assert (
        list(continued(times[:24], 3)) == list(continued(times[:24], "400ns")) == list(times[24:])
    )


@pytest.mark.parametrize("year", ["1600", "2300"])
@pytest.mark.parametrize("step", ["Y", "M", "D", "h"])
def test_a_forecast_may_lie_beyond_the_years_of_nanoseconds(year, step):
    times = pd.DatetimeIndex((np.datetime64(year, step) + np.arange(400)).astype("M8[s]"))
    assert list(continued(times[:-2], 2)) == list(times[-2:])
    assert len(continued(times, "2 years" if step in "YM" else "2 days")) in (2, 24, 48)
