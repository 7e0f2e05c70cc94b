"""One small object of each kind that can be saved, and what to ask of it.

`python tests/saved_examples.py` writes the compatibility fixtures that are missing. Those of a
released format must never change; before a release, delete the folder to write all anew.
"""

import json
import warnings
from pathlib import Path

import gpflow
import numpy as np
import pandas as pd
import tensorflow_probability as tfp

import gpflow_mogp as mogp
from driver_support import building, without
from gpflow_mogp import inducing, models, penalties
from panel_support import herd, imputer
from series_support import fit, hours, office
from support import ALL_KERNELS, make_kernel, perturb

FORMATS = [Path(__file__).parent / "persistence" / f"format{n}" for n in (1, 2, 3)]
FIXTURES = FORMATS[-1]

# The fixtures' answers were recorded at these inputs, so they stay as they are.
ROWS = np.array([[0.3, 1], [-1.2, 0], [1.7, 1], [0.9, 0]])
DAYS = pd.to_datetime(["2024-03-02 06:00", "2024-03-20 00:00"]).tz_localize("Europe/Paris")


def answers(obj):
    """Return a kernel's matrix, or the means and spreads that a model predicts."""
    if isinstance(obj, gpflow.kernels.Kernel):
        with_units = type(obj) is mogp.kernels.Hierarchical
        return np.asarray(obj(np.insert(ROWS, 1, [3, 3, 4, 3], 1) if with_units else ROWS))
    if isinstance(obj, gpflow.Module):
        return np.array(obj.predict_y(ROWS))
    if isinstance(obj, mogp.MOGPImputer):
        obj = obj.regressor_
    if obj.groups is not None:
        return np.array(obj.predict(pd.DataFrame({"day": DAYS, "id": ["u1", "u0"]}), True))
    if "Date" in obj.record_.schema.input_names:
        return obj.forecast(2).to_numpy()
    return np.array(obj.predict(DAYS, return_std=True))


def _table(P):
    x = np.linspace(-2, 2, 9)
    table = np.sin(x[:, None]) * (1 + np.arange(P)) + 0.1 * np.cos(7 * x[:, None] + np.arange(P))
    table[2:4, 1] = np.nan
    return x, table


def _data(P=3):
    return mogp.stack(*_table(P))


def _exact():
    data, kernel = _data(), make_kernel("sum", D=1)
    kernel.kernels[0].lengthscales.prior = tfp.distributions.LogNormal(np.float64(0), np.float64(1))
    gpflow.set_trainable(kernel.kernels[0].phases, False)
    per_row = np.linspace(0.1, 0.5, len(data[0]))
    mean = mogp.OutputConstant(3) + gpflow.functions.Linear(np.array([[0.2], [0.0]]))
    return models.MOGPR(
        data, kernel, mean_function=mean, known_variance=per_row, noise_factors=1 + per_row
    )


def _latent_points():
    return inducing.LatentInducingPoints([-1.0, 1.0], 2, private_points=[[0.0, 0], [0.5, 1]])


def _sparse(**options):
    return models.SparseMOGPR(
        _data(), make_kernel("icm-low-rank", D=1), _latent_points(), **options
    )


def _variational():
    gaussian = gpflow.likelihoods.Gaussian()
    likelihoods = [gaussian, gpflow.likelihoods.Poisson(), gaussian]
    points = inducing.OutputInducingPoints(ROWS + np.array([0.1, 0]))
    return models.MOSVGP(make_kernel("csm", D=1), likelihoods, points, num_data=25)


def _stock(kind, *arguments):
    smooth = gpflow.kernels.Periodic(gpflow.kernels.RBF(active_dims=[0]), period=5.0)
    kernel = smooth * gpflow.kernels.Coregion(3, 1, active_dims=[1]) + gpflow.kernels.White(0.1)
    if kind is gpflow.models.SVGP:
        return kind(kernel, gpflow.likelihoods.StudentT(), *arguments, num_data=25)
    return kind(_data(), kernel, *arguments)


def _pairwise():
    model = models.PairwiseGPR(_data(), targets=[0, 1], penalty="bridge", strength=0.1)
    mogp.train(model, max_iter=15)
    return model


def _regressor(kernel="auto", **options):
    days = pd.date_range("2024-03-01", periods=9, freq="2D", tz="Europe/Paris")
    frame = pd.DataFrame(5 + _table(2)[1], columns=["US$ per A$", "m/s"])
    regressor = mogp.MOGPRegressor(kernel, max_iter=3, random_state=0, **options)
    return regressor.fit(days, frame)


