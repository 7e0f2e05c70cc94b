import datetime
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpflow_mogp import MOGPRegressor
from gpflow_mogp.tables.schema import Schema


def cells(X, Y):
    return Schema.of(X, Y).read_cells(X, Y)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        (["1,5", " 2 ", "n/a"], [1.5, 2, np.nan]),
        (["1.234,5", "\u22122,25", "-"], [1234.5, -2.25, np.nan]),
        (["1,234.5", "2", ""], [1234.5, 2, np.nan]),
        (["1\u00a0234,5", "0,125", None], [1234.5, 0.125, np.nan]),
        (["1e-3", 2.5, pd.NA], [0.001, 2.5, np.nan]),
        (["0,125", "1,250", "3"], [0.125, 1.25, 3]),
    ],
)
def test_text_with_one_reading_is_converted(text, wanted):
    assert_array_equal(cells([0, 1, 2], pd.DataFrame({"a": text})).y, wanted)


@pytest.mark.parametrize(
    ("text", "days"),
    [
        (["2021-01-02", "2021-01-03 12:00"], 1.5),
        (["01/02/2021", "13/02/2021"], 12),
        (["02/01/2021", "02/13/2021"], 12),
        (["01.02.2021 06:00", "13.02.2021 18:00"], 12.5),
        (["2021/01/02", "2021/02/01"], 30),
        (["2 Jan 2021", "1 Feb 2021"], 30),
        (["2021-03-27T12:00+01:00", "2021-03-28T12:00+02:00"], 23 / 24),
        ([datetime.date(2021, 1, 2), datetime.date(2021, 1, 5)], 3),
        (pd.period_range("2021-01", periods=2, freq="M"), 31),
        (pd.to_timedelta([1, 37], "h"), 1.5),
        (np.array(["1500-01-01", "1500-01-04"], "M8[D]"), 3),
        (pd.to_datetime([1_600_000_000 * 10**9, 1_600_000_000 * 10**9 + 1]), 1e-9 / 86400),
    ],
)
def test_dates(text, days):
    assert_allclose(np.diff(cells(text, [1, 2]).x[:, 0]), days)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([0, 1], ["1,234", "5"], r"'a' of Y holds '1,234' in row 0.*decimal=','"),
        ([0, 1], ["1", "broken"], r"'a' of Y holds 'broken' in row 1.*na_values=\['broken'\]"),
        ([0, 1], ["1,5", "2.5"], "not a number like the rest"),
        ([0, 1], [1, -np.inf], "'a' of Y holds -inf in row 1"),
        ([0, 1], ["2021-01-01", "2021-01-02"], "outputs must be numbers"),
        (
            ["01/02/2021", "03/02/2021"],
            [1, 2],
            r"'t' of X holds '01/02/2021' in row 0.*date_format=",
        ),
        (["13/02/21", "14/02/21"], [1, 2], "year cannot be told"),
        (["2021-01-01", "2021-02-30"], [1, 2], "'2021-02-30' in row 1"),
        (["2021-01-01 00:00Z", "2021-01-01 00:00"], [1, 2], "no time zone"),
        ([0, None], [1, 2], "'t' of X holds NaN in row 1"),
        ([pd.Timestamp("2021"), pd.NaT], [1, 2], "'t' of X holds NaN in row 1"),
        ([0, 1, 2], [1, 2], "Output 'a' has 2 values but 3 inputs"),
        ([0, 1], [None, None], "At least one is needed"),
    ],
)
def test_refusals_name_the_column_and_row(x, y, message):
    with pytest.raises(ValueError, match=message):
        MOGPRegressor().fit(pd.DataFrame({"t": x}), pd.DataFrame({"a": y}))


def test_a_european_csv():
    frame = pd.read_csv(io.StringIO("Tag;Pegel\n13.01.2021;1,5\n14.01.2021;n/a\n"), sep=";")
    read = cells(frame[["Tag"]], frame[["Pegel"]])
    assert_array_equal([read.x[:, 0], read.y], [[0, 1], [1.5, np.nan]])


def test_another_zone_or_resolution_is_the_same_instant(fitted, table):
    other = table.index[::-1].tz_convert("Asia/Tokyo").as_unit("s")
    assert_allclose(fitted.predict(other)[::-1], fitted.predict(table.index), rtol=1e-12)
    with pytest.raises(ValueError, match="tz_localize"):
        fitted.predict(table.index.tz_localize(None))
    with pytest.raises(ValueError, match="holds numbers, but was fitted on dates"):
        fitted.predict([1.0])


def test_columns_are_matched_by_name():
    X, Y = pd.DataFrame({"u": [1, 2], "v": [3, 4]}), pd.DataFrame({"a": [5, 6], "b": [7, 8]})
    read = Schema.of(X, Y).read_cells(X[["v", "u"]], Y[["b", "a"]], y_std=Y / 10)
    assert_array_equal(read.x[:2], X)
    assert_array_equal(
        [read.output, read.y, read.y_std], [[1, 1, 0, 0], [7, 8, 5, 6], [0.7, 0.8, 0.5, 0.6]]
    )
    with pytest.raises(ValueError, match=r"the fit had \['u', 'v'\]"):
        Schema.of(X, Y).read_inputs(X.rename(columns={"u": "w"}))


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table.to_numpy(),
        lambda table: table.to_numpy().tolist(),
        lambda table: np.ma.masked_invalid(table.to_numpy()),
        lambda table: table.astype("Float64"),
        lambda table: dict(table.items()),
    ],
)
def test_impute_returns_the_container_it_was_given(convert, fitted, table):
    given = convert(table)
    filled = fitted.impute(table.index, given)
    assert type(filled) is type(given)
    assert_allclose(pd.DataFrame(filled).astype(float), fitted.impute(table.index, table))


def test_blank_lines_of_a_spreadsheet_are_skipped(fitted, table):
    frame = pd.read_csv(io.StringIO("day,a\n2021-01-01,1\n,\n2021-01-03,2\n"))
    read = cells(frame["day"], frame[["a"]]).observed()
    assert_array_equal([read.x[:, 0], read.y], [[0, 2], [1, 2]])
    filled = fitted.impute([table.index[20], pd.NaT], np.full((2, 3), np.nan))
    assert_allclose(filled, [fitted.predict(table.index[[20]])[0], [np.nan] * 3])


def test_a_file_read_with_the_wrong_separator():
    frame = pd.read_csv(io.StringIO("day;a\n1;2\n"), index_col=0)
    with pytest.raises(ValueError, match="sep=';'"):
        MOGPRegressor().fit(frame.index, frame)
