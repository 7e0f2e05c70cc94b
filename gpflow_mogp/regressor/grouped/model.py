"""Carries a panel between its GPflow model and the plain arrays that predict for it."""

from dataclasses import dataclass, replace

import gpflow
import numpy as np

from ... import kernels, models
from ..._types import Array
from ...kernels.structure import summands
from ...mean_functions import OutputConstant
from ...numerics.family import Values
from ...panels.carried import Trails
from ...panels.fitting import Trained
from ...panels.model import Hierarchy
from ...panels.posterior import Groups, PanelPosterior
from ...panels.recipe import Timing
from ...panels.visits import Visits
from ..inference import Model
from ..scaling import Problem

NAME = "hierarchical"


def model_of(problem: Problem, trained: Trained, kinds: Array | None) -> Model:
    """Return the model. Given `kinds [P]`, each output is a unit of its kind."""
    groups, first, P = trained.groups, trained.groups[0][1], len(trained.noise)
    own, shared = (
        kernels.ShapeMixture.of([(outputs, getattr(one, level)) for outputs, one in groups], P)
        for level in ("own", "shared")
    )
    index = len(first.blocks) + 1
    if len(first.blocks):
        own.active_dims = shared.active_dims = [0, index]
    for block in range(len(first.effects)):
        W = np.zeros((P, P))
        for outputs, one in groups:
            sizes, vectors = np.linalg.eigh(one.effects[block])
            W[np.ix_(outputs, outputs)] = vectors * np.sqrt(sizes.clip(0))
        columns = [*(1 + np.flatnonzero(first.blocks == block)), index]
        line = gpflow.kernels.Linear()
        gpflow.set_trainable(line, False)
        shared += kernels.ICM(P, line, rank=P, diagonal=False, W=W, active_dims=columns)
    kernel = kernels.Hierarchical(own, shared, knots=first.knots)
    if kinds is not None:
        kernel = kernels.OutputsAsUnits(len(kinds), own, shared, knots=first.knots, kinds=kinds)
    return models.MOGPR(
        problem.data,
        kernel,
        mean_function=OutputConstant(problem.num_outputs),
        noise_variance=trained.noise if kinds is None else trained.noise[kinds],
        known_variance=problem.known_variance,
        solver=NAME,
    )


def hierarchies(kernel: kernels.Hierarchical) -> Groups:
    """Undo `model_of`, for the parameters as they are now."""
    (curve, *lines), knots = summands(kernel.shared), np.asarray(kernel.knots)
    sizes = [len(line.active_dims) - 1 for line in lines]
    blocks, P = np.repeat(np.arange(len(lines)), sizes), kernel.kernel.num_outputs
    effects = np.reshape([line.B * line.kernel.variance for line in lines], (-1, P, P)).astype(
        float
    )
    return [
        (outputs, Hierarchy(own, shared, knots, effects[:, outputs][..., outputs], blocks))
        for (outputs, own), (_, shared) in zip(
            kernel.kernel.families(), curve.families(), strict=True
        )
    ]


def kinds_of(model: Model) -> Array | None:
    """Return the kind of each output, if each is a unit."""
    return getattr(model.kernel, "kinds", None)


def in_units(x: Array, output: Array, kinds: Array | None) -> tuple[Array, Array]:
    """Return a model's inputs and outputs with the unit as the last input."""
    return (x, output) if kinds is None else (np.column_stack([x, output]), kinds[output])


def knot_width(model: Model) -> int:
    """Return the most outputs that are solved for together at a knot."""
    return int(np.bincount(model.kernel.kernel.groups).max())


def place_knots(model: Model) -> None:
    """Give a model the knots that suit its present data."""
    x, width = in_units(*_values(model)[:2], kinds_of(model))[0], knot_width(model)
    model.kernel.knots = Timing.of(x).settled(width).knots(width)


@dataclass(frozen=True)
class UnitPredictor:
    """Predicts new observations at a model's inputs `[M, D]` and outputs `[M]`."""

    posterior: PanelPosterior
    means: Array  # [P]
    noise: Array  # [P]
    kinds: Array | None
    timing: Timing
    spans: Array
    """Inputs at the first and the last time of each unit."""

    @classmethod
    def of(cls, model: Model, n_jobs: int | None, trails: Trails | None = None) -> "UnitPredictor":
        """Return that of a model as it is now."""
        parameters = model.mean_function.c, model.likelihood.variance
        means, noise = (np.asarray(p).astype(float) for p in parameters)
        values = _centred(_values(model), means, noise, kinds := kinds_of(model))
        posterior = PanelPosterior.of(hierarchies(model.kernel), 0 * noise, values, n_jobs, trails)
        visits = Visits.of(values.x)
        return cls(posterior, means, noise, kinds, Timing.of_visits(visits), visits.spans)

    def centred(self, values: Values) -> Values:
        """Return a model's values as the posterior takes them."""
        return _centred(values, self.means, self.noise, self.kinds)

    def with_guests(self, values: Values) -> "UnitPredictor":
        """Return it with further units, whose values inform their own predictions alone."""
        values = self.centred(values)
        posterior, spans = self.posterior.with_guests(values), Visits.of(values.x).spans
        return replace(self, posterior=posterior, spans=np.r_[self.spans, spans])

    def mean(self, x: Array, output: Array) -> Array:
        """Return the mean `[M]`."""
        return np.asarray(
            self.posterior.means(*in_units(x, output, self.kinds)) + self.means[output]
        )

    def moments(self, x: Array, output: Array) -> Array:
        """Return `[4, M]`, as `PanelPosterior.moments` does."""
        found = self.posterior.moments(*in_units(x, output, self.kinds))
        found[0] += self.means[output]
        found[1] += self.noise[output]
        return found

    def deviations(self, x: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        """Return joint draws `[M, count]`, less their mean."""
        noise = np.sqrt(self.noise[output, None]) * rng.standard_normal((len(x), count))
        return np.asarray(
            self.posterior.deviations(*in_units(x, output, self.kinds), count, rng) + noise
        )


def _values(model: Model) -> Values:
    known = None if model.known_variance is None else np.asarray(model.known_variance, float)
    X, Y = map(np.asarray, model.data)
    return Problem(X, Y, known, model.num_outputs).values


def _centred(values: Values, means: Array, noise: Array, kinds: Array | None) -> Values:
    x, output, y, known = values
    return Values(*in_units(x, output, kinds), y - means[output], known + noise[output])
