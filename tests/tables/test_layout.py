import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gpflow_mogp as mogp
from gpflow_mogp.tables.layout import find_layout, split
from gpflow_mogp.tables.schema import Schema

HEADER, *ROWS = ["day,a,b", *(f"2024-03-{13 + n},{n}.5,{n * n}" for n in range(6))]
DAYS = pd.date_range("2024", periods=4)
NUMBERS = pd.DataFrame({"a": [1, 2, np.nan, 4], "b": [5, 6, 7, 9]})


def as_the_imputer(text, **options):
    frame = pd.read_csv(io.StringIO(text), **options)
    X, Y = split(frame, find_layout(frame, None))
    return Schema.of(X, Y).read_cells(X, Y)


def as_the_regressor(text, **options):
    frame = pd.read_csv(io.StringIO(text), index_col=0, **options)
    return Schema.of(frame.index, frame).read_cells(frame.index, frame)


FOOTER = {"skipfooter": 1, "engine": "python"}


@pytest.mark.parametrize("read", [as_the_imputer, as_the_regressor])
@pytest.mark.parametrize(
    ("lines", "advice", "options"),
    [
        ([HEADER, "UTC,m,kg", *ROWS], "skiprows=[1]", {"skiprows": [1]}),
        ([HEADER, ",m/s,%", *ROWS], "skiprows=[1]", {"skiprows": [1]}),
        (["Gauges,,", ",,", HEADER, *ROWS], "skiprows= with", {"skiprows": 2}),
        ([",north,south", HEADER, *ROWS], "skiprows= with", {"skiprows": 1}),
        ([HEADER, *ROWS, "Total,18,55"], "skipfooter=1, engine='python'", FOOTER),
        ([HEADER, *ROWS, ",18,55"], "skipfooter=1, engine='python'", FOOTER),
        ([line.replace(",", ";") for line in (HEADER, *ROWS)], "sep=';'", {"sep": ";"}),
        ([line.replace(",", "\t") for line in (HEADER, *ROWS)], r"sep='\t'", {"sep": "\t"}),
        (
            [line.replace(",", ";").replace(".", ",") for line in (HEADER, *ROWS)],
            "sep=';'",
            {"sep": ";"},
        ),
    ],
)
def test_the_advice_for_a_file_is_what_mends_it(read, lines, advice, options):
    with pytest.raises(ValueError, match=re.escape(advice)):
        read("\n".join(lines))
    mended, clean = read("\n".join(lines), **options), read("\n".join([HEADER, *ROWS]))
    assert_array_equal([mended.x[:, 0], mended.y], [clean.x[:, 0], clean.y])


@pytest.mark.parametrize(
    ("table", "source", "inputs"),
    [
        (NUMBERS, "rows", []),
        (NUMBERS.to_numpy(), "rows", []),
        (NUMBERS.set_axis([0.5, 1, 2, 4]), "index", []),
        (NUMBERS.set_axis(DAYS).assign(checked=DAYS), "index", []),
        (NUMBERS.set_axis(DAYS.strftime("%d %b %Y")), "index", []),
        (NUMBERS.assign(day=DAYS)[::-1], "columns", ["day"]),
        (NUMBERS.assign(day=DAYS.date), "columns", ["day"]),
        (NUMBERS.assign(day=DAYS.astype(str)).set_axis(list("wxyz")), "columns", ["day"]),
    ],
)
def test_where_the_inputs_are_found(table, source, inputs):
    layout = find_layout(table, None)
    assert (layout["source"], layout["inputs"], len(layout["outputs"])) == (source, inputs, 2)


def test_which_columns_are_outputs():
    table = NUMBERS.assign(
        comma=["1,5", "2", "n/a", "3"],
        code=["007", "008", "009", "010"],
        note=["ok", None, "wet", "ok"],
        flag=[True, False, True, True],
        kind=pd.Categorical([1, 2, 1, 2]),
        tags=[[], ["x"], None, []],
        nothing=None,
    )
    layout = find_layout(table, None)
    assert (layout["outputs"], layout["empty"]) == (["a", "b", "comma"], ["nothing"])


def test_the_site_of_a_panel_is_a_category():
    panel = NUMBERS.set_axis(
        pd.MultiIndex.from_product([DAYS[:2], ["x", "y"]], names=["t", "site"])
    )
    assert Schema.of(*split(panel, find_layout(panel, None))).levels == {"site": ["x", "y"]}
    assert list(split(panel, find_layout(panel, ["t", "b"]))[0]) == ["t", "b"]


@pytest.mark.parametrize(
    ("table", "inputs", "message"),
    [
        (NUMBERS.assign(start=DAYS, end=DAYS), None, "several date columns"),
        (NUMBERS.set_axis(list("wxyz")), None, "labels such as 'w'.*inputs="),
        (NUMBERS.assign(c=["1", "broken", "2", "3"]), None, "'broken' in row 1"),
        (NUMBERS, "time", "inputs must name columns"),
        (NUMBERS, ["a", "b"], "no numbers to fill"),
        ("table.csv", None, "read_csv"),
    ],
)
def test_refusals(table, inputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        find_layout(table, inputs)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (NUMBERS.assign(day=DAYS[[0, 0, 1, 1]], site=list("xyxy")), "2 of 4 rows repeat.*pivot"),
        (NUMBERS.assign(name=["x", "y", "z", "Total"]), "skipfooter=1"),
        (NUMBERS.assign(Time=[45001, 45002, 45003, 45009]), r"inputs=\['Time'\]"),
        (NUMBERS.assign(lat=[1, 4, 2, 2], lon=[7, 5, 1, 3]), r"inputs=\['lat', 'lon'\]"),
        (NUMBERS.assign(load=["3 kg", None, "4 kg", "5 kg"]), "'3 kg', so its gaps are not filled"),
    ],
)
def test_warnings(table, message):
    with pytest.warns(mogp.DataWarning, match=message):
        find_layout(table, None)
