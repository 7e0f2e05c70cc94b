import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gpflow_mogp import plotting
from panel_support import cut, herd, imputer, late, trial


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return imputer(cut(herd(), late(herd())), max_iter=5)


def curves(ax):
    return {line.get_label(): line.get_data() for line in ax.lines if line.get_label()[0] != "_"}


def test_units_are_drawn_against_the_population(fit):
    figure = plotting.plot_predictions(fit, units=["u4", "u1"], held_out=herd()[late(herd())])
    drawn = curves(figure.axes[1])
    assert list(drawn) == ["population, with 95% bands", "u4", "u1"]
    for (day, centre), unit in zip(drawn.values(), ["nobody", "u4", "u1"], strict=True):
        assert_allclose(
            centre, fit.regressor_.predict(pd.DataFrame({"day": day, "id": unit}))[:, 1]
        )
    crosses = [line.get_ydata() for line in figure.axes[0].lines if line.get_marker() == "x"]
    assert_allclose(np.concatenate(crosses), herd()["weight"][47:50])
    assert len(curves(plotting.plot_predictions(fit).axes[0])) == 4


def test_new_units_are_drawn_from_their_rows(fit):
    new = herd(1, 1).assign(id="new")
    with pytest.raises(ValueError, match=r"no units \['new'\].*data="):
        plotting.plot_predictions(fit, units="new")
    drawn = curves(plotting.plot_predictions(fit, new["day"], data=new, units="new").axes[0])
    assert_allclose(drawn["new"][1], new["weight"], atol=1)


def test_a_unit_is_drawn_as_far_as_its_drivers_are_known():
    fit = imputer(trial(units=8, steps=8), drivers=["diet", "dose"], max_iter=3)
    population, unit = curves(plotting.plot_predictions(fit, [0, 7, 9], units=1).axes[0]).values()
    assert np.isfinite(population[1]).all()
    assert np.isfinite(unit[1]).tolist() == [True, True, False]
    with pytest.raises(ValueError, match=r"summary\(\).responses"):
        plotting.plot_responses(fit)


@pytest.mark.parametrize(
    "name", ["plot_correlations", "plot_cross_covariance", "plot_cross_spectra"]
)
def test_the_links_within_units_are_drawn(name, fit):
    assert all(ax.has_data() for ax in getattr(plotting, name)(fit).axes[:1])
