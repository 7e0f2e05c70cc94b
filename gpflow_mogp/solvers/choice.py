"""Compares what the exact solvers say of a problem."""

from gpflow.kernels import Kernel

from .._checks import check_choice
from .._types import Array
from ..numerics.memory import check_fits, memory_limit
from .autodiff import TensorFlowSolver
from .blocks import BlockSolver
from .dense import DenseSolver
from .exact import ExactSolver, Problem, dense_flops
from .hierarchical import HierarchicalSolver
from .kronecker import KroneckerSolver
from .statespace import StateSpaceSolver

# The first wins a tie.
SOLVERS: list[type[ExactSolver]] = [
    BlockSolver,
    DenseSolver,
    KroneckerSolver,
    StateSpaceSolver,
    HierarchicalSolver,
    TensorFlowSolver,
]


def exact_flops(kernel: Kernel, X: Array, *, noise_per_row: bool, linear: bool = True) -> float:
    """Return the cost of one step of the cheapest solver; infinite if it cannot fit in memory.

    :param linear: whether the state-space solver counts.
    """
    kinds = [kind for kind in SOLVERS if linear or kind is not StateSpaceSolver]
    solver = _cheapest(Problem(kernel, X, noise_per_row), kinds)
    return float("inf") if 8 * solver.floats > memory_limit() else solver.flops


def choose_solver(name: str, problem: Problem) -> ExactSolver:
    """Return the solver called `name`, or the cheapest for `"auto"`, if it fits in memory."""
    kinds = {kind.name: kind for kind in SOLVERS}
    check_choice(name, "solver", ["auto", *kinds])
    if name != "auto" and (reason := kinds[name].obstacle(problem)):
        title = kinds[name].__name__.removesuffix("Solver")
        raise ValueError(f"The {title} solver does not apply: {reason}. Use solver='auto'.")
    solver = _cheapest(problem, SOLVERS) if name == "auto" else kinds[name](problem)
    check_fits(
        0.0 if solver.checks_memory else solver.floats,
        f"Exact inference on {problem.X.shape[0]:,} rows with the {solver.name} solver",
        "Use mogp.models.SparseMOGPR (approximation='pitc' for many short outputs, 'vfe' for long "
        "ones), or mogp.models.MOSVGP beyond some hundred thousand rows.",
    )
    return solver


def _cheapest(problem: Problem, kinds: list[type[ExactSolver]]) -> ExactSolver:
    kinds = [kind for kind in kinds if kind.least_flops <= dense_flops(problem.X.shape[0] or 0)]
    solvers, limit = [k(problem) for k in kinds if not k.obstacle(problem)], memory_limit()
    return min(
        solvers, key=lambda solver: (8 * solver.floats > limit, solver.slowdown * solver.flops)
    )
