import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.covariances import Kuf
from numpy.testing import assert_allclose
from scipy.integrate import dblquad, quad

import gpflow_mogp as mogp
from gpflow_mogp.inducing import LatentInducingPoints
from gpflow_mogp.kernels import LatentForce
from support import make_kernel, random_rows, value_and_gradient

S, DECAYS, LENGTHS = np.array([[1.3, -0.4], [0.5, 2.0]]), np.array([0.7, 2.5]), np.array([0.6, 1.7])


def force(lag):
    return np.exp(-0.5 * (lag / LENGTHS) ** 2)


@pytest.mark.parametrize(("i", "j", "lag"), [(0, 0, 0.0), (0, 1, 1.1), (0, 1, -2.3), (1, 1, 0.4)])
def test_equals_the_double_integral_of_the_forces(i, j, lag):
    def integrand(s, r):
        return np.exp(-DECAYS[i] * s - DECAYS[j] * r) * (S[i] * S[j]) @ force(lag - s + r)

    kernel = LatentForce(2, 2, sensitivities=S, decays=DECAYS, lengthscales=LENGTHS)
    wanted = dblquad(integrand, 0, 30, 0, 30, epsabs=1e-9)[0]
    assert_allclose(kernel.cross_covariance([lag])[0, i, j], wanted, rtol=1e-7)


@pytest.mark.parametrize("decay", [1e-3, 0.7, 16.0, 18.0, 48.0, 1e5])
def test_the_covariance_with_a_force_equals_its_integral_at_any_decay(decay):
    def integrand(s, lag, q):  # s is in time constants
        return np.exp(-s) * force(lag - s / decay)[q] / decay

    kernel = LatentForce(1, 2, sensitivities=1.0, decays=decay, lengthscales=LENGTHS)
    lags = np.array([-3.0, -0.2, 0.0, 0.5, 4.0])
    found = Kuf(LatentInducingPoints([1.0], 2), kernel, mogp.at_output(1 + lags, 0))
    end = min(40, 30 * decay)
    wanted = [[quad(integrand, 0, end, (lag, q), epsabs=0)[0] for lag in lags] for q in (0, 1)]
    assert_allclose(found, wanted, rtol=1e-8)


def test_the_outputs_obey_their_equations(rng):
    kernel, X = make_kernel("force"), random_rows(rng, 6, D=1)
    times = tf.constant(np.full((3, 1), 0.3))
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(times)
        K = kernel(tf.concat([times, [[0.0], [1.0], [2.0]]], axis=1), X)
    slopes = tape.batch_jacobian(K, times, experimental_use_pfor=False)[..., 0]
    forces = Kuf(LatentInducingPoints([0.3], 2), kernel, X)
    assert_allclose(slopes + kernel.decays[:, None] * K, kernel.sensitivities.numpy() @ forces)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_extreme_lags_and_decays_keep_finite_gradients(dtype):
    X = np.array([[t, p] for t in (-1e5, 0, 1e-3, 7, 1e5) for p in range(3)])
    with gpflow.config.as_context(gpflow.config.Config(float=dtype)):
        kernel = LatentForce(3, decays=[1e-4, 9.0, 1e5])
        found = value_and_gradient(lambda: tf.reduce_sum(kernel(X)), kernel.trainable_variables)
    assert np.isfinite(np.hstack(found)).all()


def test_decays_and_the_force_are_recovered_in_any_units(rng):
    rates, phases = rng.normal(0, 1, 200), rng.uniform(0, 2 * np.pi, 200)
    t, decays = np.sort(rng.uniform(0, 30, 60)), np.array([0.3, 1.0, 3.0])
    waves = np.exp(1j * (np.outer(t, rates) + phases)) / 10
    table = np.real(waves @ (1 / (decays + 1j * rates[:, None])))
    table += 0.02 * table.std(axis=0) * rng.standard_normal(table.shape)
    model = mogp.models.MOGPR(mogp.stack(3600 * t, table * [1e3, -1, 1e-3]), LatentForce(3))
    mogp.initialize(model, seed=0)
    mogp.train(model)
    assert_allclose(3600 * model.kernel.decays.numpy(), decays, rtol=0.15)
    found = model.predict_latent(3600 * t)[0][:, 0]
    assert abs(np.corrcoef(found, waves.real.sum(axis=1))[0, 1]) > 0.99
