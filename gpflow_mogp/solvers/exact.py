"""What an exact solver is given, and what it must say and do."""

import abc
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .._types import Array
from ..kernels.stock import input_columns, is_pointwise
from ..kernels.structure import leaves
from ..numerics.exact.layout import RowLayout
from .conditionals import ExactConditional

# The matrices that TensorFlow keeps for the backward pass through one kernel component.
_AUTODIFF_MATRICES = 6


def dense_flops(num_rows: float) -> float:
    """Return the cost of a dense value and gradient, in operations at Cholesky's speed."""
    return float(num_rows) ** 3 + 300 * float(num_rows) ** 2


def autodiff_floats(kernel: Kernel, num_rows: float) -> float:
    """Return the memory that TensorFlow needs to evaluate a kernel and differentiate it."""
    counts = (getattr(k, "num_components", getattr(k, "num_latents", 1)) for k in leaves(kernel))
    return float(_AUTODIFF_MATRICES * sum(counts) * float(num_rows) ** 2)


@dataclass
class Problem:
    """A kernel on rows X: an array, or a tensor or variable whose values may change."""

    kernel: Kernel
    X: Array | tf.Tensor
    noise_per_row: bool = True

    @cached_property
    def layout(self) -> RowLayout:
        """The rows in the order of the tuned solvers."""
        return RowLayout(self.X)

    def inputs(self, term: Kernel, rows: Array | slice) -> Array:
        """Return the inputs that a term of the kernel reads in some rows of the layout."""
        return np.asarray(self.layout.X[rows][:, input_columns(term, self.X.shape[1])])

    def on_distinct_inputs(self, term: Kernel, base: Kernel) -> tf.Tensor:
        """Return the covariance `[n, n]` under the single-output kernel inside a term."""
        if is_pointwise(base, stationary=True) and self.layout.lags is not None:
            lags, steps = self.layout.lags
            steps = steps[self.layout.grid[0]]
            return tf.gather(base(lags, lags[:1])[:, 0], np.abs(steps[:, None] - steps))
        return base(self.inputs(term, self.layout.grid[0]))


class ExactSolver(abc.ABC):
    """Works with `N(residual | 0, kernel(X) + diag(noise))`; both vectors are `[N]`.

    Making one must be cheap, since every solver that applies is made and asked for its cost.
    """

    name: ClassVar[str]
    flops: float
    """The cost of a value and gradient, in the units of `dense_flops`."""
    floats: float
    """An estimate of their peak memory."""
    least_flops: ClassVar[float] = 0.0
    """Below which it is not even asked, if asking takes time."""
    checks_memory: ClassVar[bool] = False
    """Whether it does that itself when used, so that a model may hold more than it can solve."""
    slowdown = 1.0
    """The time of such an operation on this machine, relative to LAPACK's."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        """Return why the solver does not apply, or None if it does."""
        return "it needs constant inputs, but X is a variable" if tf.is_tensor(problem.X) else None

    @abc.abstractmethod
    def log_density(self, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Return the differentiable log density."""

    @abc.abstractmethod
    def conditional(self, residual: tf.Tensor, noise: tf.Tensor) -> ExactConditional:
        """Return the conditional. All but TensorFlow's are eager, with constant factors."""
