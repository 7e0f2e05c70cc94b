import gpflow
import numpy as np
import pytest
import tensorflow_probability as tfp
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from gpflow_mogp.training.shrinkage import choose_shrinkage
from support import random_data
from training_support import small_gpr, train, waves

LARGE = {
    "mosm": lambda P, D: mk.MOSM(P, 3, D),
    "csm": lambda P, D: mk.CSM(P, 3, D, rank=2),
    "matern": lambda P, D: mk.MultiOutputMatern(P, 3, D),
    "convolution": lambda P, D: mk.Convolution(P, 3, D),
    "sm-lmc": lambda P, D: mk.SLFM(P, [mk.SpectralMixture(1, D) for _ in range(3)]),
}


def penalty(kernel, data, wanted=True):
    return choose_shrinkage(wanted, mogp.models.MOGPR(data, kernel), data)


def cost(z, s):
    return np.sum(8 * z**2 / (z**2 + s**2))


def test_the_penalty_is_its_formula(rng):
    data, shape = random_data(rng, 30, D=2), (3, 4, 2)
    f, d, logs = rng.normal(0, 0.2, (3, *shape))
    phases = rng.normal(0, 1, shape[:2])
    kernel = mk.MOSM(3, 4, 2, frequencies=f, delays=d, lengthscales=np.exp(logs), phases=phases)
    common = np.exp(logs.mean(axis=0))
    roundness = np.log(common / data[0][:, :2].std(axis=0))
    gaps = np.sqrt(np.mean(np.sin(phases[:, None] - phases) ** 2, axis=1) / 2)
    between = [logs - logs.mean(0), 2 * np.pi * (f - f.mean(0)) * common, (d - d.mean(0)) / common]
    of_shape = [roundness - roundness.mean(1, keepdims=True), 2 * np.pi * f.mean(0) * common]
    wanted = sum(cost(z, 0.35) for z in [*between, gaps]) + sum(cost(z, 0.7) for z in of_shape)
    assert_allclose(penalty(kernel, data)(), wanted)


def test_a_plain_kernel_costs_nothing_and_a_constant_input_takes_no_part(rng):
    X, Y = random_data(rng, 30, D=3)
    X[:, 1] = 7.0
    widths = (X[:, :3].std(axis=0) + np.array([0, 50, 0]))[None, None]
    signs = [[0.3], [0.3 + np.pi], [0.3]]
    kernel = mk.MOSM(3, 2, 3, frequencies=0.0, delays=0.4, phases=signs, lengthscales=widths)
    assert_allclose(penalty(kernel, (X, Y))(), 0, atol=1e-12)


@pytest.mark.parametrize("name", LARGE)
def test_the_penalty_is_free_of_units(name, rng):
    X, Y = random_data(rng, 40, D=2)
    costs = []
    for data in [(X, Y), (X * [1e5, 1e5, 1], Y * 1e-3)]:
        kernel = LARGE[name](3, 2)
        mogp.initialize(kernel, data, seed=0)
        if name == "convolution":  # which starts plain
            kernel.smoothing_lengthscales.assign(kernel.smoothing_lengthscales * np.array([1, 2.0]))
        costs.append(penalty(kernel, data, wanted=None)())
    assert costs[0] > 0.1
    assert_allclose(*costs, rtol=1e-5)


def test_by_default_small_kernels_masks_and_priors_are_left_alone():
    with_prior = mk.MOSM(2, 3, 1)
    with_prior.delays.prior = tfp.distributions.Normal(np.float64(0), 1)
    masked = mk.Convolution(2, 3, 1, connections=[[1, 0, 1], [0, 1, 1]])
    for kernel in (mk.MOSM(2, 2, 1), with_prior, masked, small_gpr().kernel):
        assert penalty(kernel, waves(), wanted=None) is None
    assert penalty(mk.MOSM(2, 2, 1) + mk.CSM(2, 1, 1), waves(), wanted=None) is not None
    assert penalty(mk.MOSM(2, 3, 1), waves(), wanted=False) is None


def test_the_result_tells_the_loss_from_the_penalty():
    model = gpflow.models.GPR(waves(), mk.MOSM(2, 3, 1), likelihood=mogp.OutputGaussian(2))
    result = train(model, max_iter=2, compile=False)
    assert result.shrinkage > 0
    assert_allclose(result.loss, model.training_loss())
    assert_allclose(result.loss + result.shrinkage, result.history.min())


def test_a_clear_delay_is_kept_while_chance_differences_shrink(rng):
    x = np.sort(rng.uniform(0, 20, 40))
    truth = mk.MOSM(3, 1, 1, frequencies=0.0, delays=np.reshape([0, 0, 2.0], (3, 1, 1)))
    X = mogp.stack(x, np.zeros((40, 3)))[0]
    Y = np.linalg.cholesky(truth(X) + 0.01 * np.eye(120)) @ rng.standard_normal((120, 1))
    fits = {}
    for shrinkage in (False, True):
        model = mogp.models.MOGPR((X, Y), gpflow.utilities.deepcopy(truth), noise_variance=0.01)
        mogp.train(model, shrinkage=shrinkage)
        fits[shrinkage] = np.ptp(np.log(model.kernel.lengthscales))
        assert_allclose(model.kernel.delays[2] - model.kernel.delays[0], 2.0, rtol=0.05)
    assert fits[True] < fits[False]


def test_shrinkage_is_refused_where_it_has_nothing_to_act_on(tmp_path):
    with pytest.raises(ValueError, match="shrinkage=True needs MOSM"):
        mogp.train(small_gpr(), shrinkage=True)
    with pytest.raises(TypeError, match="True, False or None"):
        mogp.train(small_gpr(), shrinkage=0.5)
    model = mogp.models.MOGPR(waves(), mk.CSM(2, 3, 1))
    train(model, max_iter=1, checkpoint=tmp_path / "run", compile=False)
    with pytest.raises(ValueError, match="written for another"):
        mogp.train(model, shrinkage=False, checkpoint=tmp_path / "run")
