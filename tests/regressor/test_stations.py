import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import gpflow_mogp as mogp
from gpflow_mogp.numerics.family import Values
from gpflow_mogp.panels.periods import find_station_periods
from gpflow_mogp.tables.columns import InputAxis
from gpflow_mogp.tables.cubes import cube_dimensions
from gpflow_mogp.tables.schema import Schema
from gpflow_mogp.tables.stations import Stations
from series_support import hours, rmse

pytestmark = pytest.mark.filterwarnings("ignore::gpflow_mogp.ConvergenceWarning")
PLACE = ["east", "north"]


def network(seed, stations, rows):
    """Return hourly readings: a daily wave that all share, and weather that fades with distance."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (stations, 2)).round(1)
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 300))
    weather = rng.normal(size=(rows, stations)) @ root.T
    for row in range(1, rows):
        weather[row] = 0.9 * weather[row - 1] + np.sqrt(0.19) * weather[row]
    heat = weather + 3 * np.sin(2 * np.pi * np.arange(rows) / 24)[:, None]
    table = pd.DataFrame(np.tile(places, (rows, 1)), columns=PLACE)
    heat = heat.ravel() + rng.normal(0, 0.1, heat.size)
    return table.assign(time=hours(rows).repeat(stations), heat=heat)


def fit(table, inputs=(*PLACE, "time"), **options):
    return mogp.MOGPRegressor(random_state=0, **options).fit(table[list(inputs)], table[["heat"]])


@pytest.fixture(scope="module")
def table():
    return network(0, 5, 72)


@pytest.fixture(scope="module")
def regressor(table):
    return fit(table)


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def stations_of(X):
    schema = Schema.of(X, np.zeros(len(X)))
    return schema.stations(schema.read_inputs(X))


def by_inverse_distance(wide, places, known, asked):
    weights = np.linalg.norm(places[known][:, None] - places[asked], axis=2) ** -2.0
    return np.nan_to_num(wide[:, known]) @ weights / (~np.isnan(wide[:, known]) @ weights)


def test_the_time_is_known_by_its_type_its_name_or_since_places_recur(table, rng):
    numbered = table.assign(time=np.arange(len(table)) // 5)
    assert stations_of(table[["east", "time", "north"]]).time == 1
    assert stations_of(numbered[["time", "east"]]).time == 0
    assert stations_of(numbered[[*PLACE, "time"]].to_numpy()).time == 2
    assert stations_of(rng.uniform(size=(50, 3))) is None
    assert stations_of(np.indices((6, 6)).reshape(2, -1).T) is None  # a map on a grid
    assert stations_of(table[[*PLACE, "time"]].assign(east=rng.uniform(size=len(table)))) is None


@pytest.mark.parametrize("name", ["hour", "hours", "Weeks", "date_time"])
def test_stations_and_cubes_know_a_time_by_the_same_names(name):
    x = np.indices((4, 4, 4)).reshape(3, -1).T.astype(float)
    axes = [InputAxis("number")] * 3
    assert Stations.of(x, axes, dict(enumerate(["east", name, "north"]))).time == 1
    assert cube_dimensions(xr.DataArray(np.zeros((4, 4, 4)), dims=[name, "y", "x"])) is None


@pytest.mark.parametrize("seasonal", [False, True])
def test_a_few_swings_are_a_period_only_if_one_station_shows_it(seasonal):
    time, station = np.indices((300, 12)).reshape(2, -1)
    slow = []
    for rng in map(np.random.default_rng, range(10)):
        shared = lfilter([0.05], [1, -1.9, 0.9025], rng.normal(size=400))[100:]
        y = (
            shared[time]
            + rng.normal(size=len(time))
            + 12 * seasonal * np.sin(time / 100 * 2 * np.pi)
        )
        values = Values(np.column_stack([time / 100, station]), 0 * time, y / y.std(), 0.0 * time)
        slow.append(any(f < 4 / 3 for f in find_station_periods(values, 1 / 365.25)))
    assert sum(slow) >= 9 if seasonal else sum(slow) <= 1


def test_each_station_is_forecast(table, regressor):
    ahead = regressor.forecast("6h")
    assert ahead.index.names == [*PLACE, "time"]
    assert set(ahead.index.droplevel("time")) == set(zip(table.east, table.north, strict=True))
    assert list(ahead.loc[tuple(table.loc[0, PLACE])].index) == list(hours(78)[72:])
    X = ahead.index.to_frame(index=False)
    expected = np.hstack([regressor.predict(X), *regressor.predict_interval(X)])
    np.testing.assert_allclose(ahead["heat"], expected)


def test_stations_may_be_names_and_inputs_need_none(table):
    named = table[:60].assign(site=pd.Categorical(list("abcde") * 12))
    ahead = fit(named, ["time", "site"], max_iter=2).forecast(2)
    assert sorted(ahead.index) == [(site, t) for site in "abcde" for t in hours(14)[12:]]
    X = np.column_stack([np.arange(60) // 5, named[PLACE]])
    regressor = mogp.MOGPRegressor(max_iter=2, random_state=0).fit(X, named["heat"].to_numpy())
    ahead = regressor.forecast(1)
    expected = regressor.predict(ahead.index.to_frame().to_numpy()[:, [2, 0, 1]])
    assert set(ahead.index.get_level_values(-1)) == {12}
    np.testing.assert_allclose(ahead.iloc[:, 0], expected)


def test_a_map_has_no_forecast(table):
    with pytest.raises(ValueError, match="name it 'time'"):
        fit(table[:5], PLACE, max_iter=1).forecast(3)


def test_inverse_distance_is_the_plain_formula(table, rng):
    wide, places = table["heat"].to_numpy().reshape(-1, 5).copy(), table[PLACE].to_numpy()[:5]
    wide[:, 2:][rng.uniform(size=(72, 3)) < 0.3] = np.nan
    X = table[[*PLACE, "time"]]
    cells = Schema.of(X, wide.ravel()).read_cells(X, wide.ravel())
    asked = np.arange(len(table)) % 5 == 0
    masks = ~asked & ~np.isnan(cells.y), asked
    found = stations_of(X).inverse_distance(cells, *map(np.flatnonzero, masks))
    np.testing.assert_allclose(found, by_inverse_distance(wide, places, slice(1, 5), [0])[:, 0])


def test_each_station_is_hidden_whole(table, regressor):
    wide, places = table["heat"].to_numpy().reshape(-1, 5), table[PLACE].to_numpy()[:5]
    rows = regressor.to_model_rows(table[[*PLACE, "time"]])
    model, simple, kriged = regressor.model_, np.zeros_like(wide), np.zeros(len(table))
    y = (table["heat"].to_numpy() - table["heat"].mean()) / table["heat"].std(ddof=0)
    K, mean = model.kernel(rows).numpy(), model.mean_function(rows).numpy()[:, 0]
    for station in range(5):
        simple[:, [station]] = by_inverse_distance(wide, places, np.arange(5) != station, [station])
        out = np.arange(len(table)) % 5 == station
        noisy = K[~out][:, ~out] + model.likelihood.variance.numpy() * np.eye(288)
        kriged[out] = mean[out] + K[out][:, ~out] @ np.linalg.solve(noisy, (y - mean)[~out])
    found = regressor.validation_.loc["heat"]
    assert found["station_hidden"] == len(table)
    assert found["station_interpolation_error"] == pytest.approx(rmse(simple, wide))
    assert found["station_error"] == pytest.approx(rmse(kriged, y) * wide.std(), rel=1e-4)
    assert "inverse distance" in repr(regressor.summary())


def test_the_model_has_the_daily_wave(table, regressor):
    assert regressor.summary().periods[0] == pytest.approx(1, rel=0.05)
    assert "(in days)" in repr(regressor.summary())
    later = regressor.forecast(5).index.to_frame(index=False)
    mean, _ = regressor.model_.predict_f(regressor.to_model_rows(later))
    np.testing.assert_allclose(regressor.from_model_units(later, mean), regressor.predict(later))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_few_stations_inform_each_other_and_the_next_day(seed):
    table = network(seed, 4, 192)
    is_later, is_new = np.arange(len(table)) >= 4 * 168, np.arange(len(table)) % 4 == 0
    regressor = fit(table[~is_later & ~is_new])
    wide, places = table["heat"].to_numpy().reshape(-1, 4)[:168], table[PLACE].to_numpy()[:4]
    new, later = table[is_new & ~is_later], table[is_later & ~is_new]
    simple = rmse(by_inverse_distance(wide, places, slice(1, 4), [0])[:, 0], new["heat"])
    assert rmse(regressor.predict(new[[*PLACE, "time"]]), new[["heat"]]) < 1.25 * simple
    # Without the wave the error would be the deviation of the readings, 2.3.
    assert rmse(regressor.predict(later[[*PLACE, "time"]]), later[["heat"]]) < 1.6


def test_a_map_is_drawn_at_a_time(table, regressor):
    for at, time in [(None, hours(72)[-1]), ("2024-01-02 06:00", hours(31)[-1])]:
        ax = mogp.plotting.plot_maps(regressor, at=at, resolution=4).axes[0]
        corner = table[PLACE].min().to_frame().T.assign(time=time)
        assert ax.collections[0].get_array().flat[0] == pytest.approx(
            regressor.predict(corner)[0, 0]
        )
        dots, own = ax.collections[1].get_offsets(), table[PLACE][:5].to_numpy()
        np.testing.assert_allclose(sorted(dots.tolist()), sorted(own.tolist()))
        assert str(time) in ax.get_title()


@pytest.mark.parametrize("spelled", [dict, tuple])
def test_a_series_is_drawn_at_a_place(table, regressor, spelled):
    own = table[2::5]
    ax = mogp.plotting.plot_predictions(regressor, hours(72), at=spelled(own[PLACE].iloc[0])).axes[
        0
    ]
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_allclose(lines["data"], own["heat"])
    np.testing.assert_allclose(lines["prediction"], regressor.predict(own[[*PLACE, "time"]])[:, 0])


def test_a_models_inputs_are_fixed_by_position(regressor):
    model = regressor.model_
    ax = mogp.plotting.plot_predictions(model, [0.0, 1.0], at={0: 0.5, 2: -1.0}).axes[0]
    mean, _ = model.predict_y(mogp.at_output([[0.5, 0.0, -1.0], [0.5, 1.0, -1.0]], 0))
    (curve,) = [line for line in ax.lines if line.get_label() == "prediction"]
    np.testing.assert_allclose(curve.get_ydata(), mean[:, 0])


@pytest.mark.parametrize(
    ("at", "message"),
    [({"height": 3}, "at names"), ({"east": 3}, "has 2 besides"), ((1, 2, 3), "Hold the others")],
)
def test_a_place_that_fixes_too_little_is_refused(regressor, at, message):
    with pytest.raises(ValueError, match=message):
        mogp.plotting.plot_predictions(regressor, at=at)
