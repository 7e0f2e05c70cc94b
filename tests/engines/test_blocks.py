import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from gpflow_mogp.engines.blocks.likelihood import BlockLikelihood, Mixtures
from gpflow_mogp.engines.blocks.order import vecchia_blocks
from gpflow_mogp.numerics.family import Values
from gpflow_mogp.numerics.grid import distinct_inputs

KINDS = ("white", "matern12", "matern32", "matern52")


def problem(rng, D, N=70, P=3):
    x = (
        rng.integers(12, size=(N, D)) / 4
        if D == 1
        else rng.random((25, D))[rng.integers(25, size=N)]
    )
    values = Values(x, rng.integers(P, size=N), rng.standard_normal(N), 0.1 * rng.random(N))
    waving = np.array([0, 0, 1, 0])[:, None]
    roots = rng.normal(size=(2, 4, P, P)) + 1j * rng.normal(size=(2, 4, P, P)) * waving[..., None]
    return values, Mixtures(
        KINDS,
        rng.uniform(0.5, 2, (2, 4, D)),
        rng.uniform(0.2, 1, (2, 4, D)) * waving,
        roots @ roots.conj().swapaxes(2, 3),
        rng.uniform(0.1, 1, (2, P)),
        rng.normal(size=(2, P)),
        np.tril(rng.normal(size=(2, 4, D, D)), -1) if D > 1 else None,
    )


def likelihood(values, rng, neighbours):
    blocks = vecchia_blocks(values.x, values.output, 5, neighbours, rng)
    members = [(member, block) for member in (0, 1) for block in blocks]
    return blocks, BlockLikelihood(values, distinct_inputs(values.x)[1], members, 3)


@pytest.mark.parametrize("D", [1, 2])
def test_the_loss_is_a_product_of_dense_conditionals(D, rng):
    values, mixtures = problem(rng, D)
    blocks, found = likelihood(values, rng, 9)
    lags = (values.x[:, None] - values.x).reshape(-1, D)
    family, output = mixtures.family(1), values.output
    pairs = family.matrices[:, output[:, None], output]
    K = np.sum(family.waves(lags).reshape(pairs.shape) * pairs, axis=0).real
    assert_allclose(
        family.between(values.x, output, values.x[:9], output[:9]), K[:, :9], atol=1e-12
    )
    K += np.diag(values.noise + mixtures.noise[1, output])

    def density(rows):
        normal = multivariate_normal(mixtures.means[1, output[rows]], K[np.ix_(rows, rows)])
        return normal.logpdf(values.y[rows])

    wanted = sum(density(np.r_[n, own]) - (density(n) if len(n) else 0) for n, own in blocks)
    assert_allclose(found.statistics(mixtures).loss[1], -wanted, rtol=1e-9)


@pytest.mark.parametrize("D", [1, 2])
def test_gradients_match_finite_differences(D, rng):
    values, mixtures = problem(rng, D)
    found = likelihood(values, rng, 9)[1]
    at, other = found.statistics(mixtures), problem(rng, D)[1]
    gradients = {
        name: np.subtract(*getattr(at, name)) / 2
        for name in ("matrices", "noise", "frequencies", "shears")
    }
    gradients["lengthscales"] = np.subtract(*at.log_lengthscales) / 2 / mixtures.lengthscales
    gradients["means"] = -at.mean_pull
    for name in [name for name in gradients if getattr(other, name) is not None]:
        ends = [copy.deepcopy(mixtures) for _ in range(2)]
        for end, sign in zip(ends, (1e-6, -1e-6), strict=True):
            getattr(end, name)[...] += sign * getattr(other, name)
        slope = np.subtract(*(found.statistics(end).loss.sum() for end in ends)) / 2e-6
        assert_allclose(
            np.sum(gradients[name].conj() * getattr(other, name)).real, slope, 1e-5, err_msg=name
        )


def test_blocks_hold_each_value_once_and_look_back_to_every_output(rng):
    x, output = rng.random((2000, 2)), (rng.random(2000) < 0.01).astype(int)
    blocks, done = vecchia_blocks(x, output, 16, 30, rng), np.zeros(2000, int)
    for neighbours, own in blocks:
        assert done[neighbours].all()
        assert len(set(neighbours)) == len(neighbours)
        done[own] += 1
    assert (done == 1).all()
    assert all(output[block.neighbours].any() for block in blocks[-20:])
    assert (
        np.ptp(x[blocks[0].own], axis=0).min() > 0.8 > 2 * np.ptp(x[blocks[-1].own], axis=0).max()
    )
