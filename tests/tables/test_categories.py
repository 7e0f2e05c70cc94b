import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_mogp as mogp
from gpflow_mogp.tables.schema import Schema

TEXT = pd.DataFrame({"alloy": ["zinc", "brass", "steel"], "heat": [1, 2, 3], "wet": [True] * 3})
X = TEXT.astype({"alloy": "category"})
Y = np.arange(3.0)


@pytest.mark.parametrize(
    "later", [X, TEXT, TEXT.iloc[:, ::-1], TEXT.to_numpy(), pl.from_pandas(X), pl.from_pandas(TEXT)]
)
def test_each_level_is_a_column_however_it_comes_later(later):
    schema = Schema.of(X, Y)
    assert schema.column_names == ["alloy", "heat", "wet"]
    assert schema.input_names == ["alloy=brass", "alloy=steel", "alloy=zinc", "heat", "wet"]
    assert len(schema.axes) == 5
    assert_array_equal(
        schema.read_inputs(later), [[0, 0, 1, 1, 1], [1, 0, 0, 2, 1], [0, 1, 0, 3, 1]]
    )


def test_two_levels_need_one_column_and_an_unseen_one_is_named():
    schema = Schema.of(X[:2], Y[:2])
    assert_array_equal(schema.read_inputs(X[:2])[:, :2], [[1, 1], [0, 2]])
    with pytest.raises(ValueError, match=r"'alloy' of X holds 'steel' in row 2.*'brass', 'zinc'"):
        schema.read_inputs(X)


def test_levels_are_pooled_over_outputs():
    schema = Schema.of({"a": X[:2], "b": X[2:]}, {"a": Y[:2], "b": Y[2:]})
    assert schema.levels == {"alloy": ["brass", "zinc", "steel"]}


def test_numbers_are_labels_unless_they_are_ordered():
    assert len(Schema.of(pd.Categorical([7, 3, 5]), Y).axes) == 3
    doses = pd.Categorical([7, 3, 5], ordered=True)
    assert_array_equal(Schema.of(doses, Y).read_inputs([4, 7]), [[4], [7]])
    assert Schema.of(pd.Categorical(pd.date_range("2024", periods=3)), Y).axes[0].kind == "naive"


def test_a_level_without_any_value_is_named():
    with pytest.warns(mogp.DataWarning, match=r"\['steel'\] only in rows without any value"):
        Schema.of(X, [0, 1, np.nan])


def test_what_cannot_be_encoded():
    with pytest.raises(ValueError, match=r"'zinc' in row 0.*astype\('category'\)"):
        Schema.of(TEXT, Y)
    with pytest.raises(ValueError, match="'alloy' of X holds NaN in row 1"):
        Schema.of(X.assign(alloy=pd.Categorical(["zinc", None, "tin"])), Y)
    with pytest.raises(ValueError, match=r"101 levels.*from_long"):
        Schema.of(pd.Categorical(range(101)), np.zeros(101))


def test_a_saved_regressor_tells_the_levels_apart(rng, tmp_path):
    alloy = pd.Categorical(rng.choice(["steel", "brass", "zinc"], 60))
    inputs = pd.DataFrame({"heat": rng.uniform(0, 6, 60), "alloy": alloy})
    f = np.sin(inputs.heat) + np.array([2, 0, -1])[alloy.codes]
    y = np.c_[f, 3 - 2 * f] + rng.normal(0, 0.05, (60, 2))
    mogp.save(mogp.MOGPRegressor("icm", random_state=0).fit(inputs[:48], y[:48]), tmp_path / "fit")
    assert_allclose(mogp.load(tmp_path / "fit").predict(inputs[48:]), y[48:], atol=0.6)
