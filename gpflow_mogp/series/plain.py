"""Each output alone, under a few shapes: the model against which steps and periods stand out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engines import choice
from ..engines.blocks.likelihood import BlockEngine
from ..engines.blocks.posterior import Kriging
from ..engines.statespace.likelihood import StateSpaceEngine
from ..engines.statespace.posterior import Smoother
from ..mixture import recipes
from ..mixture.loop import descend
from ..mixture.model import CONSTANT, MEAN_VARIANCE, Fit
from ..mixture.prior import Prior
from ..numerics.family import Family, Values
from ..numerics.grid import by_label

_FITTED_VALUES, _STEPS = 1000, 6  # a rough fit to the latest values whitens well enough
_LEAST_SCALE = 1e-6  # of what steps leave of a standardised output; less may be rounding


class Alone(NamedTuple):
    """One output's covariance, whose last shape is a constant, and its noise."""

    family: Family
    noise: float

    @classmethod
    def within(cls, fit: Fit, output: int) -> "Alone":
        """Return what a fit says of one output, when the others are not looked at."""
        outputs, family = next(group for group in fit.groups if output in group[0])
        own = np.flatnonzero(outputs == output)
        matrices = np.r_[family.matrices[:, own][:, :, own], [[[MEAN_VARIANCE]]]]
        scales = np.r_[family.lengthscales, [[CONSTANT]]], np.r_[family.frequencies, [[0.0]]]
        return cls(Family((*family.kinds, "matern12"), *scales, matrices), fit.noise[output])

    def posterior(self, own: Values) -> Kriging | Smoother:
        """Return the posterior given the output's values in order of time, less their mean."""
        centred = Values(own.x, 0 * own.output, own.y - own.y.mean(), own.noise + self.noise)
        return choice.exact_posterior(self.family, centred)


def each_in_order(values: Values) -> dict[int, Values]:
    """Return each output's values in order of time."""
    ordered = values.take(np.argsort(values.x[:, 0], kind="stable"))
    return {p: ordered.take(own) for p, own in by_label(ordered.output)}


def fit_alone(series: dict[int, Values]) -> dict[int, Alone]:
    """Fit a short ladder to each of these outputs, whatever their scales."""
    if not series:
        return {}
    scales = [max(own.y.std(), _LEAST_SCALE) for own in series.values()]
    standard = [
        own._replace(y=(own.y - own.y.mean()) / scale, noise=own.noise / scale**2)
        for own, scale in zip(series.values(), scales, strict=True)
    ]
    recent = Values.join([own.take(slice(-_FITTED_VALUES, None)) for own in standard])
    shapes = recipes.shapes_without_waves(Values.join(standard))
    start = recipes.start(recent, [np.array([p]) for p in series], shapes)
    costs = choice.step_flops(start, recent, False)
    dense = costs["dense"] < costs["statespace"]
    engine = BlockEngine(start, recent, True, None) if dense else StateSpaceEngine(start, recent)
    plain, found = descend(start, Prior(start, _FITTED_VALUES), engine, _STEPS).mixture, {}
    for member, (p, scale) in enumerate(zip(series, scales, strict=True)):
        family = plain.family(member)
        scaled = replace(family, matrices=family.matrices * scale**2)
        found[p] = Alone(scaled, plain.noise[member, 0] * scale**2)
    return found
