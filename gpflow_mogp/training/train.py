"""`mogp.train`."""

import warnings
from typing import Any

import gpflow
import numpy as np

from .._checks import Array, Seed, as_count, check_choice
from ..initialization import initialize
from ..kernels import ICM
from .coordinates import Coordinates
from .lbfgs import Lbfgs
from .result import ConvergenceWarning, TrainResult


def train(
    model: Any,
    data: Any = None,
    *,
    optimizer: str = "auto",
    max_iter: int = 1000,
    restarts: int = 0,
    seed: Seed = None,
    tolerance: float | None = None,
    compile: bool = True,
) -> TrainResult:
    """Minimise a model's training loss, and leave it at the best parameters seen.

    :param data: `(X, Y)`, for a model that holds none.
    :param optimizer: `"lbfgs"`, or `"block"`, which alternates between the coregionalization
        matrices and the other parameters (Wang and Chen 2015).
    :param restarts: further runs, each from `mogp.initialize` with another seed.
    :param tolerance: the gain in loss over ten iterations below which a run has converged; by
        default a millionth per row, and at least 1e-4.
    :param compile: whether to trace the loss. Without it, short runs start sooner.
    """
    check_choice(optimizer, "optimizer", ("auto", "lbfgs", "block"))
    max_iter, restarts = as_count(max_iter, "max_iter"), as_count(restarts, "restarts", 0)
    arguments = () if data is None else (data,)
    data = getattr(model, "data", None) if data is None else data
    if tolerance is None:
        tolerance = max(1e-4, 1e-6 * (0 if data is None else data[0].shape[0]))
    lbfgs = Lbfgs(model.training_loss_closure(*arguments, compile=False), compile)
    rng, runs = np.random.default_rng(seed), []
    for attempt in range(1 + restarts):
        if attempt:
            initialize(model, data, seed=rng)
        coordinates = Coordinates(model, data)
        blocks = _blocks(model, coordinates, optimizer)
        result = lbfgs.minimize(coordinates, blocks, max_iter, tolerance)
        runs.append((result, [variable.numpy() for variable in coordinates.variables]))
    best, values = min(runs, key=lambda run: run[0].loss)
    gpflow.optimizers.Scipy.assign_tensors(coordinates.variables, values)
    if not best.converged:
        warnings.warn(f"Training did not converge: {best.message}.", ConvergenceWarning, 2)
    return best


def _blocks(model: Any, coordinates: Coordinates, optimizer: str) -> list[Array]:
    if optimizer != "block":
        return [~coordinates.mask([])]
    mixers = [m for m in model.submodules if isinstance(m, ICM | gpflow.kernels.Coregion)]
    if not mixers:
        raise ValueError(
            "optimizer='block' alternates between coregionalization matrices and the rest, but "
            "the kernel has no ICM, LMC or Coregion. Use optimizer='lbfgs'."
        )
    mixing = coordinates.mask(p for m in mixers for p in (m.W, m.kappa) if p is not None)
    return [block for block in (mixing, ~mixing) if block.any()]
