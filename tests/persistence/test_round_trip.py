import inspect

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import functions, kernels, likelihoods

import gpflow_mogp as mogp
from gpflow_mogp.persistence import parameters
from gpflow_mogp.persistence.registry import BUILT_IN
from support import ALL_KERNELS, make_kernel, perturb, random_data, random_rows, sizes

tfb, tfd, f64 = tfp.bijectors, tfp.distributions, np.float64


@pytest.fixture
def reload(tmp_path):
    def through_a_file(obj):
        mogp.save(obj, tmp_path / "saved")
        loaded = mogp.load(tmp_path / "saved")
        assert type(loaded) is type(obj)
        return loaded

    return through_a_file


@pytest.mark.parametrize("name", ALL_KERNELS)
def test_our_kernels(name, reload, rng):
    kernel = make_kernel(name, active_dims=[*[2, 0][: sizes(name)[1]], 3])
    X = np.column_stack([rng.normal(size=7), random_rows(rng, 7)])
    np.testing.assert_array_equal(reload(kernel)(X), kernel(X))


def test_every_public_class_is_known():
    public = [mogp.kernels, mogp.models, mogp.inducing]
    kinds = [getattr(module, name) for module in public for name in module.__all__]
    kinds += [getattr(mogp, name) for name in mogp.__all__]
    modules = [k for k in kinds if inspect.isclass(k) and issubclass(k, gpflow.Module)]
    known = {codec.kind for codec in BUILT_IN}
    assert not [k for k in modules if not inspect.isabstract(k) and k not in known]


def test_stock_kernels(reload, rng):
    X = np.column_stack([rng.normal(size=(5, 3)), [0, 1, 1, 0, 1]])
    stock = [
        kernels.RBF(lengthscales=[1.0, 2.0], active_dims=[2, 0], name="smooth"),
        kernels.Exponential(active_dims=slice(0, 3, 2)) * kernels.Cosine(lengthscales=np.ones(4)),
        kernels.Matern12() + kernels.White() + kernels.Constant() + kernels.Linear(),
        kernels.RationalQuadratic(alpha=2.0) + kernels.Polynomial(2),
        kernels.ArcCosine(order=1) * kernels.Coregion(2, 1, active_dims=[3]),
        kernels.Periodic(kernels.Matern52(active_dims=[1]), period=3.0),
        kernels.Convolutional(kernels.RBF(), [2, 2], [1, 2]),
        kernels.SharedIndependent(kernels.RBF(), 2),
        kernels.SeparateIndependent([kernels.RBF(), kernels.Matern32()]),
        kernels.LinearCoregionalization([kernels.RBF()], np.ones((3, 1))),
        mogp.kernels.as_multioutput(make_kernel("mosm", D=4)),
    ]
    loaded = reload([perturb(kernel) for kernel in stock])
    for kernel, twin in zip(stock, loaded, strict=True):
        np.testing.assert_array_equal(twin(X), kernel(X))
    assert loaded[0].name == "smooth"
    change = perturb(kernels.ChangePoints([kernels.RBF(), kernels.Matern12()], [0.1]))
    np.testing.assert_array_equal(reload(change)(X[:, :1]), change(X[:, :1]))


def test_mean_functions(reload, rng):
    X = random_rows(rng, 6, P=2)
    line = functions.Linear(np.ones((3, 1)), [2.0])
    means = [
        line + functions.Constant() * mogp.OutputConstant(2, [1.0, 2.0]),
        functions.Polynomial(2, input_dim=3),
        functions.Identity(3),
        functions.SwitchedMeanFunction([functions.Zero(), functions.Constant([1.0])]),
    ]
    for mean in map(perturb, means):
        np.testing.assert_array_equal(reload(mean)(X), mean(X))


def test_likelihoods(reload):
    X, F, Y = np.ones((2, 1)), np.array([[0.2], [0.7]]), np.array([[1.0], [1.0]])
    coarse = gpflow.quadrature.NDiagGHQuadrature(1, 3)
    for likelihood in [
        likelihoods.Gaussian(scale=functions.Linear([[0.1]], [1.0])),
        likelihoods.StudentT(df=5.0, quadrature=coarse),
        likelihoods.Bernoulli(tf.sigmoid),
        likelihoods.Poisson(tf.nn.softplus, binsize=2.0),
        likelihoods.Exponential(),
        likelihoods.Gamma(),
        likelihoods.Beta(),
        likelihoods.Ordinal(np.array([0.0, 1.0])),
    ]:
        expected = perturb(likelihood).variational_expectations(X, F, F, Y)
        np.testing.assert_array_equal(
            reload(likelihood).variational_expectations(X, F, F, Y), expected
        )


