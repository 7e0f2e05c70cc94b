"""`mogp.train`."""

import numbers
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import tensorflow as tf

from .._checks import as_count, check_choice
from .._progress import wants_progress
from .._tracing import release_traced_graphs
from .._types import Seed
from ..models import PairwiseGPR
from .batches import DEFAULT_BATCH_SIZE, Batches, Data, Model
from .checkpoint import Checkpoint
from .monitoring.runs import RunLogs, Watcher
from .monitoring.tensorboard import Names
from .optimizers import FIRST_ORDER, OPTIMIZERS, choose_optimizer, prepare_runs
from .pairwise import train_pairwise
from .penalized_pair import SIGNS, PairStarts
from .restarts import Restarts, draw_start, identity
from .result import ConvergenceWarning, TrainResult
from .shrinkage import choose_shrinkage

_LEARNING_RATE = 0.02


def train(
    model: Model,
    data: Data | tf.data.Dataset | None = None,
    *,
    optimizer: str = "auto",
    max_iter: int | None = None,
    restarts: int = 0,
    batch_size: int | None = None,
    logdir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    seed: Seed = None,
    shrinkage: bool | None = None,
    tolerance: float | None = None,
    learning_rate: float | None = None,
    validation_data: Data | None = None,
    output_names: Names = None,
    monitor: Callable[[int], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    compile: bool = True,
) -> TrainResult:
    """Minimise a model's training loss, and leave it at the best parameters seen.

    That holds also if the call is interrupted. A run that has not converged gives a
    `ConvergenceWarning`.

    :param model: one of ours, or any GPflow model.
    :param data: for a model that holds none, `(X, Y)` or a shuffled `tf.data.Dataset` of such
        pairs, batched or not.
    :param optimizer: `"lbfgs"`; `"block"`, which alternates between the coregionalization matrices
        and the other parameters (Wang and Chen 2015); `"adam"`; or `"natgrad"`, which is Adam with
        natural gradients for `q_mu` and `q_sqrt`. `"auto"` takes L-BFGS for a model that holds its
        data, and otherwise natural gradients, on minibatches beyond 2048 rows. A penalised
        pair gets further runs, with a link of either sign and at a sharing of exactly zero.
    :param max_iter: per run; by default 1000 for L-BFGS and 10000 for Adam.
    :param restarts: further runs, each from `mogp.initialize` with another seed.
    :param batch_size: the rows of a minibatch, for a model with SVGP's interface.
    :param logdir: a folder for TensorBoard.
    :param progress: whether to show a bar; by default on a terminal and in a notebook.
    :param seed: fixes the restarts and the order of minibatches from arrays.
    :param shrinkage: whether to add a bounded penalty that keeps spectral and convolved components
        plain unless the data object. By default it is on for three or more of them without priors,
        which maximum likelihood overfits.
    :param tolerance: the gain in loss over ten iterations below which a run has converged; by
        default a millionth per row, and at least 1e-4; for Adam ten times that.
    :param learning_rate: Adam's first step, as a share of each parameter's own scale; 0.02.
    :param validation_data: held-out `(X, Y)`, whose scores go to TensorBoard.
    :param output_names: one name per output, for TensorBoard.
    :param monitor: called with the number of each iteration, as a `gpflow.monitor.Monitor` is.
        By raising `StopIteration` it ends the training, restarts included, without a warning.
    :param checkpoint: a file that is written every `checkpoint_seconds` and at the end. If it
        exists, training goes on from it.
    :param compile: whether to trace the loss. Without it, short runs start sooner.

    >>> import gpflow_mogp as mogp
    >>> x = np.linspace(0, 6, 12)
    >>> data = mogp.stack(x, np.column_stack([np.sin(x), np.cos(9 * x)]))
    >>> model = mogp.models.MOGPR(data, mogp.kernels.Convolution(2, 1, 1))
    >>> result = train(model, tolerance=5.0)
    >>> bool(result.loss < result.history[0])
    True
    """
    check_choice(optimizer, "optimizer", OPTIMIZERS)
    max_iter = None if max_iter is None else as_count(max_iter, "max_iter")
    restarts = as_count(restarts, "restarts", 0)
    _check_amount(tolerance, "tolerance")
    _check_amount(learning_rate, "learning_rate", allow_zero=False)
    _check_amount(checkpoint_seconds, "checkpoint_seconds")
    if validation_data is not None and logdir is None:
        raise ValueError("validation_data is only scored for TensorBoard. Pass logdir as well.")
    if isinstance(model, PairwiseGPR):
        _refuse_for_pairwise(
            optimizer=None if optimizer == "auto" else optimizer,
            data=data,
            batch_size=batch_size,
            shrinkage=shrinkage or None,
            tolerance=tolerance,
            learning_rate=learning_rate,
            monitor=monitor,
        )
        logs = None
        if logdir is not None:
            logs = RunLogs(logdir, model, None, validation_data, output_names)
        shown = wants_progress(progress)
        result = train_pairwise(
            model, max_iter, restarts, shown, seed, checkpoint, checkpoint_seconds
        )
        if logs is not None:
            logs.write_finished(result.history)
        return _warned(result)
    _check_model(model)
    batches = Batches(model, data, batch_size)
    if optimizer == "auto" and batch_size is None and _can_be_batched(model, batches):
        batches.size = DEFAULT_BATCH_SIZE
    optimizer = choose_optimizer(optimizer, model, batches)
    if learning_rate is not None and optimizer not in FIRST_ORDER:
        raise ValueError("L-BFGS has no learning_rate. Leave it out, or use optimizer='adam'.")
    max_iter = max_iter or (10_000 if optimizer in FIRST_ORDER else 1000)
    if tolerance is None:
        tolerance = max(1e-4, 1e-6 * batches.num_rows) * (10 if optimizer in FIRST_ORDER else 1)
    penalty = choose_shrinkage(shrinkage, model, batches.rows)
    board = None
    if logdir is not None:
        sample = batches.sample() if batches.external else None
        board = RunLogs(logdir, model, sample, validation_data, output_names)
    file = None
    if checkpoint is not None:
        method = optimizer if penalty is None else f"{optimizer} with shrinkage"
        file = Checkpoint(checkpoint, checkpoint_seconds, *identity(model, batches, method))
    rate = learning_rate or _LEARNING_RATE
    begin = prepare_runs(optimizer, model, penalty, batches, max_iter, tolerance, rate, compile)
    draw: Callable[[int, np.random.Generator], None] = partial(draw_start, model, batches)
    count = 1 + restarts
    if optimizer == "pair":
        draw, count = PairStarts(model), 1 + len(SIGNS) * count
    watcher = Watcher(max_iter, count, wants_progress(progress), board, monitor)
    entropy = int(np.random.default_rng(seed).integers(2**63))
    runs = Restarts(model, draw, begin, watcher, file, entropy)
    try:
        result = runs.run(count)
    finally:
        release_traced_graphs()
    if penalty is not None:
        paid = float(penalty())
        result = replace(result, loss=result.loss - paid, shrinkage=paid)
    return result if runs.stopped else _warned(result)


def _refuse_for_pairwise(**options: object) -> None:
    given = [name for name, value in options.items() if value is not None]
    if given:
        raise ValueError(
            "PairwiseGPR holds its data and has an optimiser of its own, which does not take "
            f"{', '.join(given)}. Leave that out."
        )


def _warned(result: TrainResult) -> TrainResult:
    if not result.converged:
        warnings.warn(f"Training did not converge: {result.message}.", ConvergenceWarning, 3)
    return result


def _check_amount(value: object, name: str, *, allow_zero: bool = True) -> None:
    if value is None:
        return
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be a finite number that is not negative, but got {value!r}.")
    if value == 0 and not allow_zero:
        raise ValueError(f"{name} must be positive, but is 0. Leave it out for the default.")


def _check_model(model: Model) -> None:
    if not hasattr(model, "training_loss"):
        raise TypeError(
            f"Expected a GPflow model with a training_loss, but got {type(model).__name__}. Put a "
            "kernel in mogp.models.MOGPR. Train a regressor by its fit, and experts one by one."
        )
    if not model.trainable_variables:
        raise ValueError(
            "The model has no trainable parameters. Free some with gpflow.set_trainable."
        )


def _can_be_batched(model: Model, batches: Batches) -> bool:
    return (
        batches.num_held > 2 * DEFAULT_BATCH_SIZE and getattr(model, "num_data", None) is not None
    )
