"""What every kernel must do."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from support import (
    ALL_KERNELS,
    kernel_and_rows,
    make_kernel,
    perturb,
    random_data,
    random_rows,
    sizes,
    value_and_gradient,
)

every_kernel = pytest.mark.parametrize("name", ALL_KERNELS)
# The others are made of these, or share their code.
every_formula = pytest.mark.parametrize(
    "name",
    [name for name in ALL_KERNELS if name not in ("icm", "lmc", "slfm", "csm", "white", "sum")],
)


def test_no_kernel_is_missing_from_the_suite():
    built = [make(2, 1) for make in ALL_KERNELS.values()]
    tested = {type(module) for kernel in built for module in (kernel, *kernel.submodules)}
    public = {getattr(mk, name) for name in mk.__all__}
    assert public - tested == {mk.StackedKernel, mk.MultioutputView, mk.as_multioutput}


@every_kernel
def test_is_a_covariance_in_any_row_order(name, rng):
    for seed, (P, D) in enumerate([(1, 1), (1, 3), (2, 2), (3, 1), (4, 3), (5, 2)]):
        # Rows this dense have eigenvalues near zero, which any invalid formula turns negative.
        kernel, X = kernel_and_rows(name, rng, 150, P, D, seed)
        K, order = perturb(kernel, seed, 0.1 * seed)(X).numpy(), rng.permutation(150)
        assert_allclose(K, K.T, atol=1e-11)
        assert np.linalg.eigvalsh(K).min() > -1e-10
        assert_allclose(kernel(X, full_cov=False), np.diag(K), atol=1e-11)
        assert_allclose(kernel(X[order], X[:5]), K[order, :5], atol=1e-11)


@every_kernel
@pytest.mark.parametrize(("P", "D"), [(1, 1), (4, 3)])
def test_gradients_equal_finite_differences(name, P, D, rng):
    kernel, X = kernel_and_rows(name, rng, 8, P, D)
    X[-1] = X[0]
    weights, variables = rng.standard_normal((8, 8)), kernel.trainable_variables

    def total():
        return tf.reduce_sum(weights * kernel(X))

    def moved(step):
        for variable, start, part in zip(variables, starts, direction, strict=True):
            variable.assign(start + step * part)
        return float(total())

    _, gradient = value_and_gradient(total, variables)
    starts = [variable.numpy() for variable in variables]
    direction = [rng.standard_normal(variable.shape) for variable in variables]
    slope = gradient @ np.concatenate([np.ravel(part) for part in direction])
    assert_allclose(slope, (moved(1e-6) - moved(-1e-6)) / 2e-6, rtol=1e-5, atol=1e-6)


@every_formula
def test_batch_dimensions(name, rng):
    kernel, rows = kernel_and_rows(name, rng, 34)
    X, X2 = rows[:24].reshape(2, 3, 4, -1), rows[24:].reshape(2, 5, -1)
    assert_allclose(kernel(X)[1, 2], kernel(X[1, 2]), atol=1e-12)
    assert_allclose(kernel(X, X2)[1, 2, :, 1], kernel(X[1, 2], X2[1]), atol=1e-12)
    assert_allclose(kernel(X, full_cov=False), tf.linalg.diag_part(kernel(X)), atol=1e-12)


@every_kernel
def test_active_dims(name, rng):
    X, columns = random_rows(rng, 7, D=3), [*[2, 0][: sizes(name)[1]], 3]
    sliced, plain = make_kernel(name, active_dims=columns), make_kernel(name)
    assert_allclose(sliced(X), plain(X[:, columns]))
    assert_allclose(sliced.output_covariance(), plain.output_covariance())


@every_formula
def test_float32(name, rng):
    X = random_rows(rng, 7, *sizes(name))
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        kernel = make_kernel(name)
        K = kernel(X)
        _, gradient = value_and_gradient(
            lambda: tf.reduce_sum(kernel(X)), kernel.trainable_variables
        )
    assert K.dtype == tf.float32
    assert np.isfinite(gradient).all()
    assert_allclose(K, make_kernel(name)(X), atol=1e-4)


@every_formula
def test_compiled_with_unknown_size_and_still_checks_the_index(name, rng):
    kernel, X = kernel_and_rows(name, rng, 7)
    compiled = tf.function(
        lambda X: (kernel(X), kernel(X, X[:2]), kernel(X, full_cov=False)),
        input_signature=[tf.TensorSpec([None, X.shape[1]], tf.float64)],
    )
    K = kernel(X).numpy()
    for got, wanted in zip(compiled(X), (K, K[:, :2], np.diag(K)), strict=True):
        assert_allclose(got, wanted, atol=1e-12)
    for index in (0.5, -1, 3):
        X[3, -1] = index
        with pytest.raises(tf.errors.InvalidArgumentError, match="output index"):
            compiled(X)
        with pytest.raises(ValueError, match=f"from 0 to 2, but row 3 has {index}"):
            kernel(X)


@pytest.mark.parametrize("name", ["mosm", "matern", "independent", "force", "derivatives"])
def test_xla_gives_the_same_values_and_never_truncates_an_index(name, rng):
    kernel, X = kernel_and_rows(name, rng, 5, P=2)
    compiled = tf.function(lambda X: kernel(X), jit_compile=True)
    assert_allclose(compiled(X), kernel(X), atol=1e-10)
    X[3, -1] = 0.5
    assert np.isnan(compiled(X)[3, 3])


@every_kernel
def test_a_wrong_width_is_refused(name, rng):
    with pytest.raises(
        ValueError, match=rf"shape \[N, {sizes(name)[1] + 1}\].*\[5, 4\].*mogp.stack"
    ):
        make_kernel(name)(random_rows(rng, 5, D=3))


@pytest.mark.parametrize("name", ["mosm", "csm", "convolution", "matern"])
@pytest.mark.parametrize("P", [9, 70])
def test_many_outputs_give_the_values_of_single_pairs(name, P, rng):
    kernel, X = make_kernel(name, P), random_rows(rng, 80, P)
    assert_allclose(kernel(X), kernel(X[None])[0], atol=1e-12)
    assert_allclose(kernel(X)[:2, :2], kernel(X[:2]), atol=1e-12)


@every_formula
def test_read_outs_follow_the_kernel(name, rng):
    kernel, rows = kernel_and_rows(name, rng, 5)
    lags, x = rows[1:, :-1], rows[0, :-1]
    cross = kernel.cross_covariance(lags, x)
    assert_allclose(
        cross[:, 2, 1], kernel(mogp.at_output(x + lags, 2), mogp.at_output([x], 1))[:, 0]
    )
    assert_allclose(kernel.output_covariance(), kernel.cross_covariance([0 * x])[0], atol=1e-12)


@pytest.mark.parametrize(
    "name",
    sorted(ALL_KERNELS.keys() - {"product", "derivatives", "response", "hierarchical", "units"}),
)
def test_the_spectrum_is_the_fourier_transform(name):
    kernel, lags = make_kernel(name, D=1), np.linspace(-40, 40, 16001)
    frequencies = np.array([-0.3, 0.0, 0.17])
    waves = np.exp(-2j * np.pi * np.outer(frequencies, lags)) * (lags[1] - lags[0])
    transform = np.tensordot(waves, kernel.cross_covariance(lags), axes=1)
    assert_allclose(kernel.cross_spectrum(frequencies), transform, atol=1e-4)


def _stock_model(kind, data, kernel):
    likelihood, Z = mogp.OutputGaussian(3, 0.3), data[0][:6].copy()
    if kind == "SVGP":
        return gpflow.models.SVGP(kernel, likelihood, Z, q_mu=np.full((6, 1), 0.1))
    if kind == "SGPR":
        return gpflow.models.SGPR(data, kernel, Z, likelihood=likelihood)
    return getattr(gpflow.models, kind)(data, kernel, likelihood=likelihood)


# A stock model sees only K and K_diag, which the tests above check for every kernel.
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("mosm", "GPR"),
        ("lmc", "SGPR"),
        ("independent", "VGP"),
        ("matern", "SVGP"),
        ("force", "GPMC"),
    ],
)
def test_trains_and_predicts_in_stock_models(name, kind, rng):
    data = random_data(rng, 12, *sizes(name))
    model = _stock_model(kind, data, make_kernel(name))
    loss = model.training_loss_closure(*[data] * (kind == "SVGP"), compile=False)
    before = float(loss())
    gpflow.optimizers.Scipy().minimize(
        loss, model.trainable_variables, compile=False, options={"maxiter": 2}
    )
    mean, variance = model.predict_y(random_rows(rng, 5, *sizes(name)))
    assert float(loss()) < before
    assert mean.shape == (5, 1)
    assert np.all(variance > 0)


def test_priors_and_frozen_parameters(rng):
    kernel = make_kernel("mosm")
    model = gpflow.models.GPR(random_data(rng), kernel)
    without = model.training_loss()
    kernel.delays.prior = tfp.distributions.Normal(np.float64(0), 0.1)
    penalty = -np.sum(kernel.delays.prior.log_prob(kernel.delays))
    assert_allclose(model.training_loss() - without, penalty)
    gpflow.set_trainable(kernel.frequencies, False)
    assert len(kernel.trainable_parameters) == 4


def test_combines_with_stock_kernels(rng):
    ours, stock, X = (
        make_kernel("csm"),
        gpflow.kernels.Matern32(active_dims=[0, 1]),
        random_rows(rng, 6),
    )
    assert_allclose((ours + stock)(X), ours(X) + stock(X))
    assert_allclose((stock * ours)(X), ours(X) * stock(X))
    assert_allclose((ours + stock).output_covariance(), ours.output_covariance() + 1)
    with pytest.raises(ValueError, match=r"same num_outputs, but have \[2, 3\]"):
        ours + mk.MOSM(2, 1, 2)


@pytest.mark.parametrize("name", ["mosm", "lmc"])
def test_multioutput_view(name, rng):
    kernel, x, x2 = make_kernel(name), rng.standard_normal((4, 2)), rng.standard_normal((5, 2))
    view = mk.as_multioutput(kernel)
    full = view(x, x2, full_cov=True)
    assert_allclose(
        full[:, 2, :, 1], kernel(mogp.at_output(x, 2), mogp.at_output(x2, 1)), atol=1e-12
    )
    assert_allclose(view.K(x, x2, full_output_cov=False), np.einsum("npmp->pnm", full), atol=1e-12)
    assert_allclose(view(x), np.einsum("npnq->npq", view(x, full_cov=True)), atol=1e-12)
    assert_allclose(view(x, full_output_cov=False), np.einsum("npp->np", view(x)), atol=1e-12)
    model = gpflow.models.SVGP(
        view, gpflow.likelihoods.Gaussian(), x2, q_mu=np.zeros((15, 1)), q_sqrt=np.eye(15)[None]
    )
    assert_allclose(model.predict_f(x, full_output_cov=True)[1], view(x), atol=1e-8)
    assert np.isfinite(model.elbo((x, rng.standard_normal((4, 3)))))
