"""Each engine against dense formulas, finite differences, and the others."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from gpflow_mogp.engines import choice
from gpflow_mogp.engines.blocks import likelihood
from gpflow_mogp.engines.blocks.likelihood import BlockEngine
from gpflow_mogp.engines.blocks.posterior import GroupedPosterior
from gpflow_mogp.mixture import recipes
from gpflow_mogp.mixture.loop import descend
from gpflow_mogp.mixture.prior import Prior
from gpflow_mogp.numerics.family import Shape, Values
from gpflow_mogp.numerics.grid import Grid
from mixture_support import as_values, assert_gradients, random_mixture, random_values, sensors


def engine(name, mixture, values, rng, step=0.25):
    grid = Grid(values.x.min(), step, 1e-3)
    return choice.make_engine(name, mixture, values, grid, False, None, rng)


def covariance(mixture, member, values):
    family, output = mixture.family(member), values.output
    lags = (values.x[:, None] - values.x).reshape(-1, values.x.shape[1])
    pairs = family.matrices[:, output[:, None], output]
    prior = np.sum(family.waves(lags).reshape(pairs.shape) * pairs, axis=0).real
    assert_allclose(family.among(values.x, output), prior, atol=1e-12)
    return prior + np.diag(values.noise + mixture.noise[member, output])


@pytest.mark.parametrize(("name", "D"), [("statespace", 1), ("dense", 1), ("dense", 2)])
def test_exact_engines_give_the_dense_density_and_mean(name, D, rng):
    values = random_values(rng, D)
    mixture = random_mixture(rng, values)
    found = engine(name, mixture, values, rng).statistics(mixture)
    for member, own in enumerate(mixture.split(values)):
        K = covariance(mixture, member, own)
        assert_allclose(found.loss[member], -multivariate_normal(cov=K).logpdf(own.y), rtol=1e-9)
        means = np.bincount(own.output, np.linalg.solve(K, own.y), 3)
        assert_allclose(found.means[member], means, atol=1e-9)


def test_few_pairs_of_outputs_at_a_lag_give_the_statistics_of_the_full_table(rng, monkeypatch):
    values = random_values(rng, 2)
    mixture, found = random_mixture(rng, values), []
    for limit in (0, np.inf):
        monkeypatch.setattr(likelihood, "_SPARSE", limit)
        found.append(engine("dense", mixture, values, rng).statistics(mixture))
    for sparse, full in zip(*found, strict=True):
        assert_allclose(sparse, full, rtol=1e-7, atol=1e-9)


def test_the_loss_of_blocks_is_a_product_of_dense_conditionals(rng):
    values = random_values(rng, 2, N=500)
    mixture = random_mixture(rng, values)
    blocks, own = BlockEngine(mixture, values, False, None), mixture.split(values)[0]
    K, parts = covariance(mixture, 0, own), blocks._blocks(mixture, own)

    def density(rows):
        return (
            multivariate_normal(cov=K[np.ix_(rows, rows)]).logpdf(own.y[rows]) if len(rows) else 0
        )

    assert len(parts) > 5
    wanted = sum(density(np.r_[near, rows]) - density(near) for near, rows in parts)
    assert_allclose(blocks.statistics(mixture).loss[0], -wanted, rtol=1e-9)


def test_the_mean_of_blocks_is_that_of_their_conditionals_without_the_constant(rng):
    values = random_values(rng, 2, N=500)
    mixture = random_mixture(rng, values)
    blocks, own = BlockEngine(mixture, values, False, None), mixture.split(values)[0]
    K = covariance(mixture, 0, own) - (own.output[:, None] == own.output)
    precision, marks = np.zeros(K.shape), np.eye(3)[own.output]
    for near, rows in blocks._blocks(mixture, own):
        for sign, part in ((1, np.r_[near, rows]), (-1, near)):
            precision[np.ix_(part, part)] += sign * np.linalg.inv(K[np.ix_(part, part)])
    wanted = np.linalg.solve(marks.T @ precision @ marks + np.eye(3), marks.T @ precision @ own.y)
    assert_allclose(blocks.statistics(mixture).means[0], wanted, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_blocks_find_the_exact_mean_where_the_level_varies_more_than_the_shapes_allow(seed):
    rng = np.random.default_rng(seed)
    x, output = rng.uniform(-2, 2, (1200, 2)), np.zeros(1200, int)
    values = Values(x, output, np.sin(1 + x).sum(axis=1) + rng.normal(0, 0.3, 1200), 0.0 * output)
    mixture = recipes.start(values, [output[:1]], [Shape("matern12", 0.1)])
    by_blocks, exact = (
        engine(name, mixture, values, rng).statistics(mixture).means
        for name in ("neighbors", "dense")
    )
    assert_allclose(by_blocks, exact, atol=0.1)


@pytest.mark.parametrize(
    ("name", "D", "more"),
    [
        ("statespace", 1, []),
        ("fourier", 1, []),
        ("neighbors", 1, ["lengthscales"]),
        ("neighbors", 2, ["lengthscales", "shears"]),
    ],
)
def test_gradients_match_finite_differences(name, D, more, rng):
    values = random_values(rng, D, N=300)
    mixture, direction = (random_mixture(rng, values) for _ in range(2))
    mixture = replace(mixture, learns_shapes=bool(more))
    statistics = engine(name, mixture, values, rng).statistics
    assert_gradients(statistics, mixture, direction, ["matrices", "noise", *more])


@pytest.mark.parametrize("seed", range(3))
def test_the_engines_agree_on_a_fitted_table(seed):
    rng, t = np.random.default_rng(seed), np.arange(400.0)
    table = sensors(rng, len(t))
    whole = as_values(t, table)
    hidden = (np.round(whole.x[:, 0] * t.std() + t.mean()) + 33 * whole.output) % 100 < 15
    values, (x, output, truth, _) = whole.take(~hidden), whole.take(hidden)
    shapes = recipes.shapes_in_time(values, [t.std() / 24])
    start, found = recipes.start(values, [np.arange(3)], shapes), {}
    for name in ("statespace", "neighbors", "fourier"):
        descent = descend(start, Prior(start, 340), engine(name, start, values, rng, 1 / t.std()))
        assert descent.converged
        fit = descent.mixture.as_fit(3)
        posterior = GroupedPosterior(fit.groups, fit.centred(values), choice.exact_posterior)
        found[name] = posterior.moments(x, output) + np.array([fit.means, fit.noise])[:, output]
    mean, variance = found.pop("statespace")
    assert 0.6 < np.mean((truth - mean) ** 2 / variance) < 1.6
    for other, its_variance in found.values():
        assert np.sqrt(np.mean((other - mean) ** 2 / variance)) < 0.25
        assert_allclose(np.sqrt(its_variance / variance).mean(), 1, atol=0.1)


@pytest.mark.parametrize(
    ("rows", "width", "on_grid", "wanted"),
    [
        (12, 10, True, "dense"),
        (300, 3, True, "statespace"),
        (20_000, 8, True, "fourier"),
        (20_000, 8, False, "neighbors"),
    ],
)
def test_the_engine_follows_the_cost(rows, width, on_grid, wanted, rng):
    values = as_values(np.arange(rows), rng.standard_normal((rows, width)))
    start = recipes.start(values, [np.arange(width)], recipes.shapes_in_time(values, []))
    costs = choice.step_flops(start, values, on_grid)
    assert min(costs, key=costs.get) == wanted
