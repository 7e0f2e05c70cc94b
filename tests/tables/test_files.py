"""Tables as loggers, laboratories, spreadsheets and other libraries write them."""

import datetime
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp.tables.layout import find_layout, matching_frame, split
from gpflow_mogp.tables.schema import Schema
from gpflow_mogp.tables.units import UnitSchema

QUICK = {"kernel": "mixture", "max_iter": 1, "output_transform": None, "random_state": 0}
TIMES = pd.date_range("2004-03-12", periods=144, freq="30min")
VALUES = pd.DataFrame({"a": np.sin(np.arange(144) / 7), "b": np.cos(np.arange(144) / 7)})
DAYS = pd.date_range("2024", periods=24, name="time")
GAPPED = VALUES[:24].mask(np.arange(48).reshape(24, 2) % 7 == 3)
pytestmark = pytest.mark.filterwarnings("ignore::gpflow_mogp.ConvergenceWarning")


def inputs_of(table, inputs=None, groups=None):
    """Return the imputer's inputs as the user would write them, and its outputs."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", mogp.DataWarning)
        layout = find_layout(table, inputs, groups)
    X, Y = split(matching_frame(table, layout), layout)
    schema = Schema.of(X, Y) if groups is None else UnitSchema.with_units(X, Y, groups)
    return schema.restored(schema.read_inputs(X)), layout["outputs"]


CLOCKS = {
    "text": TIMES.strftime("%H:%M"),
    "dots": TIMES.strftime("%H.%M.%S"),
    "halves": TIMES.strftime("%I:%M %p"),
    "objects": TIMES.time,
    "durations": TIMES - TIMES.normalize(),
    "parsed": pd.to_datetime(TIMES.strftime("%H:%M"), format="%H:%M"),
    "hours": TIMES.hour + TIMES.minute / 60,
    "digits": TIMES.hour * 100 + TIMES.minute,
    "minutes as decimals": TIMES.hour + TIMES.minute / 100,
    "days": (TIMES.hour + TIMES.minute / 60) / 24,
}
DATES = {"text": TIMES.strftime("%d/%m/%Y"), "parsed": TIMES.normalize(), "objects": TIMES.date}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("date", DATES)
def test_a_date_and_a_time_of_day_are_joined(date, clock):
    times, outputs = inputs_of(VALUES.assign(Date=DATES[date], Time=CLOCKS[clock]))
    assert (list(times["Date"]), outputs) == (list(TIMES), ["a", "b"])


@pytest.mark.parametrize(
    ("convert", "inputs"),
    [
        (lambda t: t.set_index("Date"), None),
        (lambda t: t.set_index("Date").rename_axis(None), None),
        (lambda t: t.set_index(["Date", "Time"]), None),
        (lambda t: t.rename(columns={"Time": "when"}), None),
        (lambda t: t.assign(sunrise="06:10"), None),
        (lambda t: t, "Date"),
        (lambda t: t.assign(End=t["Time"]), ["Date", "Time"]),
        (lambda t: pl.DataFrame({**t.to_dict("list"), "Time": list(TIMES.time)}), None),
    ],
)
def test_they_are_joined_wherever_they_stand(convert, inputs):
    times = inputs_of(convert(VALUES.assign(Date=DATES["text"], Time=CLOCKS["text"])), inputs)[0]
    assert times.shape[1] == 1
    assert list(times.iloc[:, 0]) == list(TIMES)


def test_joined_times_keep_their_zone_and_their_units():
    hours = pd.date_range("2024-10-26", periods=72, freq="h", tz="Europe/Berlin")
    table = VALUES[:72].assign(Date=hours.normalize(), Time=hours.strftime("%H:%M"))
    assert list(inputs_of(table)[0]["Date"]) == list(hours)
    table = VALUES.assign(Date=DATES["text"], Time=CLOCKS["text"])
    both = pd.concat([table.assign(id="x"), table.assign(id="y")], ignore_index=True)
    assert list(inputs_of(both, groups="id")[0]["Date"]) == list(TIMES) * 2


def test_a_clock_that_was_measured_is_left_alone():
    table = GAPPED.assign(day=DAYS, gust_at=CLOCKS["text"][:24], time=np.sqrt(np.arange(24)))
    times, outputs = inputs_of(table)
    assert (list(times["day"]), outputs) == (list(DAYS), ["a", "b", "time"])


def test_a_doubtful_or_missing_clock_is_refused():
    table = VALUES.assign(Date=DATES["text"], Time=CLOCKS["text"])
    with pytest.raises(ValueError, match=r"inputs=\['Date', 'from'\]"):
        inputs_of(table.rename(columns={"Time": "from"}).assign(to=table["Time"]))
    table.loc[5, "Time"] = "25:00"
    with pytest.raises(ValueError, match="'Time' holds '25:00' in row 5"):
        inputs_of(table)


@pytest.mark.parametrize(
    ("above", "below", "advice"),
    [("Site 4,,,\n", "", "if a title"), ("", "1,2,Total,\n", "skipfooter=1")],
)
def test_a_title_or_a_total_is_no_missing_clock(above, below, advice):
    text = VALUES.assign(Date=DATES["text"], Time=CLOCKS["text"]).to_csv(index=False)
    with pytest.raises(ValueError, match=advice):
        inputs_of(pd.read_csv(io.StringIO(above + text + below)))


def test_the_regressor_joins_them_and_keeps_the_order_of_day_and_month():
    X = pd.DataFrame({"Time": CLOCKS["text"], "Date": DATES["text"]})
    regressor = mogp.MOGPRegressor(**QUICK).fit(X, VALUES)
    assert list(regressor.feature_names_in_) == ["Time", "Date"]
    assert_allclose(regressor.predict(X[:5]), regressor.predict(TIMES[:5]))
    assert regressor.forecast(1).index[0] == pd.Timestamp("2004-03-15")


@pytest.mark.parametrize("width", [2, 6, 9])
@pytest.mark.parametrize("index_col", [None, 0])
def test_the_advice_for_a_campbell_logger_keeps_the_names(width, index_col):
    names = [f"sensor{k}" for k in range(width)]
    head = ["TOA5,hill,CR1000,4711,CR1000.Std.32,CPU:hill.CR1,815,Table1"]
    head += [",".join(["TIMESTAMP", *names]), "TS" + ",degC" * width, ",Avg" * width]
    text = "\n".join([*head, *(f"{time}" + ",1.5" * width for time in TIMES[:9])])
    if index_col is None or width < 8:  # pandas itself refuses the other
        table = pd.read_csv(io.StringIO(text), index_col=index_col)
        with pytest.raises(ValueError, match=r"Pass skiprows=\[0, 2, 3\]"):
            inputs_of(table)
        with pytest.raises(ValueError, match=r"Pass skiprows=\[0, 2, 3\]"):
            Schema.of(table.index, table)
    assert inputs_of(pd.read_csv(io.StringIO(text), skiprows=[0, 2, 3]))[1] == names


@pytest.mark.parametrize("mark", ["<0.2", "< 0,2", ">100", "≤5", "<LOD", "ND", "b.d.l."])
def test_censored_values_are_called_so(mark):
    with pytest.raises(ValueError, match=r"censored.*y_std") as error:
        find_layout(pd.DataFrame({"lead": ["0.4", "0.9", mark, "1.1"]}), None)
    assert "na_values" not in str(error.value)
    with pytest.warns(mogp.DataWarning, match="censored"):
        find_layout(VALUES[:5].assign(lead=[mark, None, mark, "1.1", mark]), None)


@pytest.mark.parametrize(
    ("numbers", "advice"),
    [
        (45_000 + np.arange(24), "origin='1899-12-30'"),
        ((45_000 + np.arange(24) / 24).round(3), "origin='1899-12-30'"),
        ((pd.date_range("2020", periods=24, freq="MS") - pd.Timestamp("1899-12-30")).days, "1899"),
        (1_700_000_000 + 600 * np.arange(24), "unit='s'"),
        (DAYS.strftime("%Y%m%d").astype(int), "format='%Y%m%d'"),
    ],
)
def test_dates_as_numbers_do_not_become_an_output_in_silence(numbers, advice):
    with pytest.warns(mogp.DataWarning) as caught:
        find_layout(GAPPED.assign(stamp=numbers), None)
    assert any(advice in str(warning.message) for warning in caught)


def test_a_meter_is_not_taken_for_dates(rng):
    assert "kwh" in inputs_of(GAPPED.assign(kwh=45_000 + rng.gamma(5, 0.2, 24).cumsum()))[1]


def test_a_long_list_says_how_much_is_left_out():
    with pytest.raises(ValueError, match=r"18, 19\] and 5 more"):
        find_layout(pd.DataFrame(np.eye(25)), "time")


@pytest.mark.parametrize("convert", [np.asarray, pd.DataFrame, xr.DataArray])
def test_a_table_on_its_side_is_refused_at_once(convert):
    table = convert(np.zeros((3, 10_001)))
    with pytest.raises(mogp.ProblemTooLargeError, match=r"at most 10,000.*transpose"):
        mogp.MOGPImputer().fit(table)
    with pytest.raises(mogp.ProblemTooLargeError, match=r"Y\.T"):
        mogp.MOGPRegressor().fit([1, 2, 3], table)


@pytest.mark.parametrize("name", [None, "depth"])
def test_a_saved_index_is_read_as_pandas_has_it(name):
    table = GAPPED.set_axis(pd.Index(np.arange(24) ** 2, name=name))
    others = [pa.Table.from_pandas(table)]
    others += [pd.read_csv(io.StringIO(table.to_csv()))] * (name is None)
    for times, outputs in map(inputs_of, others):
        assert (times.iloc[:, 0].tolist(), outputs) == (list(table.index), ["a", "b"])
    with pytest.warns(mogp.DataWarning, match="saved index"):
        Schema.of(DAYS, pa.Table.from_pandas(table.rename_axis(None)))


@pytest.mark.parametrize(
    "convert", [pa.RecordBatch.from_pandas, pa.Table.from_pandas, pl.from_pandas]
)
def test_a_table_keeps_its_type_its_dates_and_its_binary_column(convert):
    frame = GAPPED.assign(time=DAYS, shape=b"\x01\xff\xfe")
    imputer = mogp.MOGPImputer(**QUICK).fit(table := convert(frame))
    assert type(imputer.transform(table)) is type(imputer.transform(table[:0])) is type(table)
    filled = imputer.set_output(transform="pandas").transform(table)
    assert list(filled["time"]) == list(DAYS)
    assert filled["shape"].tolist() == frame["shape"].tolist()
    assert filled["b"].notna().all()
    assert imputer.set_output(transform="polars").transform(table)["time"].dtype.is_temporal()


def test_coordinates_along_another_dimension_are_the_inputs(rng):
    times, (lon, lat) = DAYS[0] + pd.to_timedelta(np.arange(24) ** 2, "D"), rng.random((2, 24))
    places = {"lon": ("obs", lon), "lat": ("obs", lat), "flag": ("obs", np.arange(24) % 2)}
    survey = xr.Dataset({name: ("obs", GAPPED[name]) for name in "ab"}, places)
    track = survey.assign_coords(time=("obs", times))
    assert_allclose(inputs_of(survey)[0], np.column_stack([lon, lat]))
    assert list(inputs_of(survey.assign_coords(obs=np.arange(24) * 7))[0]) == ["lon", "lat"]
    assert list(inputs_of(track)[0]["time"]) == list(times)
    assert list(inputs_of(track.to_array())[0]["time"]) == list(times)
    assert list(inputs_of(track, ["lat", "time"])[0]) == ["lat", "time"]
    assert list(inputs_of(track, groups="flag")[0]) == ["time", "flag"]
    cube = xr.DataArray(np.ones((2, 24, 3)), {"at": ("step", times)}, ["unit", "step", "output"])
    assert UnitSchema.with_units(None, cube, None).axes[0].kind == "naive"


@pytest.mark.parametrize("as_array", [False, True])
def test_stations_over_time_are_filled_by_their_coordinates(as_array, rng):
    lon, values = rng.random(4), VALUES["a"].to_numpy()[:96].reshape(4, 24).copy()
    values[1, 5:9] = np.nan
    table = xr.Dataset({"a": (("site", "time"), values)}, {"lon": ("site", lon), "time": DAYS})
    long, imputer = table.to_dataframe().reset_index(), mogp.MOGPImputer(inputs=["lon", "time"])
    expected = imputer.set_params(**QUICK).fit_transform(long.drop(columns="site"))["a"]
    filled = imputer.fit_transform(table["a"] if as_array else table)
    filled = filled if as_array else filled["a"]
    assert filled.dims == ("site", "time")
    assert_allclose(filled.to_numpy().ravel(), expected, atol=1e-9)


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "standard"])
def test_a_climate_calendar_gives_times(calendar):
    times = xr.date_range("2301-02-20", periods=24, calendar=calendar, use_cftime=True)
    array = xr.DataArray(GAPPED.to_numpy().T, {"site": [1, 2], "time": times})
    found, outputs = inputs_of(array)
    assert outputs == [1, 2]
    assert (np.diff(found["time"]) == np.timedelta64(1, "D")).all()


def test_a_dataset_is_inputs_to_predict_and_categories_are_one_feature():
    X = xr.Dataset({"u": ("i", np.arange(24.0)), "v": ("i", np.cos(np.arange(24.0)))})
    regressor = mogp.MOGPRegressor(**QUICK).fit(X, GAPPED)
    assert_allclose(regressor.predict(X), regressor.predict(X.to_dataframe()))
    regressor.fit(X.to_dataframe().assign(v=pd.Categorical(list("abc") * 8)), GAPPED)
    assert (regressor.n_features_in_, list(regressor.feature_names_in_)) == (2, ["u", "v"])


@pytest.mark.parametrize("year", [1600, 2300])
@pytest.mark.parametrize("kind", ["dates", "periods", "period objects", "text"])
def test_dates_may_lie_beyond_the_years_of_nanoseconds(year, kind):
    dates = [datetime.date(year, month, 1) for month in range(1, 13)]
    periods = pd.period_range(f"{year}-01", periods=12, freq="M")
    column = {"dates": dates, "periods": periods, "text": list(map(str, dates))}
    column = column.get(kind, pd.Series(list(periods), dtype=object))
    times = inputs_of(GAPPED[:12].assign(time=column))[0]["time"]
    assert [(time.year, time.month) for time in times] == [(year, m) for m in range(1, 13)]
