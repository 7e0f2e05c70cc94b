"""Fits each output alone and then each pair, in batches that are spread over the workers."""

import contextlib
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from .._checks import listed
from .._progress import progress_bar
from ..numerics.memory import check_fits
from ..numerics.workers import WorkerLostError, run_jobs
from ..penalties import Penalty
from .fits import PairwiseFits
from .regression import Series
from .search import SearchOptions, Side, fit_outputs
from .selection import NUM_FOLDS, Output, fit_pairs, fold_rows

_Key = TypeVar("_Key")
_Item = TypeVar("_Item")
_Fit = TypeVar("_Fit")

# Larger batches save no more overhead, and leave fewer to share out.
_MAX_MEMBERS = 64
_MAX_ENTRIES = 2**16
_MAX_PADDING = 1.25


def group_by_size(members: Mapping[_Key, Sequence[Series]]) -> list[list[_Key]]:
    """Return batches of members of like size. They do not depend on the number of workers."""
    shapes = {
        key: (any(one.is_sparse for one in member), *(len(one.y) for one in member))
        for key, member in members.items()
    }
    batches: list[list[_Key]] = []
    for key in sorted(members, key=shapes.__getitem__):
        if batches and _can_join([shapes[other] for other in (*batches[-1], key)]):
            batches[-1].append(key)
        else:
            batches.append([key])
    return batches


def _can_join(shapes: Sequence[tuple[int, ...]]) -> bool:
    lengths = np.array(shapes)[:, 1:]
    padded = lengths.max(axis=0).sum()
    return bool(
        shapes[0][0] == shapes[-1][0]
        and len(shapes) <= min(_MAX_MEMBERS, _MAX_ENTRIES / padded**2)
        and padded <= _MAX_PADDING * lengths.sum(axis=1).min()
    )


class Fitter:
    """Adds to `fits` as results come, so that an interrupted call can be taken up again.

    :param after_batch: called whenever some have been added.
    """

    def __init__(
        self,
        fits: PairwiseFits,
        series: Sequence[Series],
        options: SearchOptions,
        n_jobs: int | None,
        progress: bool,
        after_batch: Callable[[], None],
    ) -> None:
        self._fits, self._series, self._options = fits, series, options
        self._n_jobs, self._progress, self._after_batch = n_jobs, progress, after_batch

    def fit(
        self, keys: Sequence[tuple[int, int]], targets: Sequence[int], penalties: Sequence[Penalty]
    ) -> None:
        """Fit these pairs. Several penalties are compared on the outputs that are targets."""
        _check_sizes(self._series, targets)
        scored = {p for key in keys for p in key} & set(targets) if len(penalties) > 1 else set()
        outputs = self._fit_alone(scored)
        work = partial(fit_pairs, penalties=penalties, options=self._options)
        pairs = {(i, j): (outputs[i], outputs[j]) for i, j in keys}
        batches = group_by_size({(i, j): (self._series[i], self._series[j]) for i, j in keys})
        for key, fit in self._run(work, pairs, batches, "Pairs"):
            self._fits.pairs[key] = fit

    def _fit_alone(self, scored: Collection[int]) -> list[Output]:
        """Fit the outputs that have no fit yet, and the scored ones without each fold."""
        series, fitted = self._series, self._fits.outputs
        items: dict[tuple[int, int | None], Series] = {
            (p, None): one for p, one in enumerate(series) if p not in fitted
        }
        for p in sorted(scored):
            for fold in range(NUM_FOLDS):
                items[p, fold] = series[p].without(fold_rows(len(series[p].y), fold))
        batches = group_by_size({key: [one] for key, one in items.items()})
        work = partial(fit_outputs, options=self._options)
        folds: list[list[Side]] = [[] for _ in series]
        for (p, left_out), fit in self._run(work, items, batches, "Outputs"):
            if left_out is None:
                fitted[p] = fit
            else:
                folds[p].append(Side(items[p, left_out], fit))
        return [Output(Side(one, fitted[p]), folds[p]) for p, one in enumerate(series)]

    def _run(
        self,
        work: Callable[[list[_Item]], list[_Fit]],
        items: Mapping[_Key, _Item],
        batches: Sequence[Sequence[_Key]],
        label: str,
    ) -> Iterator[tuple[_Key, _Fit]]:
        results = run_jobs(work, ([items[key] for key in batch] for batch in batches), self._n_jobs)
        shown = self._progress and batches
        with progress_bar(label, len(items)) if shown else contextlib.nullcontext() as bar:
            try:
                for batch, fits in zip(batches, results, strict=True):
                    yield from zip(batch, fits, strict=True)
                    self._after_batch()
                    if bar is not None:
                        bar.update(len(batch))
            except WorkerLostError as error:
                raise WorkerLostError(
                    f"{error} The finished fits are kept in the PairwiseGPR, and another "
                    "mogp.train goes on from them."
                ) from error.__cause__


def _check_sizes(series: Sequence[Series], targets: Sequence[int]) -> None:
    longest = sorted(series, key=lambda one: len(one.y))[-2:]
    num_rows, num_basis = sum(len(one.y) for one in longest), sum(len(one.basis) for one in longest)
    check_fits(
        num_rows * num_basis * (2 * longest[0].x.shape[1] + 6),
        f"A pair of outputs with {num_rows:,} rows",
        "Pass num_inducing to PairwiseGPR, or a smaller one.",
    )
    short = [p for p in targets if len(series[p].y) < NUM_FOLDS]
    if short:
        warnings.warn(
            f"Targets {listed(short, bare=True)} have fewer than {NUM_FOLDS} observations, too few "
            "to learn their scale or their links. Do not rely on their predictions.",
            stacklevel=5,
        )
