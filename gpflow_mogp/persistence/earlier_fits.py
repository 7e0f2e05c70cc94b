"""What only the files and pickles of format 2 need: a small table's fit there is a blend."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._types import Array
from ..engines.blocks.posterior import GroupedPosterior, local_kriging
from ..mixture.model import Fit
from ..numerics.family import Values
from ..regressor.predictors import EnginePredictor, Predictor

_EXACT_NEIGHBORS = 400  # an output with up to 16 times as many values is predicted exactly


@dataclass(frozen=True)
class Blend:
    """Simpler models, and the weights `[1 + K, P]` of the joint model and of those."""

    simpler: list[Fit]
    weights: Array

    @property
    def joint_weights(self) -> Array:
        """Each output's weight `[P]` on the models that link outputs."""
        return np.asarray(1 - self.weights[1:3].sum(axis=0))

    def predictor(self, joint: Predictor, values: Values) -> Predictor:
        """Return the blend of a joint predictor with the simpler ones, given the same values."""
        condition = partial(local_kriging, _EXACT_NEIGHBORS, None, None)
        others = [
            EnginePredictor(
                GroupedPosterior(fit.groups, fit.centred(values), condition), fit.means, fit.noise
            )
            for fit in self.simpler
        ]
        return BlendPredictor([joint, *others], self.weights)


def blended(moments: Array, weights: Array) -> tuple[Array, Array]:
    """Return the moments `[2, ...]` of members `[K, 2, ...]`, and the shares `[K, ...]` they get.

    A member counts by its weight and its precision. Disagreement adds to the variance.
    """
    means, variances = moments[:, 0], moments[:, 1]
    shares = weights / variances
    shares /= shares.sum(axis=0)
    mean = np.sum(shares * means, axis=0)
    return np.array([mean, np.sum(shares * (variances + (means - mean) ** 2), axis=0)]), shares


@dataclass(frozen=True)
class BlendPredictor:
    """Several predictors, with weights `[K, P]`."""

    members: Sequence[Predictor]
    weights: Array

    def _each(self, x: Array, output: Array) -> Array:
        return np.array([member.moments(x, output) for member in self.members])

    def moments(self, x: Array, output: Array, with_variance: bool = True) -> Array:
        """Return the mean and the variance as `[2, M]`."""
        return blended(self._each(x, output), self.weights[:, output])[0]

    def deviations(self, x: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        """Return draws `[M, count]` with the blend's variance and the members' correlations."""
        each = self._each(x, output)
        (_, variance), shares = blended(each, self.weights[:, output])
        factors = np.sqrt(shares * variance / each[:, 1])[..., None]
        draws = (member.deviations(x, output, count, rng) for member in self.members)
        return np.asarray(sum(f * drawn for f, drawn in zip(factors, draws, strict=True)))
