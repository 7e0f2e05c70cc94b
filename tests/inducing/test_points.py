import gpflow
import numpy as np
import pytest
from gpflow.covariances import Kuf, Kuu
from gpflow.kernels import Matern32
from scipy.linalg import block_diag
from scipy.stats import norm

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from gpflow_mogp.inducing import LatentInducingPoints, OutputInducingPoints, count_latents
from sparse_support import kernel_and_points, latent_sum
from support import make_kernel, perturb, random_data, random_rows


def test_the_index_column_cannot_move(rng):
    Z = random_rows(rng, 5)
    points = perturb(OutputInducingPoints(Z))
    assert (points.Z.numpy() != Z).tolist() == [[True, True, False]] * 5
    points.Z.assign(Z * [2, 2, 1])
    np.testing.assert_array_equal(points.Z, Z * [2, 2, 1])
    with pytest.raises(ValueError, match="is fixed"):
        points.Z.assign(Z + 1)
    gpflow.set_trainable(points.Z, False)
    assert not points.trainable_variables


def test_convolution_covariances_equal_the_integrals(rng):
    kernel, z, X = make_kernel("convolution", D=1), np.array([-1, 0.4]), random_rows(rng, 7, D=1)
    grid, step = np.linspace(-7, 7, 701, retstep=True)
    index, priors, crosses = X[:, 1].astype(int), [], []
    for q, length in enumerate(kernel.latent_lengthscales.numpy()[:, 0]):
        both = np.r_[z, grid]
        latent = np.exp(-0.5 * (both[:, None] - both) ** 2 / length**2)
        smoothing = norm.pdf(grid, X[:, :1], kernel.smoothing_lengthscales.numpy()[index, q]) * step
        deviation = np.sqrt(np.diag(smoothing @ latent[2:, 2:] @ smoothing.T))
        priors.append(latent[:2, :2])
        crosses.append(latent[:2, 2:] @ smoothing.T * kernel.weights.numpy()[index, q] / deviation)
    points = LatentInducingPoints(z, 2)
    np.testing.assert_allclose(Kuu(points, kernel), block_diag(*priors), atol=1e-12)
    np.testing.assert_allclose(Kuf(points, kernel, X), np.vstack(crosses), atol=1e-9)


def test_points_at_every_input_and_private_row_explain_the_whole_kernel(rng):
    X = random_rows(rng, 8)
    private = mk.Independent(3, [Matern32(), Matern32(), Matern32()], active_dims=[0, 2])
    kernel = perturb(mk.LMC(3, [Matern32(), Matern32()], rank=2, active_dims=[1, 2]) + private)
    points = LatentInducingPoints(X[:, :-1], 4, private_points=X)
    cross = Kuf(points, kernel, X).numpy()
    assert points.shape == (len(cross), 3, 1)
    explained = cross.T @ np.linalg.solve(Kuu(points, kernel), cross)
    np.testing.assert_allclose(explained, kernel(X), atol=1e-8)
    batched = Kuf(points, kernel, X.reshape(2, 4, 3))
    np.testing.assert_allclose(batched, cross.reshape(-1, 2, 4))


@pytest.mark.parametrize("name", ["sum", "latent"])
def test_stock_sgpr_takes_them_and_equals_vfe(rng, name):
    data, (kernel, points) = random_data(rng), kernel_and_points(name, rng, private=True)
    kernel = gpflow.kernels.Sum(kernel.kernels)
    ours = mogp.models.SparseMOGPR(data, kernel, points, approximation="vfe", noise_variance=0.2)
    stock = gpflow.models.SGPR(data, kernel, points, likelihood=ours.likelihood)
    assert float(stock.elbo()) == pytest.approx(float(ours.log_marginal_likelihood()), rel=1e-5)
    Xnew = random_rows(rng, 5)
    np.testing.assert_allclose(stock.posterior().predict_f(Xnew), ours.predict_f(Xnew), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("white", "White latents"),
        ("icm", "rank=None"),
        ("lmc", "rank=None"),
        ("mosm", "has a MOSM"),
        ("product", "has a Product"),
        ("independent", "no latent function"),
    ],
)
def test_kernels_without_usable_latents_name_the_alternative(name, reason):
    with pytest.raises(ValueError, match=f"{reason}.*OutputInducingPoints"):
        Kuu(LatentInducingPoints(np.zeros((3, 2))), make_kernel(name))


def test_bad_points_are_explained(rng):
    assert count_latents(latent_sum()) == 4
    for Z, message in [(np.zeros((0, 2)), "at least one"), ([[np.nan, 0.0]], "must be finite")]:
        for kind in (LatentInducingPoints, OutputInducingPoints):
            with pytest.raises(ValueError, match=message):
                kind(Z)
    with pytest.raises(ValueError, match="private_points needs"):
        LatentInducingPoints(np.zeros((3, 2)), private_points=np.zeros((3, 2)))
    with pytest.raises(ValueError, match="the kernel has neither"):
        Kuu(LatentInducingPoints([[0, 0]], 2, private_points=[[0, 0, 1]]), make_kernel("slfm"))
    with pytest.raises(ValueError, match="with no output index"):
        Kuf(LatentInducingPoints(np.zeros((3, 1))), mk.SLFM(3, [Matern32()]), random_rows(rng, 4))
