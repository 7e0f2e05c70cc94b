"""What the one call does with drivers: its fills, intervals, what-if runs and reports."""

import pickle
import re
from dataclasses import replace

import gpflow
import numpy as np
import pandas as pd
import pytest

import gpflow_mogp as mogp
from driver_support import building, held, remembered, wander, well, without
from series_support import fit, hours, rmse

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WELL, BUILDING, CAUSES = well(), building(), ["outside", "shut", "mode"]
GAP, DAYS = slice(200, 280), WELL.index


@pytest.fixture(scope="module")
def of_well():
    return fit(without(WELL, "head", GAP)[:340], drivers=["rain"])


@pytest.fixture(scope="module")
def of_building():
    return fit(BUILDING[:340], drivers=CAUSES)


def filled(table, **options):
    return mogp.MOGPImputer(random_state=0, **options).fit_transform(table)


@pytest.mark.parametrize(
    "options",
    [{"inference": name} for name in ("exact", "fourier", "neighbors")]
    + [{"kernel": "icm", "background": False}],
    ids=str,
)
def test_every_engine_fills_draws_and_validates(options):
    regressor = fit(without(WELL, "head", GAP), drivers="rain", **options)
    truth, (mean, deviation) = WELL["head"][GAP], regressor.predict(DAYS[GAP], return_std=True)
    assert rmse(mean[:, 1], truth) < 0.016
    assert held([end[:, 1] for end in regressor.predict_interval(DAYS[GAP])], truth) > 0.88
    draws = regressor.sample_y(DAYS[GAP], 400)
    assert np.mean(draws[:, 1].std(axis=1) / deviation[:, 1]) == pytest.approx(1, abs=0.06)
    assert np.all(draws[:, 0] == WELL["rain"].to_numpy()[GAP, None])
    (scores,) = regressor.validation_.itertuples()
    assert 0.009 < scores.error < min(0.025, scores.interpolation_error / 4)


@pytest.mark.parametrize("inference", ["fourier", "neighbors"])
def test_the_other_engines_update_save_and_load(inference, tmp_path):
    regressor = fit(WELL[:240], drivers="rain", inference=inference)
    mogp.save(regressor.update(DAYS[240:360], WELL[240:360]), tmp_path / "well.mogp")
    ahead, loaded = (
        own.forecast(40, drivers=WELL[360:])
        for own in (regressor, mogp.load(tmp_path / "well.mogp"))
    )
    pd.testing.assert_frame_equal(loaded, ahead)
    assert rmse(ahead["head", "prediction"], WELL["head"][360:]) < 0.02


def test_the_intervals_hold_over_several_wells():
    shares = []
    for seed in range(5):
        table = well(seed, rows=300, noise=0.03)
        table["head"] += 0.03 * wander(np.random.default_rng(seed), 300, 0.9)
        ahead = fit(table[:200], drivers="rain").forecast(100, drivers=table[200:])["head"]
        shares.append(held([ahead["lower"], ahead["upper"]], table["head"][200:]))
    assert 0.9 <= np.mean(shares) <= 0.995


def test_categories_and_booleans_act_and_are_no_outputs(of_building):
    ahead = of_building.forecast(60, drivers=BUILDING[CAUSES][340:])
    assert of_building.output_names_ == ["outside", "load"]
    assert rmse(ahead["load", "prediction"], BUILDING["load"][340:]) < 1.6
    for part in ("prediction", "lower", "upper"):
        np.testing.assert_array_equal(ahead["outside", part], BUILDING["outside"][340:])


def test_no_later_value_of_a_driver_enters_a_response(of_well):
    weather, other = WELL[["rain"]][340:], WELL[["rain"]][340:].copy()
    other.iloc[30:] += 20
    first, second = (of_well.forecast(60, drivers=own)["head"] for own in (weather, other))
    np.testing.assert_allclose(first[:30], second[:30], rtol=1e-10)
    assert np.all(second["prediction"][30:] > first["prediction"][30:] + 0.1)
    before_midnight = DAYS[369:370] + pd.Timedelta(hours=23)
    late = [of_well.predict({"head": before_midnight}, drivers=own) for own in (weather, other)]
    np.testing.assert_allclose(late[0]["head"], late[1]["head"], rtol=1e-10)


def test_the_past_before_the_first_row_is_not_taken_for_zero():
    errors = []
    for seed in range(3):
        table = well(seed, memory=40)
        table["rain"] += 100
        found = filled(without(table, "head", slice(8, 60)), drivers="rain")
        errors.append(rmse(found["head"][8:60], table["head"][8:60]))
    assert max(errors) < 0.025


