"""What `mogp.train` adds to the fitting of a `PairwiseGPR`: the checkpoint and the report."""

import math
import os

import numpy as np

from .._checks import listed
from .._types import Seed
from ..models.pairwise import PairwiseGPR
from ..pairwise.fitting import Fitter
from ..pairwise.search import SMOOTHNESSES, SearchOptions
from ..pairwise.selection import STRENGTHS
from .checkpoint import Checkpoint
from .result import TrainResult

_MAX_ITER = 500


def train_pairwise(
    model: PairwiseGPR,
    max_iter: int | None,
    restarts: int,
    progress: bool,
    seed: Seed,
    path: str | os.PathLike[str] | None,
    period: float,
) -> TrainResult:
    """Fit the pairs that are new or have failed, and keep the others.

    Everything is fitted again after `set_data` or a change of the penalty. With `max_iter`, so is
    what had not converged. The history is the loss without links, and then the final loss.
    """
    model.check_options()
    settings = (model.penalty, model.strength, model.gamma, model.num_inducing, model.smoothness)
    if model.fits.stale or model.fits.options != settings:
        model.reset()
        model.fits.options = settings
    fits, series = model.fits, [model.series(p) for p in range(model.num_outputs)]
    entropy = int(np.random.default_rng(model.seed if seed is None else seed).integers(2**63))
    file = None
    if path is not None:
        data = [fits.centres, fits.scales, *(part for one in series for part in one)]
        file = Checkpoint(path, period, ("pairwise", *settings), data)
        if saved := file.read():
            fits.update_from_text(saved["fits"].item().decode())
            entropy = int(saved["entropy"])

    def save(now: bool = False) -> None:
        if file is not None and (now or file.due):
            file.write({"fits": np.array(fits.to_text().encode()), "entropy": np.array(entropy)})

    if max_iter is not None:
        fits.forget_unconverged()
    keys = [key for key in model.pair_keys() if key not in fits.pairs or fits.pairs[key].failure]
    strengths = STRENGTHS if isinstance(model.strength, str) else [model.strength]
    smoothnesses = SMOOTHNESSES if isinstance(model.smoothness, str) else [model.smoothness]
    options = SearchOptions(max_iter or _MAX_ITER, restarts, entropy, smoothnesses)
    fitter = Fitter(fits, series, options, model.n_jobs, progress, save)
    try:
        fitter.fit(keys, model.target_outputs, [model.penalty_at(s) for s in strengths])
    finally:
        save(now=True)
    return _report(model, len(keys))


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
        reasons = listed((f"{key}: {why}" for key, why in failures.items()), 5, bare=True)
        message += f"; {len(failures)} failed and fall back to the independent fits ({reasons})"
    unfinished = sum(not (fit.converged or fit.failure) for fit in pairs)
    unfinished += sum(not fit.converged for fit in alone.values())
    if unfinished:
        message += f"; {unfinished} fits reached max_iter"
    return TrainResult(loss, np.array([start, loss]), not (failures or unfinished), message)
