"""Predictions in which a new row also conditions on its own output's block (PIC).

With a new row's features a, and `w = Λ^(-1/2) (K - Q)` between its block and itself, the row is
`(a - Ãᵀ w)ᵀ v + wᵀ ỹ` plus an independent rest, where Ã and ỹ are the whitened block.

Snelson and Ghahramani 2007, Local and Global Sparse Gaussian Process Approximations.
"""

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ...kernels.structure import require_outputs
from ..conditionals import Moments, gram
from .basis import InducingBasis, InducingConditional
from .low_rank import LowRankGaussian, WhitenedBlocks
from .row_blocks import own_output_covariance


class LocalConditional(InducingConditional):
    """Predicts new rows through the inducing variables and their own blocks."""

    def __init__(
        self, basis: InducingBasis, gaussian: LowRankGaussian, blocks: list[WhitenedBlocks]
    ) -> None:
        super().__init__(basis, gaussian)
        self._blocks, self.floats_per_row = blocks, basis.size + 4 * blocks[0].batch.rows.shape[1]

    def moments(self, kernel: Kernel, Xnew: tf.Tensor, full_cov: bool) -> Moments:
        features = self._basis.features(Xnew)
        rest = kernel(Xnew, full_cov=full_cov) - gram(features, full_cov)
        shifts = []
        for part in self._blocks:
            weights, shift = _condition_on_batch(kernel, part, Xnew, tf.transpose(features))
            rest -= gram(tf.transpose(weights), full_cov)
            shifts.append(shift)
        shift = tf.transpose(tf.add_n(shifts))
        mean, explained = self._weights.explain(features - shift[:-1], full_cov)
        if full_cov:
            # Outputs are independent given v here as in training; else this would be indefinite.
            rest *= tf.cast(tf.equal(Xnew[:, -1:], Xnew[:, -1]), rest.dtype)
        return mean + shift[-1], rest + gram(features - shift[:-1], full_cov) - explained


def _condition_on_batch(
    kernel: Kernel, part: WhitenedBlocks, Xnew: tf.Tensor, features: tf.Tensor
) -> Moments:
    """Return `w [M, S]` and `wᵀ [Ã, ỹ] [M, U+1]`, which are zero for outputs of other batches."""
    size = part.batch.rows.shape[1]
    block_of_output = np.full(require_outputs(kernel), -1, np.int32)
    block_of_output[part.batch.labels] = np.arange(len(part.batch.labels))
    block = tf.gather(block_of_output, tf.cast(Xnew[:, -1], tf.int32))
    rows = tf.cast(tf.where(block >= 0)[:, 0], tf.int32)
    rows = tf.gather(rows, tf.argsort(tf.gather(block, rows)))
    tiles, places = _tile(tf.gather(block, rows), size)
    tiles = tf.gather(rows, tiles)
    owner = tf.gather(block, tiles[:, 0])
    inputs, factor, table, real = (
        tf.gather(values, owner)
        for values in (part.inputs, part.factor, part.table, part.batch.real)
    )
    joint = own_output_covariance(kernel, tf.concat([inputs, tf.gather(Xnew, tiles)], axis=1))
    cross = joint[:, :size, size:] * tf.cast(real, joint.dtype)[..., None]
    weights = tf.linalg.triangular_solve(factor, cross)
    weights -= tf.matmul(table[..., :-1], tf.gather(features, tiles), transpose_b=True)

    def by_row(values: tf.Tensor, width: int) -> tf.Tensor:
        return tf.scatter_nd(rows[:, None], tf.gather_nd(values, places), [tf.size(block), width])

    shift = tf.matmul(weights, table, transpose_a=True)
    return by_row(tf.linalg.matrix_transpose(weights), size), by_row(shift, table.shape[-1])


def _tile(block: tf.Tensor, limit: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Cut sorted block numbers `[M]` into tiles of one block each, which are half full at least.

    Return the positions `[tiles, T]` in each tile, and the tile and slot `[M, 2]` of each position.
    """
    count = tf.size(block)
    width = tf.clip_by_value(count // tf.maximum(tf.size(tf.unique(block)[0]), 1), 1, limit)
    slot = (tf.range(count) - tf.searchsorted(block, block)) % width
    opens = tf.equal(slot, 0)
    starts = tf.boolean_mask(tf.range(count), opens)
    lasts = tf.gather(tf.searchsorted(block, block, side="right"), starts) - 1
    tiles = tf.minimum(starts[:, None] + tf.range(width), lasts[:, None])
    return tiles, tf.stack([tf.cumsum(tf.cast(opens, tf.int32)) - 1, slot], axis=1)
