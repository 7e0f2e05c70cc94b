import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import gpflow_mogp as mogp
from gpflow_mogp import MOGPImputer, MOGPRegressor
from gpflow_mogp.tables.frames import as_frame


@pytest.fixture(scope="module")
def flat(table):
    return table.reset_index().assign(note="ok", checked=True)


@pytest.fixture(scope="module")
def imputer(flat):
    return MOGPImputer(random_state=0).fit(flat)


@pytest.fixture(scope="module")
def by_order(table):
    return MOGPImputer(random_state=0).fit(table.to_numpy())


def test_it_has_the_regressors_options():
    assert MOGPImputer().get_params() == MOGPRegressor().get_params() | {"inputs": None}


def test_gaps_are_filled_and_all_else_is_left_alone(imputer, flat, truth):
    before = flat.copy()
    filled = imputer.transform(flat)
    pd.testing.assert_frame_equal(flat, before)
    pd.testing.assert_frame_equal(filled.where(flat.notna()), flat, check_exact=True)
    assert ((filled.set_index("date")[truth.columns] - truth).abs().max() < 0.3 * truth.std()).all()


def test_intervals_are_the_regressors_in_the_gaps_and_the_values_elsewhere(imputer, flat, table):
    ends = imputer.regressor_.predict_interval(table.index, 0.8)
    for got, wanted in zip(imputer.interval(flat, 0.8), ends, strict=True):
        assert list(got) == list(flat)
        assert_allclose(got[table.columns], np.where(table.isna(), wanted, table))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_other_libraries_get_their_own_type_back(convert, imputer, flat):
    given = convert(flat)
    filled = imputer.transform(given)
    assert type(filled) is type(given)
    assert filled.schema == given.schema
    assert_allclose(as_frame(filled, "X")["flow"], imputer.transform(flat)["flow"])


def test_a_map_in_xarray(rng):
    grid = pd.MultiIndex.from_product([np.arange(7.0), np.arange(6.0)], names=["east", "north"])
    f = np.array([np.sin(east / 2) * np.cos(north / 3) for east, north in grid])
    truth = pd.DataFrame({"a": f, "b": 5 - f}, grid).to_xarray() + rng.normal(0, 0.01, (7, 6))
    holed = truth.assign(b=truth.b.where((truth.east < 2) | (truth.east > 3)))
    assert_allclose(MOGPImputer(random_state=0).fit_transform(holed).b, truth.b, atol=0.15)


def test_new_rows_use_their_own_cells_and_are_not_kept(imputer, flat):
    later = flat[:1].assign(date=flat["date"].max() + pd.Timedelta(days=9), flow=np.nan)
    before = imputer.regressor_.predict(later[["date"]])
    for wave in (-1, 1):
        row = later.assign(**{"level": 100 + 10 * wave, "US$ per A$": 5 + wave})
        assert_allclose(imputer.transform(row)["flow"], 0.03 - 0.01 * wave, atol=0.003)
    assert_array_equal(imputer.regressor_.predict(later[["date"]]), before)


@pytest.mark.parametrize("rows", [slice(None, None, -1), slice(8, 9)])
def test_another_array_is_not_mistaken_for_the_fitted_rows(by_order, truth, rows):
    other = truth.to_numpy()[rows].copy()
    other[::2, 1] = np.nan
    assert_allclose(by_order.transform(other), truth.to_numpy()[rows], atol=0.003)


def test_the_fitted_rows_inform_a_part_of_the_same_array(by_order, table):
    head = table.to_numpy()[:10].copy()
    head[5:] = np.nan
    assert_allclose(by_order.transform(head)[5:, 0], table["level"][5:10], atol=2)


def test_columns_come_back_in_the_fitted_order_under_their_own_names(imputer, flat):
    labelled = copy.copy(imputer).set_output(transform="pandas")
    pd.testing.assert_frame_equal(labelled.transform(flat.iloc[:, ::-1]), imputer.transform(flat))
    assert list(imputer.get_feature_names_out()) == list(flat)
    with pytest.raises(ValueError, match=r"lacks \['flow'\] and adds \['Flow'\]"):
        imputer.transform(flat.rename(columns={"flow": "Flow"}))


