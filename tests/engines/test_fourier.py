import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpflow_mogp.numerics.family import Family, Shape
from gpflow_mogp.engines.fourier.periods import find_frequencies
from gpflow_mogp.engines.fourier.spectra import Toeplitz
from gpflow_mogp.numerics.variance_components import adjoint, improve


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


def test_a_variance_components_step_solves_its_equation(rng):
    before, expected, seen = (random_matrices(rng, 2, 4) for _ in range(3))
    after = improve(before, expected, seen, 0.0, bold=False)
    assert_allclose(after @ expected @ after, before @ seen @ before, rtol=1e-5)


def test_periods_are_found_above_a_random_walk_and_not_in_it(rng):
    walk = 0.1 * np.cumsum(rng.standard_normal((3000, 3)), axis=0)
    waves = np.sin(2 * np.pi * np.arange(3000)[:, None] / [24, 24, 7.3])
    assert_allclose(sorted(find_frequencies(walk + waves, 8)), [1 / 24, 1 / 7.3], rtol=2e-3)
    assert find_frequencies(walk, 8) == []
