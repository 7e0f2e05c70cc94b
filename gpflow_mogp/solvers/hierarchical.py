"""The solver for a `Hierarchical` kernel, in time that is linear in the units.

The covariance is `D + Φ S Φᵀ`, where D has a block for each unit, and S is the shared kernel on the
few rows, or nodes, at which it is read. It is pure TensorFlow, and so takes any kernel.
"""

from functools import cached_property, partial
from typing import Any, cast

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .._types import Array
from ..kernels.hierarchical import Hierarchical
from ..kernels.structure import has_formula_of
from ..numerics.exact.dense import not_positive_definite
from ..numerics.grid import by_label
from ..numerics.memory import check_fits
from .conditionals import ExactConditional, Moments, gram
from .exact import ExactSolver, Problem, autodiff_floats, dense_flops
from .hierarchical_nodes import Nodes, dense_rows, nodes_of, prior_of, shared_cross
from .jitter import stable_cholesky

_SIZE_RATIO = 1.5  # within a batch, whose shorter units are padded
_BATCH_ENTRIES = 2**20
_MOST_KEPT = 2**27  # floats; beyond them, the backward pass computes each batch again
_CALL_FLOPS = 2e8  # what a batch costs in TensorFlow, however small


class HierarchicalSolver(ExactSolver):
    """Factorises units of like size together, and then the shared part."""

    name = "hierarchical"
    checks_memory = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.kernel = kernel = cast(Hierarchical, problem.kernel)
        with tf.init_scope():  # it may first be needed while a function is traced
            parts = kernel.units_and_rows(*kernel.inputs_and_index(tf.constant(problem.X)))
        self.unit, self.rows = map(np.asarray, parts)

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        kernel = problem.kernel
        if not isinstance(kernel, Hierarchical) or not has_formula_of(kernel, Hierarchical):
            return "the kernel is not a plain Hierarchical"
        parts = [part for level in kernel.levels[1:] for part in (level, *level.submodules)]
        if any(isinstance(part, gpflow.kernels.White) for part in parts):
            return "the shared kernel has a White, which no two rows share"
        return super().obstacle(problem)

    @cached_property
    def nodes(self) -> Nodes:
        """Of the shared part."""
        with tf.init_scope():
            return nodes_of(self.kernel, self.rows)

    @cached_property
    def size(self) -> int:
        """Their number, M."""
        return int(self.nodes.design.shape[1])

    @cached_property
    def reading(self) -> tuple[Array, Array]:
        """Φ as the nodes and the weights `[N, W]` of each row."""
        design = self.nodes.design
        counts = np.diff(design.indptr)
        real = np.arange(max(counts.max(), 1)) < counts[:, None]
        nodes, weights = np.zeros(real.shape, np.int32), np.zeros(real.shape, self.rows.dtype)
        nodes[real], weights[real] = design.indices, design.data
        return nodes, weights

    @cached_property
    def batches(self) -> list[Array]:
        """The rows `[U, n]` of units of like size, and -1 for padding."""
        order, found = np.argsort(self.unit, kind="stable"), []
        _, starts, sizes = np.unique(self.unit[order], return_index=True, return_counts=True)
        for _, units in by_label(np.ceil(np.log(sizes) / np.log(_SIZE_RATIO)).astype(int)):
            along = np.arange(sizes[units].max())
            count = max(_BATCH_ENTRIES // (len(along) * (len(along) + self.size)), 1)
            rows = order[np.minimum(starts[units, None] + along, len(order) - 1)]
            rows = np.where(along < sizes[units, None], rows, -1)
            found += np.split(rows, range(count, len(units), count))
        return found

    @property
    def flops(self) -> float:  # type: ignore[override]
        """The cost of a value and gradient."""
        blocks = sum(len(rows) * dense_flops(rows.shape[1]) for rows in self.batches)
        shared = dense_flops(self.size) + len(self.rows) * float(self.size) ** 2
        return 5 * (blocks + shared) + _CALL_FLOPS * len(self.batches)

    def _batch_floats(self, rows: Array) -> float:
        return (
            len(rows) * autodiff_floats(self.kernel.kernel, rows.shape[1])
            + 4 * rows.size * self.size
        )

    @property
    def floats(self) -> float:  # type: ignore[override]
        """An estimate of their peak memory."""
        each = list(map(self._batch_floats, self.batches))
        shared = sum(autodiff_floats(level, self.size) for level in self.kernel.levels[1:])
        return shared + (max(each) if sum(each) > _MOST_KEPT else sum(each))

    def whitened(self, rows: Array, residual: tf.Tensor, noise: tf.Tensor) -> Moments:
        """Return a batch's factors `[U, n, n]`, and its whitened residual and Φ `[U, n, 1 + M]`."""
        real, rows = (rows >= 0).astype(self.rows.dtype), np.where(rows < 0, rows[:, :1], rows)
        matrix = self.kernel.kernel(self.rows[rows]) * (real[:, :, None] * real[:, None])
        factor = stable_cholesky(matrix, real * tf.gather(noise, rows) + (1 - real))
        design = dense_rows(self.reading[0][rows], self.reading[1][rows], self.size)
        columns = tf.concat([tf.gather(residual, rows)[..., None], design], axis=-1)
        return factor, tf.linalg.triangular_solve(factor, columns * real[..., None])

    def _batch_sums(self, rows: Array, residual: tf.Tensor, noise: tf.Tensor) -> Moments:
        factor, whitened = self.whitened(rows, residual, noise)
        log_root = tf.reduce_sum(tf.math.log(tf.linalg.diag_part(factor)))
        return log_root, gram(tf.reshape(whitened, [rows.size, 1 + self.size]), True)

    def _solved(self, residual: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Return the log density, `Λ = Φᵀ D⁻¹ Φ`, `Φᵀ D⁻¹ residual`, and a root of Σ."""
        longest = max(rows.shape[1] for rows in self.batches)
        check_fits(
            self.floats,
            f"Exact inference on units of {longest:,} rows, which share {self.size:,} nodes,",
            "Give the kernel fewer knots, or cut long units into several. The regressor's own "
            "predictions have no such limit.",
        )
        again = sum(map(self._batch_floats, self.batches)) > _MOST_KEPT
        log_root = sums = tf.zeros([], residual.dtype)
        for rows in self.batches:
            batch = partial(self._batch_sums, rows)
            own = (tf.recompute_grad(batch) if again else batch)(residual, noise)
            log_root, sums = log_root + own[0], sums + own[1]
        squares, pull, precision = sums[0, 0], sums[1:, :1], sums[1:, 1:]
        root = precision
        if self.size:
            factor = stable_cholesky(prior_of(self.kernel, self.nodes.rows, residual.dtype))
            inner = tf.matmul(factor, precision @ factor, transpose_a=True)
            inner = stable_cholesky(inner, tf.ones(self.size, residual.dtype))
            root = tf.linalg.triangular_solve(inner, tf.transpose(factor))
            log_root += tf.reduce_sum(tf.math.log(tf.linalg.diag_part(inner)))
        squares += len(self.rows) * np.log(2 * np.pi) - tf.reduce_sum(tf.square(root @ pull))
        return -log_root - squares / 2, precision, pull, root

    def log_density(self, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return self._solved(residual, noise)[0]

    def conditional(self, residual: tf.Tensor, noise: tf.Tensor) -> ExactConditional:
        value, *shared = self._solved(residual, noise)
        if tf.executing_eagerly() and not np.isfinite(value):
            raise not_positive_definite()
        return HierarchicalConditional(self, residual, noise, *shared)


class HierarchicalConditional(ExactConditional):
    """Keeps the posterior of the shared part, and factorises each unit that is asked about."""

    def __init__(
        self,
        solver: HierarchicalSolver,
        residual: tf.Tensor,
        noise: tf.Tensor,
        precision: tf.Tensor,
        pull: tf.Tensor,
        root: tf.Tensor,
    ) -> None:
        self._solver, self._residual, self._noise = solver, residual, noise
        self._precision, self._pull, self._root = precision, pull, root
        self._mean = tf.matmul(root, root @ pull, transpose_a=True)
        self._order = np.argsort(solver.unit, kind="stable").astype(np.int32)
        self.floats_per_row = 4 * solver.size + max(rows.shape[1] for rows in solver.batches)

    def _by_own_values(self, kernel: Hierarchical, unit: tf.Tensor, rows: tf.Tensor) -> Moments:
        """Return `[residual, Φ]ᵀ D⁻¹ k` as `[1 + M, m]`, and `L⁻¹ k` padded to `[n, m]`."""
        solver, count = self._solver, tf.shape(unit)[0]
        labels, longest = solver.unit[self._order], max(own.shape[1] for own in solver.batches)
        data = [tf.constant(own) for own in (self._order, solver.rows, *solver.reading)]
        first, last = (tf.searchsorted(labels, unit, side) for side in ("left", "right"))
        starts, number = tf.unique(tf.where(first < last, first, len(labels)))
        stops = tf.math.unsorted_segment_max(last, number, tf.size(starts))

        def add(k: tf.Tensor, found: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            own, asked = data[0][starts[k] : stops[k]], tf.where(tf.equal(number, k))
            at, nodes, weights = (tf.gather(array, own) for array in data[1:])
            factor = stable_cholesky(kernel.kernel(at), tf.gather(self._noise, own))
            solve = partial(tf.linalg.triangular_solve, factor)
            columns = [
                tf.gather(self._residual, own)[:, None],
                dense_rows(nodes, weights, solver.size),
            ]
            cross = solve(kernel.kernel(at, tf.gather(rows, asked[:, 0])))
            carried = tf.matmul(cross, solve(tf.concat(columns, 1)), transpose_a=True)
            padded = tf.pad(tf.transpose(cross), [[0, 0], [0, longest - tf.size(own)]])
            part = tf.concat([carried, padded], 1)
            return k + 1, tf.ensure_shape(tf.tensor_scatter_nd_add(found, asked, part), found.shape)

        def step(k: tf.Tensor, found: tf.Tensor) -> Any:
            return tf.cond(starts[k] < stops[k], lambda: add(k, found), lambda: (k + 1, found))

        start = tf.constant(0), tf.zeros([count, 1 + solver.size + longest], rows.dtype)
        found = tf.transpose(tf.while_loop(lambda k, _: k < tf.size(starts), step, start)[1])
        return found[: 1 + solver.size], found[1 + solver.size :]

    def explain(self, kernel: Kernel, Xnew: tf.Tensor, full_cov: bool) -> Moments:
        unit, rows = kernel.units_and_rows(*kernel.inputs_and_index(Xnew))
        carried, own = self._by_own_values(kernel, unit, rows)
        shared = shared_cross(kernel, self._solver.nodes.rows, rows)
        # With J = Φᵀ D⁻¹ k and the shared covariances c, the whole Φᵀ D⁻¹ (k + Φ c) is J + Λ c.
        whole = carried[1:] + self._precision @ shared
        mean = carried[0] + tf.reduce_sum(self._pull * shared - self._mean * whole, axis=0)
        explained = -gram(self._root @ whole, full_cov)
        if not full_cov:
            return mean, explained + gram(own, False) + tf.reduce_sum(
                shared * (whole + carried[1:]), 0
            )
        mixed = tf.matmul(shared, whole + carried[1:], transpose_a=True)
        same = tf.cast(tf.equal(unit[:, None], unit), rows.dtype)
        return mean, explained + same * gram(own, True) + (mixed + tf.transpose(mixed)) / 2

    def precision_blocks(self, groups: Array) -> Moments:
        solver, (count, width) = self._solver, groups.shape
        group, place = np.full((2, len(solver.rows) + 1), -1)
        group[groups], place[groups] = np.arange(count)[:, None], np.arange(width)
        solved, blocks = np.zeros((len(group), 1 + solver.size)), np.zeros((count, width, width))
        for rows in solver.batches:
            factor, whitened = solver.whitened(rows, self._residual, self._noise)
            solved[rows] = tf.linalg.triangular_solve(factor, whitened, adjoint=True)
            identity = tf.eye(rows.shape[1], batch_shape=[len(rows)], dtype=factor.dtype)
            inverse, own = np.asarray(tf.linalg.cholesky_solve(factor, identity)), group[rows]
            u, i, j = np.nonzero((own[:, :, None] == own[:, None]) & (own[:, None] >= 0))
            blocks[own[u, i], place[rows[u, i]], place[rows[u, j]]] = inverse[u, i, j]
        alpha = solved[groups, 0] - solved[groups, 1:] @ np.asarray(self._mean)[:, 0]
        through = solved[groups, 1:] @ np.asarray(self._root).T
        blocks -= through @ through.swapaxes(1, 2)
        return tf.constant(alpha, solver.rows.dtype), tf.constant(blocks, solver.rows.dtype)
