import sys
from pathlib import Path

import gpflow
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import gpflow_mogp as mogp
from gpflow_mogp import plotting
from gpflow_mogp.plotting.predictions import find_gaps
from series_support import fit, stepped
from support import make_kernel, random_data
from training_support import small_gpr, small_svgp, waves

FIXTURES = Path(__file__).parents[1] / "persistence" / "format1"
NAMES = ["US$ per A$", r"_m/s $\notacommand$"]


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    yield
    plt.close("all")


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label() == label]
    return found.get_data()


def delayed(delay):
    return mogp.kernels.MOSM(2, 1, 1, frequencies=0.05, weights=1.0, delays=[[[0.0]], [[delay]]])


def test_predictions_show_the_models_numbers_on_the_users_axes():
    model, (figure, axes) = small_gpr(), plt.subplots(2)
    options = {"outputs": ["b", 0], "output_names": ["a", "b"], "held_out": waves(3), "level": 0.5}
    assert plotting.plot_predictions(model, axes=axes, **options) is figure
    x, centre = line(axes[0], "prediction")
    mean, variance = map(np.ravel, model.predict_y(mogp.at_output(x, 1)))
    np.testing.assert_allclose(centre, mean)
    edge = axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert edge.max() == pytest.approx((mean + 0.67449 * variance**0.5).max(), abs=1e-4)
    np.testing.assert_allclose(line(axes[0], "data")[1], waves()[1][14:, 0])
    np.testing.assert_allclose(line(axes[1], "held out")[1], waves(3)[1][:3, 0])


def test_gaps_are_long_stretches_only():
    x = np.arange(100.0)
    assert find_gaps(x[(x < 20) | (x > 40)][:-20], 0, 99).tolist() == [[19, 41], [79, 99]]
    assert not len(find_gaps(x[x % 7 < 5], 0, 99))
    assert find_gaps(np.zeros(0), 0, 99).tolist() == [[0, 99]]


def test_stock_models_are_drawn():
    x = np.linspace(0, 1, 5)[:, None]
    columns = gpflow.models.GPR((x, np.hstack([x, -x])), gpflow.kernels.RBF())
    ax = plotting.plot_predictions(columns, x).axes[1]
    np.testing.assert_allclose(line(ax, "prediction")[1], columns.predict_y(x)[0][:, 1])
    assert line(plotting.plot_predictions(small_svgp()).axes[0], "prediction")[0][-1] == 6
    mixed = gpflow.kernels.LinearCoregionalization([gpflow.kernels.RBF()], [[1.0], [-2.0]])
    image = plotting.plot_correlations(mixed).axes[0].images[0]
    np.testing.assert_allclose(image.get_array(), [[1, -1], [-1, 1]])
    coregion = gpflow.kernels.Coregion(2, 1, active_dims=[1]) * gpflow.kernels.RBF(active_dims=[0])
    image = plotting.plot_correlations(coregion).axes[0].images[0]
    assert image.get_array()[0, 1] == pytest.approx(0.01 / 1.01)


@pytest.mark.parametrize("quantity", ["mean", "std"])
def test_maps_put_the_first_input_across(quantity, rng):
    model = mogp.models.MOGPR(random_data(rng), make_kernel("icm"))
    figure = plotting.plot_maps(model, outputs=2, resolution=3, quantity=quantity)
    X = np.asarray(model.data[0])
    mean, variance = model.predict_y([[X[:, 0].max(), X[:, 1].min(), 2]])
    expected = np.ravel(mean if quantity == "mean" else variance**0.5)[0]
    assert figure.axes[0].collections[0].get_array().reshape(3, 3)[0, 2] == pytest.approx(expected)


@pytest.mark.parametrize("unit", [1.0, 1e5])
def test_an_output_that_follows_peaks_at_its_delay_in_any_units(unit):
    kernel = delayed(0.7 * unit)
    kernel.lengthscales.assign(kernel.lengthscales * unit)
    kernel.frequencies.assign(kernel.frequencies / unit)
    ax = plotting.plot_cross_covariance(kernel).axes[1]
    assert ax.get_title() == "output 1 at x + lag, output 0 at x"
    lags, values = ax.lines[0].get_data()
    assert lags[np.argmax(values)] / unit == pytest.approx(0.7, abs=0.01)
    assert 3 < lags[-1] / unit < 6


