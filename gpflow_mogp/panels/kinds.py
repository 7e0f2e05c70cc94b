"""Sorts units of one output into two kinds, each with a mean curve and a mixture of its own."""

import numpy as np

from .._types import Array
from ..engines.choice import exact_posterior
from ..numerics.family import Values
from ..numerics.grid import by_label
from .fitting import Trained
from .holdout import stages_of
from .model import of_nobody
from .posterior import PanelPosterior

_LEAST_UNITS = 6  # of a kind, for a mean curve of its own


def _if_enough(kinds: Array, values: Values) -> Array | None:
    counts = np.bincount(kinds[np.unique(values.x[:, -1]).astype(int)], minlength=2)
    return kinds if counts.min() >= _LEAST_UNITS else None


def by_level(values: Values, count: int) -> Array | None:
    """Return kinds `[count]` to start from: the lower half of the units, and the upper."""
    stage, unit = stages_of(values.x[:, 0]), values.x[:, -1].astype(int)
    rest = values.y - (np.bincount(stage, values.y) / np.bincount(stage).clip(1))[stage]
    sizes = np.bincount(unit, minlength=count)
    level = np.bincount(unit, rest, count) / sizes.clip(1)
    return _if_enough((level > np.median(level[sizes > 0])).astype(int), values)


def likeliest(fit: Trained, values: Values, kinds: Array) -> Array | None:
    """Return the kind under which each unit's values are the likelier, given a fit of `kinds`."""
    unit = values.x[:, -1].astype(int)
    posterior = PanelPosterior.of(fit.groups, fit.noise, values._replace(output=kinds[unit]))
    nobody, losses = of_nobody(values.x), np.zeros((2, len(kinds)))
    for (kind,), hierarchy in fit.groups:
        y = values.y - posterior.means(nobody, np.full(len(unit), kind))
        rest = Values(values.x[:, :1], 0 * unit, y, values.noise + fit.noise[kind])
        for number, own in by_label(unit):
            losses[kind, number] = exact_posterior(hierarchy.own, rest.take(own)).loss
    return _if_enough(losses.argmin(axis=0), values)
