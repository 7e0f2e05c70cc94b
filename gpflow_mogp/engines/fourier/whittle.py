"""The likelihood of a mixture on a grid with gaps, by Whittle's approximation on a circle.

The table is padded with missing rows, and each refresh draws all missing cells given the others
(Guinness 2019, Spectral Density Estimation for Random Fields via Periodic Embeddings). A straight
line per output is drawn along with them, so that a trend need not close.
"""

import numpy as np
import scipy.fft

from ..._types import Array
from ...mixture.model import Engine, Mixture, Statistics
from ...numerics.conjugate_gradients import conjugate_gradients
from ...numerics.family import Family, Values
from ...numerics.grid import Grid, islands, tabulate
from ...numerics.triangular import adjoint, diagonal
from .gaps import Autoregression, padded_length
from .solve import typical_noise
from .spectra import Bands

_BLURRED_ROUNDS, _FIRST_BLUR = 5, 0.03
_SHRINKING = 0.9  # gains that fall more slowly than this are the noise of the draws
_FULL_WEIGHT = 0.02  # cycles per step, up to which a frequency counts fully
_BAND = 1.0  # the most that a log spectrum moves in one
_EFFORT, _FILLS_PER_FACTOR = 0.15, 3  # a rough preconditioner serves a rough solve
_SLOPE_VARIANCE = 16.0  # of the change along the whole table, whose outputs have unit variance
_BETWEEN_ISLANDS, _LEAST_ISLAND = 64, 0.02  # rows, and the share of the values


class WhittleEngine(Engine):
    """For values whose one input is near a grid.

    :param warm: whether the mixture is nearly fitted already, so that it can draw the gaps.
    """

    def __init__(
        self, mixture: Mixture, values: Values, grid: Grid, warm: bool, rng: np.random.Generator
    ) -> None:
        row, self._grid, self._rng = np.round(grid.position(values.x[:, 0])), grid, rng
        self._islands = [
            own
            for own in islands(np.unique(row))
            if np.mean((own.start <= row) & (row < own.stop)) >= _LEAST_ISLAND
        ]
        rows = sum(len(own) + _BETWEEN_ISLANDS for own in self._islands) - _BETWEEN_ISLANDS
        place = self._places(values.x)
        self._bands = Bands(self._family(mixture, 0), padded_length(rows), _BAND)
        parts = mixture.split(values._replace(x=place[:, None]).take(place >= 0))
        self._tables = [
            _Table(own, rows, len(outputs), self._bands)
            for own, outputs in zip(parts, mixture.groups, strict=True)
        ]
        self._rounds, self._gain = _BLURRED_ROUNDS if warm else 0, np.inf
        self._losses: list[float] = []
        self._fill(mixture, [True] if warm else [])

    def _places(self, x: Array) -> Array:
        """Return the rows of the table, in which islands lie side by side; -1 for none."""
        row, place, first = np.round(self._grid.position(x[:, 0])), np.full(len(x), -1), 0
        for island in self._islands:
            own = (row >= island.start) & (row < island.stop)
            place[own], first = (
                row[own] - island.start + first,
                first + len(island) + _BETWEEN_ISLANDS,
            )
        return place

    def means(self, mixture: Mixture, x: Array, output: Array) -> Array:
        """Return the conditional means in gaps, which cost far less than a solve of their own."""
        self._fill(mixture, [False])
        found, place = np.full(len(x), np.nan), self._places(x)
        for outputs, table in zip(mixture.groups, self._tables, strict=True):
            own = np.isin(output, outputs) & (place >= 0)
            found[own] = table.filled()[place[own], np.searchsorted(outputs, output[own])]
        return found

    def _family(self, mixture: Mixture, member: int) -> Family:
        return mixture.family(member, constant=False).in_units_of(self._grid.step)

    def _fill(self, mixture: Mixture, draws: list[bool]) -> None:
        for member, table in enumerate(self._tables):
            for draw in draws:
                table.refill(self._family(mixture, member), mixture.noise[member], self._rng, draw)
            table.look(mixture.least_noise[member], max(1 - self._rounds / _BLURRED_ROUNDS, 0))

    def statistics(self, mixture: Mixture) -> Statistics:
        """Return the loss of the tables as they are filled now, and its gradient."""
        found = Statistics.zeros(mixture)
        for member, table in enumerate(self._tables):
            family, width = self._family(mixture, member), len(mixture.groups[member])
            loss, matrices, noise = table.statistics(family, mixture.noise[member, :width])
            found.loss[member], found.matrices[:, member, :-1, :width, :width] = loss, matrices
            found.noise[:, member, :width], found.means[member, :width] = noise, table.means
        self._losses.append(found.loss.sum())
        return found

    def refresh(self, mixture: Mixture) -> bool:
        """Draw the gaps anew, until what a draw lets the fit gain has stopped shrinking."""
        if self._rounds > _BLURRED_ROUNDS and self._losses:
            gain, self._losses = self._losses[0] - min(self._losses), []
            self._gain = gain if 0 < gain < _SHRINKING * self._gain else 0.0
        if not self._gain:
            return False
        self._rounds, self._losses = self._rounds + 1, []
        self._fill(mixture, [self._rounds > 1])
        return True


