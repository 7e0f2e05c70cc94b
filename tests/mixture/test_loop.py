from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from gpflow_mogp.engines.statespace.likelihood import StateSpaceEngine
from gpflow_mogp.mixture import loop, prior, recipes
from gpflow_mogp.mixture.model import Statistics
from mixture_support import as_values, assert_gradients, random_mixture, random_values, sensors


def test_the_plain_step_solves_its_equation(rng):
    factors = rng.standard_normal((2, 4, 4, 2)) @ [1, 1j]
    trace, fit = factors @ factors.conj().swapaxes(1, 2)
    better = expm(loop._plain_step(trace, fit))
    assert_allclose(better @ trace @ better, fit, rtol=1e-5)


def test_the_priors_gradient_is_that_of_its_density(rng, monkeypatch):
    values = random_values(rng, 2)
    start, mixture, direction = (random_mixture(rng, values) for _ in range(3))
    common = 0.6 * np.eye(3) + 0.4
    monkeypatch.setattr(prior, "_common_correlation", lambda *_: common)
    around = prior.Prior(start, 20)
    names = ["matrices", "lengthscales", "shears"]
    assert_gradients(lambda m: around.statistics(m, Statistics.zeros(m)), mixture, direction, names)


@pytest.mark.parametrize("seed", range(3))
def test_the_loss_falls_to_near_its_minimum_and_says_when_it_has_not(seed):
    values = as_values(np.arange(100), sensors(np.random.default_rng(seed), 100))
    start = recipes.start(values, [np.arange(3)], recipes.shapes_in_time(values, []))
    problem = start, prior.Prior(start, 100), StateSpaceEngine(start, values)
    usual, long = loop.descend(*problem), loop.descend(*problem, 80, slack=1e-3)
    assert usual.converged
    assert len(usual.losses) < 30
    assert np.diff(usual.losses).max() < 0.3
    assert usual.losses[-1] - long.losses[-1] < 0.03 * (usual.losses[0] - long.losses[-1])
    assert_allclose(usual.losses[-1] - usual.penalty, problem[2].statistics(usual.mixture).loss)
    assert not loop.descend(*problem, 2).converged


def test_a_loss_that_is_no_number_is_refused(rng):
    values = random_values(rng)
    start = random_mixture(rng, values)
    engine = StateSpaceEngine(start, values)
    with pytest.raises(np.linalg.LinAlgError, match="not finite"):
        loop.descend(replace(start, noise=np.nan * start.noise), prior.Prior(start, 20), engine)
