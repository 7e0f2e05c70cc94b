import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from driver_support import well
from gpflow_mogp.panels.swept import SweptUnit
from gpflow_mogp.regressor.live import window
from gpflow_mogp.regressor.origin import Origin
from panel_support import herd, trial
from series_support import fit, hours, office, stepped

FITTED = 150


@pytest.fixture(scope="module")
def first():
    table = stepped(np.random.default_rng(0), 400)
    table = table.mask(np.random.default_rng(1).random(table.shape) < 0.1)
    return fit(table[:FITTED]), table


@pytest.fixture
def start(first):
    return copy.deepcopy(first[0]), first[1].copy()


def feed(regressor, table, rows, **options):
    for own in rows:
        part = table.iloc[np.atleast_1d(own)]
        regressor.update(part.index, part, **options)
    return regressor


def assert_same(fed, whole, within=1e-5, **options):
    """Compare a forecast, which the filter gives, and then the whole past."""
    whole.model_  # noqa: B018  A model that is lent is asked itself, with no filter.
    assert_allclose(fed.forecast(30, **options), whole.forecast(30, **options), within, within)
    past = pd.DatetimeIndex(whole.record_.schema.restored(whole.record_.cells.x[::7]).iloc[:, 0])
    assert_allclose(fed.predict(past, True), whole.predict(past, True), within, within)


def test_rows_one_by_one_never_condition_on_the_history(start, monkeypatch):
    regressor, table = start
    whole = feed(copy.deepcopy(regressor), table, [range(FITTED, 165)])
    feed(regressor, table, [FITTED])
    with monkeypatch.context() as patch:
        patch.setattr(window.Window, "whole", None)
        feed(regressor, table, range(FITTED + 1, 165)).forecast(3)
    assert_same(regressor, whole)


def test_rows_in_any_order_give_what_all_at_once_do(start, rng):
    regressor, table = start
    whole = feed(copy.deepcopy(regressor), table, [range(FITTED, 230)])
    order = FITTED + np.argsort(np.arange(80) + rng.exponential(6, 80))
    assert_same(feed(regressor, table, np.split(order, [1, 2, 3, 9, 10, 40, 41, 78])), whole)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpflow_mogp.DataWarning")
@pytest.mark.parametrize("trouble", ["step", "wild", "code"])
def test_a_feed_finds_what_a_batch_finds(start, trouble):
    regressor, table = start
    rows = {"step": slice(200, None), "wild": [200], "code": [*range(200, 220), 240]}[trouble]
    table.iloc[rows, 0] = (
        -9999 if trouble == "code" else table.iloc[rows, 0] + 8 + 400 * (trouble == "wild")
    )
    whole = feed(copy.deepcopy(regressor), table, [range(FITTED, 300)])
    feed(regressor, table, range(FITTED, 300))
    assert len(regressor.breaks_ if trouble == "step" else regressor.outliers_)
    assert_same(regressor, whole, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["exact", "fourier"])
def test_a_feed_relearns_its_weekly_profile_as_a_batch_does(inference, rng):
    times = hours(2400)
    table = pd.DataFrame(office(times)[:, None] * [1, 2] + rng.normal(0, 2, (2400, 2)), times)
    regressor = fit(table[:1500], inference=inference)
    assert regressor.record_.periods is not None
    whole = feed(copy.deepcopy(regressor), table, [range(1500, 2400)])
    assert_same(feed(regressor, table, np.array_split(range(1500, 2400), 130)), whole, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("gaps", "within"), [([], 1e-6), ([310, 311, 335], 1e-3)])
def test_a_feed_with_drivers_gives_what_a_batch_does(gaps, within, tmp_path):
    table = well()
    table.iloc[gaps, 0] = np.nan
    regressor, ahead = fit(table[:300], drivers="rain"), {"drivers": table[["rain"]][360:]}
    whole = feed(copy.deepcopy(regressor), table, [range(300, 360)])
    mogp.save(feed(regressor, table, [*range(300, 320), 322, 320, 321]), tmp_path / "feed")
    regressor = feed(mogp.load(tmp_path / "feed"), table, range(323, 360))
    assert_allclose(regressor.forecast(30, **ahead), whole.forecast(30, **ahead), atol=10 * within)
    before = regressor.forecast(30, **ahead)
    assert_allclose(regressor.forget(table.index[100]).forecast(30, **ahead), before, atol=0.01)
    assert len(regressor.record_.readings.cells) <= 261


def test_a_saved_feed_goes_on(start, tmp_path):
    regressor, table = start
    mogp.save(feed(regressor, table, range(FITTED, 155)), tmp_path / "feed")
    copies = mogp.load(tmp_path / "feed"), pickle.loads(pickle.dumps(regressor))
    wanted = feed(regressor, table, range(155, 158)).forecast(5)
    for own in copies:
        assert_allclose(feed(own, table, range(155, 158)).forecast(5), wanted, 1e-5)