def test_intervals_widen_outside_the_fitted_range(of_building):
    ahead = BUILDING[CAUSES][340:364]
    widths = [
        np.subtract(*of_building.predict_interval(ahead.index, drivers=own)[::-1])[-1, 1]
        for own in (ahead.assign(outside=level) for level in (10.0, -15.0, -60.0))
    ]
    assert 1.5 * widths[0] < widths[1] < widths[2] / 1.5


@pytest.mark.parametrize("seed", range(3))
def test_the_noise_grows_with_the_response(seed):
    rng = np.random.default_rng(seed)
    light = np.maximum(wander(rng, 1500, 0.8), 0)
    flux = -5 * light + (0.1 + light) * rng.normal(size=1500)
    table = pd.DataFrame({"light": light, "flux": flux}, hours(1500))
    hidden = np.arange(1500) // 20 % 3 == 1
    regressor = fit(without(table, "flux", hidden), drivers="light")
    lower, upper = regressor.predict_interval({"flux": table.index[hidden]})
    lower, upper, dark, bright = lower["flux"], upper["flux"], light[hidden] == 0, light[hidden] > 1
    assert np.mean((upper - lower)[bright]) > 5 * np.mean((upper - lower)[dark])
    for own in (dark, bright):
        assert held([lower[own], upper[own]], flux[hidden][own]) > 0.87


def test_outputs_have_their_own_responses_and_share_what_is_left():
    rng, table = np.random.default_rng(0), well(rows=500)[["rain"]]
    shared = 0.1 * wander(rng, 500, 0.9) + 0.05 * rng.normal(size=500)
    for name, memory in (("quick", 3), ("slow", 25)):
        table[name] = (
            0.2 * remembered(table["rain"] - 2, memory) + shared + rng.normal(0, 0.01, 500)
        )
    imputer = mogp.MOGPImputer(drivers="rain", random_state=0).fit(without(table, "slow", GAP))
    found = imputer.transform(without(table, "slow", GAP))
    alone = filled(without(table, "slow", GAP).drop(columns="quick"), drivers="rain")
    assert rmse(found["slow"], table["slow"]) < 0.6 * rmse(alone["slow"], table["slow"])
    assert imputer.correlations().loc["quick", "slow"] > 0.8
    quick, slow = imputer.summary().responses["memory"]
    assert 2 < quick < slow / 3


@pytest.mark.parametrize(("seed", "factor"), [(0, 2), (1, -2), (2, 0.5)])
@pytest.mark.slow
def test_twins_fill_each_other_as_well_as_without_drivers(seed, factor):
    rng, table = np.random.default_rng(seed), well(seed, rows=500)
    table["head"] += 0.3 * wander(rng, 500, 0.95)
    table["twin"] = factor * (table["head"] + rng.normal(0, 0.01, 500))
    gapped = without(without(table, "twin", GAP), "head", slice(400, 450))
    plain, driven = (rmse(filled(gapped, drivers=own), table) for own in (None, "rain"))
    assert driven < 1.25 * plain


def test_drivers_may_be_sampled_more_often_than_outputs():
    rain = well(rows=24 * 120)["rain"].set_axis(hours(24 * 120))
    level = pd.Series(remembered(rain - 2, 30), rain.index)[12::24]
    level += np.random.default_rng(0).normal(0, 0.01, 120)
    X, Y = {"rain": rain.index, "level": level.index[:90]}, {"rain": rain, "level": level[:90]}
    regressor = mogp.MOGPRegressor(drivers=["rain"], random_state=0).fit(X, Y)
    ahead = regressor.forecast(30)["level"]
    assert ahead.index.equals(level.index[90:])
    assert rmse(ahead["prediction"], level[90:]) < 0.1 * level.std()
    assert regressor.summary().responses["memory"].item() == pytest.approx(30 / 24, rel=0.25)


def test_a_slower_driver_holds_its_value():
    rng = np.random.default_rng(0)
    price = pd.Series(rng.normal(size=40), hours(960)[::24])
    table = pd.DataFrame({"price": price}, hours(960))
    table["use"] = -2 * table["price"].ffill() + rng.normal(0, 0.1, 960)
    found = filled(without(table, "use", slice(500, 700)), drivers="price")
    assert rmse(found["use"][500:700], table["use"][500:700]) < 0.15
    assert found["price"].notna().all()


@pytest.mark.slow
def test_gaps_in_a_driver_are_filled_and_their_doubt_is_carried():
    shares = []
    for seed in range(4):
        table = building(seed)[["outside"]]
        table["load"] = 3 * table["outside"] + np.random.default_rng(seed).normal(size=400)
        gapped = without(without(table, "load", slice(100, 260)), "outside", GAP)
        imputer = mogp.MOGPImputer(drivers="outside", random_state=0).fit(gapped)
        lower, upper = imputer.interval(gapped)
        assert imputer.transform(gapped).notna().all(axis=None)
        widths = (upper - lower)["load"]
        assert widths[210:260].mean() > 5 * widths[100:200].mean()
        assert imputer.summary().outputs["noise_std"].item() < 1.3
        shares.append(
            held([lower["load"][200:260], upper["load"][200:260]], table["load"][200:260])
        )
    assert np.mean(shares) > 0.85


