"""The solver for independent outputs: one dense problem each."""

from functools import partial

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .._types import Array
from ..kernels.stock import forms
from ..kernels.traits import PerOutput
from ..numerics.exact.dense import MatrixTerm
from .conditionals import ExactConditional, LapackConditional, Moments
from .dense import DenseSystem
from .exact import ExactSolver, Problem, autodiff_floats, dense_flops


class BlockSolver(ExactSolver):
    """Solves a kernel of the form `PerOutput`."""

    name = "blocks"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        kernels = forms(problem.kernel, PerOutput)[0].kernels
        sizes = {p: float(run.stop - run.start) for p, run in problem.layout.runs.items()}
        self.flops = sum(map(dense_flops, sizes.values()))
        self.floats = sum(n**2 + autodiff_floats(kernels[p], n) for p, n in sizes.items())

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        if not forms(problem.kernel, PerOutput):
            return "the kernel is not a plain Independent"
        return super().obstacle(problem)

    def _systems(self, residual: tf.Tensor, noise: tf.Tensor) -> dict[int, DenseSystem]:
        problem, systems = self.problem, {}
        kernels, whole = (
            forms(problem.kernel, PerOutput)[0].kernels,
            partial(MatrixTerm, slice(None)),
        )
        for p, run in problem.layout.runs.items():
            matrix = kernels[p](problem.inputs(problem.kernel, run))
            systems[p] = DenseSystem(
                [(whole, [matrix])], problem.layout.order[run], residual, noise
            )
        return systems

    def log_density(self, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return tf.add_n([part.log_density() for part in self._systems(residual, noise).values()])

    def conditional(self, residual: tf.Tensor, noise: tf.Tensor) -> ExactConditional:
        X, layout = self.problem.X, self.problem.layout
        parts = {
            p: (layout.order[layout.runs[p]], system.conditional(X))
            for p, system in self._systems(residual, noise).items()
        }
        return BlockConditional(X, parts)


class BlockConditional(ExactConditional):
    """From one conditional per observed output."""

    def __init__(self, X: Array, parts: dict[int, tuple[Array, LapackConditional]]) -> None:
        self._X, self._parts = X, parts
        self.floats_per_row = max(len(rows) for rows, _ in parts.values())

    def explain(self, kernel: Kernel, Xnew: tf.Tensor, full_cov: bool) -> Moments:
        x, _ = kernel.slice(self._X, None)
        (x_new, index), kernels = kernel.inputs_and_index(Xnew), forms(kernel, PerOutput)[0].kernels
        size = tf.size(index)
        mean, explained = tf.zeros([size], x_new.dtype), tf.zeros([size] * (1 + full_cov), x.dtype)
        for output, (rows, part) in self._parts.items():
            asked = tf.cast(tf.where(tf.equal(index, output))[:, 0], tf.int32)
            cross = kernels[output](tf.gather(x, rows)[:, :-1], tf.gather(x_new, asked))
            part_mean, part_explained = part.explain_cross(cross, full_cov)
            cells = tf.stack(tf.meshgrid(*[asked] * (1 + full_cov), indexing="ij"), axis=-1)
            mean = tf.tensor_scatter_nd_add(mean, asked[:, None], part_mean)
            explained = tf.tensor_scatter_nd_add(explained, cells, part_explained)
        return mean, explained

    def precision_blocks(self, groups: Array) -> Moments:
        outputs = self._X[groups, -1]
        alpha, blocks = np.zeros(groups.shape), np.zeros(groups.shape + groups.shape[-1:])
        for output, (rows, part) in self._parts.items():
            own = outputs == output
            touched, own = own.any(axis=1), own[own.any(axis=1)]
            values, block = part.precision_blocks(np.where(own, groups[touched], rows[0]))
            alpha[touched] += own * values.numpy()
            blocks[touched] += own[:, :, None] * own[:, None, :] * block.numpy()
        return tf.constant(alpha, self._X.dtype), tf.constant(blocks, self._X.dtype)
