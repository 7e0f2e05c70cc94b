"""`predict_latent` against Gaussian conditioning on explicit matrices."""

import numpy as np
import pytest
import tensorflow as tf
from gpflow.covariances import Kuf, Kuu
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp.inducing import LatentInducingPoints
from gpflow_mogp.models import MOGPR, MOSVGP, SparseMOGPR
from support import grid_data, make_kernel

X_NEW, NOISE = np.array([[-1.2], [0.1], [0.4], [2.5]]), np.array([0.1, 0.3, 0.2])


def assert_latents(predictor, model, kernel, atol=1e-9):
    """Kuu and Kuf of latent points are checked against integrals in their own tests."""
    (X, Y), points = model.data, LatentInducingPoints(X_NEW, 2)
    cross = Kuf(points, kernel, X).numpy()
    gain = np.linalg.solve(kernel(X) + np.diag(model.row_noise()), cross.T).T
    joint = (Kuu(points, kernel).numpy() - gain @ cross.T).reshape(2, 4, 2, 4)
    mean, variance = predictor.predict_latent(X_NEW)
    assert_allclose(mean, (gain @ Y.numpy()).reshape(2, 4).T, atol=atol)
    assert_allclose(variance, np.einsum("lmlm->ml", joint), atol=atol)
    found = predictor.predict_latent(X_NEW, full_cov=True)[1]
    assert_allclose(found, np.einsum("lmln->lmn", joint), atol=atol)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("convolution", "dense"),
        ("slfm", "tensorflow"),
        ("force", "dense"),
        ("icm-low-rank", "kronecker"),
    ],
)
def test_exact(name, solver, rng):
    model = MOGPR(grid_data(rng, D=1), make_kernel(name, D=1), noise_variance=NOISE, solver=solver)
    assert_latents(model, model, model.kernel)
    assert_latents(model.posterior(), model, model.kernel)


@pytest.mark.parametrize(
    ("name", "approximation"), [("convolution", "pitc"), ("force", "vfe"), ("slfm", "fitc")]
)
@pytest.mark.parametrize("on", ["latents", "outputs"])
def test_sparse_with_ample_points_is_exact(name, approximation, on, rng):
    data, kernel = grid_data(rng, D=1), make_kernel(name, D=1)
    Z = np.unique(data[0][:, 0]) if name == "slfm" else np.linspace(-18, 6, 100)
    points = LatentInducingPoints(Z, 2) if on == "latents" else data[0]
    model = SparseMOGPR(data, kernel, points, approximation=approximation, noise_variance=NOISE)
    assert_latents(model, model, kernel, atol=1e-5)


def test_variational_gives_q_at_the_inducing_points(rng):
    mean, root = rng.standard_normal((8, 1)), np.tril(rng.uniform(0.2, 1, (1, 8, 8)))
    points = LatentInducingPoints(X_NEW, 2)
    model = MOSVGP(make_kernel("force"), mogp.OutputGaussian(3), points, num_data=9, whiten=False)
    model.q_mu.assign(mean)
    model.q_sqrt.assign(root)
    found = tf.function(model.predict_latent)(X_NEW)
    assert_allclose(found[0], mean.reshape(2, 4).T, atol=1e-6)
    assert_allclose(found[1], np.sum(root**2, axis=-1).reshape(2, 4).T, atol=1e-6)


def test_terms_without_latents_are_passed_over(rng):
    data, kernel = grid_data(rng, D=1), make_kernel("force")
    faint = mogp.kernels.MOSM(3, 1, 1, weights=1e-7)
    assert_latents(MOGPR(data, faint + kernel), MOGPR(data, kernel), kernel)


def test_misuse_is_explained(rng):
    with pytest.raises(ValueError, match=r"MOSM, which has no latent.*use Convolution"):
        MOGPR(grid_data(rng), make_kernel("mosm")).predict_latent([[0.0, 1.0]])
    with pytest.raises(ValueError, match=r"x must have shape \[L, 2\]"):
        MOGPR(grid_data(rng), make_kernel("slfm")).predict_latent([[0.0, 1.0, 2]])
