"""Protects each output from a joint model that serves it worse than a model of its own."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import softmax

from .._types import Array
from ..numerics.blocks.fit import Fit
from ..numerics.blocks.posterior import local_kriging
from ..numerics.family import Values
from .predictors import BlendPredictor, EnginePredictor, Predictor, blended
from .validation import Hidden

# Of the joint model, the same shapes on each output alone, one Matérn per output, and a joint model
# with no waves or trend and nearly one correlation.
_PRIOR_COUNTS = np.array([3.0, 1.0, 1.0, 2.0])
_FROM_OTHERS, _MOST_OTHERS = 0.3, 8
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
        others = [EnginePredictor.of(fit, values, condition) for fit in self.simpler]
        return BlendPredictor([joint, *others], self.weights)


def choose_weights(hidden: Hidden, moments: Array, num_outputs: int) -> Array:
    """Return each output's weights `[K, P]`, given the members' `moments [K, 2, H]`.

    They are posterior means, since a few hidden stretches seldom single out the best. Errors in a
    stretch go together, so it counts as the root of its length.
    """
    tenths = itertools.product(range(11), repeat=len(moments) - 1)
    tried = np.array([(*w, 10 - sum(w)) for w in tenths if sum(w) <= 10]).T / 10
    evidence = np.zeros((num_outputs, tried.shape[1]))
    for p in np.unique(hidden.output):
        own = hidden.output == p
        mean = blended(moments[:, :, None, own], tried[..., None])[0][0]
        count = np.sqrt(np.unique(hidden.stretch[own], return_counts=True)[1]).sum()
        evidence[p] = -count / 2 * np.log(np.sum((mean - hidden.y[own]) ** 2, axis=1) + 1e-12)
    pooling = _FROM_OTHERS * min(1, _MOST_OTHERS / max(num_outputs - 1, 1))
    evidence += pooling * (evidence.sum(axis=0) - evidence)
    prior = (_PRIOR_COUNTS[: len(moments)] - 1) @ np.log(tried + 0.05)
    return np.asarray(tried @ softmax(evidence / 2 + prior, axis=1).T)
