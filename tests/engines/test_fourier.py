import numpy as np
import pytest
from numpy.testing import assert_allclose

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
