"""Groups small fits into batches, and spreads the batches over joblib's workers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from .._progress import progress_bar
from ..numerics.workers import run_jobs
from .regression import Series

_Key = TypeVar("_Key")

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


def run_batches(
    work: Callable[[list[Any]], list[Any]],
    items: Mapping[_Key, Any],
    batches: Sequence[Sequence[_Key]],
    n_jobs: int | None,
    label: str | None,
) -> Iterator[tuple[_Key, Any]]:
    """Yield each key with its result, batch by batch, under a progress bar if there is a label."""
    if not batches:
        return
    bar = None if label is None else progress_bar(label, len(items))
    try:
        results = run_jobs(work, [[items[key] for key in batch] for batch in batches], n_jobs)
        for batch, outcomes in zip(batches, results, strict=True):
            yield from zip(batch, outcomes, strict=True)
            if bar is not None:
                bar.update(len(batch))
    finally:
        if bar is not None:
            bar.close()
