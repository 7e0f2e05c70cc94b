"""Chooses the optimiser, and sets up its runs."""

import functools
from collections.abc import Callable

import gpflow
import tensorflow as tf

from .._tracing import skips_autograph
from ..kernels import ICM
from ..models.penalized_pair import PenalizedPair
from .adam import AdamRun
from .adam_step import AdamStep, variational_parameters
from .batches import Batches, Data, Model
from .coordinates import Coordinates
from .lbfgs import Descent, packed_objective
from .penalized_pair import PairDescent
from .restarts import Run
from .shrinkage import Shrinkage

OPTIMIZERS = ("auto", "lbfgs", "block", "adam", "natgrad")
FIRST_ORDER = ("adam", "natgrad")


def choose_optimizer(optimizer: str, model: Model, batches: Batches) -> str:
    """Resolve `"auto"`, and refuse an optimiser that cannot train this model on these data."""
    if optimizer == "auto":
        if isinstance(model, PenalizedPair):
            return "pair"
        if not batches.external:
            return "lbfgs"
        return "natgrad" if variational_parameters(model) else "adam"
    if optimizer == "natgrad" and not variational_parameters(model):
        raise ValueError(
            "optimizer='natgrad' needs a trainable q_mu and a trainable, full q_sqrt, as in "
            f"MOSVGP, SVGP and VGP; this {type(model).__name__} has none. Use optimizer='adam'."
        )
    if optimizer not in FIRST_ORDER and batches.stochastic:
        raise ValueError(
            f"optimizer={optimizer!r} needs all the data at each step. Pass arrays and no "
            "batch_size, or use 'adam' or 'natgrad'."
        )
    if optimizer == "block" and not _mixing_parameters(model):
        raise ValueError(
            "optimizer='block' alternates between coregionalization matrices and the rest, but "
            "the kernel has no ICM, LMC or Coregion. Use optimizer='lbfgs'."
        )
    return optimizer


def prepare_runs(
    optimizer: str,
    model: Model,
    shrinkage: Shrinkage | None,
    batches: Batches,
    max_iter: int,
    tolerance: float,
    learning_rate: float,
    compile: bool,
) -> Callable[[list[int]], Run]:
    """Return a function that begins a run at the model's present values. All share one trace."""
    objective = functools.partial(_objective, model, shrinkage)
    if optimizer in FIRST_ORDER:
        variational = variational_parameters(model) if optimizer == "natgrad" else []
        step = AdamStep(model, objective, variational, compile)

        def begin_adam(seed: list[int]) -> Run:
            coordinates = Coordinates(model, batches.rows, without=variational)
            return AdamRun(step, coordinates, batches, seed, learning_rate, max_iter, tolerance)

        return begin_adam
    arguments = next(batches.stream([], 0))
    evaluate = packed_objective(model, functools.partial(objective, *arguments), compile)

    def begin_lbfgs(seed: list[int]) -> Run:
        coordinates = Coordinates(model, batches.rows)
        if optimizer == "pair":
            return PairDescent(model, evaluate, coordinates, max_iter, tolerance)
        mixing = coordinates.mask(_mixing_parameters(model) if optimizer == "block" else [])
        return Descent(evaluate, coordinates, [mixing, ~mixing], max_iter, tolerance)

    return begin_lbfgs


@skips_autograph
def _objective(model: Model, shrinkage: Shrinkage | None, *arguments: Data) -> tf.Tensor:
    loss = model.training_loss(*arguments)
    return loss if shrinkage is None else loss + shrinkage()


def _mixing_parameters(model: Model) -> list[gpflow.Parameter]:
    mixers = [m for m in model.submodules if isinstance(m, ICM | gpflow.kernels.Coregion)]
    return [p for mixer in mixers for p in (mixer.W, mixer.kappa) if p is not None]
