"""The tables that units come in, and what is said when they cannot be read."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.base import clone

import gpflow_mogp as mogp
from panel_support import cut, herd, imputer, late

OUTPUTS, QUICK = ["weight", "feed"], {"max_iter": 2, "random_state": 0}
TABLE = cut(herd(units=8, steps=6), late(herd(units=8, steps=6)))
CUBE = TABLE[OUTPUTS].to_numpy().reshape(8, 6, 2)


@pytest.fixture(scope="module")
def wanted():
    return imputer(TABLE, **QUICK).transform(TABLE)[OUTPUTS].to_numpy()


def dated(table):
    return table.assign(day=pd.Timestamp("2025") + pd.to_timedelta(table["day"], "D"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.set_index(["id", "day"]),
        lambda t: dated(t).set_index("day").rename_axis(None),
        lambda t: dated(t).set_index("id").astype({"weight": "Float64"}),
        lambda t: dated(t).astype({"id": "category"}),
        lambda t: t.drop(columns="day").set_axis(3 * np.arange(len(t))),
        lambda t: pl.from_pandas(dated(t)),
    ],
)
def test_ids_and_times_may_be_anywhere(convert, wanted):
    table = convert(TABLE)
    filled = mogp.MOGPImputer(groups="id", **QUICK).fit_transform(table)
    assert type(filled) is type(table)
    assert_allclose(np.array(filled[OUTPUTS], float), wanted, rtol=1e-6)


def test_the_order_of_the_rows_does_not_matter(wanted):
    table = TABLE.sort_values("day", kind="stable")
    assert_allclose(
        imputer(table, **QUICK).transform(table).sort_index()[OUTPUTS], wanted, rtol=1e-6
    )


def as_dataset(cube):
    variables = {name: (("patient", "hour"), cube[..., p]) for p, name in enumerate(OUTPUTS)}
    return xr.Dataset(variables | {"age": ("patient", np.arange(len(cube)))})


@pytest.mark.parametrize(
    ("convert", "back", "groups"),
    [
        (np.array, np.array, None),
        (lambda c: c.astype(np.float32), np.array, None),
        (np.ma.masked_invalid, np.array, None),
        (xr.DataArray, np.array, None),
        (
            lambda c: xr.DataArray(
                c, {"when": pd.date_range("2025", periods=6)}, ("a", "when", "b")
            ),
            np.array,
            None,
        ),
        (
            lambda c: xr.DataArray(c.swapaxes(0, 1), dims=("time", "bed", "v")),
            lambda a: np.array(a).swapaxes(0, 1),
            "bed",
        ),
        (as_dataset, lambda d: np.stack([d[name] for name in OUTPUTS], -1), None),
    ],
)
def test_a_cube_comes_back_in_its_shape(convert, back, groups, wanted):
    fit = mogp.MOGPImputer(groups=groups, **QUICK).fit(cube := convert(CUBE))
    filled, (lower, _) = fit.transform(cube), fit.interval(cube)
    assert type(filled) is type(lower) is type(cube)
    assert getattr(filled, "dtype", None) == getattr(cube, "dtype", None)
    assert_allclose(back(filled), wanted.reshape(CUBE.shape), rtol=1e-4)


def test_another_cube_holds_other_units():
    fit, new = mogp.MOGPImputer(**QUICK).fit(CUBE), np.full((1, 6, 2), np.nan)
    new[0, 4] = 100, 50  # where the first fitted unit has a gap, and so contradicts nothing
    last = fit.transform(np.r_[np.full((8, 6, 2), np.nan), new])[8:]
    assert_allclose(fit.transform(new), last, rtol=1e-7)
    with pytest.raises(ValueError, match=r"units × steps × outputs.*X\[None\]"):
        fit.transform(new[0])


def test_the_regressor_takes_a_column_an_index_or_a_cube(wanted):
    def fit(X, Y, **options):
        return clone(mogp.MOGPRegressor(**QUICK, **options)).fit(X, Y)

    X, Y, indexed = TABLE[["id", "day"]], TABLE[OUTPUTS], TABLE.set_index(["id", "day"])
    named = fit(X, Y, groups="id")
    assert_allclose(named.impute(X, Y), wanted, rtol=1e-6)
    assert_allclose(named.predict(X.to_numpy()), named.predict(X[["day", "id"]]))
    assert named.feature_names_in_.tolist() == ["id", "day"]
    assert named.score(X, Y) > 0.9
    assert_allclose(
        fit(indexed.index, indexed, groups="id").predict(indexed.index), named.predict(X)
    )
    apart = {name: X[Y[name].notna()] for name in Y}, {name: Y[name].dropna() for name in Y}
    assert_allclose(fit(*apart, groups="id").predict(X), named.predict(X))
    cubed, days = fit(np.arange(6), CUBE), np.arange(6)
    assert_allclose(cubed.impute(days, CUBE), wanted.reshape(CUBE.shape), rtol=1e-6)
    assert_allclose(cubed.predict(days), named.predict(X).reshape(CUBE.shape))
    assert cubed.sample_y([7.0], 5).shape == (8, 1, 2, 5)
    assert cubed.update([6], CUBE[:, 2:3] + 10).forecast(1).index[-1] == (7, 7)
    assert cubed.update(days, CUBE[:2] + 1).predict(days).shape == (10, 6, 2)


@pytest.mark.parametrize(
    "table",
    [TABLE[:6], TABLE[::7], TABLE.assign(day=1.0), TABLE.assign(weight=5.0, feed=2.0), TABLE[:1]],
    ids=["one unit", "one row each", "one time", "constant", "one row"],
)
def test_the_least_panels_are_filled(table):
    fit = imputer(table, **QUICK)
    asked = pd.concat([table, table[:1].assign(id="new", feed=np.nan)])
    (lower, upper), filled = fit.interval(asked), fit.transform(asked)
    assert np.all((lower[OUTPUTS] <= filled[OUTPUTS]) & (filled[OUTPUTS] <= upper[OUTPUTS]))
    assert "units" in repr(fit.summary())


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (TABLE, {"inputs": "day"}),
        (TABLE, {}),
        (dated(TABLE), {}),
        (TABLE.set_index("id"), {"inputs": "day"}),
        (TABLE.assign(id=pd.factorize(TABLE["id"])[0] * 7), {"inputs": "day"}),
    ],
)
def test_times_that_repeat_under_an_id_bring_a_warning(table, options):
    with pytest.warns(mogp.DataWarning, match="groups='id'"):
        mogp.MOGPImputer(**QUICK, **options).fit(table)


def test_repeated_readings_of_one_thing_bring_none(rng):
    table = TABLE.drop(columns="id").assign(count=rng.integers(5, size=len(TABLE)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", mogp.DataWarning)
        mogp.MOGPImputer(inputs="day", **QUICK).fit(table)


def test_missing_ids_and_what_cannot_work_are_refused():
    fit, numbered = imputer(TABLE, **QUICK), TABLE.assign(id=pd.factorize(TABLE["id"])[0])
    with pytest.raises(ValueError, match=r"'id' of X holds NaN in row 3.*which unit"):
        imputer(TABLE.assign(id=TABLE["id"].mask(TABLE.index == 3)))
    for call in (fit.transform, imputer, lambda t: fit.regressor_.predict(t[["day"]])):
        with pytest.raises(ValueError, match="groups='id' must name the column or index level"):
            call(TABLE.drop(columns="id"))
    for inputs, option in [(None, "groups='id'"), ("day", "inputs")]:
        with pytest.raises(ValueError, match=f"{option} must name.*sep="):
            imputer(pd.DataFrame({"id;day;weight": ["a;0;1"]}), inputs=inputs)
    with pytest.raises(ValueError, match="name it in groups="):
        mogp.MOGPRegressor().fit(TABLE[["id", "day"]], TABLE[OUTPUTS])
    with pytest.raises(ValueError, match="holds '0', where the fit had 0"):
        imputer(numbered, **QUICK).transform(numbered.astype({"id": str}))
    with pytest.raises(TypeError, match="groups takes the name of one column"):
        imputer(TABLE, groups=TABLE["id"])
    with pytest.raises(ValueError, match=r"time must be the only other input.*drivers="):
        imputer(TABLE.assign(age=1.0), inputs=["day", "age"])
    with pytest.raises(ValueError, match="has the units, but no time"):
        mogp.MOGPRegressor(groups="id").fit(TABLE[["id"]], TABLE[OUTPUTS])
    with pytest.raises(ValueError, match=r"mogp\.kernels\.Hierarchical"):
        imputer(TABLE, kernel="mosm")
    with pytest.raises(ValueError, match="8 units of 6 steps"):
        mogp.MOGPRegressor().fit(np.arange(5), CUBE)
