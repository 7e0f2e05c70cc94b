import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from driver_support import well
from gpflow_mogp.faults.runs import Pauses
from panel_support import herd, imputer, trial
from series_support import fit, stepped

COLUMNS = ["output", "kind", "start", "end", "size", "score"]


def halves(seed):
    table = stepped(np.random.default_rng(seed), 1100)
    return mogp.MOGPImputer(random_state=0).fit(table[:600]), table[600:]


@pytest.fixture(
    scope="module", params=[0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))]
)
def case(request):
    return halves(request.param)


def faulty(table, kind, name="b", size=7.0):
    table, rows = table.copy(), np.arange(len(table))
    shapes = {"spike": rows == 200, "step": rows >= 200, "drift": np.clip((rows - 200) / 128, 0, 1)}
    if kind == "stuck":
        table.loc[table.index[200:230], name] = table[name].iloc[200]
    else:
        table[name] += size * shapes[kind]
    return table


@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            pytest.param(own, marks=pytest.mark.slow)
            for own in (
                {"inference": "fourier"},
                {"inference": "neighbors"},
                {"kernel": "icm"},
                {"kernel": "icm", "inference": "fitc"},
            )
        ),
    ],
    ids=str,
)
def test_residuals_are_those_of_the_dense_formula(options, rng):
    table = stepped(rng, 50).mask(rng.random((50, 3)) < 0.2)
    regressor = fit(table, output_transform=None, **options)
    found, model = regressor.residuals(table.index, table), regressor.model_
    seen = table.notna().to_numpy().T.ravel()
    rows, scaling = regressor.to_model_rows(table.index)[seen], regressor.record_.scaling
    centre, scale = np.array([[own.centre, own.scale] for own in scaling.outputs]).T
    y = ((table - centre) / scale).to_numpy().T.ravel()[seen] - model.mean_function(rows).numpy()[
        :, 0
    ]
    noise = model.likelihood.variance.numpy()[rows[:, -1].astype(int)]
    inverse = np.linalg.inv(model.kernel(rows) + np.diag(noise))
    apart, own = inverse @ y / inverse.diagonal(), rows[:, -1].astype(int)
    expected, z = (found.xs(n, axis=1, level=1).to_numpy().T.ravel() for n in ("expected", "z"))
    within = 0.1 if options.get("inference") in ("fourier", "neighbors") else 1e-5
    assert_allclose(z[seen], apart * np.sqrt(inverse.diagonal()), within, within)
    wanted = table.to_numpy().T.ravel()[seen] - apart * scale[own]
    assert_allclose(expected[seen], wanted, within, within)
    assert found.index.equals(table.index)
    assert np.isnan(z[~seen]).all()


def test_a_sound_table_has_standard_scores_and_hardly_an_event(case):
    fitted, table = case
    assert fitted.residuals(table).xs("z", axis=1, level=1).std().between(0.8, 1.25).all()
    events = fitted.check(table)
    assert list(events) == COLUMNS
    assert len(events) <= 1


def test_accepting_more_false_alarms_misses_fewer_faults(case):
    fitted, table = case
    table = table.copy()
    table.iloc[10::20, 1] += np.linspace(0.8, 2, 25)
    few, many = (len(fitted.check(table, rate)) for rate in (0.01, 20))
    assert few + 3 < many <= 30


@pytest.mark.parametrize("kind", ["spike", "step", "drift", "stuck"])
def test_a_fault_is_named_and_no_neighbour_is_blamed(case, kind):
    fitted, table = case
    events = fitted.check(faulty(table, kind))
    event = events.loc[events["score"].idxmax()]
    assert len(events) <= 1 + len(fitted.check(table))
    assert (event["output"], event["kind"]) == ("b", kind)
    start, end = table.index.get_indexer([event["start"], event["end"]])
    assert abs(start - 200) <= (64 if kind == "drift" else 0)  # half of its rows
    assert abs(end - {"spike": 200, "step": 499, "drift": 328, "stuck": 229}[kind]) <= 60 * (
        kind == "drift"
    )
    assert kind == "stuck" or event["size"] == pytest.approx(7, rel=0.35)


def test_a_step_ends_when_it_is_mended(case):
    fitted, table = case
    events = fitted.check(
        faulty(table, "step").where(pd.Series(range(500), table.index) < 300, table, axis=0)
    )
    (end,) = events.query("kind == 'step'")["end"]
    assert end == table.index[299]


