"""Fits the family to a table with gaps, by Whittle's likelihood on a circle.

The table is padded with missing rows, and fits of the matrices alternate with conditional draws of
all missing cells (Guinness 2019, Spectral Density Estimation for Random Fields via Periodic
Embeddings). A straight line per output is drawn along with them, so that a trend need not close.
"""

import numpy as np
import scipy.fft

from ..._types import Array
from ..conjugate_gradients import conjugate_gradients
from ..family import Family, Shape, split_own_noise
from ..variance_components import adjoint, diagonal, improve
from .gaps import Autoregression, padded_length
from .spectra import Bands

_ROUGH_SCALES = (1, 3.5, 12, 45, 150, 1000, 6500, 40_000, 250_000)
# Each swings once in six lengthscales, which gives leads and lags at its own time scale.
_SMOOTH_SCALES = (2, 6, 18, 54, 160, 500)
_SLOPE_VARIANCE = 16.0  # of the change along the whole table, whose outputs have unit variance
_FIRST_BLUR = 0.03


def choose_shapes(rows: int, frequencies: list[float]) -> list[Shape]:
    """Return the shapes for a table of this length with these spectral peaks, white noise first."""
    shapes = [Shape("white", 1.0)]
    shapes += [Shape("matern12", scale) for scale in _ROUGH_SCALES if scale < max(rows / 2, 2)]
    shapes += [Shape("matern32", s, 1 / (6 * s)) for s in _SMOOTH_SCALES if s < rows / 8]
    for frequency in frequencies:
        shapes.append(Shape("matern12", rows / 2, frequency))
        if 5 / frequency < rows / 4:
            shapes.append(Shape("matern12", 5 / frequency, frequency))
    return shapes


def interpolated(table: Array, length: int) -> Array:
    """Return a table `[length, P]` with straight lines across its gaps and round its ends."""
    filled = np.zeros((length, table.shape[1]))
    for p, column in enumerate(table.T):
        seen = np.flatnonzero(~np.isnan(column))
        if len(seen):
            filled[:, p] = np.interp(np.arange(length), seen, column[seen], period=length)
    return filled