def _interpolated(table: Array, length: int) -> Array:
    """Return a table `[length, P]` with straight lines across its gaps and round its ends."""
    filled = np.zeros((length, table.shape[1]))
    for p, column in enumerate(table.T):
        seen = np.flatnonzero(~np.isnan(column))
        if len(seen):
            filled[:, p] = np.interp(np.arange(length), seen, column[seen], period=length)
    return filled


class _Table:
    """One group's values, less a straight line each, with every gap filled."""

    def __init__(self, values: Values, rows: int, width: int, bands: Bands) -> None:
        row, output, self._bands, self._rows = values.x[:, 0], values.output, bands, rows
        table, known = tabulate(range(rows), width, row, output, values.y, values.noise + 1e-12)
        # Repeats of a cell show the noise that they do not share.
        self._scatter = np.bincount(output, (values.y - table[row, output]) ** 2, width)
        self._repeats = np.bincount(output, minlength=width) - np.isfinite(known).sum(axis=0)
        self._share = 1 - self._repeats / np.maximum(np.bincount(output, minlength=width), 1)
        self._known = np.where(np.isfinite(known).any(axis=0), typical_noise(known), 0.0)
        # The spectrum has one noise level per output, which values with far wider bars would spoil.
        seen: Array = known <= 4 * self._known + 1e-3
        self._missing: Array = np.pad(
            ~seen, [(0, bands.length - rows), (0, 0)], constant_values=True
        )
        self._ramp = _interpolated((np.arange(rows)[:, None] - (rows - 1) / 2) / rows, bands.length)
        ramp = self._ramp[:rows] * seen
        ramp -= ramp.sum(axis=0) / np.maximum(seen.sum(axis=0), 1) * seen
        energy = (ramp**2).sum(axis=0) + seen.sum(axis=0) / 1000 + 1e-9
        self._slopes = (ramp * np.nan_to_num(table)).sum(axis=0) / energy
        table = np.where(seen, table - self._ramp[:rows] * self._slopes, np.nan)
        self._residual, self._blur = _interpolated(table, bands.length), np.zeros(width)
        # Gaps are filled from the slow part of a signal, so the many fast waves count for less.
        self._weights = np.maximum(bands.edges[1:] / bands.length / _FULL_WEIGHT, 1) ** -0.5
        self._weights[0], self._refills = 0.0, 0

    def look(self, floor: Array, blur_left: float) -> None:
        """Take the periodogram, as sums `[B, P, P]` over the bands.

        :param blur_left: falls from one to zero. Early rounds see the table through added noise;
            otherwise the first straight lines across the gaps would pass for data.
        """
        bands, floor = self._bands, floor[: len(self._known)]
        self._blur = np.asarray(floor * (_FIRST_BLUR / floor) ** blur_left, float)
        waves = scipy.fft.rfft(self._residual, axis=0) / np.sqrt(bands.length)
        sums = np.array([part.T @ part.conj() for part in np.split(waves, bands.edges[1:-1])])
        self._power = sums + bands.counts[:, None, None] * np.diag(self._blur)
        self.means = self._residual[: self._rows].mean(axis=0)

    def statistics(self, family: Family, noise: Array) -> tuple[float, Array, Array]:
        """Return the loss, and the two parts of its gradient by the matrices and by the noise."""
        bands, weights = self._bands, self._weights[:, None, None]
        spectrum = bands.spectrum(family.matrices, self._noise(noise)).matrices
        precision = np.linalg.inv(spectrum)
        precision = (precision + adjoint(precision)) / 2
        whitened = precision @ self._power
        by_band = diagonal(whitened).sum(axis=1) + bands.counts * np.linalg.slogdet(spectrum)[1]
        parts = bands.counts[:, None, None] * precision, whitened @ precision
        matrices = np.array([bands.per_shape(2 * weights * part) for part in parts])
        by_noise = self._share * diagonal(matrices[:, 0])
        by_noise += [self._repeats / noise, self._scatter / noise**2]
        # The slopes are one more draw, of the change from end to end.
        change = 2 * (1 - family.waves(np.array([[float(self._rows)]]))[:, 0].real)
        inverse = np.linalg.inv(np.tensordot(change, family.matrices.real, 1))
        pull = inverse @ self._slopes
        matrices += change[:, None, None] * np.array([inverse, np.outer(pull, pull)])[:, None]
        twice = pull @ self._slopes - np.linalg.slogdet(inverse)[1]
        twice += np.sum(self._repeats * np.log(noise) + self._scatter / noise)
        return float(self._weights @ by_band + twice / 2), matrices, by_noise

    def filled(self) -> Array:
        """Return the table as it is filled now."""
        return np.asarray(self._residual + self._ramp * self._slopes)

    def _noise(self, own: Array) -> Array:
        return np.asarray(self._blur + self._known + self._share * own[: len(self._known)])

    def refill(self, family: Family, noise: Array, rng: np.random.Generator, draw: bool) -> None:
        """Move the gaps and slopes together, to a conditional draw or the conditional mean."""
        noise, width, ramp, bands = self._noise(noise), len(self._known), self._ramp, self._bands
        spectrum = bands.spectrum(family.matrices, noise)
        spectrum.matrices[0] += bands.length * np.eye(width)  # leaves each output's level free
        inverse = np.linalg.inv(spectrum.matrices)
        precision = spectrum.holding((inverse + adjoint(inverse)) / 2)
        if not self._refills % _FILLS_PER_FACTOR:
            self._gaps = Autoregression(family, noise, self._missing, effort=_EFFORT)
        gaps, self._refills = self._gaps, self._refills + 1
        ramp_power = 2 * np.abs(scipy.fft.rfft(ramp[:, 0])) ** 2 / bands.length
        of_slopes = np.tensordot(np.add.reduceat(ramp_power, bands.edges[:-1]), inverse.real, 1)
        of_slopes = np.linalg.inv(of_slopes + np.eye(width) / _SLOPE_VARIANCE)

        def change(unknowns: Array) -> Array:
            return np.asarray(gaps.spread(unknowns[width:]) - ramp * unknowns[:width])

        def transposed(table: Array, slopes: Array) -> Array:
            return np.concatenate([slopes / _SLOPE_VARIANCE - ramp[:, 0] @ table, gaps.pick(table)])

        pull = -precision(self._residual)
        if draw:
            root = precision.holding(np.linalg.cholesky(precision.matrices))
            pull += root(rng.standard_normal(pull.shape))
        step = conjugate_gradients(
            lambda unknowns: transposed(precision(change(unknowns)), unknowns[:width]),
            lambda r: np.concatenate([of_slopes @ r[:width], gaps.solve(r[width:])]),
            transposed(pull, -self._slopes),
            tolerance=3e-3 * len(gaps.cells),
            max_iter=20,
        ).x
        self._residual += change(step)
        self._slopes = self._slopes + step[:width]
