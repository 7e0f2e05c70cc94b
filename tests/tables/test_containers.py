import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import gpflow_mogp as mogp
from gpflow_mogp.tables.containers import refill
from gpflow_mogp.tables.frames import as_frame
from gpflow_mogp.tables.schema import Schema

TIMES = pd.date_range("2024-03-30 23:00", periods=3, freq="12h", name="time")
GAPPED = pd.DataFrame({"a": [1.0, np.nan, 3.0], "b": [4.0, 5.0, np.nan]}, TIMES)
FULL = np.array([1, 2.5, 3, 4, 5, 6.5])


def cells(X, Y):
    return Schema.of(X, Y).read_cells(X, Y)


def with_nan_in_arrow(column):
    return pd.arrays.ArrowExtensionArray(pa.array(column.to_numpy(), from_pandas=False))


def with_nan_under_no_mask(column):
    return pd.arrays.FloatingArray(column.to_numpy(), np.zeros(len(column), bool))


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.apply(with_nan_in_arrow),
        lambda t: t.apply(with_nan_under_no_mask),
        lambda t: t.astype("Int64"),
        lambda t: t.astype("int32[pyarrow]"),
        lambda t: t.astype("Sparse[float]"),
        pl.from_pandas,
        lambda t: pl.from_pandas(t, nan_to_null=False),
        lambda t: pl.from_pandas(t).cast(pl.Int16),
        lambda t: pl.from_pandas(t).cast(pl.Decimal(9, 2)),
        lambda t: pa.Table.from_pandas(t, preserve_index=False),
        lambda t: pa.RecordBatch.from_pandas(t, preserve_index=False),
        lambda t: t.to_xarray(),
        xr.DataArray,
        lambda t: xr.DataArray(t).T,
        lambda t: {name: pl.Series(t[name]) for name in t},
    ],
)
def test_tables_are_read_and_come_back_full_in_their_own_type(convert):
    given = convert(GAPPED)
    assert Schema.of(TIMES, given).output_names == ["a", "b"]
    filled = refill(given, FULL)
    assert type(filled) is type(given)
    assert_array_equal(cells(TIMES, filled).y, FULL)
    assert_array_equal(cells(TIMES, given).y, GAPPED.to_numpy().T.ravel())


@pytest.mark.parametrize(
    "convert", [pd.Series, pl.Series, pa.array, lambda c: pa.chunked_array([c]), xr.DataArray]
)
def test_single_columns(convert):
    given = convert(GAPPED["a"].to_numpy())
    assert Schema.of(TIMES, given).flat
    filled = refill(given, FULL[:3])
    assert type(filled) is type(given)
    assert_array_equal(np.asarray(filled), FULL[:3])


@pytest.mark.parametrize("convert", [np.array, pd.DataFrame, pl.DataFrame])
def test_a_marker_among_whole_numbers_can_be_replaced_by_a_fraction(convert):
    assert_array_equal(refill(convert(np.array([[1], [-999], [3]])), FULL[:3]), FULL[:3, None])


def test_narrow_and_untouched_columns_keep_their_types():
    given = pl.DataFrame({"a": pl.Series([1, None, 3], dtype=pl.Float32), "b": [4, 5, 6]})
    filled = refill(given, np.array([1, np.nan, 3.5, 4, 5, 6]))
    assert filled.schema == given.schema
    assert filled["a"].to_list() == [1, None, 3.5]


@pytest.mark.parametrize(
    "times", [TIMES, TIMES.tz_localize("Europe/Paris"), TIMES - TIMES[0], pd.Index(TIMES.date)]
)
@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda t: pl.from_pandas(t)["t"],
        pa.table,
        lambda t: pa.table(t)["t"],
        lambda t: pa.table(t).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_times_of_other_libraries(times, convert):
    X = convert(pd.DataFrame({"t": times}))
    assert Schema.of(X, GAPPED).axes == Schema.of(times, GAPPED).axes
    assert_array_equal(cells(X, GAPPED).x, cells(times, GAPPED).x)


def test_a_cube_of_variables_stations_and_times():
    values = np.arange(12.0).reshape(2, 2, 3)
    cube = xr.Dataset(
        {
            "wind": (("station", "time"), values[0], {"units": "m/s"}),
            "height": ("station", [7, 9]),
            "rain": (("time", "station"), values[1].T),
        },
        {"station": ["x", "y"], "time": TIMES},
    )
    frame = as_frame(cube, "Y")
    assert list(frame) == [("wind", "x"), ("wind", "y"), ("rain", "x"), ("rain", "y")]
    assert_array_equal(cells(cube.time, cube).y, values.ravel())
    wanted = cube.assign({name: cube[name].copy(data=cube[name] + 1) for name in ("wind", "rain")})
    xr.testing.assert_identical(refill(cube, values.ravel() + 1), wanted)


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.table, lambda t: t.set_index(["hour", "gauge"]).to_xarray()]
)
def test_long_tables(convert):
    long = pd.DataFrame({"hour": [0, 1, 0], "gauge": ["a", "a", "b"], "level": [3.0, 4.0, 9.0]})
    read = cells(*mogp.from_long(convert(long), "hour", "gauge", "level")).observed()
    assert_array_equal([read.x[:, 0], read.output, read.y], [[0, 1, 0], [0, 0, 1], [3, 4, 9]])


def test_a_lazy_table_is_to_be_collected():
    with pytest.raises(TypeError, match="collect"):
        cells(TIMES, pl.from_pandas(GAPPED).lazy())
