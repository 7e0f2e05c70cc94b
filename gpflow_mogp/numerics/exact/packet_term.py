"""Builds a pair table's covariance tile by tile in NumPy, and reduces its gradient likewise.

Within a block of two outputs a component is `E · Re(c · exp(iω·t))`, with `E = exp(-Σ p t²)` and
`t = u - v`. Both `log E` and the carrier are thin matrix products of features of u and of v. The
gradient needs only the moments `Σ W · E · exp(iω·t) · t^k`, k = 0, 1, 2: one more thin product.
"""

import numpy as np

from ..._types import Array
from ..memory import scratch
from ..threads import map_tiles
from .layout import Tile

# Expanding (u - v)² loses p·u² rounding errors. Beyond this, differences are taken one by one.
_MAX_EXPANDED_EXPONENT = 1e4
# exp(-100) is zero to any sum, and what lies below it is slow in exp and in LAPACK.
_LEAST_EXPONENT = -100.0
# Envelopes are kept for the backward pass up to this many, or 1.75 N² if that is more.
_KEPT_FLOATS = 2**24


class _Table:
    """A pair table with the component first: `[Q, P, P]` and `[Q, P, P, D]`."""

    def __init__(self, fields: dict[str, Array]) -> None:
        moved = {name: np.moveaxis(field, 2, 0) for name, field in fields.items()}
        self.precision, self.delay = moved["precision"], moved.get("delay")
        self.amplitude, self.omega = moved["in_phase"], None
        if "frequency" in moved:
            self.amplitude = self.amplitude + 1j * moved["quadrature"]
            self.omega = 2 * np.pi * moved["frequency"]


class _Packets:
    """The components of one tile, with leading axes `[Q, S, S2]`."""

    def __init__(self, table: _Table, tile: Tile, components: Array) -> None:
        self.tile = tile
        self.cells = np.ix_(components, tile.rows.outputs, tile.columns.outputs)
        self.amplitude = table.amplitude[self.cells][..., None]
        self.precision = table.precision[self.cells][..., None]
        shift = tile.columns.centres[None] - tile.rows.centres[:, None]
        if table.delay is not None:
            shift = shift + table.delay[self.cells]
        self.u = tile.rows.offsets[:, None]  # [S, 1, D, n]
        self.v = shift[..., None] + tile.columns.offsets  # [..., S, S2, D, n2]
        self.row_decay = np.sum(self.precision * self.u**2, axis=-2, keepdims=True)
        self.expandable = self.row_decay.max() < _MAX_EXPANDED_EXPONENT
        self.waves: tuple[Array, Array] | None = None
        if table.omega is not None:
            omega = table.omega[self.cells][..., None]
            self.waves = (
                np.exp(1j * np.sum(omega * self.u, axis=-2)),
                np.exp(1j * np.sum(omega * self.v, axis=-2)),
            )
        self.kept: Array | None = None

    def _lags(self, d: int) -> Array:
        return np.asarray(self.u[..., d, :, None] - self.v[..., d, None, :])

    def envelope(self) -> Array:
        column_decay = np.sum(self.precision * self.v**2, axis=-2, keepdims=True)
        if self.expandable:
            u = np.broadcast_to(self.u, self.row_decay.shape[:3] + self.u.shape[-2:])
            rows = np.concatenate([u, -self.row_decay, np.ones_like(self.row_decay)], axis=-2)
            columns = np.concatenate(
                [2 * self.precision * self.v, np.ones_like(column_decay), -column_decay], axis=-2
            )
            exponent = _product(rows.swapaxes(-1, -2), columns)
        else:
            exponent = -self.precision[..., 0, :, None] * self._lags(0) ** 2
            for d in range(1, self.u.shape[-2]):
                exponent -= self.precision[..., d, :, None] * self._lags(d) ** 2
        if (self.row_decay.max() ** 0.5 + column_decay.max() ** 0.5) ** 2 > -_LEAST_EXPONENT:
            np.clip(exponent, _LEAST_EXPONENT, 1.0, out=exponent)
        return np.asarray(np.exp(exponent, out=exponent))

    def add_to(self, covariance: Array, keep: bool) -> None:
        envelope = self.envelope()
        self.kept = envelope if keep else None
        if self.waves is None:
            carrier = self.amplitude[..., None]
        else:
            rows, columns = self.amplitude * self.waves[0], self.waves[1]
            carrier = _product(
                _real_pairs(rows[..., None]), np.stack([columns.real, columns.imag], -2)
            )
        blocks = self.tile.blocks(covariance)
        blocks += np.einsum("qabnm,qabnm->abnm", envelope, carrier)

    def moments(self, weights: Array) -> tuple[Array, Array, Array]:
        """Return the moments of order 0 `[Q, S, S2]`, and of orders 1 and 2 `[Q, S, S2, D]`."""
        weighted = self.envelope() if self.kept is None else self.kept
        self.kept = None
        weighted *= self.tile.blocks(weights, lower=True)
        ones = np.ones_like(self.v[..., :1, :])
        if not self.expandable:
            first, second = [], []
            for d in range(self.u.shape[-2]):
                lags = self._lags(d)
                first.append(self._row_sums(weighted * lags, ones).sum(axis=(-2, -1)))
                second.append(self._row_sums(weighted * lags**2, ones).sum(axis=(-2, -1)))
            total = self._row_sums(weighted, ones).sum(axis=(-2, -1))
            return total, np.stack(first, axis=-1), np.stack(second, axis=-1)
        sums = self._row_sums(weighted, np.concatenate([ones, self.v, self.v**2], axis=-2))
        plain, by_v, by_v2 = np.split(sums, [1, 1 + self.u.shape[-2]], axis=-2)
        by_lag = self.u * plain - by_v
        by_lag2 = self.u * (by_lag - by_v) + by_v2
        return plain.sum(axis=(-2, -1)), by_lag.sum(axis=-1), by_lag2.sum(axis=-1)

    def _row_sums(self, weighted: Array, features: Array) -> Array:
        """Sum `weighted · exp(iω·t) · features [..., F, n2]` over columns, to `[..., F, n]`."""
        if self.waves is None:
            return np.asarray(features @ weighted.swapaxes(-1, -2))
        columns = np.multiply(features.swapaxes(-1, -2), self.waves[1].conj()[..., None], order="C")
        sums = (weighted @ _real_pairs(columns)).view(np.complex128)
        return np.multiply(sums.swapaxes(-1, -2), self.waves[0][..., None, :], order="C")


