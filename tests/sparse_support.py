"""Dense NumPy formulas for the sparse models, and kernels with inducing points that fit."""

import numpy as np
from gpflow.covariances import Kuf, Kuu
from gpflow.kernels import Matern32
from scipy.stats import multivariate_normal

from gpflow_mogp import kernels as mk
from gpflow_mogp.inducing import LatentInducingPoints, OutputInducingPoints, count_latents
from support import make_kernel, perturb, random_rows


def latent_sum(P=3, D=2):
    """Every kind of term that latent points take, with shared and separate private kernels."""
    shared = Matern32()
    private = mk.Independent(P, [Matern32(lengthscales=0.5), *[shared] * (P - 1)])
    return perturb(mk.Convolution(P, 2, D) + mk.ICM(P, Matern32(), rank=2) + private)


def kernel_and_points(name, rng, private=False):
    """`"latent"` is `latent_sum` with latent points; any other kernel gets points on outputs."""
    if name != "latent":
        return make_kernel(name), OutputInducingPoints(random_rows(rng, 7))
    kernel, own = latent_sum(), random_rows(rng, 4) if private else None
    Z = rng.uniform(-2, 2, (5, 2))
    return kernel, LatentInducingPoints(Z, count_latents(kernel), private_points=own)


def dense_reference(model, Xnew):
    """Return the objective, and the mean and covariance at Xnew, from matrices of full size."""
    X, y, n = model.data[0].numpy(), model.residual().numpy(), len(model.data[0])
    rows, noise = np.vstack([X, Xnew]), model.row_noise().numpy()
    K = model.kernel(rows).numpy()
    cross = Kuf(model.inducing_variable, model.kernel, rows).numpy()
    Q = cross.T @ np.linalg.solve(Kuu(model.inducing_variable, model.kernel).numpy(), cross)
    same_output = rows[:, -1:] == rows[:, -1]
    same_input = np.all(rows[:, None, :-1] == rows[None, :, :-1], axis=-1)
    blocks = same_output if model.blocks == "outputs" else same_input
    kept = {"pitc": blocks, "fitc": np.eye(len(rows), dtype=bool)}.get(model.approximation, False)
    prior = np.where(kept, K, Q)
    train = prior[:n, :n] + np.diag(noise)
    objective = multivariate_normal(cov=train).logpdf(y)
    if model.approximation == "vfe":
        objective -= 0.5 * np.sum(np.diag(K - Q)[:n] / noise)
    between, new = (prior, prior) if model.local_prediction else (Q, K)
    gain = np.linalg.solve(train, between[:n, n:]).T
    mean = gain @ y + np.ravel(model.mean_function(Xnew))
    return objective, mean, new[n:, n:] - gain @ between[:n, n:]


def assert_predicts(model, Xnew, mean, covariance, atol=1e-7):
    """Check the marginal and the joint prediction."""
    for full_cov, expected in [(False, np.diag(covariance)[:, None]), (True, covariance[None])]:
        found = model.predict_f(Xnew, full_cov=full_cov)
        np.testing.assert_allclose(found[0], np.reshape(mean, (-1, 1)), atol=atol)
        np.testing.assert_allclose(found[1], expected, atol=atol)