def _imputer():
    """With a wild value."""
    hours = pd.date_range("2024-03-01", periods=160, freq="3h", tz="Europe/Paris")
    turns = np.arange(160)[:, None] / np.array([5, 5.2])
    frame = pd.DataFrame(np.sin(turns) + 0.1 * np.cos(37 * turns), hours, ["a", "b"])
    frame.iloc[70, 0] = -999
    return mogp.MOGPImputer(max_iter=2, random_state=0).fit(frame)


def _on_a_long_walk():
    days = pd.date_range("2024-02-01", periods=150, freq="12h", tz="Europe/Paris")
    walk = np.cumsum(np.cos(np.arange(150.0)[:, None] ** [2, 2.5]), axis=0)
    regressor = mogp.MOGPRegressor(random_state=0).fit(days, walk)
    assert regressor.model_.solver_name == "statespace"
    return regressor


def _with_background():
    """A kernel that cannot follow a random walk by itself."""
    days = pd.date_range("2024-02-01", periods=120, freq="12h", tz="Europe/Paris")
    walk = np.cumsum(np.cos(np.arange(120.0)[:, None] ** [2, 2.5]), axis=0)
    short = gpflow.kernels.SquaredExponential(lengthscales=0.01)
    regressor = mogp.MOGPRegressor(mogp.kernels.ICM(2, short), max_iter=3, random_state=0)
    gpflow.set_trainable(short, False)
    assert regressor.fit(days, walk).summary().background
    return regressor


def _with_structure():
    """With a step in a gap, kinds of day, a holiday, meters that add up, and hours at rest."""
    times, rng = hours(168 * 3, "2024-03-11", tz="Europe/Paris"), np.random.default_rng(0)
    frame = pd.DataFrame(rng.gamma(1, 1, (len(times), 2)).round(2).cumsum(0), times, ["a", "b"])
    frame["total"] = frame["a"] + frame["b"]
    load = office(times.where(times.day != 13, times + pd.Timedelta(days=3)))
    frame["load"] = load + rng.normal(size=len(times)) + 500 * (times > DAYS[1])
    frame["lit"] = rng.uniform(1, 2, len(times)) * (times.hour > 7)
    regressor = fit(frame.drop(times[210:220]), max_iter=3)
    found = regressor.summary()
    assert (len(found.breaks), len(found.kinds_of_day), len(found.rules)) == (1, 2, 5)
    assert found.kinds_of_day[1].endswith("1 other day")
    return regressor


def _with_drivers():
    """With a gap in a driver, a category, and noise that grows."""
    table = building(rows=240).set_axis(
        pd.date_range("2024-03-01", periods=240, freq="2h", tz="Europe/Paris")
    )
    table["load"] *= 1 + 0.1 * np.random.default_rng(0).normal(size=240)
    options = {"drivers": ["outside", "shut", "mode"], "output_transform": None, "max_iter": 3}
    imputer = mogp.MOGPImputer(random_state=0, **options).fit(
        without(table, "outside", slice(13, 17))
    )
    assert imputer.record_.scaling.responses.of[1].growth is not None
    return imputer


def _fed():
    """In the middle of a feed with a driver, whose first rows are forgotten."""
    table = building(rows=260)[["outside", "load"]].set_axis(
        pd.date_range("2024-02-28", periods=260, freq="2h", tz="Europe/Paris")
    )
    table["load"] *= 1 + 0.2 * np.random.default_rng(0).normal(size=260)
    table = without(table, "outside", [5, 255])
    regressor = fit(table[:200], drivers="outside", max_gap="6h", output_transform=None, max_iter=3)
    regressor.update(table.index[200:], table[200:]).forget(table.index[20])
    assert regressor.record_.origin.usual is not None
    return regressor


def _grouped(**options):
    """With a wild value, or else with a gap in a driver and a constant of each unit."""
    table = herd(units=5, steps=6, irregular=not options)
    table["day"] = DAYS[0] + pd.to_timedelta(4 * table["day"] - 1, "D")
    table.loc[8, "feed"] = np.nan if options else -999
    table["sex"] = np.where(table["id"] < "u2", "f", "m")
    return imputer(table, max_iter=3, **options)


def _as_units():
    table = herd(units=14, steps=6).pivot(index="day", columns="id", values="weight")
    regressor = fit(table.set_axis(DAYS[0] + pd.to_timedelta(3 * table.index, "D")))
    assert regressor.kernel_name_ == "hierarchical"
    return regressor


