"""Random mixtures and values, for the tests of the engines, the prior and the loop."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from gpflow_mogp.mixture import recipes
from gpflow_mogp.numerics.family import Shape, Values

SHAPES = [Shape("matern12", 0.7), Shape("matern32", 1.3, 0.4), Shape("matern52", 0.9)]


def random_values(rng, D=1, N=90, P=5):
    sites = rng.integers(12, size=(N, D)) / 4 if D == 1 else rng.random((25, D))
    x = sites[rng.integers(len(sites), size=N)]
    return Values(x, rng.integers(P, size=N), rng.standard_normal(N), 0.1 * rng.random(N))


def random_mixture(rng, values):
    """Two groups, of three outputs and of two, with no parameter at a round value."""
    start = recipes.start(values, [np.array([0, 2, 4]), np.array([1, 3])], SHAPES)
    size, waving = start.matrices.shape, start.frequencies.any(axis=1)[:, None, None]
    roots = rng.normal(size=size) + 1j * rng.normal(size=size) * waving
    matrices = roots @ roots.conj().swapaxes(2, 3) + 0.1 * np.eye(3)
    matrices[:, -1] = start.matrices[:, -1]
    shears = None if start.shears is None else np.tril(rng.normal(size=start.shears.shape), -1)
    return replace(
        start,
        matrices=matrices,
        noise=rng.uniform(0.1, 1, start.noise.shape),
        lengthscales=start.lengthscales * rng.uniform(0.5, 2, start.lengthscales.shape),
        shears=shears,
    )


def assert_gradients(statistics, mixture, direction, names):
    """Compare each named gradient with a finite difference along another mixture."""
    at = statistics(mixture)
    gradients = {n: np.subtract(*getattr(at, n)) / 2 for n in ("matrices", "noise", "shears")}
    gradients["lengthscales"] = np.subtract(*at.log_lengthscales) / 2 / mixture.lengthscales
    for name in names:
        change = getattr(direction, name).copy()
        if name != "noise":
            change[:, -1] = 0.0  # the constant is never moved
        ends = [
            replace(mixture, **{name: getattr(mixture, name) + h * change}) for h in (1e-6, -1e-6)
        ]
        slope = np.subtract(*(statistics(end).loss.sum() for end in ends)) / 2e-6
        assert_allclose(np.sum(gradients[name].conj() * change).real, slope, 1e-4, err_msg=name)


def as_values(x, table):
    """Return the standardised cells of a table."""
    x, table = np.reshape(x, (len(table), -1)), (table - np.nanmean(table, 0)) / np.nanstd(table, 0)
    row, output = np.nonzero(~np.isnan(table))
    return Values(((x - x.mean(0)) / x.std(0))[row], output, table[row, output], np.zeros(len(row)))


def sensors(rng, rows):
    """Three hourly sensors that share a daily wave and a drift, and have drifts of their own."""
    drifts = lfilter([0.3], [1, -0.95], rng.standard_normal((rows + 200, 4)), axis=0)[200:]
    shared = drifts[:, :1] + np.sin(2 * np.pi * np.arange(rows)[:, None] / 24)
    return (shared + 0.3 * drifts[:, 1:] + 0.1 * rng.standard_normal((rows, 3))) * [1, -2, 3]
