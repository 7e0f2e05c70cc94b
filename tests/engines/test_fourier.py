import numpy as np
import pytest
from numpy.testing import assert_allclose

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
