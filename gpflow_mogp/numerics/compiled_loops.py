"""Loops that numba compiles. Reach them through `compiled.loops()`, so that importing is cheap.

They share one file because numba's cache does not notice a change in any other. Inner loops
count from zero over slices, which is what lets LLVM vectorise them.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .._types import Array
from .compiled import ForgivingCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

GAUSSIAN, WHITE, MATERN12, MATERN32, MATERN52 = range(5)

# Adding this rounds to a whole number, which the sum's last bits then hold.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
# The first part of ln 2 has so few bits that its multiples are exact.
_LN2_HEAD, _LN2_TAIL = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(1, 13))
_SIN_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(12))
_COS_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(12))
# exp(-100) is zero to any sum, and what lies far below it is slow in LAPACK.
_MOST_DECAY = 100.0
# The entries worked on at once, so that their temporaries stay in the first cache.
_CHUNK = 1024
_LEAST_PIVOT = 1e-14  # of a diagonal entry; what is left below that is rounding


def compiled(*, sums: bool = False, **more: bool) -> Callable[[_Function], _Function]:
    """Compile on first use, and cache if there is anywhere to write.

    :param sums: whether additions may be reordered, without which no sum is vectorised.
    :param more: further options of numba's.
    """
    flags = {"contract", "reassoc", "nsz"} if sums else {"contract"}
    options = {"nogil": True, "fastmath": flags, "error_model": "numpy", **more}

    def decorate(function: _Function) -> _Function:
        try:
            dispatcher = numba.njit(**{"cache": True, **options})(function)
        except RuntimeError:
            return cast(_Function, numba.njit(**options)(function))
        if hasattr(dispatcher, "_cache"):  # numba has no option for this
            dispatcher._cache = ForgivingCache(dispatcher._cache)
        return cast(_Function, dispatcher)

    return decorate


@compiled()
def _series(c: tuple[float, ...], x: float) -> float:
    """Return a polynomial of degree 11, in groups that need not wait for one another."""
    x2 = x * x
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * x2
    middle = (c[4] + c[5] * x) + (c[6] + c[7] * x) * x2
    high = (c[8] + c[9] * x) + (c[10] + c[11] * x) * x2
    return low + (middle + high * (x2 * x2)) * (x2 * x2)


@compiled()
def _split_exp(x: float) -> tuple[float, int]:
    """Return m and k with `exp(x) = m · 2^k`, where k leaves little to the series."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    rest = x - k * _LN2_HEAD - k * _LN2_TAIL
    bits = int(np.float64(shifted).view(np.int64))
    return 1 + rest * _series(_EXP_SERIES, rest), bits - _ROUNDER_BITS


@compiled()
def _power_of_two(k: int) -> float:
    return float(np.int64((k + 1023) << 52).view(np.float64))


@compiled()
def _decay(x: float) -> float:
    rest, k = _split_exp(-_MOST_DECAY if x > _MOST_DECAY else -x)
    return rest * _power_of_two(k)


@compiled()
def matern_in_place(values: Array, rate: float, linear: float, quadratic: float) -> None:
    """Replace squared distances by `(1 + linear·s + quadratic·s²) · exp(-s)` at `s = rate · r`."""
    for m in range(len(values)):
        s = min(rate * math.sqrt(values[m]), _MOST_DECAY)
        values[m] = (1 + s * (linear + quadratic * s)) * _decay(s)


@compiled()
def _waves(x: Array, origin: Array, delay: Array, frequency: Array, found: Array) -> None:
    """Fill `found [D+2, n]` with `t = x - origin - delay`, then `cos(2π f·t)` and the sine."""
    cos, sin = found[-2], found[-1]
    size = x.shape[1]
    for m in range(size):
        cos[m] = 0.0
    for d in range(len(x)):
        t, start, shift, rate = found[d], origin[d], delay[d], frequency[d]
        for m in range(size):
            t[m] = x[d, m] - start - shift
            cos[m] += rate * t[m]
    for m in range(size):
        half = math.pi * (cos[m] - np.rint(cos[m]))
        s, c = half * _series(_SIN_SERIES, half * half), _series(_COS_SERIES, half * half)
        cos[m], sin[m] = c * c - s * s, 2 * s * c


