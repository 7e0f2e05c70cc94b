"""Fits the family to a whole table on a grid, and scores it on cells that it has not yet seen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.cluster.hierarchy

from ..._types import Array
from ..family import Family
from .local import LocalKriging, Points
from .periods import find_frequencies
from .solve import typical_noise
from .whittle import WhittleFit, choose_shapes, interpolated

_MAX_GROUP = 64
_MAX_PERIODS = 8
_STEPS_PER_ROUND = 6


class GridFit(NamedTuple):
    """What `fit_grid` finds, with time in steps."""

    groups: list[tuple[Array, Family]]
    noise: Array  # [P]
    means: Array  # [P]
    losses: Array
    hidden_mean: Array  # [T, P], meaningful in the hidden cells
    hidden_variance: Array  # [T, P]


def group_outputs(filled: Array, size: int) -> list[Array]:
    """Split the columns of a wide table into even groups that move together, to bound the cost."""
    width = filled.shape[1]
    if width <= size:
        return [np.arange(width)]
    changes = filled[8:] - filled[:-8] if len(filled) > 32 else filled - filled.mean(axis=0)
    changes = changes / (np.linalg.norm(changes, axis=0) + 1e-300)
    distance = np.maximum(1 - np.abs(changes.T @ changes), 0)[np.triu_indices(width, 1)]
    order = scipy.cluster.hierarchy.leaves_list(
        scipy.cluster.hierarchy.linkage(distance, "average")
    )
    return [np.sort(part) for part in np.array_split(order, -(-width // size))]


def fit_grid(
    table: Array,
    known: Array,
    hidden: Array,
    rng: np.random.Generator,
    max_steps: int | None = None,
    report: Callable[[int, int], None] = lambda done, total: None,
) -> GridFit:
    """Fit a standardised `table [T, P]` without its `hidden` cells, predict those, and go on.

    :param known: each value's known variance `[T, P]`, and infinity in the gaps.
    :param report: called with the rounds that are done, and their total.
    """
    usual = np.where(np.isfinite(known).any(axis=0), typical_noise(known), 0.0)
    # The spectrum has one noise level per output, which values with far wider bars would spoil.
    trusted = np.where(known <= 4 * usual + 1e-3, table, np.nan)
    filled = interpolated(trusted, len(table))
    shapes = choose_shapes(len(table), find_frequencies(filled, _MAX_PERIODS))
    groups = group_outputs(filled, _MAX_GROUP)
    # A short table leans more on its filled gaps, and its rounds are cheap.
    before = int(np.clip(1e6 / table.size, 6, 14))
    total = before + max(before // 4, 2)
    steps = _STEPS_PER_ROUND if max_steps is None else int(np.clip(max_steps // total, 1, 20))
    families, losses = [], np.zeros(total)
    noise, means = np.zeros((2, table.shape[1]))
    mean, variance = np.full((2, *table.shape), np.nan)
    for number, outputs in enumerate(groups):
        own, unseen = trusted[:, outputs], hidden[:, outputs]
        fit = WhittleFit(np.where(unseen, np.nan, own), usual[outputs], shapes, rng)
        for turn in range(total):
            if turn == before and unseen.any():
                family, own_noise, _ = fit.result()
                noises = known[:, outputs] + own_noise
                row, column = np.nonzero(unseen)
                local = LocalKriging(family, np.where(unseen, np.inf, noises), None)
                latent = local.variances(Points(row.astype(float), column))
                variance[row, outputs[column]] = latent + noises[unseen]
                mean[:, outputs] = fit.filled()
                fit.observe(own)
            fit.fit_matrices(max(1 - turn / (before - 1), 0), steps * (1 + (turn == 0)))
            if turn < total - 1:
                fit.refill(draw=turn > 0)
            report(number * total + turn + 1, len(groups) * total)
        family, noise[outputs], means[outputs] = fit.result()
        families.append((outputs, family))
        losses += fit.losses
    return GridFit(families, noise, means, losses, mean, variance)
