import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from driver_support import held, well, without
from panel_support import cut, herd, imputer, late, trial
from series_support import hours, rmse, stepped


@pytest.fixture(scope="module")
def case():
    truth = stepped(np.random.default_rng(0), 120)
    table = without(without(truth, "a", [*range(20, 30), 60]), "b", slice(70, 74))
    return mogp.MOGPImputer(random_state=0).fit(table), table, truth


def test_completed_tables_keep_the_readings_and_spread_as_the_intervals_do(case):
    fitted, table, _ = case
    tables = fitted.sample(table, 300, random_state=1)
    assert all(own.where(table.notna()).equals(table) for own in tables[:5])
    drawn, gaps = np.array(tables), table.isna().to_numpy()
    lower, upper = (own.to_numpy()[gaps] for own in fitted.interval(table, 0.8))
    assert held((lower, upper), drawn[:, gaps]) == pytest.approx(0.8, abs=0.04)
    assert np.corrcoef(drawn[:, 24:26, 0].T)[0, 1] > 0.15
    assert fitted.sample(table, 2, random_state=1)[0].equals(fitted.sample(table, 2, 1)[0])


def test_completed_tables_come_in_the_container_that_was_given(case):
    table = pl.from_pandas(case[1].reset_index(names="time"))
    (drawn,) = mogp.MOGPImputer().fit(table := table[:40]).sample(table, 1)
    assert drawn.schema == table.schema
    assert not drawn.to_pandas().isna().any(axis=None)


def test_totals_are_those_of_the_completed_tables(case):
    fitted, table, _ = case
    found = fitted.totals(table, "D", 0.8)["a"]
    assert found.index.equals(table.resample("D").sum().index)
    assert_allclose(found["filled"], table.a.isna().resample("D").mean())
    sums = np.array([own.a.to_numpy().reshape(5, 24).sum(1) for own in fitted.sample(table, 400)])
    wanted = np.column_stack([sums.mean(axis=0), *np.quantile(sums, [0.1, 0.9], axis=0)])
    apart = np.abs(found[["total", "lower", "upper"]] - wanted)
    assert (apart <= 0.3 * sums.std(axis=0)[:, None] + 1e-9).all(axis=None)


def test_totals_go_by_labels_or_over_the_whole_table(case):
    fitted, table, _ = case
    found, whole = fitted.totals(table, table.index.hour < 12), fitted.totals(table)
    assert found.index.tolist() == [False, True]
    assert_allclose(found["c", "total"], table.c.groupby(table.index.hour < 12).sum())
    assert_allclose(whole["a", "total"], found["a", "total"].sum())
    with pytest.raises(ValueError, match="by"):
        fitted.totals(table, "no such thing")
    with pytest.warns(mogp.DataWarning, match="rows"):
        fitted.totals(table.drop(table.index[40:50]))


def test_a_total_is_the_mean_under_a_transform_and_no_sum_of_medians(rng):
    table = pd.DataFrame({"a": np.exp(rng.standard_normal(120))}).mask(rng.random((120, 1)) < 0.3)
    fitted = mogp.MOGPImputer(output_transform="log", random_state=0).fit(table)
    lower, upper = (np.log(own.a) for own in fitted.interval(table))
    means = np.exp((lower + upper) / 2 + ((upper - lower) / 3.92) ** 2 / 2)
    total = fitted.totals(table)["a", "total"].item()
    assert total == pytest.approx(means.sum(), rel=0.02)
    assert total > 1.05 * fitted.transform(table).a.sum()


@pytest.mark.parametrize(
    ("most", "empty"),
    [(4, [10, 0]), (3, [10, 4]), ("4h", [10, 0]), ({"b": 1}, [0, 4]), (10, [0, 0]), (0, [11, 4])],
)
def test_gaps_beyond_the_longest_stay_empty_as_a_whole(case, most, empty):
    fitted, table = copy.copy(case[0]).set_params(max_gap=most), case[1]
    for found in (fitted.transform(table), *fitted.interval(table), *fitted.sample(table, 1)):
        assert found[["a", "b"]].isna().sum().tolist() == empty
    totals = fitted.totals(table).xs("total", axis=1, level=1).iloc[0]
    assert totals.isna().tolist() == [empty[0] > 0, empty[1] > 0, False]


@pytest.mark.parametrize("most", [-1, "soon", {"z": 3}, True])
def test_a_longest_gap_that_makes_no_sense_is_refused_before_the_fit(case, most):
    with pytest.raises((ValueError, TypeError), match="max_gap"):
        mogp.MOGPImputer(max_gap=most).fit(case[1])


def test_another_table_on_the_same_dates_is_filled_as_if_on_other_dates(case):
    fitted, table, truth = case
    found = fitted.transform(table + 1.5)
    assert rmse(found, truth + 1.5) < 2 * rmse(fitted.transform(table), truth)
    later = (table + 1.5).set_axis(hours(120, "2124-01-01"))
    assert_allclose(found, fitted.transform(later), atol=0.05)


@pytest.mark.slow
def test_units_have_totals_that_hold():
    truth = herd(units=80)
    table = cut(truth, late(truth, 2))
    found = imputer(table).totals(table, "id")["weight"]
    wanted, open_ = truth.groupby("id")["weight"].sum(), found["filled"] > 0
    assert_allclose(found["total"][~open_], wanted[~open_])
    assert held(found[open_][["lower", "upper"]].to_numpy().T, wanted[open_]) > 0.8


@pytest.mark.slow
def test_reports_work_under_drivers():
    truth = well()
    table = without(without(truth, "head", np.arange(400) % 20 > 14), "rain", [50, 51])
    fitted = mogp.MOGPImputer(drivers="rain", random_state=0).fit(table)
    found = fitted.totals(table, np.arange(400) // 20)
    wanted = truth.groupby(np.arange(400) // 20).sum()
    assert held((found["head", "lower"], found["head", "upper"]), wanted["head"]) >= 0.8
    assert found["rain", "filled"].max() == 0.1
    assert fitted.sample(table, 2)[1].notna().all(axis=None)
    table = cut(truth := trial(), late(truth, 2), ["level"])
    found = imputer(table, drivers=["dose", "diet"]).totals(table, "id")["level"][::2]
    assert held((found["lower"], found["upper"]), truth.groupby("id")["level"].sum()[::2]) >= 0.8


def test_a_table_without_rows_has_empty_reports(case):
    fitted, table = case[0], case[1][:0]
    for found in (fitted.totals(table), fitted.totals(table, "D"), *fitted.sample(table, 1)):
        assert found.empty
    assert fitted.check(table).empty
    assert fitted.residuals(table).empty
