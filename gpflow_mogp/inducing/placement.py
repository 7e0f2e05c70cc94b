"""Chooses where inducing points start. Neither method depends on the units of x or y."""

from collections.abc import Callable

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from sklearn.cluster import KMeans

from .._checks import as_count, check_choice
from .._parameters import Values
from .._types import Array, Seed
from ..kernels.structure import check_columns, require_outputs
from ..stacking import as_rows
from .latents import count_latents, shared_latents
from .points import InducingVariable, LatentInducingPoints, OutputInducingPoints

# A sample of this many rows shows the layout of any larger set.
_MAX_CANDIDATES = 10_000
# A point with less than this share of its variance left adds nothing but rounding error.
_EXPLAINED = 1e-9


def kmeans(
    X: Values, kernel: Kernel, num_inducing: int, *, on: str = "outputs", seed: Seed = None
) -> InducingVariable:
    """Return inducing points at the centres of clusters of the standardised inputs.

    There are fewer than `num_inducing` if the data have fewer distinct points.

    :param X: stacked rows `[N, D+1]`.
    :param on: `"outputs"` gives `OutputInducingPoints`, shared out in proportion to each output's
        rows, after one for each. `"latents"` gives `LatentInducingPoints`, with `num_inducing`
        on each latent.
    """
    rng = np.random.default_rng(seed)
    rows = _candidates(X, kernel, num_inducing, on, rng)
    if on == "latents":
        return LatentInducingPoints(_centres(rows, num_inducing, rng), count_latents(kernel))
    outputs, counts = np.unique(rows[:, -1], return_counts=True)
    placed = [
        np.insert(_centres(rows[rows[:, -1] == p, :-1], share, rng), rows.shape[1] - 1, p, axis=1)
        for p, share in zip(outputs, _share_out(num_inducing, counts), strict=True)
        if share
    ]
    return OutputInducingPoints(np.concatenate(placed))


def greedy_variance(
    X: Values, kernel: Kernel, num_inducing: int, *, on: str = "outputs", seed: Seed = None
) -> InducingVariable:
    """Return inducing points at data rows, each where those before it explain the least.

    It uses the kernel's present parameters, so call `mogp.initialize` first. It stops before
    `num_inducing` if nothing is left to explain. The arguments are those of `kmeans`.

    Burt, Rasmussen and van der Wilk 2020, Convergence of Sparse Variational Inference in
    Gaussian Processes Regression.
    """
    rows = _candidates(X, kernel, num_inducing, on, np.random.default_rng(seed))
    at = tf.constant(rows, gpflow.default_float())
    if on == "outputs":
        variance = kernel(at, full_cov=False).numpy()[None]
        chosen = _pivots(variance, lambda n: kernel(at[n : n + 1], at).numpy(), num_inducing)
        return OutputInducingPoints(rows[chosen])
    terms = shared_latents(kernel)
    chosen = _pivots(
        np.concatenate([latents.variance(at) for latents in terms]),
        lambda n: np.concatenate([term.covariance(at[n : n + 1], at)[:, 0] for term in terms]),
        num_inducing,
    )
    return LatentInducingPoints(rows[chosen], count_latents(kernel))


def _candidates(X: Values, kernel: Kernel, count: int, on: str, rng: np.random.Generator) -> Array:
    """Return distinct rows, or distinct inputs for latents, thinned if there are many."""
    check_choice(on, "on", ("outputs", "latents"))
    limit = max(_MAX_CANDIDATES, 5 * as_count(count, "num_inducing"))
    rows = as_rows(X, require_outputs(kernel)).numpy()
    if rows.ndim != 2 or len(rows) == 0:
        raise ValueError(f"X must be [N, D+1] with at least one row, but is {list(rows.shape)}.")
    check_columns(kernel, rows.shape[1])
    if len(rows) > limit:
        # A rare output must not vanish from the sample.
        first_of_each = np.unique(rows[:, -1], return_index=True)[1]
        rows = rows[np.union1d(rng.choice(len(rows), limit, replace=False), first_of_each)]
    return np.asarray(np.unique(rows if on == "outputs" else rows[:, :-1], axis=0))


def _share_out(total: int, sizes: Array) -> Array:
    """Give each next point to the output with the most rows per point, those with none first."""
    shares = np.zeros(len(sizes), int)
    for _ in range(min(total, sizes.sum())):
        shares[np.argmax(sizes / np.maximum(shares, 0.5 / sizes.max()))] += 1
    return shares


def _centres(x: Array, count: int, rng: np.random.Generator) -> Array:
    if count >= len(x):
        return x
    centre, scale = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    # Rounding lets the ties of a regular grid fall the same way in any units.
    standard = np.round((x - centre) / scale, 9)
    clusters = KMeans(count, n_init=1, random_state=rng.integers(2**31)).fit(standard)
    return np.asarray(centre + scale * clusters.cluster_centers_)


def _pivots(variance: Array, column: Callable[[int], Array], count: int) -> list[int]:
    """Return the pivots of a joint Cholesky factorisation of G correlation matrices.

    :param variance: the diagonals `[G, N]` of the covariances.
    :param column: gives column n of each, `[G, N]`.
    """
    count = min(count, variance.shape[1])
    scale = np.sqrt(np.where(variance > 0, variance, np.inf))
    left = (variance > 0).astype(float)
    factor = np.zeros((len(variance), count, variance.shape[1]))
    chosen: list[int] = []
    for m in range(count):
        n = int(np.argmax(np.round(left.sum(axis=0), 12)))
        if chosen and left[:, n].max() < _EXPLAINED:
            break
        explained = (factor[:, None, :m, n] @ factor[:, :m])[:, 0]
        pivot = np.sqrt(np.where(left[:, n] < _EXPLAINED, np.inf, left[:, n]))[:, None]
        factor[:, m] = (column(n) / scale / scale[:, n, None] - explained) / pivot
        left = np.maximum(left - factor[:, m] ** 2, 0.0)
        left[:, n] = 0.0
        chosen.append(n)
    return chosen
