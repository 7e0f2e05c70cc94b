"""Compares what the engines would cost, in operations at the speed of a large Cholesky."""

from functools import partial
from typing import cast

import numpy as np

from .._types import Array
from ..mixture.model import Engine, Fit, Mixture
from ..numerics.family import Family, Values
from ..numerics.grid import Grid
from .blocks.likelihood import BlockEngine, block_plan
from .blocks.posterior import Covariance, GroupedPosterior, Kriging, local_kriging
from .fourier.posterior import FourierPosterior
from .fourier.whittle import WhittleEngine
from .statespace.chain import ORDERS, has_phases, sweep_flops
from .statespace.likelihood import StateSpaceEngine
from .statespace.posterior import Smoother

# What exactness is worth; more would make a table far slower than a longer one. Against Whittle's
# likelihood it is worth twice that at so many rows, since a short line is unlike a circle.
_PREMIUM, _SHORT_GRID = 2.0, 300
# What the other posteriors cost, as measured: once, and per value.
_POSTERIOR_FLOPS = {"fourier": (5e9, 4e5), "neighbors": (7e10, 3e6)}
# What a Fourier step costs: once, per square and per cube of the outputs, and per cell.
_WHITTLE_FLOPS = (3e8, 3e6, 4e4, 1e4)
_ENTRY_FLOPS, _SHAPE_FLOPS = 300, 60  # of filling in a covariance, and of each shape in it
_FORWARD_SHARE = 1 / 3  # of a sweep
NUM_NEIGHBORS = 48
_LEAST_SEEN = 0.1  # of the rows; a rarer output would learn more from drawn gaps than from data
LEAST_GRID_ROWS = 128  # on fewer, a circle is a poor likeness of a line


def _count_rows(values: Values) -> int:
    return len(np.unique(values.x[:, 0]))


def _by_sweep(family: Family, values: Values) -> float:
    if values.x.shape[1] > 1:
        return np.inf
    states = family.num_outputs * np.dot([ORDERS[k] for k in family.kinds], 1 + has_phases(family))
    return sweep_flops(float(states), _count_rows(values), len(values.y))


def filter_flops(family: Family, values: Values) -> float:
    """Return the cost of the pass forward alone."""
    return _FORWARD_SHARE * _by_sweep(family, values)


def posterior_flops(inference: str, count: int) -> float:
    """Return the cost of a posterior of so many values, unless it is exact."""
    return float(np.dot(_POSTERIOR_FLOPS.get(inference, (0, 0)), [1, count]))


def _by_block(family: Family, size: float) -> float:
    """Return the cost of factorising a block, and of filling it with every shape."""
    return size**3 + (_ENTRY_FLOPS + _SHAPE_FLOPS * len(family.real_matrices)) * size**2


def step_flops(mixture: Mixture, values: Values, on_grid: bool) -> dict[str, float]:
    """Return the cost of a step by each engine. Those that approximate count for more."""
    (size, given, afforded), P = block_plan(mixture), mixture.noise.shape[1]
    costs = dict.fromkeys(("dense", "statespace", "neighbors", "fourier"), 0.0)
    rows = _count_rows(values)
    for member, own in enumerate(mixture.split(values)):
        family, count = mixture.family(member), len(own.y)
        costs["dense"] += _by_block(family, count)
        costs["statespace"] += np.inf if mixture.learns_shapes else _by_sweep(family, own)
        costs["neighbors"] += (
            _PREMIUM * min(count / size + 1, afforded) * _by_block(family, size + given)
        )
        whittle = float(np.dot(_WHITTLE_FLOPS, [1, P**2, P**3, rows * P]))
        costs["fourier"] += _PREMIUM * (1 + _SHORT_GRID / rows) * whittle
    rarest = np.unique(values.output, return_counts=True)[1].min() / rows
    by_fourier = (
        on_grid and not mixture.learns_shapes and rows >= LEAST_GRID_ROWS and rarest > _LEAST_SEEN
    )
    del costs["neighbors" if by_fourier else "fourier"]  # it uses every value; blocks are a sample
    return costs


def make_engine(
    name: str,
    mixture: Mixture,
    values: Values,
    grid: Grid | None,
    warm: bool,
    n_jobs: int | None,
    rng: np.random.Generator,
) -> Engine:
    """Return an engine that `step_flops` names; `warm` is that of `WhittleEngine`."""
    if name == "statespace":
        return StateSpaceEngine(mixture, values)
    if name == "fourier" and grid is not None:
        return WhittleEngine(mixture, values, grid, warm, rng)
    return BlockEngine(mixture, values, name == "dense", n_jobs)


def exact_flops(family: Family, values: Values) -> float:
    """Return the cost of the exact posterior at about as many points as there are values."""
    return min(_by_sweep(family, values), _by_block(family, len(values.y)))


def exact_posterior(covariance: Covariance, values: Values) -> Kriging | Smoother:
    """Return the cheaper exact posterior under a `Family`."""
    family = cast(Family, covariance)
    by_sweep = _by_sweep(family, values) < _by_block(family, len(values.y))
    return Smoother(family, values) if by_sweep else Kriging(family, values)


def choose_inference(mixture: Mixture, values: Values, on_grid: bool) -> str:
    """Return `"exact"` unless `"fourier"` or `"neighbors"` would predict far more cheaply."""
    parts = mixture.split(values)
    exact = sum(exact_flops(mixture.family(g), own) for g, own in enumerate(parts))
    other = "fourier" if on_grid and _count_rows(values) >= LEAST_GRID_ROWS else "neighbors"
    if exact < posterior_flops(other, len(values.y)):
        return "exact"
    return other


def predict_hidden(
    inference: str,
    engine: Engine,
    mixture: Mixture,
    fit: Fit,
    values: Values,
    hidden: Array,
    grid: Grid | None,
    n_jobs: int | None,
) -> Array:
    """Return the moments `[2, H]` of hidden values given the others, by an inference's posterior.

    :param engine: the one that has fitted the mixture without them.
    """
    known, (x, output, _, _) = fit.centred(values.take(~hidden)), values.take(hidden)
    if inference == "fourier" and grid is not None and isinstance(engine, WhittleEngine):
        in_steps = [(outputs, family.in_units_of(grid.step)) for outputs, family in fit.groups]
        variance = FourierPosterior(list(in_steps), grid, known, None, 0, lambda _: None).variances(
            x, output
        )
        mean = engine.means(mixture, x, output)
        return np.array(
            [np.where(np.isnan(mean), fit.means[output], mean), variance + fit.noise[output]]
        )
    local = partial(local_kriging, NUM_NEIGHBORS, None, n_jobs)
    # Few cells of a long series are hidden, and their neighbours cost less than all of it.
    condition = exact_posterior if inference == "exact" and not engine.is_sample else local
    posterior = GroupedPosterior(fit.groups, known, condition)
    return np.asarray(posterior.moments(x, output) + np.array([fit.means, fit.noise])[:, output])
