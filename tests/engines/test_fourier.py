import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpflow_mogp.engines.fourier import draws
from gpflow_mogp.engines.fourier.gaps import Autoregression
from gpflow_mogp.engines.fourier.spectra import Toeplitz
from gpflow_mogp.numerics.family import Family, Shape
from gpflow_mogp.numerics.triangular import adjoint


def random_matrices(rng, count, size):
    factors = rng.standard_normal((count, size, size, 2)) @ [1, 1j]
    return factors @ adjoint(factors)


@pytest.mark.parametrize("shift", [0.0, 0.3, 17.0])
def test_the_fft_product_is_the_dense_one(shift, rng):
    shapes = [Shape("matern32", 40.0, 0.07), Shape("matern12", 2.0, 0.3)]
    family = Family.on_one_input(shapes, random_matrices(rng, 2, 3))
    table, lags = rng.standard_normal((17, 3)), np.subtract.outer(*[np.arange(17)] * 2) + shift
    blocks = family.at_lags(lags.ravel()).reshape(17, 17, 3, 3)
    assert_allclose(Toeplitz(family, 17, shift)(table), np.einsum("tsij,sj->ti", blocks, table))


def test_gaps_are_filled_with_the_conditional_mean_of_an_autoregression(rng):
    family = Family.on_one_input([Shape("matern12", 9.0, 0.05)], random_matrices(rng, 1, 3))
    missing, noise = np.zeros((256, 3), bool), np.array([0.3, 0.5, 0.4])
    missing[80:170] = rng.random((90, 3)) < 0.4
    missing[110:125] = True
    table, gaps = rng.standard_normal(missing.shape) * ~missing, missing.ravel()
    blocks = family.at_lags(np.subtract.outer(*[np.arange(256.0)] * 2).ravel())
    K = blocks.reshape(256, 256, 3, 3).swapaxes(1, 2).reshape(768, -1) + np.diag([*noise] * 256)
    wanted = K[gaps][:, ~gaps] @ np.linalg.solve(K[~gaps][:, ~gaps], table[~missing])
    assert_allclose(Autoregression(family, noise, missing).fill(table)[missing], wanted, atol=1e-4)


def _gap_covariance(family, noise, excess):
    """Return the dense covariance of the errors in the gaps."""
    (T, P), gaps = excess.shape, np.isinf(excess).ravel()
    blocks = family.at_lags(np.subtract.outer(*[np.arange(T * 1.0)] * 2).ravel())
    K = blocks.reshape(T, T, P, P).swapaxes(1, 2).reshape(T * P, -1) + np.diag([*noise] * T)
    known = K[~gaps][:, ~gaps] + np.diag(excess.ravel()[~gaps])
    return K[gaps][:, gaps] - K[gaps][:, ~gaps] @ np.linalg.solve(known, K[~gaps][:, gaps])


@pytest.mark.parametrize(("most_states", "within"), [(2000, 0.06), (48, 0.15)])
def test_draws_of_gaps_add_up_as_the_dense_posterior_does(most_states, within, rng, monkeypatch):
    monkeypatch.setattr(draws, "_MOST_STATES", most_states)  # the long gap then outlasts the order
    shapes = [Shape("matern32", 30.0), Shape("matern12", 9.0, 0.05)]
    family, noise = Family.on_one_input(shapes, random_matrices(rng, 2, 2)), np.array([0.3, 0.5])
    excess = np.where(rng.random((300, 2)) < 0.1, 2.0, 0.0)
    stretches = [(slice(0, 9), 0), (slice(60, 70), 1), (slice(120, 200), 0), (slice(290, 300), 1)]
    for stretch in stretches:
        excess[stretch] = np.inf
    row, output = np.nonzero(np.isinf(excess))
    adding = np.array([(s.start <= row) & (row < s.stop) & (output == p) for s, p in stretches])
    adding = np.vstack([adding, np.eye(len(row))[::10]])
    drawn = adding @ draws.GapDraws(family, noise, excess)(row, output, 8000, rng)
    wanted = np.diag(adding @ _gap_covariance(family, noise, excess) @ adding.T)
    assert_allclose(np.sqrt(np.mean(drawn**2, axis=1)), np.sqrt(wanted), rtol=within)
