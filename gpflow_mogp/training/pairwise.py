"""Trains a `PairwiseGPR`: each output alone, and then each pair that has no fit yet."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from .._types import Seed
from ..models.pairwise import PairwiseGPR
from ..numerics.memory import check_fits
from ..pairwise.regression import Series
from ..pairwise.search import Effort, Side, fit_outputs
from ..pairwise.selection import NUM_FOLDS, STRENGTHS, Output, fit_pairs, fold_rows
from ..pairwise.workers import group_by_size, run_batches
from .result import TrainResult

_MAX_ITER = 500


def train_pairwise(
    model: PairwiseGPR, *, max_iter: int | None, restarts: int, progress: bool, seed: Seed
) -> TrainResult:
    """Fit the pairs that are new or have failed, and keep the others.

    Everything is fitted again after `set_data` or a change of the penalty. With `max_iter`, so is
    what had not converged. The history is the loss without links, and then the final loss.
    """
    model.check_options()
    options = (model.penalty, model.strength, model.gamma, model.num_inducing)
    if model.fits.stale or model.fits.options != options:
        model.reset()
        model.fits.options = options
    fits = model.fits
    if max_iter is not None:
        fits.outputs = {p: fit for p, fit in fits.outputs.items() if fit.converged}
        fits.pairs = {
            key: fit
            for key, fit in fits.pairs.items()
            if fit.converged and all(p in fits.outputs for p in key)
        }
    entropy = np.random.default_rng(model.seed if seed is None else seed).integers(2**63)
    effort = Effort(max_iter or _MAX_ITER, restarts, int(entropy))
    keys = [key for key in model.pair_keys() if key not in fits.pairs or fits.pairs[key].failure]
    series = {p: model.series(p) for p in range(model.num_outputs)}
    _check_sizes(model, series)
    scored = {p for key in keys for p in key} & set(model.target_outputs)
    outputs = _fit_alone(
        model, series, scored if model.strength == "cv" else set(), effort, progress
    )

    strengths = STRENGTHS if isinstance(model.strength, str) else [model.strength]
    work = partial(fit_pairs, penalties=list(map(model.penalty_at, strengths)), effort=effort)
    pairs = {(i, j): (outputs[i], outputs[j]) for i, j in keys}
    batches = group_by_size({(i, j): (series[i], series[j]) for i, j in keys})
    # Each fit is stored as it comes, so that an interrupted call can be taken up again.
    for key, fit in run_batches(work, pairs, batches, model.n_jobs, "Pairs" if progress else None):
        fits.pairs[key] = fit
    return _report(model, len(keys))


def _fit_alone(
    model: PairwiseGPR,
    series: Mapping[int, Series],
    scored: set[int],
    effort: Effort,
    progress: bool,
) -> dict[int, Output]:
    """Fit the outputs that have no fit yet, and the scored ones without each fold."""
    fitted = model.fits.outputs
    items: dict[tuple[int, int | None], Series] = {
        (p, None): one for p, one in series.items() if p not in fitted
    }
    for p in sorted(scored):
        for fold in range(NUM_FOLDS):
            items[p, fold] = series[p].without(fold_rows(len(series[p].y), fold))
    batches = group_by_size({key: [one] for key, one in items.items()})
    work, label = partial(fit_outputs, effort=effort), "Outputs" if progress else None
    folds: dict[int, list[Side]] = {p: [] for p in series}
    for (p, left_out), fit in run_batches(work, items, batches, model.n_jobs, label):
        if left_out is None:
            fitted[p] = fit
        else:
            folds[p].append(Side(items[p, left_out], fit))
    return {p: Output(Side(one, fitted[p]), folds[p]) for p, one in series.items()}


def _check_sizes(model: PairwiseGPR, series: Mapping[int, Series]) -> None:
    longest = sorted(series.values(), key=lambda one: len(one.y))[-2:]
    num_rows, num_basis = sum(len(one.y) for one in longest), sum(len(one.basis) for one in longest)
    check_fits(
        num_rows * num_basis * (2 * longest[0].x.shape[1] + 6),
        f"A pair of outputs with {num_rows:,} rows",
        "Pass num_inducing to PairwiseGPR, or a smaller one.",
    )
    short = [p for p in model.target_outputs if len(series[p].y) < NUM_FOLDS]
    if short:
        warnings.warn(
            f"Targets {_some(short)} have fewer than {NUM_FOLDS} observations, too few to learn "
            "their scale or their links. Do not rely on their predictions.",
            stacklevel=4,
        )


def _some(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:5])) + (", ..." if len(items) > 5 else "")


def _report(model: PairwiseGPR, num_new: int) -> TrainResult:
    alone, keys = model.fits.outputs, model.pair_keys()
    pairs = [model.fits.pairs[key] for key in keys]
    start = math.fsum(alone[p].loss for key in keys for p in key) if keys else alone[0].loss
    loss = math.fsum(fit.loss for fit in pairs) if pairs else start
    linked = sum(fit.point is not None for fit in pairs)
    message = f"{linked} of {len(pairs)} pairs are linked"
    if num_new < len(pairs):
        message += f"; {len(pairs) - num_new} were kept from before"
    failures = model.failures
    if failures:
        reasons = _some([f"{key}: {reason}" for key, reason in failures.items()])
        message += f"; {len(failures)} failed and fall back to the independent fits ({reasons})"
    unfinished = sum(not (fit.converged or fit.failure) for fit in pairs)
    unfinished += sum(not fit.converged for fit in alone.values())
    if unfinished:
        message += f"; {unfinished} fits reached max_iter"
    return TrainResult(loss, np.array([start, loss]), not (failures or unfinished), message)
