"""The solver for one separable kernel on shared inputs, with gaps."""

from functools import partial

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .._types import Array
from ..inducing.latents import Latent
from ..kernels.stock import forms
from ..kernels.structure import summands
from ..kernels.traits import Separable
from ..numerics.exact.kronecker import Grid, KroneckerFactorization
from ..numerics.exact.layout import RowLayout
from .bridge import closed_form, to_float64
from .conditionals import ExactConditional, Moments, gram
from .exact import ExactSolver, Problem


class KroneckerSolver(ExactSolver):
    """Solves a kernel of the form `Separable`, where all rows of an output have the same noise."""

    name = "kronecker"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.grid, (self._term,) = Grid(problem.layout), summands(problem.kernel)
        self.flops, self.floats = self.grid.flops, self.grid.floats

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        terms = summands(problem.kernel)
        if len(terms) > 1 or not forms(terms[0], Separable):
            return "the kernel is not a single ICM over stock kernels other than White"
        if reason := super().obstacle(problem):
            return reason
        if problem.noise_per_row:
            return "the noise differs from row to row"
        if problem.layout.has_repeats:
            return "an output is observed more than once at the same input"
        return None

    def _tensors(self, residual: tf.Tensor, noise: tf.Tensor) -> list[tf.Tensor]:
        B, base = forms(self._term, Separable)[0]
        outputs, order = self.grid.outputs, self.problem.layout.order
        return [
            tf.gather(residual, order),
            tf.gather(noise, order[self.grid.first_rows]),
            tf.gather(tf.gather(B(), outputs), outputs, axis=1),
            self.problem.on_distinct_inputs(self._term, base),
        ]

    def log_density(self, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        factorize = partial(KroneckerFactorization, self.grid)
        return closed_form(factorize, self._tensors(residual, noise))

    def conditional(self, residual: tf.Tensor, noise: tf.Tensor) -> ExactConditional:
        state = KroneckerFactorization(self.grid, to_float64(self._tensors(residual, noise)))
        layout, B = self.problem.layout, forms(self._term, Separable)[0].B().numpy()
        inputs = self.problem.inputs(self._term, layout.grid[0])
        return KroneckerConditional(self.grid, layout, inputs, B, state)


class KroneckerConditional(ExactConditional):
    """From the eigenbases of a grid; `inputs [n, D]` are the distinct ones that are read."""

    def __init__(
        self, grid: Grid, layout: RowLayout, inputs: Array, B: Array, state: KroneckerFactorization
    ) -> None:
        constant = partial(tf.constant, dtype=inputs.dtype)
        self._inputs, self._axes = inputs, (layout.X[layout.grid[0], :-1], grid.outputs)
        self._cells = tuple(axis[np.argsort(layout.order)] for axis in grid.cells)
        self._V, self._H, self._A = constant(state.V), constant(state.H), constant(state.A)
        self._alpha, self._Z = constant(state.alpha), constant(state.gap_correction())
        self._loadings = constant(B[:, grid.outputs] @ state.A)  # [all outputs, P]
        self._weights = constant(B[:, grid.outputs] @ state.alpha.T)  # [all outputs, n]
        self.floats_per_row = grid.shape[0] + grid.shape[1] * (1 + grid.num_missing)

    def explain(self, kernel: Kernel, Xnew: tf.Tensor, full_cov: bool) -> Moments:
        (term,) = summands(kernel)
        x, index = term.inputs_and_index(Xnew)
        cross = forms(term, Separable)[0].kernel(self._inputs, x)  # [n, M]
        mean = tf.reduce_sum(tf.gather(self._weights, index) * tf.transpose(cross), axis=1)
        outputs = tf.transpose(tf.gather(self._loadings, index))
        return mean, self._explained(cross, outputs, full_cov)

    def explain_latent(self, latent: Latent, x: tf.Tensor, full_cov: bool) -> Moments:
        inputs, outputs = self._axes
        cross = latent.covariance(inputs, x)
        # The weights of rows depend on their outputs alone, so one input serves.
        rows = np.c_[inputs[[0] * len(outputs)], outputs].astype(inputs.dtype)
        weights = tf.transpose(latent.latents.cross(x[:1], rows)[1][latent.member])  # [P, 1]
        mean = tf.matmul(cross, tf.matmul(self._alpha, weights), transpose_a=True)[:, 0]
        return mean, self._explained(cross, tf.matmul(self._A, weights, transpose_a=True), full_cov)

    def _explained(self, cross: tf.Tensor, outputs: tf.Tensor, full_cov: bool) -> tf.Tensor:
        """Take the covariance `[n, M]` over inputs, and that `[P, M]` over rotated outputs."""
        inputs = tf.matmul(self._V, cross, transpose_a=True)
        if full_cov:
            features = tf.sqrt(self._H)[:, :, None] * inputs[:, None, :] * outputs
            explained = gram(tf.reshape(features, [tf.size(self._H), tf.shape(cross)[1]]), True)
        else:
            by_output = tf.matmul(self._H, tf.square(inputs), transpose_a=True)
            explained = tf.reduce_sum(by_output * tf.square(outputs), axis=0)
        gaps = tf.reduce_sum(tf.matmul(self._Z, inputs, transpose_a=True) * outputs[:, None, :], 0)
        return explained - gram(gaps, full_cov)

    def precision_blocks(self, groups: Array) -> Moments:
        inputs, outputs = (axis[groups] for axis in self._cells)
        cells = np.stack([inputs, outputs], axis=-1)
        A = tf.gather(self._A, outputs)  # [G, S, P]
        spectra = tf.gather(tf.matmul(tf.square(self._V), self._H), inputs[:, 0])
        blocks = tf.matmul(A * spectra[:, None, :], A, transpose_b=True)
        if self._Z.shape[-1]:
            gaps = tf.gather_nd(tf.einsum("ra,kam,pk->rpm", self._V, self._Z, self._A), cells)
            blocks -= tf.matmul(gaps, gaps, transpose_b=True)
        return tf.gather_nd(self._alpha, cells), blocks