def test_empty_and_constant_columns(table):
    odd = table.assign(empty=np.nan, constant=7.0)
    imputer = MOGPImputer(random_state=0, output_transform={"empty": "log"})
    with pytest.warns(mogp.DataWarning, match=r"\['empty'\] have no values"):
        filled = imputer.fit_transform(odd)
    assert filled.isna().sum().to_dict() == dict.fromkeys(odd, 0) | {"empty": len(odd)}
    odd.iloc[:2, 3:] = [[1.0, 8.0], [np.nan, np.nan]]
    with pytest.warns(mogp.DataWarning, match=r"\['empty', 'constant'\].*fit again"):
        assert_allclose(imputer.transform(odd).iloc[:2, 3:], [[1, 8], [np.nan, 7]])
    with pytest.raises(ValueError, match="from the index, but this table has none"):
        imputer.transform(odd.to_numpy())


def test_named_inputs_are_not_outputs(table, truth):
    rows = table.reset_index(drop=True).assign(depth=np.arange(48.0)).sample(frac=1, random_state=0)
    imputer = MOGPImputer(inputs="depth", random_state=0).fit(rows)
    assert imputer.output_names_ == list(table)
    assert_allclose(imputer.transform(rows).sort_index()["flow"], truth["flow"], atol=0.003)


def test_in_a_pipeline(table, truth):
    pipeline = make_pipeline(MOGPImputer(random_state=0), Ridge(1e-6))
    assert pipeline.fit(table[:40], truth["flow"][:40]).score(table, truth["flow"]) > 0.9


def test_a_failed_fit_changes_nothing(imputer, flat):
    again = pickle.loads(pickle.dumps(imputer))
    with pytest.raises(ValueError, match="inf"):
        again.fit(flat.assign(level=np.inf))
    pd.testing.assert_frame_equal(again.transform(flat), imputer.transform(flat))


def test_check_estimator():
    reason = "the order of the rows is the input"
    expected = dict.fromkeys(
        ["check_methods_sample_order_invariance", "check_methods_subset_invariance"], reason
    )
    imputer = MOGPImputer(max_iter=3, random_state=0)
    results = check_estimator(imputer, expected_failed_checks=expected, on_fail=None, on_skip=None)
    failed = [f"{r['check_name']}: {r['exception']}" for r in results if r["status"] == "failed"]
    assert not failed, "\n".join(failed)


def test_a_saved_imputer_fills_alike(imputer, flat, tmp_path):
    mogp.save(imputer, tmp_path / "imputer.mogp")
    loaded = mogp.load(tmp_path / "imputer.mogp")
    assert loaded.get_params() == imputer.get_params()
    for got, wanted in zip(loaded.interval(flat), imputer.interval(flat), strict=True):
        pd.testing.assert_frame_equal(got, wanted)


def test_markers_are_filled_and_wild_values_are_kept_but_unused(table, truth):
    dirty = table.copy()
    dirty.iloc[3, 0], dirty.iloc[14, 1] = -99, 70.0
    with pytest.warns(mogp.DataWarning, match="70"):
        imputer = MOGPImputer(na_values=-99, random_state=0).fit(dirty)
    filled = imputer.transform(dirty)
    assert filled.iloc[14, 1] == 70.0
    assert imputer.outliers_["value"].tolist() == [70.0]
    assert filled.iloc[3, 0] == pytest.approx(truth.iloc[3, 0], abs=2)
    assert_allclose(filled["flow"][15:27], truth["flow"][15:27], atol=0.003)


def test_warnings_point_at_the_users_line(table):
    dirty = table.assign(empty=np.nan)
    dirty.iloc[14, 1] = 70.0
    with pytest.warns(mogp.DataWarning) as seen:
        make_pipeline(MOGPImputer(random_state=0)).fit_transform(dirty)
    assert [warning.filename for warning in seen] == [__file__] * 2


def test_its_regressor_keeps_an_update(imputer, table):
    own, later = copy.deepcopy(imputer), table.index[-1:] + pd.Timedelta(days=3)
    own.regressor_.update(later, table[:1])
    assert own.regressor_.forecast(1).index[0] > later[0]