def test_unknown_future_drivers_are_refused_or_forecast(of_well):
    with pytest.raises(ValueError, match=r"\['rain'\] are known .* Pass drivers="):
        of_well.forecast(5)
    with pytest.raises(ValueError, match="not at 2021-12-10"):
        of_well.forecast(5, drivers=WELL[340:343])
    known, guessed = (
        of_well.forecast(60, drivers=WELL[["rain"]][340:] * factor)["head"]
        for factor in (1, np.nan)
    )
    assert np.mean(guessed["upper"] - guessed["lower"]) > 8 * np.mean(
        known["upper"] - known["lower"]
    )
    assert held([guessed["lower"], guessed["upper"]], WELL["head"][340:]) > 0.8


def test_what_would_have_been_leaves_the_fit_as_it_is(of_well):
    before, dry = of_well.predict(DAYS[:340]), WELL[["rain"]][:340].copy()
    dry.iloc[100:110] = 0.0
    change = of_well.predict(DAYS[:340], drivers=dry)[:, 1] - before[:, 1]
    expected = 0.25 * remembered((dry - WELL[["rain"]][:340])["rain"], 15)
    assert rmse(change, expected) < 0.1 * rmse(expected, 0)
    np.testing.assert_array_equal(of_well.predict(DAYS[:340]), before)


def test_updates_teach_the_response_in_any_order():
    def updated(*parts):
        regressor = fit(WELL[:120], drivers="rain")
        for part in parts:
            regressor.update(part.index, part)
        return regressor.forecast(40, drivers=WELL[360:])["head"]

    whole, apart = (
        updated(WELL[120:360]),
        updated(WELL[120:240], WELL[["rain"]][240:360], WELL[["head"]][240:360]),
    )
    np.testing.assert_allclose(whole, apart, atol=1e-6)
    assert rmse(whole["prediction"], WELL["head"][360:]) < 0.015


def test_another_sites_table_is_filled_from_its_own_drivers():
    imputer = mogp.MOGPImputer(drivers=[0], random_state=0).fit(WELL.to_numpy())
    other, shares = well(1), []
    for gap in (GAP, slice(None)):
        table = without(other, "head", gap).to_numpy()
        assert rmse(imputer.transform(table)[GAP, 1], other["head"][GAP]) < 0.03
    for other in map(well, range(1, 21)):  # each starts from a past of its own
        lower, upper = imputer.interval(without(other, "head", slice(None)).to_numpy()[:30])
        shares.append(held([lower[:, 1], upper[:, 1]], other["head"][:30]))
    assert np.mean(shares) > 0.8


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_useless_drivers_change_next_to_nothing(seed):
    rng, table = np.random.default_rng(seed), without(well(seed), "head", GAP)
    noise = {"white": rng.normal(size=400), "slow": wander(rng, 400, 0.98)}
    for own, real in ((table, ["rain"]), (table[["head"]], [])):
        plain = filled(own, drivers=real)["head"][GAP]
        found = filled(own.assign(**noise), drivers=[*real, *noise])["head"][GAP]
        assert rmse(found, well(seed)["head"][GAP]) < 1.03 * rmse(plain, well(seed)["head"][GAP])


