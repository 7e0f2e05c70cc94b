"""Lays blocks of rows out in a few padded batches, and evaluates a kernel on them."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..._types import Array
from ...kernels import StackedKernel
from ...kernels.stock import speaks_for
from ...kernels.structure import summands

# Smaller blocks get a batch of their own once they are this much narrower, so the number of
# batches grows with the logarithm of the largest block, and never with the number of blocks.
_NARROWER = 0.7
# Below this many cells, padding costs less than the operations of another batch.
_CHEAP_PADDING = 2**16


@dataclass(eq=False)
class Batch:
    """B blocks, each padded to S rows by repeating its last."""

    labels: Array  # [B]
    rows: Array  # [B, S]
    real: Array  # [B, S], False on padding


def batch_blocks(labels: Array) -> list[Batch]:
    """Group the rows that share a label into blocks, and blocks of like size into batches."""
    order = np.argsort(labels, kind="stable")
    names, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    remaining, batches = np.argsort(-sizes, kind="stable"), []
    while len(remaining):
        own = sizes[remaining]
        saved = np.arange(len(own), 0, -1) * (own[0] ** 2 - own**2)
        apart = (own <= _NARROWER * own[0]) & (saved > _CHEAP_PADDING)
        members, remaining = np.split(remaining, [np.argmax(apart) if apart.any() else len(own)])
        slots, counts = np.arange(own[0]), sizes[members, None]
        rows = order[starts[members, None] + np.minimum(slots, counts - 1)]
        batches.append(Batch(names[members], rows, slots < counts))
    return batches


def own_output_covariance(kernel: Kernel, rows: tf.Tensor) -> tf.Tensor:
    """Return `kernel(rows)` for `rows [B, S, D+1]` in which each member has a single output."""
    return tf.add_n([_own_output_term(term, rows) for term in summands(kernel)])


def _own_output_term(term: Kernel, rows: tf.Tensor) -> tf.Tensor:
    if isinstance(term, StackedKernel) and speaks_for(term, "own_output_covariance"):
        return term.own_output_covariance(*term.inputs_and_index(rows))
    return term(rows)
