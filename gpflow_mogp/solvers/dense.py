"""The solver for any kernel: LAPACK, with the gradient in closed form."""

from collections.abc import Callable
from functools import partial

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .._types import Array
from ..kernels.stock import forms, input_columns, is_stationary
from ..kernels.structure import require_outputs, summands
from ..kernels.traits import Packets, PerOutput, Separable
from ..kernels.wave_packets import table_covariance
from ..numerics.exact.dense import DenseFactorization, MatrixTerm, TermBuilder
from ..numerics.exact.terms import CoregionalTerm, LagTerm, PacketTerm
from .bridge import closed_form, to_float64
from .conditionals import ExactConditional, LapackConditional
from .exact import ExactSolver, Problem, autodiff_floats, dense_flops
from .stationary import covariance_by_lag

BoundTerm = tuple[TermBuilder, list[tf.Tensor]]
# The arrays of the size of a packet table's precisions that are alive in a step.
_TABLE_COPIES = 20
# How many entries each lag must serve, to beat TensorFlow's whole matrix and the compiled packets.
_REPEATS_FOR_LAGS, _REPEATS_AGAINST_PACKETS = 4, 40


class DenseSystem:
    """Some rows of the data, with the terms whose sum is their covariance."""

    def __init__(
        self, terms: list[BoundTerm], rows: Array, residual: tf.Tensor, noise: tf.Tensor
    ) -> None:
        self._rows, self._residual = rows, residual
        # A traced graph keeps this function, which therefore must hold none of its tensors.
        self._factorize = partial(_factorize, [(build, len(own)) for build, own in terms])
        self._tensors = [tf.gather(residual, rows), tf.gather(noise, rows)]
        self._tensors += [tensor for _, own in terms for tensor in own]

    def log_density(self) -> tf.Tensor:
        """Return the differentiable log density."""
        return closed_form(self._factorize, self._tensors)

    def conditional(self, X: Array) -> LapackConditional:
        """Return the conditional, given all the data's rows."""
        factor = self._factorize(to_float64(self._tensors)).factor
        return LapackConditional(
            X, self._residual, tf.constant(factor, self._residual.dtype), self._rows
        )


def _factorize(builders: list[tuple[TermBuilder, int]], arrays: list[Array]) -> DenseFactorization:
    rest = iter(arrays[2:])
    terms = [build([next(rest) for _ in range(count)]) for build, count in builders]
    return DenseFactorization(arrays[0], arrays[1], terms)


class DenseSolver(ExactSolver):
    """Builds each summand of the kernel from the cheapest form that it takes."""

    name = "dense"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.flops = dense_flops(len(problem.X))
        self.floats = float(len(problem.X)) ** 2 + sum(floats for floats, _ in self._plans())

    def _plans(self) -> list[tuple[float, Callable[[], list[BoundTerm]]]]:
        return [self._plan(term) for term in summands(self.problem.kernel)]

    def _plan(self, term: Kernel) -> tuple[float, Callable[[], list[BoundTerm]]]:
        """Return the memory that a summand takes, and a function that evaluates it."""
        problem, layout = self.problem, self.problem.layout
        packets, separable = forms(term, Packets), forms(term, Separable)
        if layout.lags is not None and is_stationary(term):
            lags, steps = layout.lags
            entries = 2 * len(lags) * require_outputs(problem.kernel) ** 2
            least = _REPEATS_AGAINST_PACKETS if packets and not separable else _REPEATS_FOR_LAGS
            if len(layout) ** 2 / 2 > least * entries:
                by_lag = partial(LagTerm, layout, steps)
                floats = autodiff_floats(term, entries**0.5)
                return floats, lambda: [(by_lag, [self._at_lags(term, lags[:, 0])])]
        if separable and (not packets or 4 * len(layout.grid[0]) < len(layout)):
            (B, base), build = separable[0], partial(CoregionalTerm, layout)
            floats = autodiff_floats(base, len(layout.grid[0]))
            return floats, lambda: [(build, [B(), problem.on_distinct_inputs(term, base)])]
        if packets and hasattr(term, "num_outputs"):
            columns = input_columns(term, layout.X.shape[1])
            entries = term.num_outputs**2 * len(columns) * sum(len(p.envelopes) for p in packets)
            return _TABLE_COPIES * entries, lambda: [self._tiled(p, columns) for p in packets]
        if per_output := forms(term, PerOutput):
            runs = [(per_output[0].kernels[p], run) for p, run in layout.runs.items()]
            return sum(autodiff_floats(k, run.stop - run.start) for k, run in runs), lambda: [
                (partial(MatrixTerm, run), [k(problem.inputs(term, run))]) for k, run in runs
            ]
        whole = partial(MatrixTerm, slice(None))
        return autodiff_floats(term, len(layout)), lambda: [(whole, [term(layout.X)])]

    def _at_lags(self, term: Kernel, lags: Array) -> tf.Tensor:
        """Return a stationary term `[2L - 1, P, P]`, from the greatest lag down to its negative."""
        falling, packets = np.r_[lags[:0:-1], -lags], forms(term, Packets)
        envelopes = {envelope for own in packets for envelope in own.envelopes}
        if envelopes == {"gaussian"} and hasattr(term, "num_outputs"):
            at = tf.constant(falling[:, None, None, None])
            return tf.add_n([table_covariance(own.table(1), at) for own in packets])
        return covariance_by_lag(term, falling, width=require_outputs(self.problem.kernel))

    def _tiled(self, packets: Packets, columns: Array) -> BoundTerm:
        table = packets.table(len(columns))._asdict()
        fields = {name: value for name, value in table.items() if value is not None}
        fixed = self.problem.layout, columns, packets.envelopes, packets.support, list(fields)
        return partial(PacketTerm, *fixed), list(fields.values())

    def _system(self, residual: tf.Tensor, noise: tf.Tensor) -> DenseSystem:
        terms = [term for _, evaluate in self._plans() for term in evaluate()]
        return DenseSystem(terms, self.problem.layout.order, residual, noise)

    def log_density(self, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return self._system(residual, noise).log_density()

    def conditional(self, residual: tf.Tensor, noise: tf.Tensor) -> ExactConditional:
        return self._system(residual, noise).conditional(self.problem.X)