def test_a_delayed_copy_is_coherent_and_its_phase_falls():
    _, coherence, phase = plotting.plot_cross_spectra(delayed(0.3)).axes
    frequencies, angles = phase.lines[0].get_data()
    assert 0.5 < frequencies[-1] < 1.1
    shown = np.isfinite(angles)
    np.testing.assert_allclose(angles[shown], -2 * np.pi * 0.3 * frequencies[shown], atol=1e-9)
    np.testing.assert_allclose(coherence.lines[0].get_ydata()[shown], 1)


def test_the_sharing_matrix_and_the_targets_of_a_pairwise_model():
    model = mogp.load(FIXTURES / "pairwise.mogp")
    image = plotting.plot_sharing(model).axes[0].images[0]
    np.testing.assert_array_equal(image.get_array().filled(np.nan), model.sharing_matrix())
    assert len(plotting.plot_predictions(model).axes) == 2


def test_the_training_curve_is_smoothed_only_if_noisy(rng):
    falling = mogp.TrainResult(0.0, np.linspace(9, 0, 200), True, "")
    (drawn,) = plotting.plot_history(falling).axes[0].lines
    np.testing.assert_array_equal(drawn.get_ydata(), falling.history)
    assert len(plotting.plot_history(rng.normal(size=200)).axes[0].lines) == 2


@pytest.mark.parametrize(
    "name", ["predictions", "correlations", "cross_covariance", "cross_spectra"]
)
def test_names_stay_text(name):
    figure = getattr(plotting, f"plot_{name}")(small_gpr(), output_names=NAMES)
    figure.canvas.draw()
    labels = [text for text in figure.findobj(Text) if NAMES[0] in text.get_text()]
    assert labels
    assert not any(text.get_parse_math() for text in labels)


def test_a_thousand_outputs_give_a_choice():
    kernel = make_kernel("icm-low-rank", P=1000, D=1)
    figure = plotting.plot_cross_covariance(kernel)
    assert len(figure.axes) == 16
    assert "16 of 1000" in figure.get_suptitle()
    assert len(plotting.plot_correlations(kernel).axes[0].get_xticks()) <= 30
    B = kernel.B.numpy()
    image = plotting.plot_correlations(kernel, outputs=[999, 7]).axes[0].images[0]
    assert image.get_array()[0, 1] == pytest.approx(B[999, 7] / np.sqrt(B[999, 999] * B[7, 7]))


