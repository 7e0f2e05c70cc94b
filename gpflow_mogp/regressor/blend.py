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

# Of the joint model, the same shapes on each output alone, and one Matérn per output.
_PRIOR_COUNTS = np.array([3.0, 1.0, 1.0])
_TRIED = np.array([w for w in itertools.product(range(11), repeat=3) if sum(w) == 10]).T / 10
_FROM_OTHERS, _MOST_OTHERS = 0.3, 8
_EXACT_NEIGHBORS = 400  # an output with up to 16 times as many values is predicted exactly


@dataclass(frozen=True)
class Blend:
    """Models of each output alone, and the weights `[1 + K, P]` of the joint model and of those."""

    separate: list[Fit]
    weights: Array

    def predictor(self, joint: Predictor, values: Values) -> Predictor:
        """Return the blend of a joint predictor with the separate ones, given the same values."""
        condition = partial(local_kriging, _EXACT_NEIGHBORS, None, None)
        others = [EnginePredictor.of(fit, values, condition) for fit in self.separate]
        return BlendPredictor([joint, *others], self.weights)


def choose_weights(hidden: Hidden, moments: Array, num_outputs: int) -> Array:
    """Return each output's weights `[3, P]`, given the members' `moments [3, 2, H]`.

    They are posterior means, since a few hidden stretches seldom single out the best. Errors in a
    stretch go together, so it counts as the root of its length.
    """
    evidence = np.zeros((num_outputs, _TRIED.shape[1]))
    for p in np.unique(hidden.output):
        own = hidden.output == p
        mean = blended(moments[:, :, None, own], _TRIED[..., None])[0][0]
        count = np.sqrt(np.unique(hidden.stretch[own], return_counts=True)[1]).sum()
        evidence[p] = -count / 2 * np.log(np.sum((mean - hidden.y[own]) ** 2, axis=1) + 1e-12)
    pooling = _FROM_OTHERS * min(1, _MOST_OTHERS / max(num_outputs - 1, 1))
    evidence += pooling * (evidence.sum(axis=0) - evidence)
    prior = (_PRIOR_COUNTS - 1) @ np.log(_TRIED + 0.05)
    return np.asarray(_TRIED @ softmax(evidence / 2 + prior, axis=1).T)
