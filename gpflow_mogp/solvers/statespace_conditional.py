"""Predictions of the state-space solver, with gradients by the new inputs."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.utilities import freeze

from .._tracing import (
    compiling_with_xla,
    exporting,
    may_be_differentiated,
    refuse_export,
    stop_recording,
)
from .._types import Array
from ..engines.statespace.posterior import Smoother
from ..engines.statespace.sweep import places_in_rows
from ..inducing.latents import Latent
from ..numerics.memory import check_fits
from .conditionals import ExactConditional, Moments
from .dense import DenseSolver
from .engine_conditional import split_stacked
from .exact import Problem

# Up to this many rows, a compiled prediction is pure TensorFlow, like that of any other solver.
_MOST_DENSE_ROWS = 8000
_CHUNK_ENTRIES = 2**22
_REMEDY = "Use mogp.save and mogp.load, or export a SparseMOGPR that is given this model's kernel."


class System(NamedTuple):
    """Outputs that are independent of all others, their rows of the data, and their posterior."""

    outputs: Array
    rows: Array
    smoother: Smoother


class StateSpaceConditional(ExactConditional):
    """Means, variances and draws take linear time. All else solves against the kernel's columns."""

    floats_per_row = None

    def __init__(
        self, problem: Problem, residual: tf.Tensor, noise: tf.Tensor, systems: list[System]
    ) -> None:
        self._X, self._residual, self._noise, self._systems = problem.X, residual, noise, systems
        self._kernel = freeze(problem.kernel)
        self._dense: ExactConditional | None = None

    def _in_tensorflow(self) -> ExactConditional | None:
        """Return the dense conditional where a graph needs it, or can afford it."""
        needed = exporting() or compiling_with_xla()
        if tf.executing_eagerly() or not (needed or len(self._X) <= _MOST_DENSE_ROWS):
            refuse_export(
                f"This concrete function calls NumPy, so it could not be served. {_REMEDY}"
            )
            return None
        with tf.init_scope(), stop_recording():
            if self._dense is None:
                solver = DenseSolver(Problem(self._kernel, self._X))
                check_fits(
                    solver.floats, f"A pure TensorFlow graph on {len(self._X):,} rows", _REMEDY
                )
                self._dense = solver.conditional(self._residual, self._noise)
        return self._dense

    def _asked(self, rows: Array) -> Iterator[tuple[Array, Smoother, Array, Array]]:
        x, output = split_stacked(rows)
        for outputs, _, smoother in self._systems:
            if len(own := np.flatnonzero(np.isin(output, outputs))):
                yield own, smoother, x[own], np.searchsorted(outputs, output[own])

    def _marginals(self, rows: Array) -> Array:
        found = np.zeros((2, len(rows)), rows.dtype)
        for own, smoother, x, output in self._asked(rows):
            found[:, own] = smoother.moments(x, output)
        return found

    def draws(self, rows: tf.Tensor, count: int) -> tf.Tensor:
        """Return joint draws `[count, M]`, eagerly, as TensorFlow's random state decides."""
        drawn = tf.random.normal([len(rows), count], dtype=tf.float64).numpy()
        for own, smoother, x, output in self._asked(np.asarray(rows)):
            mean = smoother.moments(x, output)[0]
            drawn[own] = mean[:, None] + smoother.deviations(x, output, drawn[own])
        return tf.constant(drawn.T, rows.dtype)

    def _solve_in_numpy(self, columns: Array) -> Array:
        solved = np.zeros_like(columns)
        for _, rows, smoother in self._systems if columns.size else []:
            solved[rows] = smoother.sweep(columns[rows]).smooth()[1]
        return solved

    def _solve(self, columns: tf.Tensor) -> tf.Tensor:
        """Return `K⁻¹ columns`. K is symmetric, so that is its own gradient too."""

        def solve(right: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            solved = tf.numpy_function(self._solve_in_numpy, [tf.stop_gradient(right)], right.dtype)
            return tf.ensure_shape(solved, right.shape), self._solve

        return tf.custom_gradient(solve)(tf.convert_to_tensor(columns))

    def _explain_cross(self, cross: tf.Tensor, full_cov: bool) -> Moments:
        solved = self._solve(cross)
        mean = tf.linalg.matvec(solved, self._residual, transpose_a=True)
        if not full_cov:
            return mean, tf.reduce_sum(cross * solved, axis=0)
        explained = tf.matmul(cross, solved, transpose_a=True)
        return mean, (explained + tf.transpose(explained)) / 2

    def explain(self, kernel: Kernel, Xnew: tf.Tensor, full_cov: bool) -> Moments:
        if (dense := self._in_tensorflow()) is not None:
            return dense.explain(kernel, Xnew, full_cov)
        self._check_size(Xnew)
        return self._explain_cross(kernel(self._X, Xnew), full_cov)

    def explain_latent(self, latent: Latent, x: tf.Tensor, full_cov: bool) -> Moments:
        if (dense := self._in_tensorflow()) is not None:
            return dense.explain_latent(latent, x, full_cov)
        if full_cov or not tf.executing_eagerly():
            self._check_size(x)
            return self._explain_cross(latent.cross(x, self._X), full_cov)
        parts = [self._explain_cross(latent.cross(x[p], self._X), False) for p in self._chunks(x)]
        means, explained = zip(*parts, strict=True)
        return tf.concat(means, 0), tf.concat(explained, 0)

    def _check_size(self, rows: tf.Tensor) -> None:
        remedy = "Ask for fewer at a time, or use predict_f_samples, which needs no such matrix."
        count = rows.shape[0] or 0
        check_fits(8 * len(self._X) * count, f"The joint covariance of {count:,} rows", remedy)

    def _chunks(self, rows: tf.Tensor) -> list[slice]:
        step = _CHUNK_ENTRIES // len(self._X) + 1
        return [slice(at, at + step) for at in range(0, max(len(rows), 1), step)]

    def moments(self, kernel: Kernel, Xnew: tf.Tensor, full_cov: bool) -> Moments:
        cheap = may_be_differentiated() and tf.executing_eagerly() and len(self._chunks(Xnew)) == 1
        if full_cov or cheap or self._in_tensorflow() is not None:
            return super().moments(kernel, Xnew, full_cov)

        def pull_back(rows: tf.Tensor, upstream: tf.Tensor) -> tf.Tensor:
            parts = []
            for part in self._chunks(rows):
                with tf.GradientTape(watch_accessed_variables=False) as tape:
                    tape.watch(own := rows[part])
                    found = tf.stack(ExactConditional.moments(self, kernel, own, False))
                parts.append(tape.gradient(found, own, upstream[:, part]))
            return tf.concat(parts, 0)

        def marginals(rows: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            def backward(upstream: tf.Tensor) -> tf.Tensor:
                tensors = [rows, tf.convert_to_tensor(upstream)]
                return tf.ensure_shape(tf.py_function(pull_back, tensors, rows.dtype), rows.shape)

            found = tf.numpy_function(self._marginals, [tf.stop_gradient(rows)], rows.dtype)
            return tf.ensure_shape(found, [2, rows.shape[0]]), backward

        found = tf.custom_gradient(marginals)(Xnew)
        return found[0], found[1]

    def precision_blocks(self, groups: Array) -> Moments:
        alpha, (place, system) = np.zeros(len(self._X)), np.zeros((2, len(self._X)), int)
        blocks = np.zeros((len(self._X), groups.shape[1]))
        # Rows of the sweep are cut at the size of a group, so each holds all of its group.
        for number, (_, rows, smoother) in enumerate(self._systems):
            sweep = smoother.sweep(np.asarray(self._residual, float)[rows, None], groups.shape[1])
            _, solved, own = sweep.smooth()
            alpha[rows], blocks[rows, : own.shape[1]] = solved[:, 0], own
            place[rows], system[rows] = places_in_rows(sweep.cells.opens), number
        same = system[groups][:, :, None] == system[groups][:, None]
        found = same * blocks[groups[:, :, None], place[groups][:, None]]
        return tf.constant(alpha[groups], self._X.dtype), tf.constant(found, self._X.dtype)
