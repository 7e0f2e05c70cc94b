"""The exact solvers: each gives a log density and a conditional for one kernel and one X."""

import abc
from functools import partial

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .._types import Array
from ..kernels import ICM, Independent
from ..kernels.structure import active_columns, leaves, summands
from ..numerics.exact.dense import (
    DenseFactorization,
    MatrixTerm,
    TermBuilder,
    not_positive_definite,
)
from ..numerics.exact.kronecker import Grid, KroneckerFactorization
from ..numerics.exact.layout import RowLayout
from ..numerics.exact.terms import CoregionalTerm, PacketTerm
from .bridge import closed_form, to_float64
from .conditionals import (
    BlockConditional,
    CholeskyConditional,
    Conditional,
    KroneckerConditional,
    LapackConditional,
)
from .jitter import stable_cholesky
from .structure import has_packet_table, is_block_diagonal, is_separable, table_of

# All components of a tile together should fit in the cache.
_TILE_FLOATS = 400_000
# The matrices that TensorFlow keeps for the backward pass through one kernel component.
_AUTODIFF_MATRICES = 6

BoundTerm = tuple[TermBuilder, list[tf.Tensor]]


def _inputs_of(kernel: Kernel, X: Array) -> Array:
    return X[:, active_columns(kernel, X.shape[1])[:-1]]


def _autodiff_matrices(kernel: Kernel) -> int:
    counts = (getattr(k, "num_components", getattr(k, "num_latents", 1)) for k in leaves(kernel))
    return _AUTODIFF_MATRICES * sum(counts)