@compiled()
def _envelope(kind: int, white_reach: float, values: Array, slopes: Array) -> None:
    """Replace squared distances by the envelope there, and give its slope by them."""
    size = len(values)
    if kind == WHITE:
        for m in range(size):
            values[m], slopes[m] = 1.0 if values[m] < white_reach**2 else 0.0, 0.0
    elif kind == GAUSSIAN:
        for m in range(size):
            values[m] = _decay(values[m])
            slopes[m] = -values[m]
    else:
        squared_rate = 2.0 * (kind - MATERN12) + 1.0
        for m in range(size):
            r = math.sqrt(squared_rate * values[m] + 1e-36)
            slopes[m] = _MOST_DECAY if r > _MOST_DECAY else r
        for m in range(size):
            values[m] = _decay(slopes[m])
        if kind == MATERN12:
            for m in range(size):
                slopes[m] = -0.5 * values[m] / slopes[m]
        elif kind == MATERN32:
            for m in range(size):
                values[m], slopes[m] = (1 + slopes[m]) * values[m], -1.5 * values[m]
        else:
            for m in range(size):
                r, decay = slopes[m], values[m]
                values[m], slopes[m] = (1 + r + r * r * (1 / 3)) * decay, -5 / 6 * (1 + r) * decay


@compiled(sums=True)
def _packet_tile(
    kind: int,
    white_reach: float,
    packet: Array,
    u: Array,
    v: Array,
    matrix: Array,
    corner: tuple[int, int, int, int],
    work: Array,
    gradient: Array,
) -> None:
    """Add one packet to a tile of the matrix or, given a `gradient`, reduce that tile into it.

    :param u: the `_waves` of the tile's rows, and v those of its columns.
    :param corner: the first row and column, and the numbers of rows and columns.
    """
    top, left, height, width = corner
    D, in_phase, quadrature = len(u) - 2, packet[0], packet[1]
    cos, sin, step = v[D], v[D + 1], _CHUNK // width
    for first in range(0, height, step):
        count = min(step, height - first)
        stride = min(width, top + first + count - left)
        values, slopes = work[0, : count * stride], work[1, : count * stride]
        for m in range(len(values)):
            values[m] = 0.0
        for d in range(D):
            precision, along = packet[2 + d], v[d]
            for k in range(count):
                squares, at = values[k * stride :], u[d, first + k]
                for m in range(stride):
                    squares[m] += precision * (at - along[m]) * (at - along[m])
        _envelope(kind, white_reach, values, slopes)
        for k in range(count):
            n = first + k
            size = min(width, top + n + 1 - left)
            row, envelope, slope = (
                matrix[top + n, left:],
                values[k * stride :],
                slopes[k * stride :],
            )
            # The carrier at this row is `a · cos + b · sin` of the column's angle.
            a = in_phase * u[D, n] - quadrature * u[D + 1, n]
            b = in_phase * u[D + 1, n] + quadrature * u[D, n]
            if len(gradient) == 0:
                for m in range(size):
                    row[m] += envelope[m] * (a * cos[m] + b * sin[m])
                continue
            by_a = by_b = 0.0
            for m in range(size):
                weighted = row[m] * envelope[m]
                by_a += weighted * cos[m]
                by_b += weighted * sin[m]
                slope[m] *= row[m] * (a * cos[m] + b * sin[m])
                envelope[m] = weighted * (a * sin[m] - b * cos[m])  # now by the angle
            gradient[0] += by_a * u[D, n] + by_b * u[D + 1, n]
            gradient[1] += by_b * u[D, n] - by_a * u[D + 1, n]
            for d in range(D):
                at, along = u[d, n], v[d]
                by_precision = by_lag = by_frequency = 0.0
                for m in range(size):
                    t = at - along[m]
                    by_lag += slope[m] * t
                    by_precision += slope[m] * t * t
                    by_frequency += envelope[m] * t
                gradient[2 + d] += by_precision
                gradient[2 + D + d] += 2 * math.pi * by_frequency
                gradient[2 + 2 * D + d] -= 2 * (
                    packet[2 + d] * by_lag + math.pi * packet[2 + D + d] * (a * by_b - b * by_a)
                )


