"""The closed forms against integrals of their definitions, and against each other."""

import json
import os
from pathlib import Path

import gpflow
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from support import make_kernel, perturb, random_rows

LAGS = np.array([-1.3, 0.0, 0.4, 2.1])


def values(kernel, *names):
    return (getattr(kernel, name).numpy().squeeze() for name in names)


def test_mosm_is_the_transform_of_products_of_gaussian_spectral_factors():
    kernel = perturb(mk.MOSM(3, 1, 1))
    w, mu, length, delay, phase = values(
        kernel, "weights", "frequencies", "lengthscales", "delays", "phases"
    )
    f = np.linspace(-4, 4, 8001)[:, None]
    density = np.sqrt(2 * np.pi) * length * np.exp(-2 * (np.pi * length * (f - mu)) ** 2)
    factor = w * np.sqrt(density) * np.exp(1j * (phase - 2 * np.pi * f * delay))
    waves = np.exp(2j * np.pi * f * LAGS)
    integral = np.einsum("fl,fi,fj->lij", waves, factor, factor.conj()).real * 0.001
    assert_allclose(kernel.cross_covariance(LAGS), integral, atol=1e-10)


@pytest.mark.parametrize("latent", ["gaussian", "white"])
def test_convolution_is_a_smoothed_latent(latent):
    kernel = perturb(mk.Convolution(3, 1, 1, latent=latent))
    w, g = values(kernel, "weights", "smoothing_lengthscales")
    z = np.linspace(-10, 10, 1001)
    prior = np.eye(len(z))
    if latent == "gaussian":
        prior = np.exp(-0.5 * (np.subtract.outer(z, z) / kernel.latent_lengthscales.numpy()) ** 2)

    def integral(lag):
        left, right = (np.exp(-0.5 * ((x - z) / g[:, None]) ** 2) for x in (lag, 0.0))
        return left @ prior @ right.T

    scale = w / np.sqrt(np.diag(integral(0.0)))
    wanted = [np.outer(scale, scale) * integral(lag) for lag in LAGS]
    assert_allclose(kernel.cross_covariance(LAGS), wanted, atol=1e-10)


@pytest.mark.parametrize(("i", "j"), [(0, 0), (0, 1), (0, 2), (2, 1), (2, 2)])
def test_matern_is_a_scale_mixture_of_gaussians(i, j):
    nu = np.array([0.5, 1.5, 2.5])
    kernel = perturb(mk.MultiOutputMatern(3, 1, 2, smoothness=nu))
    w, length, f, delay, phase = values(
        kernel, "weights", "lengthscales", "frequencies", "delays", "phases"
    )
    lag, rate = np.array([0.7, -0.4]), nu / (2 * length**2)
    t = lag - delay[i] + delay[j]

    def mixed(s):
        density = rate**nu / special.gamma(nu) * s ** (-nu - 1) * np.exp(-rate / s)
        return np.sqrt(density[i] * density[j]) * np.exp(-s * t @ t)

    envelope = integrate.quad(mixed, 0, np.inf, epsabs=1e-13)[0]
    wanted = w[i] * w[j] * envelope * np.cos(2 * np.pi * f @ t + phase[i] - phase[j])
    assert_allclose(kernel.cross_covariance([lag])[0, i, j], wanted, atol=1e-9)


@pytest.mark.skipif("GPFLOW_MOGP_REFERENCE" not in os.environ, reason="no reference values here")
def test_reference_values():
    cases = json.loads((Path(os.environ["GPFLOW_MOGP_REFERENCE"]) / "kernels.json").read_text())
    assert cases
    for case in cases:
        kernel = getattr(mk, case["kernel"])(**case["arguments"])
        assert_allclose(kernel(case["X"]), case["K_X"], rtol=0, atol=1e-9)
        assert_allclose(kernel(case["X"], case["X2"]), case["K_X_X2"], rtol=0, atol=1e-9)


def test_one_output_mosm_is_the_spectral_mixture(rng):
    mosm, X = make_kernel("mosm", P=1), random_rows(rng, 6, P=1)
    w, f, length = values(mosm, "weights", "frequencies", "lengthscales")
    mixture = mk.SpectralMixture(2, 2, weights=w, frequencies=f, lengthscales=length)
    t = X[:, None, None, :2] - X[None, :, None, :2]
    wanted = (
        np.exp(-0.5 * np.sum((t / length) ** 2, -1)) * np.cos(2 * np.pi * np.sum(f * t, -1)) @ w**2
    )
    assert_allclose(mixture(X[:, :2]), wanted, atol=1e-12)
    assert_allclose(mosm(X), wanted, atol=1e-12)


def test_csm_is_a_tied_mosm(rng):
    csm, X = make_kernel("csm"), random_rows(rng, 7)
    w, phase, f, length = values(csm, "weights", "phases", "frequencies", "lengthscales")
    tied = {
        "frequencies": f.repeat(2, axis=0)[None],
        "lengthscales": length.repeat(2, axis=0)[None],
    }
    mosm = mk.MOSM(3, 4, 2, weights=w.reshape(3, 4), phases=phase.reshape(3, 4), **tied)
    assert_allclose(csm(X), mosm(X), atol=1e-12)


def test_icm_is_gpflows_coregion(rng):
    icm, X = make_kernel("icm-low-rank"), random_rows(rng, 7)
    coregion = gpflow.kernels.Coregion(3, 2, active_dims=[2])
    coregion.W.assign(icm.W)
    coregion.kappa.assign(icm.kappa)
    assert_allclose(icm(X), coregion(X) * icm.kernel(X[:, :2]), atol=1e-12)


def test_an_output_with_a_positive_delay_lags():
    kernel = mk.MOSM(2, 1, 1, weights=1.0, delays=[[[0.0]], [[1.5]]])
    assert_allclose(kernel(mogp.at_output([2.0], 0), mogp.at_output([3.5], 1)), 1.0)


def test_unconnected_outputs_share_nothing():
    kernel = mk.Convolution(2, 2, 1, connections=np.eye(2, dtype=bool))
    assert kernel.output_covariance()[0, 1] == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mk.MOSM(2, 2, 1, weights=[1.0, 2.0]), r"weights must be .* shape \[2, 2\]"),
        (lambda: mk.MOSM(2, 1, 1, lengthscales=0.0), "lengthscales must be positive"),
        (lambda: mk.CSM(2, 1, 1, phases=np.nan), "phases must be finite"),
        (lambda: mk.MOSM(0, 1, 1), "num_outputs must be at least 1"),
        (lambda: mk.MOSM(2, 1.5, 1), "num_components must be an integer"),
        (lambda: mk.Convolution(2, 1, 1, latent="pink"), "'gaussian', 'white'"),
        (lambda: mk.Convolution(2, 1, 1, latent="white", latent_lengthscales=1), "no lengthscale"),
        (lambda: mk.MultiOutputMatern(2, 1, 1, smoothness=1.0), "0.5, 1.5 or 2.5"),
        (lambda: mk.ICM(2, gpflow.kernels.RBF), "must be an instance"),
        (lambda: mk.ICM(2, mk.MOSM(2, 1, 1)), "single-output kernel"),
        (lambda: mk.ICM(2, gpflow.kernels.RBF(), W=np.ones((2, 2))), "lower triangular"),
        (lambda: mk.Independent(2, [gpflow.kernels.RBF()]), "one kernel per output"),
        (lambda: mk.LMC(2, []), "kernels is empty"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
