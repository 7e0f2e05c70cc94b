"""The filter and the smoother, compiled. `sweep` imports them when they are first needed.

Forward, `a` and `C` are the mean of the states and the covariance that earlier cells explain. That
is a Cholesky factorisation of the whole covariance, and as accurate. Backward, `r` and `N` are de
Jong's (1989), and what later cells say. Per row, `U = G - H C` is the covariance of its cells with
the states, `L Lᵀ` that among them, `W = L⁻¹ U`, and `z` their whitened innovations.
"""

import math

import llvmlite.binding
import numba
import numpy as np

from ..._types import Array
from ...numerics.compiled_loops import compiled
from .chain import Cells, Chain

# numba's own `dot` cannot add to its result. A symbol, unlike a pointer, can be cached.
_ADDRESS = numba.extending.get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
llvmlite.binding.add_symbol("gpflow_mogp_dgemm", _ADDRESS)
_dgemm = numba.types.ExternalFunction("gpflow_mogp_dgemm", numba.void(*[numba.uintp] * 13))
_FLAGS, _ONE = np.frombuffer(b"NT", np.uint8), np.ones(1)
_MOST_BY_HAND = 12  # the thinnest side of a product, up to which BLAS is slower
_FORGOTTEN = 100.0  # exp(-100) is zero to any sum
_ABOVE_SUBNORMAL = 1e-100  # added to what decays, since subnormal numbers are slow
# Relative to a cell's prior variance, and to that given the past: what rounding leaves unknown.
_LEAST_NOISE, _LEAST_DRAWN = 1e-13, 1e-7
# Nothing here allocates, so views need no reference counts. Helpers are not called from Python.
_entry = compiled(sums=True, _nrt=False, no_cfunc_wrapper=True)
_INNER = {"cache": False, "_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
_tight, _called = compiled(sums=True, forceinline=True, **_INNER), compiled(sums=True, **_INNER)


@_tight
def _add(target: Array, weight: float, source: Array, size: int) -> None:
    for j in range(size):
        target[j] += weight * source[j]


@_tight
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@_tight
def _three(A: Array, i: int, k: int, transposed: np.intp) -> tuple[float, float, float]:
    if transposed:
        return A[k, i], A[k + 1, i], A[k + 2, i]
    return A[i, k], A[i, k + 1], A[i, k + 2]


@_called
def _add_product(C: Array, A: Array, B: Array, transposed: np.intp, sizes: Array) -> None:
    """Add `A B`, or `Aᵀ B`, to the first columns of C; they are as many as B has."""
    rows, inner, columns = len(C), len(B), B.shape[1]
    if min(rows, inner) <= _MOST_BY_HAND or columns <= _MOST_BY_HAND:
        # Two rows and three terms at once, so that each load serves several sums.
        whole = inner - inner % 3
        for i in range(0, rows - 1, 2):
            upper, lower = C[i], C[i + 1]
            for k in range(0, whole, 3):
                x, y, z = B[k], B[k + 1], B[k + 2]
                a, b, c = _three(A, i, k, transposed)
                d, e, f = _three(A, i + 1, k, transposed)
                for j in range(columns):
                    xj, yj, zj = x[j], y[j], z[j]
                    upper[j] += a * xj + b * yj + c * zj
                    lower[j] += d * xj + e * yj + f * zj
        for i in range(rows):
            for k in range(whole if i < rows - rows % 2 else 0, inner):
                _add(C[i], A[k, i] if transposed else A[i, k], B[k], columns)
        return
    sizes[0], sizes[1], sizes[2], sizes[3], sizes[4] = columns, rows, inner, A.shape[1], C.shape[1]
    flag, one, n = _FLAGS.ctypes.data, _ONE.ctypes.data, sizes.ctypes.data
    right, left, out = B.ctypes.data, A.ctypes.data, C.ctypes.data
    _dgemm(flag, flag + transposed, n, n + 4, n + 8, one, right, n, left, n + 12, one, out, n + 16)


@_tight
def _set_step(rate: Array, levels: Array, dt: float, step: Array) -> None:
    """Fill `step [3, M]` with each state's decay, and the weights on its next two states."""
    first, second, third = levels[0], levels[1], levels[2]
    x = decay = 0.0
    for j in range(first):
        if j == 0 or rate[j] != rate[j - 1]:
            x = min(max(rate[j], 0.0) * dt, _FORGOTTEN)
            decay = math.exp(-x) if x < _FORGOTTEN and (rate[j] > 0 or dt < -rate[j]) else 0.0
        step[0, j], step[1, j], step[2, j] = decay, x, x * x / 2
        if j < second:
            step[0, first + j] = decay
        if j < third:
            step[0, first + second + j] = decay


@_tight
def _move(v: Array, step: Array, levels: Array, back: np.bool_, factor: float) -> None:
    """Multiply a vector of states by the transition, or by its transpose, and by a factor."""
    one, two, three = v, v[levels[0] :], v[levels[0] + levels[1] :]
    if back:
        for j in range(levels[2]):
            three[j] += step[1, j] * two[j] + step[2, j] * one[j]
        for j in range(levels[1]):
            two[j] += step[1, j] * one[j]
    else:
        for j in range(levels[1]):
            one[j] += step[1, j] * two[j]
        for j in range(levels[2]):
            one[j] += step[2, j] * three[j]
            two[j] += step[1, j] * three[j]
    for j in range(len(v)):
        v[j] = v[j] * step[0, j] * factor + _ABOVE_SUBNORMAL


@_tight
def _move_both(vectors: Array, C: Array, step: Array, levels: Array, back: np.bool_) -> None:
    """Move `vectors [R, M]`, and `C [M, M]` from both sides."""
    first, second, size = levels[0], levels[1], len(C)
    for s in range(len(vectors)):
        _move(vectors[s], step, levels, back, 1.0)
    for j in range(first):
        order = 1 + (j < second) + (j < levels[2])
        rows = (j, first + j, first + second + j)
        for turn in range(order):
            level = order - 1 - turn if back else turn
            for apart in range(1, order - turn):
                other = rows[level - apart if back else level + apart]
                _add(C[rows[level]], step[apart, j], C[other], size)
            _move(C[rows[level]], step, levels, back, step[0, j])


@_tight
def _set_carriers(angular: Array, partner: Array, time: float, carriers: Array) -> None:
    """Fill `carriers [2, J]` with the cosine and sine by which each first state is read."""
    cos, sin, last = 1.0, 0.0, 0.0
    for j in range(len(angular)):
        if angular[j] != last:
            last = angular[j]
            cos, sin = math.cos(last * time), math.sin(last * time)
        carriers[0, j], carriers[1, j] = (sin, -cos) if partner[j] < j else (cos, sin)


@_tight
def _read(v: Array, members: Array, carriers: Array) -> float:
    """Return `H v` for the output that has these first states."""
    total = 0.0
    for j in members:
        total += carriers[0, j] * v[j]
    return total


@_tight
def _row_end(opens: Array, start: int) -> int:
    stop = start + 1
    while stop < len(opens) and not opens[stop]:
        stop += 1
    return stop


@_entry
def forward(
    chain: Chain,
    cells: Cells,
    state: tuple[float, Array, Array],
    kept: tuple[Array, Array, Array, Array],
    work: tuple[Array, ...],
) -> float:
    """Filter on from `state = (time, a [R, M], C)`, and return the log determinant of L.

    :param kept: gets `W [N, M]` and `L [N, K]`, or U and the variance for a cell that is asked for;
        `z [R, N]`, which comes as the values; and, unless it is empty, C and a before each row.
    """
    (time, a, C), (W, L, z, before), (step, carriers, sizes, _, _, _) = state, kept, work
    levels, members, starts, gain = chain.levels, chain.members, chain.starts, chain.gain
    first, second, size, loadings = levels[0], levels[1], len(C), chain.loadings
    log_root, last_dt, start, row, waves = 0.0, -1.0, 0, 0, chain.angular.any()
    _set_carriers(chain.angular, chain.partner, 0.0, carriers)
    while start < len(cells.time):
        stop, dt = _row_end(cells.opens, start), cells.time[start] - time
        time, asked = cells.time[start], math.isinf(cells.noise[start])
        if dt > 0:
            if dt != last_dt:
                _set_step(chain.rate, levels, dt, step)
            _move_both(a, C, step, levels, np.bool_(False))
            last_dt = dt
        if waves:
            _set_carriers(chain.angular, chain.partner, time, carriers)
        for i in range(size + 1 if len(before) else 0):
            for j in range(size):
                before[row, i, j] = C[i, j] if i < size else a[0, j]
        for n in range(start, stop):
            p, U = cells.output[n], W[n]
            own = members[starts[p] : starts[p + 1]]
            for j in range(first):
                U[j] = loadings[0, p, j] * carriers[0, j] + loadings[1, p, j] * carriers[1, j]
            for level in range(1, 3):
                offset = first + (level - 1) * second
                later, gains = U[offset:], gain[offset:]
                for j in range(levels[level]):
                    later[j] = gains[j] * U[j]
            least = _LEAST_NOISE * _read(U, own, carriers) + _ABOVE_SUBNORMAL
            for j in own:
                _add(U, -carriers[0, j], C[j], size)
            for s in range(len(a)):
                z[s, n] -= _read(a[s], own, carriers)
            for k in range(0 if asked else n - start):
                L[n, k] = _read(W[start + k], own, carriers)
                _add(U, -L[n, k], W[start + k], size)
                for s in range(len(a)):
                    z[s, n] -= L[n, k] * z[s, start + k]
            variance = max(_read(U, own, carriers), 0.0)
            if asked:
                L[n, 0] = variance + least
                continue
            L[n, n - start] = root = math.sqrt(variance + max(cells.noise[n], least))
            log_root += math.log(root)
            for j in range(size):
                U[j] *= 1 / root
            for s in range(len(a)):
                z[s, n] /= root
        if not asked:
            for n in range(start, stop):
                for s in range(len(a)):
                    _add(a[s], z[s, n], W[n], size)
            _add_product(C, W[start:stop], W[start:stop], np.intp(1), sizes)
        start, row = stop, row + 1
    return log_root


@_entry
def whiten_columns(
    chain: Chain,
    cells: Cells,
    state: tuple[float, Array],
    kept: tuple[Array, Array, Array, Array],
    work: tuple[Array, ...],
) -> float:
    """Turn the series `z [N, R]` into their innovations, with the W and L that `forward` kept.

    Each row has one cell. The state is `(time, a [M, R])`, so that the loops run across the series.
    """
    (time, a), (W, L, z, _), (step, carriers, _, _, _, _) = state, kept, work
    levels, size = chain.levels, z.shape[1]
    for n in range(len(z)):
        _set_step(chain.rate, levels, cells.time[n] - time, step)
        _set_carriers(chain.angular, chain.partner, cells.time[n], carriers)
        for j in range(levels[0] if cells.time[n] > time else 0):
            order = 1 + (j < levels[1]) + (j < levels[2])
            rows = (j, levels[0] + j, levels[0] + levels[1] + j)
            for level in range(order):
                own = a[rows[level]]
                for apart in range(1, order - level):
                    _add(own, step[apart, j], a[rows[level + apart]], size)
                for s in range(size):
                    own[s] = own[s] * step[0, j] + _ABOVE_SUBNORMAL
        time, p, own = cells.time[n], cells.output[n], z[n]
        for j in chain.members[chain.starts[p] : chain.starts[p + 1]]:
            _add(own, -carriers[0, j], a[j], size)
        for s in range(size):
            own[s] *= 1 / L[n, 0]
        for j in range(len(a)):
            _add(a[j], W[n, j], own, size)
    return time


@_tight
def _solve_transposed(L: Array, rows: Array, size: int) -> None:
    """Replace the first columns of `rows` by `L⁻ᵀ rows`."""
    for i in range(len(L) - 1, -1, -1):
        for j in range(size):
            rows[i, j] *= 1 / L[i, i]
        for k in range(i):
            _add(rows[k], -L[i, k], rows[i], size)


@_tight
def _add_by_loadings(
    v: Array, weight: float, chain: Chain, carriers: Array, cos: Array, sin: Array
) -> None:
    """Add the gradient by one output's loadings, given `weight · v` as that by its G."""
    first, second = chain.levels[0], chain.levels[1]
    for level in range(3):
        offset = min(level, 1) * first + level // 2 * second
        own, gain = v[offset:], chain.gain[offset:]
        for j in range(chain.levels[level]):
            cos[j] += weight * gain[j] * own[j] * carriers[0, j]
            sin[j] += weight * gain[j] * own[j] * carriers[1, j]


@_tight
def _add_by_shapes(chain: Chain, r: Array, N: Array, before: Array, dt: float, to: Array) -> None:
    """Add one step's gradient `[2, J]` by each state's log lengthscale and angular frequency."""
    first, second, size = chain.levels[0], chain.levels[1], len(N)
    for k in range(size):  # its last row, a, becomes a - C r
        before[size, k] -= _dot(before[k], r)
    for j in range(first):
        x, partner = min(max(chain.rate[j], 0.0) * dt, _FORGOTTEN), chain.partner[j]
        rows, order = (j, first + j, first + second + j), 1 + (j < second) + (j < chain.levels[2])
        for level in range(order):
            i = rows[level]
            to[0, j] -= x * (_dot(N[i], before[i]) + r[i] * before[size, i])
            if level + 1 < order:
                k = rows[level + 1]
                to[0, j] += x * (_dot(N[i], before[k]) + r[i] * before[size, k])
            if partner != j and x < _FORGOTTEN:
                k, turn = i + partner - j, dt if partner > j else -dt
                to[1, j] -= turn * (_dot(N[i], before[k]) + r[i] * before[size, k])


@_entry
def backward(
    chain: Chain,
    cells: Cells,
    state: tuple[float, Array, Array],
    kept: tuple[Array, Array, Array, Array],
    work: tuple[Array, ...],
    since: float,
    normal: Array,
    gradients: tuple[Array, Array],
    shocks: Array,
) -> None:
    """Smooth back from `state = (time, r [R, M], N)` to the time `since`.

    It replaces z by `K⁻¹ y`, and L by the row's block of `K⁻¹`. A cell that is asked for gets minus
    its mean and its variance there; or, given `normal [R, N]`, minus a draw.

    :param gradients: by the loadings, `[2, 2, P, J]` for the trace and the fit term, and by the
        shapes. Either may be empty.
    :param shocks: `[N, 2]` or empty; gets r and N of each cell's output in the last shape.
    """
    (time, r, N), (W, L, z, before), (step, carriers, sizes, V, H, D) = state, kept, work
    (by_loadings, by_shapes), members, starts = gradients, chain.members, chain.starts
    first, size, last_dt, stop, row = chain.levels[0], len(N), -1.0, len(cells.time), len(before)
    waves = chain.angular.any()
    _set_carriers(chain.angular, chain.partner, 0.0, carriers)
    while stop > 0:
        start = stop - 1
        while not cells.opens[start]:
            start -= 1
        count, time, row = stop - start, cells.time[start], row - 1
        if waves:
            _set_carriers(chain.angular, chain.partner, time, carriers)
        X, factor = V[:count], L[start:stop]
        for i in range(count):
            p = cells.output[start + i]
            for j in range(size):
                X[i, j] = 0.0
            for j in range(first):
                H[i, j] = carriers[0, j] if chain.output[j] == p else 0.0
            for s in range(len(r)):
                z[s, start + i] -= _dot(W[start + i], r[s])
        _add_product(X, W[start:stop], N, np.intp(0), sizes)
        if math.isinf(cells.noise[start]):
            least = _LEAST_DRAWN * factor[0, 0]
            for i in range(count):
                factor[i, 0] = max(factor[i, 0] - _dot(W[start + i], X[i]), 0.0)
            if len(normal):  # of a single cell, on which the earlier ones are then conditioned
                root = math.sqrt(factor[0, 0] + least)
                _add(X[0], -1.0, H[0], first)
                for j in range(size):
                    X[0, j] /= -root
                for s in range(len(r)):
                    z[s, start] -= root * normal[s, start]
                    _add(r[s], normal[s, start], X[0], size)
                _add_product(N, X, X, np.intp(1), sizes)
        else:
            for i in range(count):
                for k in range(i + 1):
                    D[i, k] = D[k, i] = _dot(W[start + k], X[i]) + (i == k)
            _solve_transposed(factor, D, count)
            for i in range(count):
                for k in range(i):
                    D[i, k], D[k, i] = D[k, i], D[i, k]
            _solve_transposed(factor, D, count)
            _solve_transposed(factor, X, size)
            for s in range(len(r)):
                for i in range(count - 1, -1, -1):
                    z[s, start + i] /= factor[i, i]
                    _add(z[s, start:], -z[s, start + i], factor[i], i)
            # With X = D H / 2 - L⁻ᵀ W N, the row adds Hᵀ X and its transpose to N.
            for i in range(count):
                for j in range(size):
                    X[i, j] = -X[i, j]
                for k in range(count):
                    factor[i, k], p = D[i, k], cells.output[start + k]
                    for j in members[starts[p] : starts[p + 1]]:
                        X[i, j] += 0.5 * D[i, k] * carriers[0, j]
            _add_product(N, X, H[:count], np.intp(1), sizes)
            for half in range(2):
                for i in range(count):
                    p, u = cells.output[start + i], z[:, start + i]
                    for j in members[starts[p] : starts[p + 1]]:
                        for s in range(len(r)):
                            r[s, j] += 0.5 * u[s] * carriers[0, j]
                        if half:
                            _add(N[j], carriers[0, j], X[i], size)
                for i in range(count if len(by_loadings) and not half else 0):
                    p, u, to = cells.output[start + i], z[:, start + i], by_loadings
                    _add_by_loadings(X[i], 1.0, chain, carriers, to[0, 0, p], to[0, 1, p])
                    for s in range(len(r)):
                        _add_by_loadings(r[s], u[s], chain, carriers, to[1, 0, p], to[1, 1, p])
        for n in range(start, stop if len(shocks) else start):
            j = members[starts[cells.output[n] + 1] - 1]
            shocks[n, 0], shocks[n, 1] = r[0, j], N[j, j]
        dt, stop = time - (cells.time[start - 1] if start else since), start
        if dt > 0:
            if len(by_shapes):
                _add_by_shapes(chain, r[0], N, before[row], dt, by_shapes)
            if dt != last_dt:
                _set_step(chain.rate, chain.levels, dt, step)
            _move_both(r, N, step, chain.levels, np.bool_(True))
            last_dt = dt
