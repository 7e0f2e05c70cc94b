import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_mogp as mogp
from gpflow_mogp import DataWarning, MOGPRegressor
from gpflow_mogp.tables.cells import Cells
from gpflow_mogp.tables.transforms import OutputScale
from gpflow_mogp.tables.values.outliers import find_outliers
from gpflow_mogp.tables.values.powers import choose_powers

pytestmark = pytest.mark.filterwarnings("error::gpflow_mogp.DataWarning")
X = np.arange(60)


def fit(table, **options):
    return MOGPRegressor(random_state=0, **options).fit(X, table)


def cells_of(table):
    rows, width = table.shape
    x = np.tile(np.arange(rows, dtype=float), width)[:, None]
    return Cells(x, np.repeat(np.arange(width), rows), table.T.ravel(), np.zeros(table.size))


def flagged(table):
    wild = find_outliers(cells_of(table), np.ones(table.shape[1], bool))
    return np.argwhere(wild.reshape(table.shape[::-1]).T).tolist()


@pytest.fixture
def sensors(rng):
    wave = np.sin(X / 4) + 0.5 * np.sin(X / 9)
    truth = pd.DataFrame(np.outer(wave, [10, 14, 7]) + np.array([30, 40, 22]), columns=list("abc"))
    truth += rng.standard_normal(truth.shape)
    return truth, truth.assign(b=truth["b"].mask((X >= 25) & (X < 35)))


@pytest.mark.parametrize("kernel", ["auto", "icm"])
def test_wild_values_get_no_weight_and_are_listed(kernel, sensors):
    truth, frame = sensors
    frame.iloc[[7, 8, 24, 48], 1], frame.iloc[12, 2] = -999, 4000
    with pytest.warns(
        DataWarning, match=r"'b' has -999 \(4 times\); 'c' has 4000.*na_values=\[-999\]"
    ) as seen:
        regressor = fit(frame, kernel=kernel)
    assert len(seen) == 1
    filled, wild = regressor.impute(X, frame), regressor.outliers_
    assert np.abs(filled["b"] - truth["b"])[25:35].max() < 4
    assert_array_equal(filled.where(frame.notna()), frame)
    assert wild[0].tolist() == [7, 8, 24, 48, 12]
    assert_allclose(wild["expected"], [*truth["b"][[7, 8, 24, 48]], truth["c"][12]], atol=4)


def test_wild_values_can_be_kept_and_are_screened_in_new_rows(sensors):
    frame = sensors[1]
    later = pd.DataFrame({"a": [9999.0], "b": [np.nan]})
    with pytest.warns(DataWarning, match="9999"):
        updated = fit(frame).update([60], later)
    assert updated.predict([60]).max() < 80
    assert updated.outliers_["value"].tolist() == [9999]
    assert fit(frame, outliers="keep").update([60], later).predict([60])[0, 0] > 500


