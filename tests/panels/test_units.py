"""Both engines of a panel, held to the dense formula on all values at once."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from gpflow_mogp.numerics.family import Values
from gpflow_mogp.panels import batches, dense, population, swept
from gpflow_mogp.panels.holdout import hidden_cells, hide
from gpflow_mogp.panels.likelihood import PanelEngine
from gpflow_mogp.panels.model import in_order
from gpflow_mogp.panels.posterior import PanelPosterior
from gpflow_mogp.panels.recipe import Timing, make_recipe

BLOCKS = np.array([0, 1, 1])


@pytest.fixture(params=["dense", "swept"])
def engine(request, monkeypatch):
    def costs(family, cells, rows, num_nodes):
        return np.outer([1, 2] if request.param == "dense" else [2, 1], np.ones(len(cells)))

    monkeypatch.setattr(batches, "unit_flops", costs)
    monkeypatch.setattr(swept, "_ENTRIES", 200)
    monkeypatch.setattr(dense, "BATCH_ENTRIES", 200)


def cells(rng, count, units, on_grid):
    time = rng.integers(-8, 8, count) / 4 if on_grid else rng.uniform(-2, 2, count)
    x = np.column_stack([time, rng.normal(size=(count, 3)), rng.integers(units, size=count)])
    return Values(
        x, rng.integers(2, size=count), rng.normal(size=count), rng.uniform(0, 0.1, count)
    )


def random_mixture(rng, values):
    recipe = make_recipe(values, [np.arange(2)], Timing.of(values.x), [0.7], BLOCKS)
    start = recipe.start
    roots = rng.normal(size=(2, *start.matrices.shape)) / 5
    roots = roots[0] + 1j * roots[1] * start.frequencies[:, :, None].any(axis=1, keepdims=True)
    matrices = roots @ roots.conj().swapaxes(2, 3) + 0.01 * np.eye(2)
    return replace(start, matrices=matrices, noise=np.array([[0.1, 0.2]])), recipe.levels


def covariance(hierarchy, a, b):
    def on_knots(values):
        weights = np.array(
            [np.interp(values.x[:, 0], hierarchy.knots, e) for e in np.eye(len(hierarchy.knots))]
        )
        return np.einsum("kn,pn->nkp", weights, np.eye(2)[:, values.output]).reshape(
            len(values.y), -1
        )

    at = np.repeat(hierarchy.knots, 2)[:, None], np.tile([0, 1], len(hierarchy.knots))
    found = on_knots(a) @ hierarchy.shared.among(*at) @ on_knots(b).T
    own = hierarchy.own.between(a.x[:, :1], a.output, b.x[:, :1], b.output)
    for column, block in enumerate(BLOCKS, 1):
        found += (
            np.outer(a.x[:, column], b.x[:, column])
            * hierarchy.effects[block][a.output][:, b.output]
        )
    return found + own * (a.x[:, -1:] == b.x[:, -1])


def short_margins(levels):
    return replace(levels, knots=levels.knots[np.abs(levels.knots) < 3.5])


@pytest.mark.parametrize("on_grid", [True, False])
def test_the_posterior_is_that_of_all_values_at_once(engine, on_grid, rng):
    values, asked = cells(rng, 110, 7, on_grid), cells(rng, 60, 9, False)
    asked.x[:, 0] *= 2
    mixture, levels = random_mixture(rng, values)
    groups, noise = short_margins(levels).groups(mixture, 2)
    posterior, hierarchy = PanelPosterior.of(groups, noise, values), groups[0][1]
    K = covariance(hierarchy, values, values) + np.diag(values.noise + noise[values.output])
    cross = covariance(hierarchy, asked, values)
    joint = covariance(hierarchy, asked, asked) - cross @ np.linalg.solve(K, cross.T)
    joint += np.diag(noise[asked.output])
    mean = cross @ np.linalg.solve(K, values.y)
    assert_allclose(posterior.loss, -multivariate_normal(cov=K).logpdf(values.y), rtol=1e-8)
    assert_allclose(posterior.moments(*asked[:2])[:2], [mean, joint.diagonal()], atol=1e-6)
    assert_allclose(posterior.means(*asked[:2]), mean, atol=1e-6)
    drawn = posterior.deviations(*asked[:2], 4000, rng)
    scale = np.sqrt(np.outer(joint.diagonal(), joint.diagonal()))
    assert np.abs((np.cov(drawn) - joint) / scale).max() < 0.09


def test_the_gradient_equals_finite_differences(engine, rng, monkeypatch):
    monkeypatch.setattr(population, "NUM_PROBES", 1000)
    values = cells(rng, 90, 5, True)
    mixture, levels = random_mixture(rng, values)
    panel, other = PanelEngine(mixture, levels, values), random_mixture(rng, values)[0]

    def loss(step):
        moved = mixture.matrices + step * other.matrices, mixture.noise + step * other.noise
        return panel.statistics(replace(mixture, matrices=moved[0], noise=moved[1])).loss[0]

    found = panel.statistics(mixture)
    slope = np.einsum("gqij,gqji", np.subtract(*found.matrices), other.matrices).real
    slope += np.sum(np.subtract(*found.noise) * other.noise)
    assert_allclose(slope / 2, (loss(1e-5) - loss(-1e-5)) / 2e-5, rtol=1e-5)


def test_a_slight_doubt_of_the_shared_part_is_nearly_exact(engine, rng, monkeypatch):
    values, asked = cells(rng, 6000, 400, True), cells(rng, 40, 20, True)
    mixture, levels = random_mixture(rng, values)
    posterior = PanelPosterior.of(*levels.groups(mixture, 2), values)
    monkeypatch.setattr(dense, "_LEAST_PROBED", 1)
    probed = posterior.moments(*asked[:2])[1]
    for module in (dense, swept):
        monkeypatch.setattr(module, "SLIGHT_DOUBT", 0.0)
    error = np.abs(probed / posterior.moments(*asked[:2])[1] - 1)
    assert 0 < error.max() < 0.01


def test_a_guest_is_predicted_with_an_honest_variance_and_informs_no_one(rng):
    values, asked = cells(rng, 80, 6, True), cells(rng, 30, 6, True)
    mixture, levels = random_mixture(rng, values)
    groups, noise = short_margins(levels).groups(mixture, 2)
    is_guest, is_asked = values.x[:, -1] == 5, asked.x[:, -1] == 5

    def moments(y):
        own = values._replace(y=y)
        members = PanelPosterior.of(groups, noise, own.take(~is_guest))
        return members.with_guests(own.take(is_guest)).moments(*asked[:2])

    weights, hierarchy = np.array([moments(y)[0] for y in np.eye(80)]).T, groups[0][1]
    K = covariance(hierarchy, values, values) + np.diag(values.noise + noise[values.output])
    error = covariance(hierarchy, asked, asked) - 2 * weights @ covariance(hierarchy, values, asked)
    error = (error + weights @ K @ weights.T).diagonal() + noise[asked.output]
    assert_allclose(moments(values.y)[1], error, atol=1e-6)
    assert not weights[~is_asked][:, is_guest].any()


def test_folds_have_ends_and_middles_and_interpolate_within_units(rng):
    unit, time = np.indices((30, 12)).reshape(2, -1)
    values = Values(np.column_stack([time, unit]) * 1.0, 0 * unit, 100.0 * unit + time, 0.0 * unit)
    folds, ends = hide(values.take(in_order(values)), rng)
    hidden, outside = hidden_cells(values, folds, [np.ones((4, fold.sum())) for fold in folds])
    assert np.all(np.any(folds, axis=0)[ends])
    assert ends[time == 11].all()
    assert not ends[time < 5].any()
    assert 0.2 < outside.mean() < 0.6
    assert_allclose(hidden.interpolated[~outside], hidden.y[~outside])
    assert np.abs(hidden.interpolated - hidden.y)[outside].max() <= 6
