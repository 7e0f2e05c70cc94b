import copy
import pickle

import gpflow
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import gpflow_mogp as mogp
from gpflow_mogp.models import PenalizedPairGPR, SparsePenalizedPairGPR
from gpflow_mogp.pairwise.kernels import ConvolutionPair, SeparablePair
from gpflow_mogp.penalties import SCAD, Bridge, Lasso, Ridge
from support import perturb, random_data, random_rows, stock_twin, value_and_gradient
from training_support import train


def two_curves(second, n=20):
    x, noise = np.linspace(0, 10, n), 0.1 * np.random.default_rng(0).standard_normal((n, 2))
    table = np.column_stack([np.sin(x), second(x)]) + noise
    return mogp.stack(x, (table - table.mean(axis=0)) / table.std(axis=0))


def test_convolution_pair_equals_the_integral_of_its_smoothing_kernels(rng):
    kernel, X = perturb(ConvolutionPair(1)), random_rows(rng, 7, P=2, D=1)
    u, index = np.linspace(-12, 12, 4001), X[:, 1].astype(int)

    def smoothed(weights, widths):
        shapes = np.exp(-0.5 * ((X[:, :1] - u) / widths.numpy()[index]) ** 2)
        rows = np.asarray(weights)[index, None] * shapes / np.linalg.norm(shapes, axis=1)[:, None]
        return rows @ rows.T

    expected = smoothed(kernel.sharing * kernel.amplitudes, kernel.shared_lengthscales)
    private = smoothed(kernel.private_weights, kernel.private_lengthscales)
    assert_allclose(kernel(X), expected + private * (index[:, None] == index), atol=1e-10)
    assert_allclose(np.sum(kernel.amplitudes**2), 2)


def test_separable_loss_is_the_likelihood_plus_the_penalty(rng):
    (X, Y), base = random_data(rng, P=2), gpflow.kernels.Matern32(2.0, [0.7, 1.3])
    model = PenalizedPairGPR((X, Y), base, penalty=Ridge(3.0), noise_variance=[0.1, 0.3])
    model.sharing.assign(-0.6)
    index = X[:, -1].astype(int)
    K = np.array([[1, -0.6], [-0.6, 1]])[index][:, index] * base(X[:, :-1]).numpy()
    K += np.diag(np.array([0.1, 0.3])[index])
    assert_allclose(model.training_loss(), 3 * 0.36 - multivariate_normal(cov=K).logpdf(Y[:, 0]))


@pytest.mark.parametrize("base", [None, gpflow.kernels.RBF()])
def test_gradients_equal_those_of_a_stock_model(rng, base):
    model = perturb(PenalizedPairGPR(random_data(rng, P=2), base, penalty=SCAD(0.4)))
    twin, variables = stock_twin(model), model.trainable_variables
    expected = value_and_gradient(
        lambda: twin.training_loss() + model.penalty(model.sharing), variables
    )
    assert_allclose(np.r_[value_and_gradient(model.training_loss, variables)], np.r_[expected])


def test_zero_sharing_gives_independent_gps(rng):
    (X, Y), x = random_data(rng, P=2), rng.normal(size=(5, 2))
    model = perturb(PenalizedPairGPR((X, Y), penalty=Bridge(1.0)))
    model.sharing.assign(0.0)
    for p in (0, 1):
        kernel = gpflow.kernels.RBF(
            model.kernel.private_weights[p] ** 2, 2**0.5 * model.kernel.private_lengthscales[p]
        )
        rows = X[:, -1] == p
        alone = gpflow.models.GPR((X[rows, :-1], Y[rows]), kernel, None, model.noise_variance[p])
        assert_allclose(model.predict_y(mogp.at_output(x, p)), alone.predict_y(x), atol=1e-10)
    assert np.isfinite(value_and_gradient(model.training_loss, model.trainable_variables)[1]).all()