class ExactSolver(abc.ABC):
    """Works with `N(residual | 0, kernel(X) + diag(noise))`; both vectors are `[N]`."""

    name: str
    floats: float
    """An estimate of the peak memory of a value and gradient."""

    @abc.abstractmethod
    def log_density(self, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Return the differentiable log density."""

    @abc.abstractmethod
    def conditional(self, residual: tf.Tensor, noise: tf.Tensor) -> Conditional:
        """Return the conditional. All but TensorFlow's are eager, with constant factors."""


class TensorFlowSolver(ExactSolver):
    """Autodiff through TensorFlow's Cholesky factor: any device and any derivative."""

    name = "tensorflow"

    def __init__(self, kernel: Kernel, X: tf.Tensor) -> None:
        self._kernel, self._X = kernel, X
        self.floats = (4 + _autodiff_matrices(kernel)) * float(X.shape[0] or 0) ** 2

    def log_density(self, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        factor = stable_cholesky(self._kernel(self._X), noise)
        zero = tf.zeros_like(residual[:, None])
        return gpflow.logdensities.multivariate_normal(residual[:, None], zero, factor)[0]

    def conditional(self, residual: tf.Tensor, noise: tf.Tensor) -> Conditional:
        factor = stable_cholesky(self._kernel(self._X), noise)
        if tf.executing_eagerly() and not np.isfinite(tf.linalg.diag_part(factor)).all():
            raise not_positive_definite()
        return CholeskyConditional(self._X, residual, factor, np.arange(self._X.shape[0]))


def _dense_problem(
    terms: list[BoundTerm], residual: tf.Tensor, noise: tf.Tensor, rows: Array
) -> tuple["partial[DenseFactorization]", list[tf.Tensor]]:
    builders = [(build, len(tensors)) for build, tensors in terms]
    tensors = [tensor for _, own in terms for tensor in own]
    vectors = [tf.gather(residual, rows), tf.gather(noise, rows)]
    return partial(_factorize_dense, builders), vectors + tensors


def _factorize_dense(
    builders: list[tuple[TermBuilder, int]], arrays: list[Array]
) -> DenseFactorization:
    rest = iter(arrays[2:])
    terms = [build([next(rest) for _ in range(count)]) for build, count in builders]
    return DenseFactorization(arrays[0], arrays[1], terms)


def _dense_conditional(
    terms: list[BoundTerm], X: Array, residual: tf.Tensor, noise: tf.Tensor, rows: Array
) -> LapackConditional:
    factorize, tensors = _dense_problem(terms, residual, noise, rows)
    factor = tf.constant(factorize(to_float64(tensors)).factor, residual.dtype)
    return LapackConditional(X, residual, factor, rows)


class DenseSolver(ExactSolver):
    """LAPACK with the closed-form gradient; each summand is built in the cheapest way it allows."""

    name = "dense"

    def __init__(self, kernel: Kernel, X: Array, layout: RowLayout) -> None:
        self._X, self._layout, self._parts = X, layout, summands(kernel)
        self._pieces: dict[int, TermBuilder] = {}
        self.floats = float(len(X)) ** 2 + sum(map(self._floats_of, self._parts))

    def _is_tiled(self, kernel: Kernel) -> bool:
        if isinstance(kernel, ICM) and 4 * len(self._layout.grid[0]) < len(self._X):
            return False  # its kernel is cheaper on the few distinct inputs
        return has_packet_table(kernel)

    def _floats_of(self, kernel: Kernel) -> float:
        size = float(len(self._X))
        if self._is_tiled(kernel):
            return 1.75 * size**2
        if is_separable(kernel):
            inputs = float(len(self._layout.grid[0]))
            return _autodiff_matrices(kernel.kernel) * inputs**2 + 2 * inputs * size
        if is_block_diagonal(kernel):
            return _block_floats(self._layout)
        return _autodiff_matrices(kernel) * size**2

    def _terms(self) -> list[BoundTerm]:
        return [term for part in self._parts for term in self._terms_of(part)]

    def _terms_of(self, kernel: Kernel) -> list[BoundTerm]:
        layout = self._layout
        if self._is_tiled(kernel):
            columns = active_columns(kernel, layout.X.shape[1])[:-1]
            table = table_of(kernel, len(columns))
            fields = {name: value for name, value in table._asdict().items() if value is not None}
            support = None if isinstance(kernel, ICM) else kernel.support()
            envelopes = ["gaussian"] * table.in_phase.shape[-1]
            build = partial(PacketTerm, layout, columns, envelopes, support, list(fields))
            return [(build, list(fields.values()))]
        if is_separable(kernel):
            inputs = _inputs_of(kernel, layout.X[layout.grid[0]])
            return [(partial(CoregionalTerm, layout), [kernel.B, kernel.kernel(inputs)])]
        if is_block_diagonal(kernel):
            inputs = _inputs_of(kernel, layout.X)
            return [
                (partial(MatrixTerm, run), [kernel.kernels[output](inputs[run])])
                for output, run in layout.runs.items()
            ]
        return [(partial(MatrixTerm, slice(None)), [kernel(layout.X)])]

    def log_density(self, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return closed_form(*_dense_problem(self._terms(), residual, noise, self._layout.order))

    def conditional(self, residual: tf.Tensor, noise: tf.Tensor) -> Conditional:
        return _dense_conditional(self._terms(), self._X, residual, noise, self._layout.order)


def _block_floats(layout: RowLayout) -> float:
    sizes = [float(run.stop - run.start) for run in layout.runs.values()]
    return (1 + _AUTODIFF_MATRICES) * sum(size**2 for size in sizes)


class BlockSolver(ExactSolver):
    """One dense problem per output of an `Independent` kernel."""

    name = "blocks"

    def __init__(self, kernel: Independent, X: Array, layout: RowLayout) -> None:
        self._kernel, self._X = kernel, X
        self._rows = {output: layout.order[run] for output, run in layout.runs.items()}
        self.floats = _block_floats(layout)

    def _terms(self, output: int) -> list[BoundTerm]:
        inputs = _inputs_of(self._kernel, self._X[self._rows[output]])
        return [(partial(MatrixTerm, slice(None)), [self._kernel.kernels[output](inputs)])]

    def log_density(self, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return tf.add_n(
            [
                closed_form(*_dense_problem(self._terms(output), residual, noise, rows))
                for output, rows in self._rows.items()
            ]
        )

    def conditional(self, residual: tf.Tensor, noise: tf.Tensor) -> Conditional:
        parts: dict[int, tuple[Array, CholeskyConditional]] = {
            output: (rows, _dense_conditional(self._terms(output), self._X, residual, noise, rows))
            for output, rows in self._rows.items()
        }
        return BlockConditional(self._X, parts)


class KroneckerSolver(ExactSolver):
    """An ICM on a grid with gaps, where all rows of an output have the same noise."""

    name = "kronecker"

    def __init__(self, kernel: ICM, layout: RowLayout) -> None:
        self._kernel, self._order, self.grid = kernel, layout.order, Grid(layout)
        self._inputs = _inputs_of(kernel, layout.X[layout.grid[0]])
        self.floats = self.grid.floats

    def _tensors(self, residual: tf.Tensor, noise: tf.Tensor) -> list[tf.Tensor]:
        outputs = self.grid.outputs
        return [
            tf.gather(residual, self._order),
            tf.gather(noise, self._order[self.grid.first_rows]),
            tf.gather(tf.gather(self._kernel.B, outputs), outputs, axis=1),
            self._kernel.kernel(self._inputs),
        ]

    def log_density(self, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        factorize = partial(KroneckerFactorization, self.grid)
        return closed_form(factorize, self._tensors(residual, noise))

    def conditional(self, residual: tf.Tensor, noise: tf.Tensor) -> Conditional:
        state = KroneckerFactorization(self.grid, to_float64(self._tensors(residual, noise)))
        B = self._kernel.B.numpy()
        return KroneckerConditional(self.grid, self._order, self._inputs, B, state)
