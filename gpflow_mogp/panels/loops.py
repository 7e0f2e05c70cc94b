"""The compiled loops over the pairs of cells within each unit. `dense` imports them when needed.

The shapes' correlations between cells i and j of unit u are `table[at]`, where `waves` holds
`(table, places, rows, columns)` and `at = places[rows[u, i] + columns[u, j]]`.
"""

import llvmlite.binding
import numba
import numpy as np

from .._types import Array
from ..numerics.compiled_loops import compiled


def _routine(library: str, name: str, count: int) -> numba.types.ExternalFunction:
    """Return one of SciPy's, whose own wrappers would hold the lock on the interpreter."""
    address = numba.extending.get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"gpflow_mogp_{name}", address)
    return numba.types.ExternalFunction(f"gpflow_mogp_{name}", numba.void(*[numba.uintp] * count))


_dpotrf, _dtrtri = _routine("lapack", "dpotrf", 5), _routine("lapack", "dtrtri", 6)
_dlauum, _dtrmm = _routine("lapack", "dlauum", 5), _routine("blas", "dtrmm", 11)
# LAPACK reads by columns, so its upper halves are the lower ones here.
_FLAGS, _ONE = np.frombuffer(b"NTUR", np.uint8), np.ones(1)


@compiled()
def invert_factors(matrices: Array, sizes: Array) -> bool:
    """Replace each by the inverse of its lower factor, if all have one; `sizes` is scratch."""
    flag, n, sizes[0] = _FLAGS.ctypes.data, sizes.ctypes.data, matrices.shape[1]
    for u in range(len(matrices)):
        _dpotrf(flag + 2, n, matrices[u].ctypes.data, n, n + 4)
        if sizes[1] or not np.isfinite(matrices[u, -1, -1]):  # NaN reaches the last pivot
            return False
        _dtrtri(flag + 2, flag, n, matrices[u].ctypes.data, n, n + 4)
        for i in range(matrices.shape[1]):
            matrices[u, i, i + 1 :] = 0.0
    return True


@compiled()
def multiply(roots: Array, columns: Array, transposed: int, sizes: Array) -> None:
    """Replace `columns [U, n, m]` by their product with lower matrices, or with the transposes."""
    flag, n = _FLAGS.ctypes.data, sizes.ctypes.data
    sizes[0], sizes[1] = columns.shape[1:]
    for u in range(len(roots)):
        left, right, one = roots[u].ctypes.data, columns[u].ctypes.data, _ONE.ctypes.data
        _dtrmm(flag + 3, flag + 2, flag + transposed, flag, n + 4, n, one, left, n, right, n + 4)


@compiled()
def square(roots: Array, sizes: Array) -> None:
    """Replace lower matrices by `Rᵀ R`."""
    flag, n, sizes[0] = _FLAGS.ctypes.data, sizes.ctypes.data, roots.shape[1]
    for u in range(len(roots)):
        _dlauum(flag + 2, n, roots[u].ctypes.data, n, n + 4)
        for i in range(roots.shape[1]):
            for j in range(i):
                roots[u, j, i] = roots[u, i, j]


@compiled(sums=True)
def fill(waves: tuple[Array, ...], left: Array, right: Array, B: Array, to: Array) -> None:
    """Fill `to [U, n, m]` with the covariance of two sets of outputs, given `B [P, P, R]`."""
    table, places, rows, columns = waves
    for u in range(len(to)):
        for i in range(to.shape[1]):
            own, row, found = B[left[u, i]], places[rows[u, i] :], to[u, i]
            for j in range(len(found)):
                at, q, total = row[columns[u, j]], right[u, j], 0.0
                for r in range(table.shape[1]):
                    total += table[at, r] * own[q, r]
                found[j] = total


@compiled()
def pick(waves: tuple[Array, ...], left: Array, right: Array, by_lag: Array, to: Array) -> None:
    """Do as `fill`, given the covariance `[P, L, P]` at each of the table's lags."""
    _, places, rows, columns = waves
    for u in range(len(to)):
        for i in range(to.shape[1]):
            own, row, found = by_lag[left[u, i]], places[rows[u, i] :], to[u, i]
            for j in range(len(found)):
                found[j] = own[row[columns[u, j]], right[u, j]]


@compiled(sums=True)
def contract(waves: tuple[Array, ...], output: Array, by: Array, to: Array) -> None:
    """Add to `to [P, P, R]` the gradient by B, given that by the lower halves of the matrices."""
    table, places, rows, columns = waves
    for u in range(len(by)):
        for i in range(by.shape[1]):
            own, row = to[output[u, i]], places[rows[u, i] :]
            for j in range(i + 1):
                at, q = row[columns[u, j]], output[u, j]
                weight = by[u, i, j] * (1.0 if j < i else 0.5)
                for r in range(table.shape[1]):
                    own[q, r] += weight * table[at, r]


@compiled(sums=True)
def scatter(matrices: Array, nodes: Array, weights: Array, row: Array, to: Array) -> None:
    """Add `Φᵀ matrix Φ` of each unit to `to [M, M]`; `row [M]` is scratch."""
    size, width = nodes.shape[1:]
    for u in range(len(matrices)):
        for i in range(size):
            if size * width * (width - 1) < len(row) * (width + 1):
                for a in range(width):
                    own, weight = to[nodes[u, i, a]], weights[u, i, a]
                    for j in range(size):
                        for b in range(width):
                            own[nodes[u, j, b]] += weight * matrices[u, i, j] * weights[u, j, b]
                continue
            row[:] = 0.0
            for j in range(size):
                for b in range(width):
                    row[nodes[u, j, b]] += matrices[u, i, j] * weights[u, j, b]
            for a in range(width):
                own, weight = to[nodes[u, i, a]], weights[u, i, a]
                for k in range(len(row)):
                    own[k] += weight * row[k]


@compiled(sums=True)
def gather(
    matrix: Array, left: tuple[Array, Array], right: tuple[Array, Array], row: Array, to: Array
) -> None:
    """Fill `to [U, n, m]` with `Φ matrix Φ₂ᵀ`, given both sets' nodes and weights."""
    (nodes, weights), (others, shares), width = left, right, left[0].shape[2]
    for u in range(len(to)):
        for i in range(to.shape[1]):
            found = to[u, i]
            found[:] = 0.0
            mixed = len(found) * others.shape[2] * (width - 1) > len(row) * (width + 1)
            if mixed:
                row[:] = 0.0
                for a in range(width):
                    own, weight = matrix[nodes[u, i, a]], weights[u, i, a]
                    for k in range(len(row)):
                        row[k] += weight * own[k]
            for a in range(1 if mixed else width):
                own, weight = (row, 1.0) if mixed else (matrix[nodes[u, i, a]], weights[u, i, a])
                for j in range(len(found)):
                    for b in range(others.shape[2]):
                        found[j] += weight * own[others[u, j, b]] * shares[u, j, b]


@compiled(sums=True)
def gather_diagonal(matrix: Array, nodes: Array, weights: Array, to: Array) -> None:
    """Fill `to [N]` with the diagonal of `Φ matrix Φᵀ`."""
    for i in range(len(to)):
        total = 0.0
        for a in range(nodes.shape[1]):
            for b in range(nodes.shape[1]):
                total += weights[i, a] * matrix[nodes[i, a], nodes[i, b]] * weights[i, b]
        to[i] = total