def test_stock_models(reload, rng):
    X, Y = data = random_data(rng, 6)
    kernel, noise, Z = make_kernel("icm"), mogp.OutputGaussian(3), X[:3]
    points = gpflow.inducing_variables.InducingPoints(Z)
    shared = gpflow.inducing_variables.SharedIndependentInducingVariables(points)
    twice = kernels.SharedIndependent(kernels.RBF(), 2)
    fixed = mogp.inducing.OutputInducingPoints(Z)
    for model in [
        gpflow.models.GPR(data, kernel, likelihood=noise),
        gpflow.models.SGPR(data, kernel, fixed),
        gpflow.models.GPRFITC((X, np.hstack([Y, -Y])), kernels.RBF(), Z),
        gpflow.models.SVGP(kernel, noise, fixed, q_diag=True, whiten=False),
        gpflow.models.SVGP(twice, likelihoods.Gaussian(), shared, num_latent_gps=2),
        gpflow.models.VGP(data, kernel, noise),
        gpflow.models.GPMC(data, kernel, noise),
    ]:
        expected = perturb(model).predict_y(X)
        np.testing.assert_array_equal(reload(model).predict_y(X), expected)


def test_priors_transforms_freezing_and_sharing_survive(reload, rng):
    base = kernels.Matern32()
    bounded = tfb.Sigmoid(f64(0.5), f64(3.0))
    base.lengthscales = gpflow.Parameter(1.0, transform=bounded, prior_on="unconstrained")
    base.lengthscales.prior = tfd.Normal(f64(0.3), f64(2))
    other = kernels.RBF()
    other.variance = base.variance
    model = mogp.models.MOGPR(random_data(rng), mogp.kernels.Independent(3, [base, other, base]))
    model.noise_variance.prior = tfd.Gamma(np.array([1.0, 2.0, 3.0]), tf.constant(2.0, tf.float64))
    gpflow.set_trainable(other.lengthscales, False)
    loaded = reload(perturb(model))
    first, second, third = loaded.kernel.kernels
    assert first is third
    assert first.variance is second.variance
    assert not second.lengthscales.trainable
    assert float(loaded.training_loss()) == float(model.training_loss())
    assert float(perturb(loaded, 1).training_loss()) == float(perturb(model, 1).training_loss())


def test_a_value_on_its_bound_survives(reload):
    likelihood = likelihoods.Gaussian()
    likelihood.variance.unconstrained_variable.assign(-80.0)
    assert reload(likelihood).variance.unconstrained_variable.numpy() == -80


def test_every_listed_prior_and_transform(reload):
    normal = tfd.Normal(np.zeros(2), f64(1))
    given = {"low": f64(0.1), "high": f64(0.9), "bijector": tfb.Exp(), "distribution": normal}
    given |= {"bijectors": [tfb.Exp(), tfb.Tanh()], "scale_tril": np.eye(2), "upper": True}
    given |= {"reinterpreted_batch_ndims": 1, "diag_bijector": tfb.Exp(), "diag_shift": f64(0.5)}
    given |= {"log_rate": None, "log_scale": None, "loc": f64(0.1), "hinge_softness": f64(2)}
    for space, table in [(tfb, parameters._BIJECTORS), (tfd, parameters._DISTRIBUTIONS)]:
        for name, keys in table.items():
            obj = getattr(space, name)(
                **{k: given.get(k, np.array([1.5, 2])) for k in keys.split()}
            )
            point = np.array([0.3, 0.5, 0.2] if name.startswith("Fill") else [0.3, 0.7])
            method = "forward" if space is tfb else "log_prob"
            expected = getattr(obj, method)(point)
            np.testing.assert_array_equal(getattr(reload(obj), method)(point), expected)


def test_plain_values(reload):
    names = [("a", 1), np.int64(3), np.str_("é/$"), pd.Timestamp("2020-01-02", tz="UTC"), None]
    names += [pd.Period("2020-03"), pd.Timedelta("1h"), pd.Interval(0, 1), -np.inf, 2**70, 0.1]
    values = {name: [name] for name in names}
    assert reload(values) == values
    for generator in np.random.default_rng(1), np.random.RandomState(1):
        generator.normal()
        assert reload(generator).normal() == generator.normal()
