"""Compares what the engines would cost, in operations at the speed of a large Cholesky."""

from functools import partial
from typing import cast

import numpy as np

from .._types import Array
from ..mixture.model import Engine, Mixture
from ..numerics.family import Family, Values
from ..numerics.grid import Grid
from .blocks.likelihood import BlockEngine, block_plan
from .blocks.posterior import Covariance, GroupedPosterior, Kriging, Part, local_kriging
from .fourier.posterior import FourierPosterior
from .fourier.whittle import WhittleEngine
from .statespace.chain import ORDERS, has_phases, sweep_flops
from .statespace.likelihood import StateSpaceEngine
from .statespace.posterior import Smoother

K = dict(prem=2.0, force="", post=1.0)
NUM_NEIGHBORS = 48
_MAX_ITERATIONS = 200  # of a solve for hidden cells, which is near enough by then
LEAST_GRID_ROWS = 128  # on fewer, a circle is a poor likeness of a line


def _count_rows(values: Values) -> int:
    return len(np.unique(values.x[:, 0]))


def _by_sweep(family: Family, values: Values) -> float:
    if values.x.shape[1] > 1:
        return np.inf
    states = family.num_outputs * np.dot([ORDERS[k] for k in family.kinds], 1 + has_phases(family))
    return sweep_flops(float(states), _count_rows(values), len(values.y))


def _by_block(family: Family, size: float) -> float:
    """Return the cost of factorising a block, and of filling it with every shape."""
    return size**3 + (300 + 60 * len(family.real_matrices)) * size**2


def step_flops(mixture: Mixture, values: Values, on_grid: bool, learns_shapes: bool) -> dict[str, float]:
    """Return the cost of a step by each engine. Those that approximate count for more."""
    (size, given, afforded), P = block_plan(mixture), mixture.noise.shape[1]
    costs = dict.fromkeys(("dense", "statespace", "neighbors", "fourier"), 0.0)
    rows = _count_rows(values)
    for member, own in enumerate(mixture.split(values)):
        family, count = mixture.family(member), len(own.y)
        costs["dense"] += _by_block(family, count)
        costs["statespace"] += np.inf if learns_shapes else _by_sweep(family, own)
        costs["neighbors"] += K["prem"] * min(count / size + 1, afforded) * _by_block(family, size + given)
        costs["fourier"] += K["prem"] * (3e8 + 4e4 * P**3 + 3e6 * P**2 + 1e4 * rows * P)
    if learns_shapes or not on_grid or rows < LEAST_GRID_ROWS:
        costs["fourier"] = np.inf
    elif rows >= LEAST_GRID_ROWS:  # it uses every value, where blocks are a sample
        costs["neighbors"] = np.inf
    if K["force"]:
        costs[K["force"]] = costs[K["force"]] * 1e-6 if np.isfinite(costs[K["force"]]) else np.inf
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


def exact_posterior(covariance: Covariance, values: Values) -> Part:
    """Return the cheaper exact posterior under a `Family`."""
    family = cast(Family, covariance)
    by_sweep = _by_sweep(family, values) < _by_block(family, len(values.y))
    return Smoother(family, values) if by_sweep else Kriging(family, values)


def choose_inference(mixture: Mixture, values: Values, on_grid: bool) -> str:
    """Return `"exact"` unless `"fourier"` or `"neighbors"` would predict far more cheaply."""
    parts, P = mixture.split(values), mixture.noise.shape[1]
    exact = sum(exact_flops(mixture.family(g), own) for g, own in enumerate(parts))
    on_grid &= _count_rows(values) >= LEAST_GRID_ROWS
    if exact < K["post"] * (3e10 + (5e5 if on_grid else 3e6) * len(values.y)):
        return "exact"
    return "fourier" if on_grid else "neighbors"


def condition(
    inference: str, groups: list[tuple[Array, Family]], values: Values, grid: Grid | None, n_jobs: int | None
) -> GroupedPosterior | FourierPosterior:
    """Return the posterior by an inference that `choose_inference` names."""
    if inference == "fourier" and grid is not None:
        in_steps = [(outputs, family.in_units_of(grid.step)) for outputs, family in groups]
        return FourierPosterior(list(in_steps), grid, values, None, _MAX_ITERATIONS, lambda _: None)
    local = partial(local_kriging, NUM_NEIGHBORS, None, n_jobs)
    return GroupedPosterior(groups, values, exact_posterior if inference == "exact" else local)
