"""Exact multi-output Gaussian process regression."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.posteriors import PrecomputeCacheType

from .._checks import check_choice
from .._parameters import Data, Values
from .._tracing import compiling_with_xla, may_be_differentiated, skips_autograph
from ..kernels.structure import leaves
from ..numerics.memory import check_fits
from ..solvers.autodiff import TensorFlowSolver
from ..solvers.bridge import refuse_input_gradient
from ..solvers.choice import choose_solver
from ..solvers.conditionals import ExactConditional, Moments
from ..solvers.exact import ExactSolver, Problem
from ..solvers.hierarchical import HierarchicalSolver
from ..solvers.statespace import StateSpaceSolver
from .base import StackedRegression
from .memo import Memo
from .posterior import CacheType, ConditionalPredictions, ExactPosterior

_SolverCache = Memo  # the name in released pickles


class MOGPR(ConditionalPredictions, StackedRegression):
    """Exact regression on stacked rows, with one noise variance per output.

    The noise of row n is `noise_variance[output] * noise_factors[n] + known_variance[n]`; at a new
    row it is `noise_variance[output]`.

    :param data: `(X [N, D+1], Y [N, 1])`, as from `mogp.stack`.
    :param noise_variance: a scalar or `[P]`.
    :param known_variance: `[N]`, such as squared error bars.
    :param noise_factors: `[N]`, such as one over the number of values averaged in a row.
    :param solver: `"auto"` takes the cheapest exact path. `"dense"`, `"kronecker"` and
        `"statespace"`, which takes linear time for Matérn kernels on one input, force one, as
        does `"hierarchical"`, which takes linear time in the units of a `Hierarchical` kernel.
        `"tensorflow"` is for a GPU, XLA, second derivatives and trainable inputs.

    >>> import gpflow_mogp as mogp
    >>> data = mogp.stack([0.0, 1.0, 2.0], [[0.1, 1.0], [0.4, np.nan], [0.2, 0.7]])
    >>> model = MOGPR(data, mogp.kernels.MOSM(2, 1, 1), noise_variance=0.1)
    >>> mean, variance = model.predict_y(mogp.at_output([1.0], 1))
    """

    def __init__(
        self,
        data: Data,
        kernel: gpflow.kernels.Kernel,
        *,
        mean_function: gpflow.functions.MeanFunction | None = None,
        noise_variance: Values = 1.0,
        known_variance: Values | None = None,
        noise_factors: Values | None = None,
        solver: str = "auto",
    ) -> None:
        super().__init__(data, kernel, mean_function, noise_variance, known_variance, noise_factors)
        self.solver = solver
        self._cache = Memo()
        self._solver()

    @property
    def solver_name(self) -> str:
        """The solver in use: `"blocks"`, or one that the argument `solver` lists."""
        return self._solver().name

    def _solver(self) -> ExactSolver:
        """Return the solver, chosen again if the data or a part of the kernel was replaced."""
        X, parts = self.data[0], [*leaves(self.kernel)]
        inside = [getattr(part, name, None) for part in parts for name in ("kernel", "shared")]
        parts += [inner for part in inside if part is not None for inner in leaves(part)]
        key = [self.likelihood, X, self.solver, self.known_variance, self.noise_factors]
        key += [self.kernel, *parts, *(part.active_dims for part in parts)]
        key.append(getattr(self.kernel, "knots", None))

        def choose() -> ExactSolver:
            noise_per_row = self.known_variance is not None or self.noise_factors is not None
            noise_per_row |= not isinstance(self.likelihood.variance, gpflow.Parameter | tf.Tensor)
            rows = np.asarray(X) if isinstance(X, tf.Tensor) else self._present_inputs()
            return choose_solver(self.solver, Problem(self.kernel, rows, noise_per_row))

        return self._cache.get(choose, tuple(key))

    @skips_autograph
    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return `log p(Y | parameters)`, which is NaN if the covariance cannot be factorised."""
        solver = self._solver()
        if isinstance(solver, TensorFlowSolver):
            X, residual, noise = self._training_rows()
            return TensorFlowSolver(Problem(self.kernel, X)).log_density(residual, noise)
        if compiling_with_xla():
            raise ValueError(
                "The tuned solvers cannot be compiled by XLA. Use solver='tensorflow'."
            )
        value = solver.log_density(self.residual(), self.row_noise())
        return value + refuse_input_gradient(self.data[0])

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return self.log_marginal_likelihood()

    def conditional(self) -> ExactConditional:
        """Factorise the data's covariance; under a tape or in a graph, differentiably."""
        solver = self._solver()
        if isinstance(solver, HierarchicalSolver):  # which is differentiable as it is
            return solver.conditional(self.residual(), self.row_noise())
        X, residual, noise = self._training_rows()
        if may_be_differentiated():
            check_fits(
                TensorFlowSolver(Problem(self.kernel, self._present_inputs())).floats,
                "Predicting inside tf.function or under a gradient tape",
                "Call posterior() outside of them, and predict with its result.",
            )
        if may_be_differentiated() or isinstance(solver, TensorFlowSolver):
            solver = TensorFlowSolver(Problem(self.kernel, X))
        return solver.conditional(residual, noise)

    def predict_f_samples(
        self,
        Xnew: Values,
        num_samples: int | None = None,
        full_cov: bool = True,
        full_output_cov: bool = False,
    ) -> tf.Tensor:
        """Draw `[S, M, 1]` from the posterior; with `full_cov`, jointly across rows and outputs."""
        rows, solver = self.new_rows(Xnew), self._solver()
        plain = full_cov and rows.shape.rank == 2 and not may_be_differentiated()
        if not (plain and isinstance(solver, StateSpaceSolver)):
            return super().predict_f_samples(rows, num_samples, full_cov, full_output_cov)
        drawn = solver.conditional(self.residual(), self.row_noise()).draws(rows, num_samples or 1)
        samples = drawn[..., None] + self.mean_function(rows)
        return samples[0] if num_samples is None else samples

    def posterior(self, precompute_cache: CacheType = PrecomputeCacheType.TENSOR) -> ExactPosterior:
        """Return an object that predicts from one cached factorisation."""
        return ExactPosterior(self, precompute_cache)

    def leave_one_out(self, leave: str = "value") -> Moments:
        """Return the mean and variance `[N, 1]` of each observation, predicted without it.

        The variance includes the row's noise. The parameters stay as they are.

        :param leave: `"value"` leaves out one row; `"input"` all outputs at that row's input.
        """
        check_choice(leave, "leave", ("value", "input"))
        self._hold_data()
        X, conditional = np.asarray(self._present_inputs()), self.conditional()
        labels = np.arange(len(X))
        if leave == "input":
            labels = np.unique(X[:, :-1], axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(labels, kind="stable")
        sizes = np.bincount(labels)[labels[order]]
        rows, errors, variances = [], [], []
        for size in np.unique(sizes):
            groups = order[sizes == size].reshape(-1, size)
            alpha, precision = conditional.precision_blocks(groups)
            covariance = tf.linalg.inv(precision)
            rows.append(groups.ravel())
            errors.append(tf.reshape(tf.linalg.matvec(covariance, alpha), [-1]))
            variances.append(tf.reshape(tf.linalg.diag_part(covariance), [-1]))
        mean = tf.reshape(self.data[1], [-1]) - tf.dynamic_stitch(rows, errors)
        return mean[:, None], tf.nn.relu(tf.dynamic_stitch(rows, variances))[:, None]
