"""Lays blocks of rows out in a few padded batches, and evaluates a kernel on them."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..._tracing import compiling_with_xla
from ..._types import Array
from ...inducing.latents import gaussians, split_for
from ...kernels import Convolution, Independent
from ...kernels.structure import summands
from ...kernels.wave_packets import WavePacketKernel, components_covariance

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
    if isinstance(term, WavePacketKernel):
        x, index = split_for(term, rows)
        parts, output = term.components(), index[:, :1]
        if not isinstance(term, Convolution):
            return components_covariance(parts, x, output, parts, x, output)
        # Within one output each latent gives a plain squared exponential.
        own = parts.map(lambda field: tf.gather(field, output[:, 0])[:, :, None, :])
        shapes = gaussians(x[:, None], x[:, None], 0.5 / own.squared_lengthscales)
        return tf.reduce_sum(tf.square(own.weights) * shapes, axis=1)
    if isinstance(term, Independent) and not compiling_with_xla():
        # Each distinct kernel sees its own blocks alone, and all of them at once.
        x, index = split_for(term, rows)
        members = {id(member): member for member in term.kernels}
        numbers = {key: number for number, key in enumerate(members)}
        owner = tf.gather([numbers[id(member)] for member in term.kernels], index[:, 0])
        places = tf.dynamic_partition(tf.range(tf.shape(x)[0]), owner, len(members))
        blocks = [k(tf.gather(x, at)) for k, at in zip(members.values(), places, strict=True)]
        return tf.gather(tf.concat(blocks, 0), tf.math.invert_permutation(tf.concat(places, 0)))
    return term(rows)
