"""Vecchia's likelihood in batched TensorFlow operations, and any kernel as the patches see it."""

import contextlib
import math
from functools import partial

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .._types import Array
from ..engines.blocks.order import vecchia_blocks
from ..engines.blocks.posterior import GroupedPosterior, local_kriging
from ..kernels.base import rows_for_all_outputs
from ..kernels.shape_mixture import is_default_kernel
from ..kernels.structure import require_outputs
from ..numerics.family import Values
from .jitter import stable_cholesky


def kernel_metric(kernel: Kernel, x: Array) -> Array:
    """Return `[D, D]`, which divides each input by the lag where correlations fall by a fifth."""
    width, centre = require_outputs(kernel), x.mean(axis=0)
    spans = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
    shares, dtype = np.geomspace(1e-5, 100, 71), gpflow.default_float()
    origin = rows_for_all_outputs(tf.constant(centre, dtype), width)[:8]

    def reach(moved: Array) -> float:
        rows = rows_for_all_outputs(tf.constant(moved, dtype), width)[:, :8]
        between = kernel(tf.reshape(rows, [-1, len(centre) + 1]), origin)
        own = np.einsum("lpp->lp", np.reshape(between, (len(shares), len(origin), -1)))
        fallen = np.sum(own, axis=1) < 0.8 * own[0].sum()
        return float(shares[np.argmax(fallen) if fallen.any() else -1])

    reaches = []
    for step in np.diag(spans):
        moved = centre + np.outer(shares, step)
        try:
            reaches.append(reach(moved))
        except tf.errors.InvalidArgumentError:  # a kernel on labels knows none beyond the data's
            reaches.append(reach(np.minimum(moved, x.max(axis=0))))
    return np.diag(1 / (spans * reaches))


class VecchiaSolver:
    """The product of the densities of blocks of values, each given its earlier neighbours.

    :param x: inputs `[N, D]`, in the metric that decides who is near.
    """

    def __init__(self, x: Array, output: Array, num_neighbors: int, seed: int) -> None:
        size = int(np.clip(num_neighbors // 3, 1, 64))
        blocks = vecchia_blocks(x, output, size, num_neighbors, np.random.default_rng(seed))
        length = max(sum(map(len, block)) for block in blocks)
        # Each block is padded at its end, where the padding conditions nothing.
        self._rows = np.zeros((len(blocks), length), np.int32)
        self._real, self._scored = np.zeros((2, len(blocks), length), bool)
        for number, (neighbours, own) in enumerate(blocks):
            stop = len(neighbours) + len(own)
            self._rows[number, :stop] = np.concatenate([neighbours, own])
            self._real[number, :stop] = self._scored[number, len(neighbours) : stop] = True

    @property
    def num_blocks(self) -> int:
        """The number of blocks."""
        return len(self._rows)

    def log_density(
        self, kernel: Kernel, X: tf.Tensor, residual: tf.Tensor, noise: tf.Tensor, blocks: tf.Tensor
    ) -> tf.Tensor:
        """Return the sum of the conditional log densities of the blocks with these numbers."""
        rows, dtype = tf.gather(self._rows, blocks), residual.dtype
        real, scored = (tf.cast(tf.gather(m, blocks), dtype) for m in (self._real, self._scored))
        matrix = kernel(tf.gather(X, rows)) * real[:, :, None] * real[:, None, :]
        factor = stable_cholesky(matrix, tf.gather(noise, rows) * real + 1 - real)
        z = tf.linalg.triangular_solve(factor, tf.gather(residual, rows)[..., None])[..., 0]
        terms = 0.5 * (z**2 + math.log(2 * math.pi)) + tf.math.log(tf.linalg.diag_part(factor))
        return -tf.reduce_sum(scored * terms)

    @property
    def block_entries(self) -> int:
        """The entries of one block's covariance."""
        return int(self._rows.shape[1] ** 2)


class _KernelCovariance:
    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self._config = kernel, gpflow.config.config()

    def _at(self, *places: tuple[Array, Array], **options: bool) -> Array:
        rows = [np.column_stack(own).astype(self._config.float) for own in places]
        # A worker process starts with GPflow's defaults. Threads share the config, and leave it be.
        is_set = gpflow.config.config() == self._config
        with contextlib.nullcontext() if is_set else gpflow.config.as_context(self._config):
            return np.array(self._kernel(*rows, **options), np.float64)

    def between(self, x: Array, output: Array, x2: Array, output2: Array) -> Array:
        return self._at((x, output), (x2, output2))

    def among(self, x: Array, output: Array) -> Array:
        return self._at((x, output))

    def variances(self, x: Array, output: Array) -> Array:
        return self._at((x, output), full_cov=False)


def patch_posterior(
    kernel: Kernel, values: Values, num_neighbors: int, n_jobs: int | None
) -> GroupedPosterior:
    """Return the posterior on overlapping patches, under a kernel that will not change."""
    if is_default_kernel(kernel):
        groups, metric = kernel.families(), None
    else:
        groups = [(np.arange(require_outputs(kernel)), _KernelCovariance(kernel))]
        metric = kernel_metric(kernel, values.x)
    return GroupedPosterior(groups, values, partial(local_kriging, num_neighbors, metric, n_jobs))