def _product(left: Array, right: Array) -> Array:
    return np.asarray(np.matmul(left, right, out=scratch(*left.shape[:-1], right.shape[-1])))


def _real_pairs(values: Array) -> Array:
    return np.ascontiguousarray(values).view(np.float64)


class PacketTerm:
    """The term of a MOSM, CSM or Convolution kernel.

    :param support: the mask `[P, Q]` of components that reach each output, or None for all.
    :param names: the fields of the pair table that `arrays` hold.
    """

    def __init__(
        self, tiles: list[Tile], support: Array | None, names: list[str], arrays: list[Array]
    ) -> None:
        self._tiles, self._support, self._names = tiles, support, names
        self._table = _Table(dict(zip(names, arrays, strict=True)))
        self.passes = len(self._table.amplitude)
        self._kept: dict[int, _Packets] = {}

    def _components(self, tile: Tile) -> Array:
        if self._support is None:
            return np.arange(len(self._table.amplitude))
        rows, columns = self._support[tile.rows.outputs], self._support[tile.columns.outputs]
        return np.flatnonzero(rows.any(axis=0) & columns.any(axis=0))

    def add_to(self, covariance: Array) -> None:
        self._work = [(t, q) for t in self._tiles if len(q := self._components(t))]
        used = np.cumsum([tile.size * len(components) for tile, components in self._work])
        keep = used <= max(_KEPT_FLOATS, 1.75 * covariance.size)

        def build(number: int) -> None:
            packets = _Packets(self._table, *self._work[number])
            packets.add_to(covariance, keep[number])
            if keep[number]:
                self._kept[number] = packets

        map_tiles(build, range(len(self._work)))

    def gradients(self, weights: Array) -> list[Array]:
        table = self._table

        def reduce(number: int) -> tuple[tuple[Array, ...], tuple[Array, Array, Array]]:
            packets = self._kept.pop(number, None) or _Packets(table, *self._work[number])
            return packets.cells, packets.moments(weights)

        total = np.zeros_like(table.amplitude)
        first, second = np.zeros((2, *table.precision.shape), total.dtype)
        for cells, moments in map_tiles(reduce, range(len(self._work))):
            for moment, part in zip((total, first, second), moments, strict=True):
                moment[cells] += part
        amplitude = table.amplitude[..., None]
        by_field = {
            "in_phase": total.real,
            "quadrature": -total.imag,
            "precision": -(amplitude * second).real,
            "frequency": -2 * np.pi * (amplitude * first).imag,
            "delay": 2 * table.precision * (amplitude * first).real,
        }
        if table.omega is not None:
            by_field["delay"] += table.omega * (amplitude * total[..., None]).imag
        return [np.moveaxis(by_field[name], 0, 2).copy() for name in self._names]