def test_an_update_that_fails_leaves_the_feed_as_it_was(start, monkeypatch):
    regressor, table = start
    before = feed(regressor, table, [FITTED, FITTED + 1]).forecast(5)
    with pytest.raises(ValueError, match="finite"):
        feed(regressor, table.assign(b=np.inf), [152])
    with monkeypatch.context() as patch:
        patch.setattr(window, "warn_about_breaches", lambda *_: 1 / 0)  # its very last step
        with pytest.raises(ZeroDivisionError):
            feed(regressor, table, [152])
    assert regressor.forecast(5).equals(before)
    assert len(regressor.record_.cells) == table[:152].count().sum()


def test_rows_that_are_sent_again_are_warned_of_or_overwrite(start):
    regressor, table = start
    whole = feed(copy.deepcopy(regressor), table, [range(FITTED, 160)])
    feed(regressor, table + 0.3, [range(145, 158)], replace=True)
    feed(regressor, table, [range(140, 160)], replace=True)
    feed(regressor, table * np.nan, [159], replace=True)
    assert_same(regressor, whole)
    with pytest.warns(mogp.DataWarning, match="replace=True"):
        feed(regressor, table, [range(150, 160)])


def test_forgetting_drops_the_rows_and_keeps_the_forecast(start):
    regressor, table = start
    before = feed(regressor, table, [range(FITTED, 400)]).forecast(6)
    regressor.forget(before=str(table.index[200]))
    assert len(regressor.record_.cells) == table[200:].count().sum()
    assert_allclose(regressor.forecast(6), before, atol=0.15)
    with pytest.raises(ValueError, match="every value"):
        regressor.forget("2030")
    with pytest.raises(ValueError, match="one time"):
        regressor.forget(None)


@pytest.mark.slow
@pytest.mark.parametrize("driven", [False, True])
def test_units_are_fed_replaced_and_forgotten(driven):
    table = trial() if driven else herd()
    X, options = ["id", "day"], {"drivers": ["dose", "diet"]} if driven else {}
    if driven:
        X += options["drivers"]

    def given(rows):
        return rows[X], rows.drop(columns=X)

    regressor = mogp.MOGPRegressor(groups="id", random_state=0, **options)
    whole = copy.deepcopy(regressor.fit(*given(table[table.day < 7])))
    whole.update(*given(table[table.day >= 7]))
    for _, rows in table[table.day >= 7].groupby("day"):
        inputs, outputs = given(rows)
        regressor.update(inputs, outputs + 0.5).update(inputs, outputs, replace=True)
    wanted = whole.predict(table[X], True)
    assert_allclose(regressor.predict(table[X], True), wanted, 1e-3, 1e-3)
    last = (table.day == table.day.max()).to_numpy()
    assert regressor.forget(3).record_.cells.x[:, 0].min() == 3
    assert (abs(regressor.predict(table[X][last]) - wanted[0][last]) < wanted[1][last]).all()


@pytest.mark.slow
@pytest.mark.parametrize("driven", [False, True])
def test_long_units_carry_their_filters_and_forecast_as_without(driven, rng, monkeypatch):
    units = {name: stepped(rng, 1400)[["a", "b"]] for name in "xyz"}
    table = pd.concat(units, names=["id", "time"]).sort_index(level="time")
    options, ahead = {}, {}
    if driven:
        table["dose"] = rng.gamma(2, 1, len(table))
        table["a"] += table["dose"]
        options, ahead = {"drivers": "dose"}, {"drivers": table[["dose"]][3900:].reset_index()}
    regressor = fit(table[:3870], groups="id", **options)
    feed(regressor, table, [range(3870, 3882)]).predict(table.index[:3])
    filtered, gathered = [], SweptUnit._gathered

    def counting(unit, cells, *rest):
        filtered.append(len(cells.y))
        return gathered(unit, cells, *rest)

    asked = pd.MultiIndex.from_product([list("xyz"), hours(1400)[1300:1310]], names=["id", "time"])
    with monkeypatch.context() as patch:
        patch.setattr(SweptUnit, "_gathered", counting)
        for rows in ([3882, 3883], range(3885, 3900), [3884]):
            found = feed(regressor, table, [rows]).predict(asked, True, **ahead)
    assert 0 < max(filtered) < 300
    monkeypatch.setattr(Origin, "trails", property(lambda _: None))
    wanted = copy.deepcopy(regressor).predict(asked, True, **ahead)
    assert_allclose(found[0], wanted[0], atol=1e-7)
    assert_allclose(found[1], wanted[1], rtol=1e-3)


@pytest.mark.slow
def test_a_profile_that_fades_in_a_feed_can_come_back():
    rng = np.random.default_rng(0)
    table = stepped(rng, 330).mask(rng.random((330, 3)) < 0.15).clip(-2, 2)
    regressor = fit(table[:250], bounds=(-2, 2))
    whole, sizes = feed(copy.deepcopy(regressor), table, [range(250, 330)]), []
    for rows in np.array_split(range(250, 330), 8):
        sizes.append(np.ptp(feed(regressor, table, [rows]).record_.baseline.profiles.table))
    assert min(sizes) == 0 < sizes[-1]
    assert_same(regressor, whole)
