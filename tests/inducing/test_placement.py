import numpy as np
import pytest
from gpflow.kernels import Matern32, SquaredExponential

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from gpflow_mogp.inducing import greedy_variance, kmeans
from support import make_kernel, random_rows

each_method = pytest.mark.parametrize("place", [kmeans, greedy_variance])
each_target = pytest.mark.parametrize("on", ["outputs", "latents"])


def test_kmeans_finds_clusters(rng):
    x = rng.choice([-5.0, 0.0, 7.0], 90) + 0.01 * rng.standard_normal(90)
    points = kmeans(mogp.at_output(x, 1), mk.Convolution(2, 2, 1), 3, on="latents", seed=0)
    assert points.num_latents == 2
    np.testing.assert_allclose(np.sort(points.Z.numpy()[:, 0]), [-5, 0, 7], atol=0.02)


def test_kmeans_shares_points_in_proportion_and_keeps_a_rare_output(rng):
    index = np.repeat([0, 1, 2], [45_000, 1, 15_000])
    points = kmeans(np.c_[rng.random(len(index)), index], mk.Convolution(3, 1, 1), 9, seed=0)
    assert np.bincount(points.Z.numpy()[:, -1].astype(int)).tolist() == [6, 1, 2]


def test_greedy_takes_the_row_with_the_largest_share_of_variance_left(rng):
    X, kernel = random_rows(rng, 30), make_kernel("mosm")
    Z = greedy_variance(X, kernel, 6).Z.numpy()
    for m in range(1, 6):
        cross = kernel(Z[:m], X).numpy()
        explained = np.sum(cross * np.linalg.solve(kernel(Z[:m]), cross), axis=0)
        np.testing.assert_array_equal(Z[m], X[np.argmin(explained / kernel(X, full_cov=False))])


def test_greedy_stops_when_nothing_is_left_to_explain():
    X, kernel = mogp.at_output(np.linspace(0, 1, 200), 0), mk.SLFM(2, [SquaredExponential()])
    Z = greedy_variance(X, kernel, 50, on="latents").Z.numpy()
    assert Z[:2, 0].tolist() == [0, 1]
    assert 4 < len(Z) < 12


@each_method
@each_target
def test_there_are_no_more_points_than_distinct_rows(rng, place, on):
    X = np.tile(random_rows(rng, 5), (3, 1))
    Z = place(X, make_kernel("convolution"), 40, on=on).Z.numpy()
    np.testing.assert_array_equal(np.unique(Z, axis=0), np.unique(X[:, : Z.shape[1]], axis=0))
    assert len(Z) == 5


@each_method
@each_target
def test_placement_follows_the_units(rng, place, on):
    X, found = random_rows(rng, 60), []
    for units, size in [(np.ones(3), 1.0), (np.array([1e-4, 1e5, 1]), 1e-6)]:
        kernel = mk.ICM(3, Matern32(lengthscales=units[:2]), rank=1, W=size, kappa=size**2)
        Z = place(X * units, kernel, 7, on=on, seed=3).Z.numpy()
        found.append(Z / units[: Z.shape[1]])
    np.testing.assert_allclose(*found, atol=1e-7)


@each_method
def test_bad_arguments_are_explained(rng, place):
    X, kernel = random_rows(rng, 9), make_kernel("mosm")
    for rows, count, on, message in [
        (X, 0, "outputs", "at least 1"),
        (X, 3, "inputs", "on must be one of"),
        (X, 3, "latents", "OutputInducingPoints"),
        (X[:, :-1], 3, "outputs", "output index"),
        (X[:0], 3, "outputs", "at least one row"),
    ]:
        with pytest.raises(ValueError, match=message):
            place(rows, kernel, count, on=on)