@pytest.mark.parametrize(("angle", "linked"), [(0.0, False), (np.pi / 2, False), (-0.3, True)])
def test_one_amplitude_at_zero_is_no_link(rng, angle, linked):
    kernel = ConvolutionPair(2, sharing=3.0, angle=angle)
    assert PenalizedPairGPR(random_data(rng, P=2), kernel, penalty=Lasso(1)).linked is linked


@pytest.mark.parametrize("separable", [False, True])
def test_training_finds_a_negative_link(separable):
    base = gpflow.kernels.RBF() if separable else None
    model = PenalizedPairGPR(two_curves(lambda x: -np.sin(x)), base, penalty=Lasso(3.0))
    result = mogp.train(model, seed=0, tolerance=0.1)
    assert_allclose(result.loss, model.training_loss())
    covariance = model.kernel.output_covariance().numpy()
    assert covariance[0, 1] < -0.9 * np.sqrt(np.prod(np.diag(covariance)))


def test_a_false_link_is_cut_to_zero_unless_an_optimiser_is_named(tmp_path):
    def unrelated():
        return PenalizedPairGPR(two_curves(lambda x: np.sin(1.5 * x)), penalty=Lasso(3.0))

    model, resumed, plain = unrelated(), unrelated(), unrelated()
    assert "is unlinked" in mogp.train(model, checkpoint=tmp_path / "run").message
    mogp.train(resumed, checkpoint=tmp_path / "run", compile=False, monitor=pytest.fail)
    train(plain, optimizer="adam", max_iter=1, compile=False)
    assert model.sharing.numpy() == resumed.sharing.numpy() == 0 < plain.sharing.numpy()


def test_training_leaves_frozen_parameters_alone():
    kernel = ConvolutionPair(1, sharing=0.37)
    model = PenalizedPairGPR(two_curves(np.sin), kernel, penalty=Lasso(100), noise_variance=0.05)
    gpflow.set_trainable([model.sharing, model.likelihood], False)
    train(model, max_iter=1, compile=False)
    assert model.sharing.numpy() == 0.37
    assert_allclose(model.noise_variance.numpy(), 0.05)


def test_sparse_pair_is_exact_on_its_own_rows_and_trains(rng):
    data = random_data(rng, N=12, P=2)
    exact = PenalizedPairGPR(data, perturb(ConvolutionPair(2)), penalty=Lasso(2.0))
    sparse = SparsePenalizedPairGPR(
        data, exact.kernel, penalty=exact.penalty, inducing_variable=data[0]
    )
    assert_allclose(sparse.training_loss(), exact.training_loss(), rtol=1e-5)
    data = two_curves(np.sin, n=60)
    sparse = SparsePenalizedPairGPR(data, penalty=Lasso(1.0), inducing_variable=data[0][::6])
    gpflow.set_trainable(sparse.inducing_variable, False)
    mogp.train(sparse, tolerance=1.0)
    assert sparse.linked
    assert np.std(sparse.predict_f(data[0])[0] - data[1]) < 0.2


def test_copies(rng):
    model = perturb(PenalizedPairGPR(random_data(rng, P=2), gpflow.kernels.RBF(), penalty=SCAD(1)))
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_allclose(twin.training_loss(), model.training_loss())


def test_refusals(rng):
    with pytest.raises(ValueError, match="PairwiseGPR"):
        PenalizedPairGPR(random_data(rng, P=3), penalty=Lasso(1))
    with pytest.raises(TypeError, match=r"Lasso\(1.0\)"):
        PenalizedPairGPR(random_data(rng, P=2), penalty="lasso")
    with pytest.raises(TypeError, match="single-output"):
        PenalizedPairGPR(random_data(rng, P=2), mogp.kernels.MOSM(2, 1, 2), penalty=Lasso(1))
    with pytest.raises(ValueError, match="between -1 and 1"):
        SeparablePair(gpflow.kernels.RBF(), sharing=1.0)