@pytest.mark.parametrize("rows", [200, 5000])
def test_faults_are_told_from_events_that_outputs_share(rows, rng):
    clean = 50 + 10 * np.sin(np.arange(rows)[:, None] / 15) + 0.1 * rng.standard_normal((rows, 3))
    assert flagged(clean) == []
    for value, cells in [(58.0, np.s_[70, 1]), (0.0, np.s_[100:130, 2]), (-999.0, np.s_[5:8])]:
        spoiled = clean.copy()
        spoiled[cells] = value
        assert flagged(spoiled) == np.argwhere(spoiled != clean).tolist()
    flood = clean.copy()
    flood[90] += [900, 400, 0]
    flood[91, 2] += 700
    assert flagged(flood) == []
    stepped = clean.copy()
    stepped[rows // 2 :, 0] += 500
    assert flagged(stepped) == []


def test_heavy_tails_counts_and_switches_are_left_alone(rng):
    shape = (400, 25)
    kinds = [rng.lognormal(0, 1, shape), rng.standard_t(4, shape), rng.poisson(0.2, shape)]
    kinds += [rng.random(shape) < 0.03, np.maximum(rng.normal(-1, 1, shape), 0) ** 2]
    for table in kinds:
        assert sum(len(flagged(column[:, None] * 1.0)) for column in table.T) <= 1


@pytest.mark.parametrize("markers", [-999.9, [-999.9, 1e9], {"b": -999.9}])
def test_markers_are_gaps_and_are_filled(markers, sensors):
    frame = sensors[1].astype(np.float32)
    marked = frame.fillna(np.float32(-999.9))
    regressor, plain = fit(marked, na_values=markers), fit(frame)
    assert_array_equal(regressor.impute(X, marked), plain.impute(X, frame))
    assert regressor.score(X, marked) == plain.score(X, frame)


def test_predictions_intervals_and_samples_respect_bounds(sensors):
    frame = sensors[1].assign(b=np.minimum(sensors[1]["b"] + 52, 100))
    regressor = fit(frame, bounds={"b": (0, 100)})
    draws, (median, std) = regressor.sample_y(X, 3000), regressor.predict(X, True)
    assert (
        median[:, 1].max()
        == regressor.predict_interval(X)[1][:, 1].max()
        == draws[:, 1].max()
        == 100
    )
    assert_allclose(draws.std(axis=-1), std, rtol=0.1, atol=0.1)
    with pytest.warns(DataWarning, match="beyond the bounds"):
        fit(frame, bounds=(None, 99))


def test_a_pile_of_zeros_is_a_bound_until_a_value_disproves_it(rng):
    rain = np.round(6 * np.maximum(rng.normal(size=(60, 1)) + rng.normal(0, 0.3, (60, 2)), 0), 1)
    regressor = fit(rain, output_transform=None)
    assert regressor.predict_interval([70])[0].min() == regressor.sample_y([70], 99).min() == 0
    assert copy.deepcopy(regressor).update([61], [[-1.0, -1.0]]).predict_interval([70])[0].max() < 0
    assert (
        fit(rain, output_transform=None, bounds=(-np.inf, None)).predict_interval([70])[0].max() < 0
    )


@pytest.mark.parametrize("sweep", [0.0, 15.0])
def test_directions_cross_north_and_turn_full_circles(sweep, rng, tmp_path):
    angle = sweep * X + 25 * np.sin(X / 6)
    truth = np.column_stack([angle, angle + 8, np.cos(X / 5)]) + rng.normal(0, [3, 3, 0.1], (60, 3))
    truth[:, :2] %= 360
    table = np.where((X % 4 == 1)[:, None] & [True, False, False], np.nan, truth)
    regressor = fit(table, output_transform=["degrees", "degrees", None])
    filled, (lower, upper) = regressor.impute(X, table), regressor.predict_interval(X)
    assert np.abs((filled - truth + 180) % 360 - 180)[1::4, 0].mean() < 5
    assert 0 <= filled[:, 0].min() < filled[:, 0].max() < 360
    assert np.mean(((truth - lower) % 360 < upper - lower)[1::4, 0]) > 0.8
    assert np.all((lower < regressor.predict(X)) & (upper - lower < 45))
    assert np.ptp(regressor.sample_y(X, 9)[:, 0]) < 360
    assert regressor.score(X, table) > 0.9
    assert list(regressor.summary().outputs["transform"]) == ["degrees", "degrees", "none"]
    mogp.save(regressor, tmp_path / "saved")
    assert_allclose(mogp.load(tmp_path / "saved").predict(X), regressor.predict(X))
    for plot in ("predictions", "correlations", "cross_covariance"):
        assert getattr(mogp.plotting, f"plot_{plot}")(regressor).axes


def test_intervals_of_a_direction_that_turns_full_circles_hold():
    hidden, held = X % 4 == 1, []
    for rng in map(np.random.default_rng, range(12)):
        truth = (15 * X + rng.normal(0, 6, len(X))) % 360
        regressor = fit(np.where(hidden, np.nan, truth), output_transform="degrees")
        lower, upper = (end.ravel() for end in regressor.predict_interval(X))
        held.append(((truth - lower) % 360 < upper - lower)[hidden])
    assert 0.9 < np.mean(held) < 0.995


def test_the_power_that_made_the_data_is_found(rng):
    z = np.sin(np.arange(600)[:, None] / 9 + np.arange(3)) + 0.4 * rng.standard_normal((600, 3))
    assert choose_powers(cells_of(4 + z), np.arange(3)) == {}
    assert choose_powers(cells_of(np.exp(1.2 * z)), np.arange(2)) in (
        {0: p, 1: p} for p in (0, 0.25)
    )
    squares = choose_powers(cells_of(np.maximum(z + 1.6, 0) ** 2), np.arange(3))
    assert squares == dict.fromkeys(range(3), 0.5)


@pytest.mark.parametrize("seed", range(5))
def test_a_meter_does_not_keep_a_skewed_output_from_its_power(seed):
    rng = np.random.default_rng(seed)
    skewed = np.exp(np.sin(np.arange(200) / 9) + 0.4 * rng.standard_normal(200))
    alone = choose_powers(cells_of(skewed[:, None]), np.arange(1))
    beside = choose_powers(cells_of(np.c_[skewed, rng.gamma(5, 1, 200).cumsum()]), np.arange(2))
    assert list(alone) == [0]
    assert beside == alone


def test_no_power_bends_a_straight_relation_to_an_output_that_can_have_none(rng):
    z = np.sin(np.arange(600) / 9) + 0.4 * rng.standard_normal(600)
    skewed = np.exp(z)
    assert list(choose_powers(cells_of(np.c_[skewed, z]), np.arange(2))) == [0]
    assert choose_powers(cells_of(np.c_[skewed, 3 - skewed + 0.01 * z]), np.arange(2)) == {}


@pytest.mark.parametrize("power", [0.0, 0.25, 0.5])
def test_a_power_takes_any_value_and_undoes_itself(power, rng):
    scale = OutputScale.of(np.r_[0, rng.lognormal(size=50)], power, np.array([-np.inf, np.inf]))
    y = np.r_[-3, 0, np.geomspace(1e-3, 1e3, 20)]
    assert_allclose(scale.inverse(scale.forward(y)), y, atol=1e-9)
    assert_allclose((scale.forward(y + 1e-7) - scale.forward(y)) / 1e-7, scale.slope(y), rtol=1e-3)


def test_skew_is_transformed_by_default_and_shown(rng):
    table = np.exp(1.5 * np.sin(X[:, None] / 4) + 0.4 * rng.standard_normal((60, 3)))
    assert set(fit(table).summary().outputs["transform"]) <= {"log", "power 0.25"}
    assert set(fit(table, output_transform=None).summary().outputs["transform"]) == {"none"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (5, 1)}, "rising pair"),
        ({"bounds": [(0, 1)] * 3}, "dict of pairs"),
        ({"bounds": {"z": (0, 1)}}, r"names \['z'\]"),
        ({"na_values": "n/a"}, "read_csv"),
        ({"outliers": "drop"}, "keep"),
    ],
)
def test_bad_options_name_a_remedy(options, message, sensors):
    with pytest.raises(ValueError, match=message):
        fit(sensors[1], **options)