def test_what_all_sensors_share_is_no_fault(case):
    fitted, table = case
    storm = 3 * np.exp(-(((np.arange(500) - 200) / 6) ** 2))
    assert len(fitted.check(table + np.outer(storm, [1, -2, 3]))) <= len(fitted.check(table))
    frozen = table.copy()
    frozen.iloc[200:230] = table.iloc[200]
    with pytest.warns(mogp.DataWarning, match="stand still"):
        assert "stuck" not in set(fitted.check(frozen)["kind"])


def test_a_wild_value_is_a_spike_and_moves_nothing_else(case):
    fitted, table = case
    events = fitted.check(faulty(table, "spike", size=-5000))
    assert events.query("score > 10")[["output", "kind"]].to_numpy().tolist() == [["b", "spike"]]
    assert events["size"].min() == pytest.approx(-5000, abs=3)


@pytest.mark.parametrize("rate", [0, -1, 101, "few", None, True, np.nan])
def test_a_rate_that_makes_no_sense_is_refused(case, rate):
    with pytest.raises(ValueError, match="false_alarms"):
        case[0].check(case[1], rate)


def test_the_plot_marks_each_event_on_its_sensor(case):
    fitted, table = case
    events = fitted.check(table := faulty(table, "stuck")).query("kind == 'stuck'")
    (ax,) = mogp.plotting.plot_events(fitted, table, events).axes
    assert ax.get_title("left") == "b"
    assert_allclose(ax.lines[0].get_ydata(), table["b"])
    (span,) = ax.patches
    assert (span.get_label(), span.get_width()) == ("stuck", pytest.approx(29 / 24))
    assert len(mogp.plotting.plot_events(fitted, table, events[:0]).axes) == 3
    with pytest.raises(ValueError, match="what check returns"):
        mogp.plotting.plot_events(fitted, table, table)
    pyplot.close("all")


@pytest.mark.slow
def test_what_a_driver_causes_is_no_fault():
    table = well(rows=900)
    regressor, later = fit(table[:500], drivers="rain"), table[500:]
    assert len(regressor.check(later.index, later)) <= 1
    z = regressor.residuals(later.index, later)
    assert list(z.columns.levels[0]) == ["head"]
    assert 0.8 < z["head", "z"].std() < 1.3
    later = faulty(later, "step", "head", 0.2)
    event = regressor.check(later.index, later).sort_values("score").iloc[-1]
    assert (event["kind"], event["start"]) == ("step", later.index[200])
    assert event["size"] == pytest.approx(0.2, rel=0.25)
    assert len(mogp.plotting.plot_events(regressor, (later.index, later)).axes) == 1
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("driven", [False, True])
def test_the_unit_with_the_fault_is_named(driven):
    table, name = (trial(units=60), "level") if driven else (herd(units=60, steps=16), "feed")
    fitted = imputer(table[:640], **{"drivers": ["dose", "diet"]} if driven else {})
    later = table[640:].copy()
    assert 0.75 < fitted.residuals(later)[name, "z"].std() < 1.3
    later.loc[(later["id"] == later["id"].iloc[50]) & (later["day"] >= 8), name] += 3
    event = fitted.check(later).sort_values("score").iloc[-1]
    assert event[["id", "output", "kind", "start"]].tolist() == [
        later["id"].iloc[50],
        name,
        "step",
        8,
    ]
    titles = [ax.get_title("left") for ax in mogp.plotting.plot_events(fitted, later).axes]
    assert f"{name}, {later['id'].iloc[50]}" in titles
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpflow_mogp.ConvergenceWarning")
def test_fits_that_cannot_be_checked_say_why(rng):
    table = stepped(rng, 30)
    pairwise = fit(table, inference="pairwise", max_iter=2)
    for method in (pairwise.check, pairwise.residuals):
        with pytest.raises(ValueError, match="no joint model"):
            method(table.index, table)
    places = rng.random((30, 2))
    with pytest.raises(ValueError, match="Call residuals"):
        mogp.MOGPRegressor().fit(places, table).check(places, table)


def test_a_logger_that_froze_in_the_fitted_table_does_not_excuse_a_stuck_sensor(rng):
    table = stepped(rng, 2000).to_numpy().copy()
    for start in range(100, 1900, 200):
        table[start : start + 24] = table[start]
    row, output = np.nonzero(table)
    pauses = Pauses.of(row[:, None], output, table.ravel(), 3)
    table = rng.normal(size=table.shape)
    table[500:520, 1] = 0.5
    ((places, _),) = pauses.stuck(row[:, None], output, table.ravel(), 5e-4)
    assert row[places].tolist() == list(range(500, 520))