class WhittleFit:
    """The state of one fit, on a standardised `table [T, P]` with NaN in its gaps.

    :param known_noise: each output's typical known variance `[P]`, which is not learned.
    """

    def __init__(
        self, table: Array, known_noise: Array, shapes: list[Shape], rng: np.random.Generator
    ) -> None:
        (rows, width), self._known, self._shapes, self._rng = table.shape, known_noise, shapes, rng
        self._rows, length = rows, padded_length(rows)
        self._ramp = interpolated((np.arange(rows)[:, None] - (rows - 1) / 2) / rows, length)
        self._slopes = self._least_squares_slopes(table)
        self._residual = interpolated(table - self._ramp[:rows] * self._slopes, length)
        self.observe(table)
        # Without a floor, the rounding errors of a smooth signal would decide how outputs relate.
        steps = np.diff(self._residual[:rows], axis=0, prepend=0).var(axis=0)
        self._variance = np.maximum(self._residual.var(axis=0), 1e-6)
        self._floor = np.maximum(np.minimum(1e-5 * self._variance, 1e-2 * steps), 1e-10)
        self._family = Family.on_one_input(shapes, np.zeros((len(shapes), width, width), complex))
        self._bands = Bands(self._family, length, 0.5)
        # Gaps are filled from the slow part of a signal, so the many fast waves count for less.
        self._weights = np.maximum(self._bands.edges[1:] / length / 0.02, 1) ** -0.5
        self._weights[0] = 0.0
        self._start()
        self.losses: list[float] = []

    def _least_squares_slopes(self, table: Array) -> Array:
        seen = ~np.isnan(table)
        ramp = self._ramp[: len(table)] * seen
        ramp -= ramp.sum(axis=0) / np.maximum(seen.sum(axis=0), 1) * seen
        energy = (ramp**2).sum(axis=0) + seen.sum(axis=0) / 1000 + 1e-9
        return np.asarray((ramp * np.nan_to_num(table)).sum(axis=0) / energy)

    def observe(self, table: Array) -> None:
        """Take these values from now on; they may be more than before."""
        self._missing = np.ones(self._residual.shape, bool)
        self._missing[: self._rows] = np.isnan(table)
        residual = table - self._ramp[: self._rows] * self._slopes
        np.copyto(self._residual[: self._rows], residual, where=~np.isnan(table))

    def _periodogram(self, blur: Array) -> Array:
        """Return the sums `[B, P, P]` over each band, as if noise of variance `blur` were added."""
        bands = self._bands
        waves = scipy.fft.rfft(self._residual, axis=0) / np.sqrt(bands.length)
        sums = np.array([part.T @ part.conj() for part in np.split(waves, bands.edges[1:-1])])
        return np.asarray(sums + bands.counts[:, None, None] * np.diag(blur))

    def _start(self) -> None:
        """Fit each output alone, and lift every shape a little so that none starts dead."""
        density, counts = self._bands.even[:, 1:], self._bands.counts[1:, None]
        power = diagonal(self._periodogram(_FIRST_BLUR * self._variance))[1:]
        variances = np.outer(np.full(len(density), 1 / len(density)), self._variance)
        for _ in range(30):
            spectrum = density.T @ variances + self._floor
            variances *= (density @ (power / spectrum**2)) / (density @ (counts / spectrum))
        variances += 0.02 / (density[:, :, None] / spectrum).max(axis=1)
        self._family.matrices[:] = variances[:, :, None] * np.eye(len(self._floor))

    def fit_matrices(self, blur_left: float, steps: int) -> None:
        """Fit the matrices to the table as it is filled now.

        :param blur_left: falls from one to zero. Early rounds see the table through added noise;
            otherwise the first straight lines across the gaps would pass for data.
        """
        blur = self._blur = self._floor * (_FIRST_BLUR * self._variance / self._floor) ** blur_left
        bands, matrices, real = self._bands, self._family.matrices, ~self._family.oscillates
        power = self._periodogram(blur)
        for step in range(steps):
            precision, expected, seen = self._gradient(matrices, power)
            matrices[:] = improve(matrices, expected, seen, 1 + len(blur), bold=step % 3 < 2)
            matrices[real] = matrices[real].real
        loss = diagonal(precision @ power).sum(axis=1)
        loss -= bands.counts * (np.linalg.slogdet(precision)[1] - len(blur) * np.log(2 * np.pi))
        self.losses.append(float(loss[1:].sum() * np.mean(~self._missing)))

    def _gradient(self, matrices: Array, power: Array) -> tuple[Array, Array, Array]:
        """Return the precision by band, and the two parts `[Q, P, P]` of the gradient."""
        bands, weights = self._bands, 2 * self._weights[:, None, None]
        precision = np.linalg.inv(bands.spectrum(matrices, self._blur + self._known).matrices)
        precision = (precision + adjoint(precision)) / 2
        expected = bands.per_shape(weights * bands.counts[:, None, None] * precision)
        return precision, expected, bands.per_shape(weights * (precision @ power @ precision))

    def _with_full_common_parts(self) -> Array:
        """Return the matrices with the leading direction of each at its likeliest size.

        Shrinking links also shrinks what all outputs do together. A gap in one output hardly feels
        that, but a forecast would be too sure.
        """
        matrices, power = self._family.matrices, self._periodogram(self._blur)
        values, vectors = np.linalg.eigh(matrices)
        leading = vectors[..., -1:] @ adjoint(vectors[..., -1:]) * values[:, -1:, None]
        growth = np.ones((len(matrices), 1, 1))
        for _ in range(6):
            _, *parts = self._gradient(matrices + (growth - 1) * leading, power)
            expected, seen = (np.einsum("qij,qji->q", part, leading).real for part in parts)
            ratio = np.maximum(seen, 0) / np.maximum(expected, 1e-300)
            growth = np.clip(growth * ratio[:, None, None] ** 0.8, 1, 30)
        return np.asarray(matrices + (growth - 1) * leading)

    def refill(self, *, draw: bool) -> None:
        """Move the gaps and slopes together, to a conditional draw or the conditional mean."""
        noise = self._blur + self._known
        width, ramp, bands = len(noise), self._ramp, self._bands
        spectrum = bands.spectrum(self._family.matrices, noise)
        spectrum.matrices[0] += bands.length * np.eye(width)  # leaves each output's level free
        inverse = np.linalg.inv(spectrum.matrices)
        precision = spectrum.holding((inverse + adjoint(inverse)) / 2)
        family = Family.on_one_input(self._shapes, self._family.matrices)
        gaps = Autoregression(family, noise, self._missing, effort=0.3)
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
            pull += root(self._rng.standard_normal(pull.shape))
        step = conjugate_gradients(
            lambda unknowns: transposed(precision(change(unknowns)), unknowns[:width]),
            lambda r: np.concatenate([of_slopes @ r[:width], gaps.solve(r[width:])]),
            transposed(pull, -self._slopes),
            tolerance=3e-3 * len(gaps.cells),
            max_iter=20,
        ).x
        self._residual += change(step)
        self._slopes = self._slopes + step[:width]

    def filled(self) -> Array:
        """Return the table with conditional means in its gaps, leaving the fit as it is."""
        state = self._residual.copy(), self._slopes
        for _ in range(2):
            self.refill(draw=False)
        table = (self._residual + self._ramp * self._slopes)[: self._rows]
        self._residual, self._slopes = state
        return np.asarray(table)

    def result(self) -> tuple[Family, Array, Array]:
        """Return the family, with a last shape for the trend; each output's noise; and its mean."""
        slopes, matrices = self._slopes, self._with_full_common_parts()
        # Over twice the table's length, a Matérn-5/2 of this variance has slopes like these.
        trend = 2.4 * np.outer(slopes, slopes) + 0.02 * np.diag(slopes**2 + self._variance)
        matrices[0], own = split_own_noise(matrices[0].real)
        shapes = [*self._shapes, Shape("matern52", 2.0 * self._rows)]
        family = Family.on_one_input(shapes, np.concatenate([matrices, [trend]]))
        return family, own + self._floor, self._residual[: self._rows].mean(axis=0)
