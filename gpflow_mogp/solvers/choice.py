"""Chooses the exact solver for a kernel and a set of rows."""

from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..kernels.structure import summands
from ..numerics.exact.layout import RowLayout
from ..numerics.memory import check_fits, memory_limit
from .exact import (
    BlockSolver,
    DenseSolver,
    ExactSolver,
    KroneckerSolver,
    TensorFlowSolver,
)
from .structure import is_block_diagonal, is_separable

SOLVERS = ("auto", "dense", "kronecker", "tensorflow")


def dense_flops(num_rows: int) -> float:
    """Return the cost of a dense value and gradient, in the units of `Grid.flops`."""
    return float(num_rows) ** 3 + 300 * float(num_rows) ** 2


def exact_flops(kernel: Kernel, X: Any, *, noise_per_row: bool) -> float:
    """Return the cost of one step of the cheapest solver; infinite if it cannot fit in memory."""
    solver = _choose("auto", kernel, X, noise_per_row)
    if 8 * solver.floats > memory_limit():
        return float("inf")
    if isinstance(solver, KroneckerSolver):
        return solver.grid.flops
    if isinstance(solver, BlockSolver):
        return sum(map(dense_flops, np.bincount(X[:, -1].astype(int))))
    return dense_flops(len(X))


def choose_solver(name: str, kernel: Kernel, X: Any, *, noise_per_row: bool) -> ExactSolver:
    """Return the solver called `name`, or the cheapest for `"auto"`, if it fits in memory.

    :param X: an array, or a variable, whose values may change and be trained.
    """
    solver = _choose(name, kernel, X, noise_per_row)
    check_fits(
        solver.floats,
        f"Exact inference on {X.shape[0]:,} rows with the {solver.name} solver",
        "Use mogp.models.SparseMOGPR (approximation='pitc' for many short outputs, 'vfe' for long "
        "ones), or mogp.models.MOSVGP beyond some hundred thousand rows.",
    )
    return solver


def _choose(name: str, kernel: Kernel, X: Any, noise_per_row: bool) -> ExactSolver:
    variable = tf.is_tensor(X)
    on_gpu = bool(tf.config.get_visible_devices("GPU"))
    if name == "tensorflow" or (name == "auto" and (variable or on_gpu)):
        return TensorFlowSolver(kernel, X)
    if variable:
        raise ValueError(
            f"solver={name!r} needs constant inputs, but X is a variable. Use solver='tensorflow'."
        )
    layout = RowLayout(X)
    obstacle = _kronecker_obstacle(kernel, layout, noise_per_row)
    if name == "kronecker" and obstacle:
        raise ValueError(f"The Kronecker solver does not apply: {obstacle}. Use solver='auto'.")
    if name != "dense" and not obstacle:
        solver = KroneckerSolver(summands(kernel)[0], layout)
        cheaper = solver.grid.flops < dense_flops(len(X)) and 8 * solver.floats < memory_limit()
        if name == "kronecker" or cheaper:
            return solver
    if name == "auto" and is_block_diagonal(kernel):
        return BlockSolver(kernel, X, layout)
    return DenseSolver(kernel, X, layout)


def _kronecker_obstacle(kernel: Kernel, layout: RowLayout, noise_per_row: bool) -> str | None:
    parts = summands(kernel)
    if len(parts) > 1 or not is_separable(parts[0]):
        return "the kernel is not a single ICM over stock kernels other than White"
    if noise_per_row:
        return "the noise differs from row to row"
    if layout.has_repeats:
        return "an output is observed more than once at the same input"
    return None
