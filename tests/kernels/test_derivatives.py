import gpflow
import numpy as np
import pytest
from gpflow import kernels as gk
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp.kernels import Derivatives, SpectralMixture
from support import perturb, random_rows

BASES = {
    "gaussian": lambda: gk.SquaredExponential(lengthscales=[0.7, 1.6]),
    "matern52": lambda: gk.Matern52(lengthscales=[0.7, 1.6]),
    "matern32": lambda: gk.Matern32(lengthscales=[0.7, 1.6]),
    "rational": gk.RationalQuadratic,
    "spectral": lambda: SpectralMixture(2, 2),
    "tree": lambda: (
        gk.Matern52(active_dims=[1]) * gk.Periodic(gk.SquaredExponential(active_dims=[0]), 3.0)
        + gk.Polynomial(degree=2) * gk.Constant()
    ),
}


def by_differences(base, X, step=1e-4):
    """Each row as a difference quotient of the function."""
    direction = np.eye(3)[X[:, -1].astype(int), 1:]
    points = np.vstack([X[:, :-1] + step * direction, X[:, :-1] - step * direction])
    slope = np.where(X[:, -1] == 0, 0, 0.5 / step)
    weights = np.hstack([np.diag(0.5 * (slope == 0) + sign * slope) for sign in (1, -1)])
    return weights @ base(points).numpy() @ weights.T


@pytest.mark.parametrize("name", BASES)
def test_equals_difference_quotients_also_where_points_coincide(name, rng):
    base, X = perturb(BASES[name]()), random_rows(rng, 12)
    X[:6, :-1] = X[0, :-1]
    kernel, wanted = Derivatives(base, 2), by_differences(base, X)
    # A Matérn-3/2 function has no second derivative, so its quotients converge slowly.
    assert_allclose(kernel(X), wanted, atol=1e-2 if name == "matern32" else 1e-5)
    assert_allclose(kernel(X, full_cov=False), np.diag(kernel(X)), atol=1e-12)


def test_the_spectrum_is_the_fourier_transform():
    kernel, lags = Derivatives(gk.Matern52(1.3, 0.8), 1), np.linspace(-20, 20, 4001)
    waves = np.exp(-2j * np.pi * np.outer([-0.3, 0.17], lags)) * (lags[1] - lags[0])
    transform = np.tensordot(waves, kernel.cross_covariance(lags), axes=1)
    assert_allclose(kernel.cross_spectrum([-0.3, 0.17]), transform, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("length", [1e-4, 1.0, 1e5])
def test_rough_kernels_are_refused_and_smooth_ones_taken_in_any_units(length, dtype):
    with gpflow.config.as_context(gpflow.config.Config(float=dtype)):
        Derivatives(gk.Matern32(lengthscales=length) + gk.RationalQuadratic(1.0, length), 2)
        rough = [gk.Matern12(1.0, length), gk.Exponential(1.0, length), gk.Matern52() + gk.White()]
        for base in [*rough, gk.Periodic(gk.Matern52(), length)]:
            with pytest.raises(ValueError, match=r"no derivative.*Use SquaredExponential"):
                Derivatives(base, 2)


def test_misuse_is_explained(rng):
    with pytest.raises(ValueError, match="made for 3 inputs"):
        Derivatives(gk.Matern52(lengthscales=np.ones(3)), 2)
    with pytest.raises(ValueError, match=r"rescales each.*MOGPR"):
        mogp.MOGPRegressor(Derivatives(gk.Matern52(), 1)).fit(np.arange(9.0), rng.random((9, 2)))


def test_gradients_improve_an_emulator(rng):
    def simulate(x):
        a, b = x.T
        return np.c_[np.sin(2 * a) * b**2, 2 * np.cos(2 * a) * b**2, 2 * np.sin(2 * a) * b]

    x, new, errors = rng.uniform(-1, 1, (12, 2)), rng.uniform(-1, 1, (100, 2)), []
    base = gk.SquaredExponential(lengthscales=[1.0, 1.0])
    for kernel in (Derivatives(base, 2), mogp.kernels.ICM(1, base)):
        model = mogp.models.MOGPR(mogp.stack(x, simulate(x)[:, : kernel.num_outputs]), kernel)
        mogp.initialize(model, seed=0)
        mogp.train(model)
        errors.append(np.std(model.predict_f(mogp.at_output(new, 0))[0] - simulate(new)[:, :1]))
    assert errors[0] < errors[1] / 5
