"""Kernels, data and reference computations that many tests share."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Matern32, Matern52, SquaredExponential

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk


def _bases(count, D):
    kinds = [Matern52, SquaredExponential, Matern32]
    return [kinds[q % 3](lengthscales=np.ones(D)) for q in range(count)]


def _mask(P):
    return np.arange(P)[:, None] % 3 != np.array([1, 2])


KERNELS = {
    "mosm": lambda P, D, **kw: mk.MOSM(P, 2, D, **kw),
    "csm": lambda P, D, **kw: mk.CSM(P, 2, D, rank=2, **kw),
    "convolution": lambda P, D, **kw: mk.Convolution(P, 2, D, **kw),
    "convolution-rank": lambda P, D, **kw: mk.Convolution(P, 2, D, rank=[2, 1], **kw),
    "white": lambda P, D, **kw: mk.Convolution(P, 2, D, latent="white", connections=_mask(P), **kw),
    "matern": lambda P, D, **kw: mk.MultiOutputMatern(
        P, 2, D, smoothness=np.arange(P) % 3 + 0.5, **kw
    ),
    "icm": lambda P, D, **kw: mk.ICM(P, *_bases(1, D), **kw),
    "icm-low-rank": lambda P, D, **kw: mk.ICM(P, *_bases(1, D), rank=2, **kw),
    "lmc": lambda P, D, **kw: mk.LMC(P, _bases(2, D), **kw),
    "slfm": lambda P, D, **kw: mk.SLFM(P, _bases(2, D), **kw),
    "sm-lmc": lambda P, D, **kw: mk.LMC(
        P, [mk.SpectralMixture(q, D) for q in (1, 2)], rank=1, **kw
    ),
    "mixture": lambda P, D, **kw: mk.ShapeMixture(
        P, ["matern12", "matern52"], D, rank=2, frequencies=0.2, **kw
    ),
    "independent": lambda P, D, **kw: mk.Independent(P, _bases(P, D), **kw),
    "sum": lambda P, D, **kw: mk.MOSM(P, 1, D, **kw) + mk.Independent(P, _bases(P, D), **kw),
    "product": lambda P, D, **kw: mk.CSM(P, 1, D, **kw) * mk.ICM(P, *_bases(1, D), **kw),
}


def _derivatives(P, D, **kw):
    periodic = gpflow.kernels.Periodic(SquaredExponential(), 3.0)
    return mk.Derivatives(Matern52(lengthscales=np.ones(D)) * periodic + Matern32(), D, **kw)


# These take only some numbers of outputs and inputs, which `sizes` gives.
def _filtered():
    times = np.linspace(-2, 2, 30)
    return mogp.FilteredInputs(times, np.cos(7 * times**2), periods=[3.0])


def _levels(P, D):
    return mk.MOSM(P, 1, D), mk.ICM(P, *_bases(1, D))


ALL_KERNELS = KERNELS | {
    "force": lambda P, D, **kw: mk.LatentForce(P, 2, **kw),
    "derivatives": _derivatives,
    "response": lambda P, D, **kw: mk.Response(P, _filtered(), **kw),
    "hierarchical": lambda P, D, **kw: mk.Hierarchical(*_levels(P, max(D - 1, 1)), **kw),
    "units": lambda P, D, **kw: mk.OutputsAsUnits(P, *_levels(1, D), knots=[-1, 0.2, 1.5], **kw),
}


def sizes(name, P=3, D=2):
    """The numbers of outputs and inputs nearest to these that a kernel takes."""
    found = {"force": (P, 1), "response": (P, 1), "derivatives": (D + 1, D)}
    return (found | {"hierarchical": (P, max(D, 2))}).get(name, (P, D))


def perturb(module, seed=0, size=0.3):
    """Move every trainable value, so that no zero or symmetry hides a slip."""
    rng = np.random.default_rng(seed)
    for variable in module.trainable_variables:
        variable.assign_add(
            size * rng.standard_normal(variable.shape).astype(variable.numpy().dtype)
        )
    return module


def make_kernel(name, P=3, D=2, seed=0, **kwargs):
    return perturb(ALL_KERNELS[name](*sizes(name, P, D), **kwargs), seed)


def random_rows(rng, N, P=3, D=2):
    """Shuffled rows in which every output occurs, if there is room, in unequal numbers."""
    index = np.concatenate([np.arange(P), rng.integers(P, size=N)])[:N]
    return np.column_stack([rng.uniform(-2, 2, (N, D)), rng.permutation(index)])


def kernel_and_rows(name, rng, N, P=3, D=2, seed=0):
    return make_kernel(name, P, D, seed), random_rows(rng, N, *sizes(name, P, D))


def random_data(rng, N=23, P=3, D=2):
    X = random_rows(rng, N, P, D)
    return X, np.sin(X[:, :1] + X[:, -1:]) + 0.2 * rng.standard_normal((N, 1))


def grid_data(rng, n=11, P=3, D=2, missing=0.2):
    """Shuffled rows of a table with gaps."""
    x = rng.uniform(-2, 2, (n, D))
    table = np.sin(x[:, :1] + np.arange(P)) + 0.2 * rng.standard_normal((n, P))
    table[1:][rng.random((n - 1, P)) < missing] = np.nan
    X, Y = mogp.stack(x, table)
    order = rng.permutation(len(X))
    return X[order], Y[order]


def stock_twin(model):
    """A stock GPR that shares every parameter with `model`."""
    return gpflow.models.GPR(
        model.data, model.kernel, model.mean_function, likelihood=model.likelihood
    )


def value_and_gradient(function, variables):
    with tf.GradientTape() as tape:
        value = function()
    gradients = tape.gradient(value, variables, unconnected_gradients="zero")
    return float(value), np.concatenate([np.ravel(tf.convert_to_tensor(g)) for g in gradients])
