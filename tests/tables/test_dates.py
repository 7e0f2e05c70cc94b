import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp.tables.schema import Schema

HOURS = pd.date_range("2024-02-27 21:00", periods=40, freq="7h")
DAYS = pd.date_range("1999-12-10", periods=40, freq="2D")
MONTHS = pd.date_range("1955-06-01", periods=60, freq="11MS")
QUARTERS = pd.period_range("2019Q3", periods=9, freq="Q")


def schema_of(x):
    return Schema.of(x, np.zeros(len(x)))


def read_back(x, later=None):
    schema = schema_of(x)
    positions = schema.read_inputs(x if later is None else later)[:, 0]
    return list(schema.axes[0].restore(positions).round("ms"))


@pytest.mark.parametrize(
    ("times", "spelling"),
    [
        (HOURS, "%m/%d/%Y %I:%M %p"),
        (HOURS, "%d/%m/%Y %I:%M:%S%p"),
        (HOURS, "%Y-%m-%d %I %p"),
        (HOURS, "%m/%d/%y %H:%M"),
        (HOURS, "%B %d, %Y at %I:%M %p"),
        (HOURS, "%a %b %d %H:%M:%S %Y"),
        (HOURS, "%d.%m.%Y, %H:%M:%S,000"),
        (HOURS, "%Y%m%dT%H%M%S"),
        (HOURS, "%Y-%m-%dT%H"),
        (HOURS, "%d%b%Y:%H:%M:%S"),
        (DAYS, "%d-%b-%y"),
        (DAYS, "%A, %dth %B %Y"),
        (DAYS, "%Y-%b-%d"),
        (MONTHS, "%b-%y"),
        (MONTHS, "%m/%Y"),
        (MONTHS, "%B %Y"),
        (MONTHS, "%YM%m"),
        (MONTHS, "%Y-%m"),
    ],
)
def test_spellings(times, spelling):
    assert read_back(times.strftime(spelling)) == list(times)


@pytest.mark.parametrize("spelling", ["%YQ%q", "%Y-Q%q", "Q%q %Y", "Q%q/%y"])
def test_quarters(spelling):
    assert read_back(QUARTERS.strftime(spelling)) == list(QUARTERS.to_timestamp())


@pytest.mark.parametrize(
    ("spelling", "ahead"),
    [
        ("%a, %d %b %Y %H:%M:%S GMT", 0),
        ("%Y-%m-%d %H:%M UTC", 0),
        ("%Y%m%dT%H%M%SZ", 0),
        ("%d/%m/%Y %I:%M %p GMT+2", 2),
        ("%d/%b/%Y:%H:%M:%S -0330", -3.5),
        ("%a %b %d %H:%M:%S +05:45 %Y", 5.75),
        ("%Y-%m-%d %H:%M:%S-11", -11),
    ],
)
def test_text_with_a_zone_is_an_instant(spelling, ahead):
    instants = HOURS.tz_localize("UTC") - pd.Timedelta(hours=ahead)
    assert read_back(HOURS.strftime(spelling)) == list(instants)


def test_midnight_may_be_left_out_or_written_as_24():
    wanted = pd.to_datetime(["2024-03-13 00:00", "2024-03-13 00:30", "2024-03-14 00:00"])
    assert read_back(["13/03/2024", "13/03/2024 12:30 a.m.", "13/03/2024 24:00"]) == list(wanted)


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d %b %y"])
def test_the_fitted_format_settles_later_text(spelling):
    later = pd.to_datetime(["2001-02-03", "2001-02-04"])
    assert read_back(DAYS.strftime(spelling), later.strftime(spelling)) == list(later)
    assert read_back(DAYS.strftime(spelling), later.strftime("%Y-%m-%d")) == list(later)


def test_the_fitted_century_is_kept():
    assert read_back(MONTHS.strftime("%b-%y"), ["Jun-55"]) == [pd.Timestamp("1955-06")]
    assert read_back(MONTHS.strftime("%b-%y"), ["Jun-25"]) == [pd.Timestamp("2025-06")]


def test_another_format_in_the_fit_settles_nothing():
    with pytest.raises(ValueError, match="day and month may be swapped"):
        read_back(DAYS.strftime("%Y-%m-%d"), ["01/02/2000"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (["Jan 24", "Jan 25", "Jan 26", "Feb 01"], "a day or a year"),
        (["13-Mar", "14-Mar"], "not a whole date"),
        (["2024-03-13 10:00 CST", "2024-03-13 11:00 CST"], "no single time zone.*tz_localize"),
        (["2024-03-13 10:00 GMT", "2024-03-13 11:00"], "no time zone while others do"),
        (["13/03/2024 13:00 PM", "13/03/2024 1:00 PM"], "no time of day"),
        (["13/03/2024", "03/14/2024"], "not a date like the rest"),
        ([f"{1 + year % 28} Mar {year:02}" for year in range(100)], "century"),
        (["06:30", "07:30"], "pd.to_timedelta"),
    ],
)
def test_doubtful_text_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        schema_of(text)


@pytest.mark.parametrize(
    ("times", "spelling"),
    [(DAYS, s) for s in ("%Y%m%d", "%d%m%Y", "%y%m%d", "%Y%j")]
    + [(HOURS, s) for s in ("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")]
    + [(MONTHS, s) for s in ("%Y%m", "%m.%Y", "%Y.%m")],
)
@pytest.mark.parametrize("kind", [float, str])
def test_dates_that_look_like_numbers_get_a_remedy_that_works(times, spelling, kind):
    column = pd.Series(times.strftime(spelling)).astype(kind)
    with pytest.warns(mogp.DataWarning, match="look like dates") as caught:
        schema_of(column)
    remedy = str(caught[0].message).partition("pass ")[2].removesuffix(".")
    assert list(eval(remedy, {"pd": pd, "column": column.astype(float)})) == list(times)


def test_ordinary_numbers_are_no_dates(rng):
    seconds, eastings = 1_700_000_000 + 3600 * np.arange(50), rng.integers(178_000, 182_000, 50)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for x in (np.arange(1960, 2020), 2000 + np.arange(48) / 12, seconds, eastings):
            assert_allclose(schema_of(x).read_inputs(x)[:, 0], x)


@pytest.mark.parametrize("unit", ["ns", "s"])
@pytest.mark.parametrize(
    "wrap", [np.ma.masked_array, lambda a: list(a[:, None]), lambda a: [np.array(v) for v in a]]
)
def test_masked_and_nested_dates_stay_dates(wrap, unit):
    assert read_back(wrap(DAYS.to_numpy().astype(f"M8[{unit}]"))) == list(DAYS)


def test_a_masked_date_is_missing():
    with pytest.raises(ValueError, match="NaN in row 1"):
        schema_of(DAYS).read_inputs(np.ma.masked_array(DAYS.to_numpy()[:3], [0, 1, 0]))


def test_models_refuse_dates_among_numbers():
    with pytest.raises(TypeError, match="dates"):
        mogp.at_output([[np.datetime64("2024-01-01", "ns"), 1.0]], 0)


@pytest.mark.parametrize(
    "one",
    [DAYS[3], DAYS[3].date(), DAYS[3].to_datetime64(), DAYS[3].to_period("D"), "1999-12-16"],
)
def test_a_single_time_is_one_row(one):
    assert read_back(DAYS, one) == [DAYS[3]]