def test_a_rare_event_is_neither_an_outlier_nor_a_break():
    rng, table = np.random.default_rng(0), pd.DataFrame(index=DAYS)
    table["sale"] = np.isin(np.arange(400), [50, 130, 220, 310, 380])
    table["pump"] = (np.arange(400) // 70) % 2 == 1
    table["sold"] = 100 + 80 * table["sale"] - 30 * table["pump"] + rng.normal(size=400)
    regressor = fit(table[:300], drivers=["sale", "pump"]).update(DAYS[300:360], table[300:360])
    assert regressor.outliers_.empty
    assert regressor.breaks_.empty
    ahead = regressor.forecast(40, drivers=table[360:])
    assert rmse(ahead["sold", "prediction"], table["sold"][360:]) < 2


def test_a_real_step_is_still_a_break():
    table = WELL.assign(head=WELL["head"] + 0.5 * (np.arange(400) >= 150))
    regressor = fit(without(table, "head", slice(300, 380)), drivers="rain")
    assert regressor.breaks_["size"].tolist() == pytest.approx([0.5], abs=0.04)
    assert rmse(regressor.predict(DAYS[300:380])[:, 1], table["head"][300:380]) < 0.02


def test_a_transform_stays_only_if_the_response_is_likelier_under_it(of_building):
    flow = np.exp(6 * (WELL["head"] - 12.5))
    assert (
        fit(WELL.assign(head=flow), drivers="rain").summary().outputs["transform"].item() != "none"
    )
    assert of_building.summary().outputs["transform"].item() == "none"


def test_a_direction_acts_round_its_circle():
    rng = np.random.default_rng(0)
    wind = np.cumsum(rng.normal(0, 40, 400)) % 360
    table = pd.DataFrame(
        {"wind": wind, "surge": np.cos(np.radians(wind)) + rng.normal(0, 0.05, 400)}, hours(400)
    )
    gapped = without(without(table, "surge", GAP), "wind", slice(50, 52))
    found = filled(gapped, drivers="wind", output_transform={"wind": "degrees"})
    assert rmse(found["surge"][GAP], table["surge"][GAP]) < 0.07


def test_the_summary_gives_shares_and_memories(of_well, of_building):
    responses = of_building.summary().responses.loc["load"]
    assert responses["share"].idxmax() == "outside"
    assert 0.9 < responses["share"].sum() <= 1
    assert responses["memory"].max() < 1 / 24
    summary = of_well.summary()
    assert summary.responses.loc["head", "rain"].tolist() == pytest.approx([1, 15], rel=0.15)
    assert re.search(r"head: rain \d+% \(memory 1[\d.]+ days\)", repr(summary))
    assert summary.outputs.index.tolist() == summary.validation.index.tolist() == ["head"]


@pytest.mark.parametrize("inference", ["exact", "fourier"])
def test_the_model_gives_the_prediction_before_calibration(inference):
    table = without(without(BUILDING, "load", GAP), "outside", slice(220, 225))
    table["load"] *= 1 + 0.1 * np.random.default_rng(0).normal(size=400)
    regressor = fit(table, drivers=CAUSES, inference=inference, output_transform=None)
    model, times = regressor.model_, table.index[190:240]
    rows = regressor.to_model_rows(times)
    mean, variance = model.predict_y(rows)
    assert isinstance(model, gpflow.models.GPModel)
    assert np.isfinite(model.training_loss())
    np.testing.assert_allclose(
        regressor.from_model_units(times, mean), regressor.predict(times), atol=1e-4
    )
    fitted = regressor.record_
    regressor.record_ = replace(fitted, validation=None)
    ends = regressor.from_model_interval(times, mean, variance)
    np.testing.assert_allclose(
        np.array(ends)[..., 1], np.array(regressor.predict_interval(times))[..., 1], atol=1e-3
    )
    joint = model.predict_y(rows[50:], full_cov=True)[1][0].numpy()
    np.testing.assert_allclose(joint.diagonal(), variance[50:, 0], rtol=0.05)


def test_the_fit_is_the_gp_that_a_user_can_build():
    table = without(well(rows=110, noise=0.03), "head", slice(60, 85))
    regressor = fit(table, drivers="rain")
    model, rows = regressor.model_, regressor.to_model_rows({"head": table.index[55:]})
    level = (
        regressor.record_.scaling.responses.of[1].basis.level
        / regressor.record_.scaling.outputs[1].scale
    )
    constant = mogp.kernels.Independent(2, [gpflow.kernels.Constant(level**2)] * 2)
    with pytest.warns(UserWarning, match="Output 0 has no observations"):
        dense = mogp.models.MOGPR(
            model.data,
            model.response.kernel + model.kernel + constant,
            mean_function=model.mean_function,
            noise_variance=model.likelihood.variance.numpy(),
            known_variance=model.rest.known_variance,
        )
    for ours, expected in zip(model.predict_f(rows), dense.predict_f(rows), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=0.01, atol=0.01)


def test_files_and_pickles_hold_it_all(tmp_path):
    table = without(BUILDING[:200], "outside", slice(50, 55))
    imputer = mogp.MOGPImputer(drivers=CAUSES, random_state=0).fit(table)
    mogp.save([imputer, imputer.regressor_.model_], tmp_path / "both.mogp")
    (loaded, model), later = mogp.load(tmp_path / "both.mogp"), without(BUILDING, "load", GAP)
    for other in (loaded, pickle.loads(pickle.dumps(imputer))):
        for found, expected in zip(other.interval(later), imputer.interval(later), strict=True):
            pd.testing.assert_frame_equal(found, expected)
    rows = imputer.regressor_.to_model_rows(table.index[45:60])
    np.testing.assert_allclose(model.predict_y(rows), imputer.regressor_.model_.predict_y(rows))