def _at_stations():
    """With a wave in time, and the dates apart from their times of day."""
    times = pd.date_range("2024-03-01", periods=40, freq="3h").repeat(3)
    table = pd.DataFrame({"Date": times.strftime("%Y-%m-%d"), "Time": times.strftime("%H:%M")})
    table["east"] = np.tile([0.0, 1.0, 3.0], 40)
    table["heat"] = np.sin(times.hour * np.pi / 12) + 0.1 * np.cos(np.arange(120.0) ** 2)
    regressor = mogp.MOGPRegressor(max_iter=3, random_state=0)
    assert regressor.fit(table.iloc[:, :3], table[["heat"]]).summary().periods
    return regressor


def _with_a_clock():
    table = pd.DataFrame({"Date": "2024-03-01", "Time": [f"{hour}:30" for hour in range(9)]})
    return mogp.MOGPImputer(max_iter=3, random_state=0).fit(table.assign(heat=_table(2)[1][:, 1]))


def _responding():
    inputs = mogp.FilteredInputs(_table(2)[0], _table(2)[1][:, 0], periods=[3.0])
    kernel = mogp.kernels.Response(3, inputs)
    return models.MOGPR(_data(), kernel, mean_function=mogp.OutputResponse(kernel, [-1.0, 1.0]))


MODELS = {
    "response": _responding,
    "mogpr": _exact,
    "fourier": lambda: models.FourierMOGPR(_data(), make_kernel("mixture", D=1)),
    "neighbors": lambda: models.NeighborMOGPR(_data(), make_kernel("mosm", D=1), num_neighbors=4),
    "pitc": lambda: _sparse(local_prediction=True),
    "vfe": lambda: _sparse(approximation="vfe"),
    "mosvgp": _variational,
    "mocglb": lambda: models.MOCGLB(_data(), make_kernel("mosm", D=1), ROWS),
    "pair": lambda: models.PenalizedPairGPR(_data(2), penalty=penalties.SCAD(0.5)),
    "separable-pair": lambda: models.PenalizedPairGPR(
        _data(2), gpflow.kernels.Matern32(), penalty=penalties.Ridge(2.0)
    ),
    "sparse-pair": lambda: models.SparsePenalizedPairGPR(
        _data(2), penalty=penalties.Lasso(1.0), inducing_variable=ROWS / [2, 1]
    ),
    "experts": lambda: models.ProductOfExperts([_exact(), _sparse()], weights=[1.0, 3.0]),
    "pairwise": _pairwise,
    "gpr": lambda: _stock(gpflow.models.GPR),
    "sgpr": lambda: _stock(gpflow.models.SGPR, inducing.OutputInducingPoints(ROWS)),
    "svgp": lambda: _stock(gpflow.models.SVGP, inducing.OutputInducingPoints(ROWS)),
}
REGRESSORS = {
    "regressor": lambda: _regressor("icm", output_transform=["log", "yeo-johnson"]),
    "regressor-auto": _regressor,
    "regressor-values": lambda: _regressor(
        output_transform=["sqrt", "degrees"], bounds=(0, 400), na_values=-999, inference="neighbors"
    ),
    "regressor-fourier": lambda: _regressor(inference="fourier"),
    "regressor-statespace": _on_a_long_walk,
    "regressor-background": _with_background,
    "regressor-structure": _with_structure,
    "regressor-fed": _fed,
    "regressor-stations": _at_stations,
    "imputer": _imputer,
    "imputer-clock": _with_a_clock,
    "imputer-drivers": _with_drivers,
    "imputer-groups": _grouped,
    "imputer-groups-drivers": lambda: _grouped(drivers=["feed", "sex"]),
    "regressor-units": _as_units,
    "regressor-pairwise": lambda: _regressor(inference="pairwise"),
}
NAMES = [*(f"kernel-{name}" for name in ALL_KERNELS), *MODELS, *REGRESSORS]


def build(name):
    """Return the example of this name, away from its starting values."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if name in REGRESSORS:
            return REGRESSORS[name]()
        if name in MODELS:
            return perturb(MODELS[name](), size=0.1)
        return make_kernel(name.removeprefix("kernel-"), D=1)


def write_fixtures():
    FIXTURES.mkdir(exist_ok=True)
    record = FIXTURES / "answers.json"
    known = json.loads(record.read_text()) if record.exists() else {}
    for name in NAMES:
        if name not in known:
            obj = build(name)
            mogp.save(obj, FIXTURES / f"{name}.mogp")
            known[name] = answers(obj).ravel().tolist()
    lines = [f"  {json.dumps(name)}: {json.dumps(values)}" for name, values in known.items()]
    record.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write_fixtures()