def test_what_cannot_be_drawn_is_explained(rng, monkeypatch):
    model, flat = small_gpr(), mogp.models.MOGPR(random_data(rng), make_kernel("icm"))
    for draw, message in [
        (lambda: plotting.plot_predictions(flat), "use plot_maps"),
        (lambda: plotting.plot_maps(model), "use plot_predictions"),
        (lambda: plotting.plot_predictions(model, outputs="c"), "no output 'c'"),
        (lambda: plotting.plot_predictions(model, level=95), "between 0 and 1"),
        (lambda: plotting.plot_predictions(model, axes=plt.gca()), "needs 2 axes"),
        (lambda: plotting.plot_cross_covariance(model, dimension=1), "below 1"),
        (lambda: plotting.plot_sharing(model), "needs a PairwiseGPR"),
        (lambda: plotting.plot_cross_spectra(small_svgp()), "no cross_spectrum"),
        (lambda: plotting.plot_correlations("model"), "Expected a GPflow model"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            draw()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"gpflow_mogp\[plot\]"):
        plotting.plot_history([1.0])


def test_a_regressor_is_drawn_on_its_dates_and_in_its_units():
    regressor = mogp.load(FIXTURES / "regressor.mogp")
    days = pd.date_range("2024-03-01", periods=4, freq="3D", tz="Europe/Paris")
    held_out = days[:1], pd.DataFrame({"m/s": [4.5]})
    (ax,) = plotting.plot_predictions(regressor, days, outputs="m/s", held_out=held_out).axes
    x, centre = line(ax, "prediction")
    assert list(x) == list(days)
    np.testing.assert_allclose(centre, regressor.predict(days)[:, 1])
    edge = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert edge.min() == pytest.approx(regressor.predict_interval(days)[0][:, 1].min())
    assert line(ax, "held out")[1] == 4.5
    drawn = plotting.plot_history(regressor).axes[0].lines[0]
    np.testing.assert_array_equal(drawn.get_ydata(), regressor.train_result_.history)


def test_a_regressors_spectrum_is_the_transform_of_its_covariance():
    regressor = mogp.load(FIXTURES / "regressor.mogp")
    ax = plotting.plot_cross_covariance(regressor, np.linspace(-300, 300, 3001)).axes[1]
    lags, covariance = ax.lines[0].get_data()
    assert ax.figure.axes[-1].get_xlabel() == "lag (days)"
    cross = plotting.plot_cross_spectra(regressor, [0.0, 0.02]).axes[0].lines[2].get_ydata()
    transform = np.cos(2 * np.pi * np.outer([0.0, 0.02], lags)) @ covariance * 0.2
    np.testing.assert_allclose(cross, np.abs(transform), rtol=2e-3)


def test_partial_correlations_vanish_along_a_chain():
    chain = np.array([[1.0, 0, 0], [1, 1, 0], [1, 1, 1]])
    kernel = gpflow.kernels.LinearCoregionalization([gpflow.kernels.RBF()] * 3, chain)
    image = plotting.plot_correlations(kernel, partial=True, outputs=[2, 0, 1]).axes[0].images[0]
    np.testing.assert_allclose(image.get_array()[0], [1, 0, 0.5**0.5], atol=1e-9)
    thin = gpflow.kernels.LinearCoregionalization([gpflow.kernels.RBF()], chain[:, :1])
    with pytest.raises(ValueError, match="exact mixtures"):
        plotting.plot_correlations(thin, partial=True)
    noisy = gpflow.models.SVGP(thin, gpflow.likelihoods.Gaussian(1.0), np.zeros((1, 1)))
    image = plotting.plot_correlations(noisy, partial=True).axes[0].images[0]
    assert image.get_array()[0, 1] == pytest.approx(1 / 3)


@pytest.mark.parametrize("size", [2, 12, 40])
def test_no_label_of_a_matrix_is_clipped(size):
    names = [f"dissolved oxygen at weir {p}" for p in range(size)]
    figure = plotting.plot_correlations(make_kernel("icm", P=size, D=1), output_names=names)
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all()
    assert (drawn.max <= figure.get_size_inches()).all()


def test_the_corner_of_a_date_axis_spans_its_ticks():
    regressor = mogp.load(FIXTURES / "regressor.mogp")
    for end, corner in [("2024-02-09", "2024-Jan to 2024-Feb"), ("2024-01-25", "2024-Jan")]:
        days = pd.date_range("2024-01-14", end, tz="Europe/Paris")
        figure = plotting.plot_predictions(regressor, days, outputs=0)
        figure.draw_without_rendering()
        assert figure.axes[0].xaxis.get_offset_text().get_text() == corner


def test_an_imputer_is_drawn_from_whole_tables_within_the_window(table, truth):
    flat = table.reset_index().assign(wind=(20 * truth["level"].to_numpy()) % 360, note="ok")
    imputer = mogp.MOGPImputer(output_transform={"wind": "degrees"}, random_state=0).fit(flat)
    hidden = truth.where(table.isna()).reset_index()
    axes = plotting.plot_predictions(imputer, table.index[10:20], held_out=hidden).axes
    assert [ax.get_title("left") for ax in axes] == [*table, "wind"]
    np.testing.assert_allclose(line(axes[1], "data")[1], table["flow"][10:15])
    np.testing.assert_allclose(line(axes[1], "held out")[1], truth["flow"][15:20])
    filled = imputer.transform(flat)["flow"][15:20]
    np.testing.assert_allclose(line(axes[1], "prediction")[1][5:], filled)
    image = plotting.plot_correlations(imputer, partial=True).axes[0].images[0]
    np.testing.assert_allclose(image.get_array(), imputer.summary().partial_correlations)
    assert plotting.plot_history(imputer).axes[0].lines


def test_a_break_is_marked_in_its_own_panel(rng):
    table = stepped(rng, 100, b=(60, 50))
    panels = plotting.plot_predictions(fit(table)).axes
    marks = [[own for own in ax.lines if own.get_label() == "break"] for ax in panels]
    assert list(map(len, marks)) == [0, 1, 0]
    assert table.index[59] < pd.Timestamp(line(panels[1], "break")[0][0]) < table.index[60]
