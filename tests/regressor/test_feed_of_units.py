import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_mogp as mogp
from gpflow_mogp.panels import fed
from gpflow_mogp.panels.visits import Visits
from gpflow_mogp.regressor.live import units
from series_support import fit, hours, stepped

# The knots stay from 1344 dates to 1407.
FITTED, FIRST, LAST = 400, 1350, 1400


def fleet(jitter=0.0):
    rng, parts = np.random.default_rng(0), {}
    for name in "xyz":
        own = stepped(rng, LAST + 100)[["a", "b"]]
        own = own.mask(rng.random(own.shape) < 0.1 * (np.arange(2) > 0))
        own.index += pd.to_timedelta(np.round(jitter * rng.random(len(own)), 2), "h")
        parts[name] = own.assign(fixed=2.0)
    return pd.concat(parts, names=["id", "time"]).sort_index(level="time")


def rows(table, start, stop=None):
    time, edges = table.index.get_level_values("time"), hours(LAST + 200)
    return table[(time >= edges[start]) & (time < edges[stop or start + 1])]


def sent(regressor, *parts, **options):
    for part in parts:
        regressor.update(part.index, part, **options)
    return regressor


def begun(table):
    return sent(fit(rows(table, 0, FITTED), groups="id"), rows(table, FITTED, FIRST)), table


@pytest.fixture(scope="module")
def first():
    return begun(fleet())


@pytest.fixture
def start(first):
    return copy.deepcopy(first[0]), first[1].copy()


def assert_same(found, whole):
    """The whole fit takes the doubt of the shared part from a few draws, if that is slight."""
    whole.model_  # noqa: B018  A model that is lent is asked itself.
    found, wanted = found.forecast(12), whole.forecast(12)
    assert found.index.equals(wanted.index)
    middle = (slice(None), "prediction")
    assert_allclose(found.loc[:, middle], wanted.loc[:, middle], atol=1e-6)
    assert_allclose(found, wanted, atol=5e-3)


def test_visits_are_added_to_as_if_all_came_at_once(rng):
    x = np.column_stack([np.sort(rng.integers(60, size=200)), rng.integers(12, size=200)]) / 1.0
    found = Visits.of(x[:5])
    for part in np.split(x[5:], [0, 1, 2, 30, 31, 150]):
        found = found.after(part)
    for own, wanted in zip(found, Visits.of(x), strict=True):
        assert_array_equal(own, wanted)
    times = pd.DataFrame(x).drop_duplicates().groupby(1)[0]
    assert found.step == times.diff().median()
    assert_array_equal(found.last(np.arange(-1.0, 13)), [-np.inf, *times.max(), -np.inf])


def test_rows_of_long_units_never_condition_on_the_history(start, monkeypatch):
    regressor, table = start
    whole = sent(copy.deepcopy(regressor), rows(table, FIRST, FIRST + 12))
    with monkeypatch.context() as patch:
        patch.setattr(units.UnitWindow, "whole", None)
        patch.setattr(fed, "_MOST_OPEN", 8)
        for row in range(FIRST, FIRST + 12):
            own = rows(table, row)
            sent(
                regressor, own[:1], own[1:].assign(b=np.nan), own[1:].assign(a=np.nan, fixed=np.nan)
            )
        sent(regressor, own * np.nan).forecast(3)
        stranger = pd.DataFrame({"id": ["new"], "time": hours(LAST)[[100]]})
        found = regressor.predict(stranger, True)
    assert_same(regressor, whole)
    assert_allclose(found, whole.predict(stranger, True), 1e-3)
    assert_allclose(
        regressor.predict(table.index[::97]), whole.predict(table.index[::97]), atol=1e-6
    )
    draws = (own.sample_y(table.index[-4:], 2, 0) for own in (regressor, whole))
    assert_allclose(*draws, atol=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpflow_mogp.DataWarning")
@pytest.mark.parametrize("trouble", ["wild", "code", "late", "joins", "stops", "knots", "jitter"])
def test_a_feed_of_units_gives_what_a_batch_does(start, trouble, tmp_path):
    regressor, table = begun(fleet(0.9)) if trouble == "jitter" else start
    stop = LAST + 30 if trouble == "knots" else FIRST + 30
    of_y = rows(table, FIRST + 5, FIRST + 20).query("id == 'y'").index
    if trouble in ("wild", "code"):
        table.loc[of_y[:1] if trouble == "wild" else of_y, "a"] = 400 if trouble == "wild" else -999
    if trouble == "stops":
        table = table.drop(rows(table, FIRST + 5, stop).query("id == 'y'").index)
    if trouble == "joins":
        table = pd.concat([table, table.loc[of_y].rename(index={"y": "w"})[::2]])
    parts = [rows(table, row) for row in range(FIRST, stop)]
    if trouble == "late":
        parts.append(parts.pop(10))
    whole = sent(copy.deepcopy(regressor), pd.concat(parts))
    mogp.save(sent(regressor, *parts[:3]), tmp_path / "feed")
    regressor = sent(mogp.load(tmp_path / "feed"), *parts[3:])
    assert_same(regressor, whole)
    assert len(regressor.outliers_) == {"wild": 1, "code": len(of_y)}.get(trouble, 0)


def test_a_row_that_is_sent_again_is_noticed_and_a_failure_changes_nothing(start, monkeypatch):
    regressor, table = start
    before = sent(regressor, rows(table, FIRST), row := rows(table, FIRST + 1)).forecast(3)
    with monkeypatch.context() as patch:
        patch.setattr(units, "warn_about_breaches", lambda *_: 1 / 0)  # its very last step
        with pytest.raises(ZeroDivisionError):
            sent(regressor, rows(table, FIRST + 2))
    with pytest.raises(ValueError, match="constant in fit"):
        sent(regressor, rows(table, FIRST + 2).assign(fixed=3.0))
    assert regressor.forecast(3).equals(before)
    assert_allclose(sent(regressor, row, replace=True).forecast(3), before, atol=5e-3)
    with pytest.warns(mogp.DataWarning, match="replace=True"):
        sent(regressor, row)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpflow_mogp.DataWarning")
def test_a_sum_holds_in_a_feed_of_units_until_a_row_breaks_it():
    regressor, table = begun(fleet().assign(total=lambda own: own["a"] + own["b"]))
    last = rows(table, FIRST + 1).dropna()
    found = sent(regressor, rows(table, FIRST), last.assign(total=np.nan)).predict(last.index)
    assert_allclose(found[:, 3], last["total"])
    sent(regressor, *(rows(table, row).assign(total=9.0) for row in range(FIRST + 2, FIRST + 6)))
    assert not regressor.record_.rules.sums
