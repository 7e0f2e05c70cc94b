from types import SimpleNamespace

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy.stats import norm

from gpflow_mogp.models import ProductOfExperts

X_NEW = np.linspace(-1, 1, 4)[:, None]


def gpr(x, y, noise=0.05):
    data = np.reshape(x, (-1, 1)).astype(float), np.reshape(y, (-1, 1)).astype(float)
    return gpflow.models.GPR(data, gpflow.kernels.RBF(), noise_variance=noise)


@pytest.fixture(scope="module")
def experts():
    svgp = gpflow.models.SVGP(gpflow.kernels.Matern32(), gpflow.likelihoods.Gaussian(), X_NEW[:2])
    return [gpr([0, 1], [1, 2]), gpr([-1, 0.5, 2], [0, 1, -1], noise=0.4), svgp]


@pytest.mark.parametrize("method", ["predict_f", "predict_y"])
@pytest.mark.parametrize(("weights", "beta"), [("uniform", [1, 1, 1]), ([1, 3, 0], [1, 3, 0])])
def test_equals_the_normalised_product_of_densities(experts, method, weights, beta):
    grid = np.linspace(-12, 12, 4001)
    log_density = 0.0
    for expert, power in zip(experts, np.divide(beta, sum(beta)), strict=True):
        mean, variance = getattr(expert, method)(X_NEW)
        log_density += power * norm.logpdf(grid, mean, np.sqrt(variance))
    density = np.exp(log_density) / np.exp(log_density).sum(axis=1, keepdims=True)
    mean, variance = getattr(ProductOfExperts(experts, weights=weights), method)(X_NEW)
    assert_allclose(mean[:, 0], density @ grid, atol=1e-9)
    assert_allclose(variance[:, 0], density @ grid**2 - (density @ grid) ** 2, atol=1e-9)


@pytest.mark.parametrize("weights", ["uniform", "entropy", [0.2, 5.0, 1.0]])
def test_identical_experts_give_back_their_prediction(experts, weights):
    product = ProductOfExperts([experts[0]] * 3, weights=weights)
    assert_allclose(product.predict_y(X_NEW), experts[0].predict_y(X_NEW))
    data = X_NEW, np.sin(X_NEW)
    assert_allclose(product.predict_log_density(data), experts[0].predict_log_density(data))
    assert_allclose(product.training_loss(), 3 * experts[0].training_loss())


def test_entropy_weights_keep_one_good_expert_among_48_uninformed():
    def remembered(model):
        moments = model.predict_f(x)
        return SimpleNamespace(predict_f=lambda _: moments, predict_y=model.predict_y)

    x = np.zeros((1, 1))
    good, *others = map(remembered, [gpr([0.0], [2.0]), gpr([3.0], [0.0]), gpr([-3.5], [0.1])])
    experts = [good, *others * 24]
    assert_allclose(
        ProductOfExperts(experts, weights="entropy").predict_f(x), good.predict_f(x), rtol=0.01
    )
    assert ProductOfExperts(experts).predict_f(x)[0] < 0.4 * good.predict_f(x)[0]


def test_can_be_traced_and_differentiated(experts):
    product = ProductOfExperts(experts[:2], weights="entropy")
    x = tf.Variable(X_NEW)
    with tf.GradientTape() as tape:
        mean, _ = tf.function(product.predict_f, autograph=False)(x)
    above, below = (product.predict_f(X_NEW + step)[0] for step in (1e-6, -1e-6))
    assert_allclose(tape.gradient(mean, x), (above - below) / 2e-6, rtol=1e-5)


def test_refusals(experts):
    product = ProductOfExperts(experts)
    for call in (
        lambda: product.predict_f(X_NEW, full_cov=True),
        lambda: product.predict_y(X_NEW, full_output_cov=True),
        lambda: product.predict_f_samples(X_NEW, 3),
    ):
        with pytest.raises(NotImplementedError, match="no joint covariance"):
            call()
    with pytest.raises(TypeError, match="SVGP holds no data"):
        product.training_loss()
    with pytest.raises(ValueError, match="shape of the predictions"):
        product.predict_log_density((X_NEW, np.zeros((4, 2))))
    for weights in ([1, 1], [1, -1, 1], [0, 0, 0], [1, np.nan, 1], "best"):
        with pytest.raises(ValueError, match="weights must"):
            ProductOfExperts(experts, weights=weights)
    with pytest.raises(ValueError, match="at least one"):
        ProductOfExperts([])
    with pytest.raises(TypeError, match="GPflow model"):
        ProductOfExperts([gpflow.kernels.RBF()])
    wide = gpflow.models.GPR((X_NEW, np.zeros((4, 2))), gpflow.kernels.RBF())
    with pytest.raises(ValueError, match="same outputs"):
        ProductOfExperts([experts[0], wide]).predict_f(X_NEW)