@compiled()
def packet_rows(
    chosen: Array,
    segments: Array,
    x: Array,
    kinds: Array,
    white_reach: float,
    support: Array,
    table: Array,
    matrix: Array,
    gradients: Array,
) -> None:
    """Add packets to the lower triangle in the rows of the `chosen` segments, or reduce it.

    :param segments: the start, stop and output `[S, 3]` of each run of rows.
    :param x: the inputs `[D, N]`.
    :param table: `[P, P, Q, 2+3D]`: in phase, quadrature, precisions, frequencies and delays.
    :param gradients: like the table, but with S rows; with none of the last axis, it builds.
    """
    D, longest = len(x), 0
    for s in range(len(segments)):
        longest = max(longest, segments[s, 1] - segments[s, 0])
    u, v = np.empty((D + 2, longest)), np.empty((D + 2, longest))
    work, no_delay = np.empty((2, _CHUNK)), np.zeros(D)
    for s in chosen:
        top, bottom, i = segments[s, 0], segments[s, 1], segments[s, 2]
        for other in range(s + 1):
            left, right, j = segments[other, 0], segments[other, 1], segments[other, 2]
            # Angles start from a nearby input, since inputs such as epoch seconds would swamp them.
            origin, corner = x[:, (left + right) // 2], (top, left, bottom - top, right - left)
            for q in range(len(kinds)):
                if support[i, q] and support[j, q]:
                    packet = table[i, j, q]
                    frequency, delay = packet[2 + D : 2 + 2 * D], packet[2 + 2 * D :]
                    _waves(x[:, top:bottom], origin, delay, frequency, u)
                    _waves(x[:, left:right], origin, no_delay, frequency, v)
                    gradient = gradients[s, j, q]
                    _packet_tile(
                        kinds[q], white_reach, packet, u, v, matrix, corner, work, gradient
                    )


@compiled(sums=True)
def coregional_rows(
    chosen: Array,
    segments: Array,
    index: Array,
    place: Array,
    B: Array,
    C: Array,
    matrix: Array,
    by_B: Array,
    by_C: Array,
) -> None:
    """Add `B[index, index] · C[place, place]` to the lower triangle in the `chosen` rows.

    Unless `by_B` is empty, reduce those rows into `by_B` and `by_C` instead.
    """
    for n in chosen:
        i, inputs = index[n], C[place[n]]
        for s in range(len(segments)):
            left, j = segments[s, 0], segments[s, 2]
            if left > n:
                break
            size = min(segments[s, 1], n + 1) - left
            row, places, weight = matrix[n, left:], place[left:], B[i, j]
            if len(by_B) == 0:
                for m in range(size):
                    row[m] += weight * inputs[places[m]]
                continue
            total, by_inputs = 0.0, by_C[place[n]]
            for m in range(size):
                total += row[m] * inputs[places[m]]
                by_inputs[places[m]] += weight * row[m]
            by_B[i, j] += total


@compiled()
def lag_rows(
    segments: Array, index: Array, steps: Array, table: Array, matrix: Array, reduce: bool
) -> None:
    """Add `table[index, index, last - steps + steps']` below the diagonal, or `reduce` into it."""
    last = table.shape[2] // 2
    for n in range(len(index)):
        for s in range(len(segments)):
            left = segments[s, 0]
            if left > n:
                break
            size = min(segments[s, 1], n + 1) - left
            row, places = matrix[n, left:], steps[left:]
            by_lag = table[index[n], segments[s, 2], last - steps[n] :]
            if reduce:
                for m in range(size):
                    by_lag[places[m]] += row[m]
            else:
                for m in range(size):
                    row[m] += by_lag[places[m]]


@compiled(sums=True)
def factorize_skyline(stencil: Array, place: Array, output: Array, starts: Array) -> Array:
    """Return the Cholesky factor of `stencil[middle + place - place', output, output']`.

    Row i is `starts[i] : starts[i + 1]` of the result. It ends at the diagonal, which is inverted,
    and begins no further left than the row before.
    """
    factor, middle = np.empty(starts[-1]), len(stencil) // 2
    for i in range(len(place)):
        row = factor[starts[i] : starts[i + 1]]
        for k in range(len(row)):
            j = i + 1 - len(row) + k
            entry = stencil[middle + place[i] - place[j], output[i], output[j]]
            above, explained = factor[starts[j + 1] - 1 - k :], 0.0
            for m in range(k):
                explained += row[m] * above[m]
            left = entry - explained
            row[k] = left * above[k] if j < i else max(left, _LEAST_PIVOT * entry) ** -0.5
    return factor


@compiled(sums=True)
def solve_skyline(starts: Array, factor: Array, x: Array) -> Array:
    """Solve in place with the matrix that `factorize_skyline` has factorised."""
    for i in range(len(x)):
        size, explained = starts[i + 1] - starts[i] - 1, 0.0
        row, earlier = factor[starts[i] :], x[i - size :]
        for m in range(size):
            explained += row[m] * earlier[m]
        x[i] = (x[i] - explained) * row[size]
    for i in range(len(x) - 1, -1, -1):
        size = starts[i + 1] - starts[i] - 1
        row, earlier = factor[starts[i] :], x[i - size :]
        x[i] = solved = x[i] * row[size]
        for m in range(size):
            earlier[m] -= row[m] * solved
    return x


@compiled()
def filter_states(kept: Array, inputs: Array, states: Array) -> None:
    """Fill `states [T, L, C]` after the first, each keeping `kept [T - 1, L]` of the one before."""
    for t in range(len(kept)):
        for place in range(kept.shape[1]):
            for c in range(inputs.shape[1]):
                gap = states[t, place, c] - inputs[t, c]
                states[t + 1, place, c] = inputs[t, c] + kept[t, place] * gap * (abs(gap) > 1e-100)