def test_a_marker_found_in_one_column_is_found_in_the_others(rng):
    air = np.sin(X / 4)[:, None] + 0.2 * rng.standard_normal((60, 3))
    table = [2, 130, 100] * np.exp([0.5, 1.2, 0.3] * air)
    table[[5, 20, 21, 40], 0] = table[[9, 30, 31, 50], 1] = -200
    assert flagged(table) == np.argwhere(table == -200).tolist()


def test_zeros_are_a_marker_only_in_an_outage(rng):
    speeds = 55 + rng.standard_normal((60, 2))
    table = np.column_stack([speeds, rng.poisson(1.0, 60)])
    table[20:26] = 0
    assert flagged(table) == [[row, column] for row in range(20, 26) for column in range(3)]


def test_a_stuck_run_at_the_end_is_no_new_level(rng):
    table = rng.standard_normal((200, 2))
    table[-5:, 0] = 999
    table[-5:, 1] += 999
    assert flagged(table) == [[row, 0] for row in range(195, 200)]


@pytest.mark.parametrize("start", [0, -180])
def test_a_column_that_wraps_brings_a_warning(start, rng):
    heading = start + (340 + 30 * np.sin(X / 4) + 5 * rng.standard_normal(60)) % 360
    frame = pd.DataFrame({"wind": heading, "level": 180 + 175 * np.sin(X / 4)})
    with pytest.warns(DataWarning, match=r"output_transform={'wind': \"degrees\"}"):
        fit(frame)
    for named in ("degrees", None):
        fit(frame, output_transform={"wind": named})
