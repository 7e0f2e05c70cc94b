"""Spectral peaks that all outputs share, from Lomb-Scargle periodograms."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lombscargle
from scipy.special import fdtrc

from .._types import Array
from ..kernels.traits import Peaks
from .statistics import DataSummary

_OVERSAMPLING = 4
_MAX_FREQUENCIES = 4000


def _power(x: Array, y: Array, frequencies: Array) -> Array:
    """Return the share of the variance of y that a sinusoid explains, at each frequency."""
    chunks = np.array_split(frequencies, 1 + len(x) * len(frequencies) // 500_000)
    with np.errstate(all="ignore"):
        parts = [lombscargle(x - x.mean(), y, 2 * np.pi * f, normalize=True) for f in chunks]
    return np.clip(np.nan_to_num(np.hstack(parts)), 0.0, 1.0)


def frequency_grid(summary: DataSummary) -> Array:
    """Return frequencies for D = 1 that stop short of Nyquist's, beyond which lie aliases."""
    step = 1 / (_OVERSAMPLING * summary.span[0])
    highest = 0.5 / max(summary.spacing * summary.input_scale[0], _mean_gap(summary) / 2)
    return np.asarray(step * (np.arange(np.clip(round(highest / step), 8, _MAX_FREQUENCIES)) + 0.5))


def _mean_gap(summary: DataSummary) -> float:
    longest = max((len(x) for x, _ in summary.series.values()), default=1)
    return float(summary.span[0] / longest)


def find_peaks(summary: DataSummary, count: int) -> Peaks:
    """Return `count` peaks, matched across outputs by fitting them to the pooled periodogram."""
    lengthscales = summary.lengthscales(count)
    # A frequency of zero is a saddle point, so broad peaks start a little off it.
    wobble = summary.rng.uniform(0.2, 0.6, lengthscales.shape) * summary.spans
    wobble[:, 1:] *= summary.rng.choice([-1, 1], wobble[:, 1:].shape)
    peaks = Peaks(
        frequencies=wobble / (2 * np.pi * lengthscales * summary.input_dim**0.5),
        lengthscales=lengthscales,
        shares=np.full((summary.num_outputs, count), 1 / count),
        measured=np.zeros(count, bool),
    )
    usable = [p for p, (x, _) in summary.series.items() if len(np.unique(x, axis=0)) > 3]
    if usable and summary.input_dim == 1:
        _fit_spectrum(summary, usable, peaks)
    elif usable:
        _find_plane_waves(summary, usable[:8], peaks)
    return peaks


def _fit_spectrum(summary: DataSummary, outputs: list[int], peaks: Peaks) -> None:
    grid = frequency_grid(summary)
    spectra = np.stack(
        [_power(summary.series[p][0][:, 0], summary.series[p][1], grid) for p in outputs]
    )
    spectra /= np.maximum(spectra.sum(axis=1, keepdims=True), 1e-300)
    pooled = np.average(spectra, axis=0, weights=np.sqrt(summary.counts[outputs]))
    centres, widths = _seed_peaks(grid, pooled, len(peaks.measured), summary.rng)
    # Training narrows a peak readily, but cannot feel power that lies beyond its tails.
    least_width = 1 / summary.span[0]
    masses = np.full(len(centres) + 1, 1 / (len(centres) + 1))
    # Expectation-maximisation of peaks mirrored about zero, over a flat floor of noise.
    for _ in range(40):
        above, below = (
            masses[:-1, None] * _gaussian(sign * grid, centres, widths) for sign in (1, -1)
        )
        total = np.sum(above + below, axis=0) + masses[-1] / grid[-1] + 1e-300
        above, below = above / total, below / total
        mass = (above + below) @ pooled + 1e-12
        centres = (above - below) @ (pooled * grid) / mass
        second = (above + below) @ (pooled * grid**2) / mass
        widths = np.sqrt(np.maximum(second - centres**2, least_width**2))
        masses = np.append(mass, max(1 - mass.sum(), 1e-6))
    shares = spectra @ (above + below).T + 0.01 / len(centres)
    peaks.shares[outputs] = shares / shares.sum(axis=1, keepdims=True)
    peaks.frequencies[:, 0] = np.maximum(centres, 0.3 * widths)
    peaks.lengthscales[:, 0] = 1 / (2 * np.pi * widths)
    peaks.measured[:] = True


def _gaussian(grid: Array, centres: Array, widths: Array) -> Array:
    z = (grid - centres[:, None]) / widths[:, None]
    return np.asarray(np.exp(-0.5 * z**2) / (np.sqrt(2 * np.pi) * widths[:, None]))


def _seed_peaks(
    grid: Array, spectrum: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Take the highest peaks in turn; the seed sways close calls, so that restarts differ."""
    step = grid[1] - grid[0]
    rest = gaussian_filter1d(spectrum, _OVERSAMPLING / 2)
    rest *= np.exp(gaussian_filter1d(rng.standard_normal(len(grid)), _OVERSAMPLING))
    centres, widths = np.zeros((2, count))
    for q in range(count):
        top = int(np.argmax(rest))
        low = np.flatnonzero(rest < rest[top] / 2)
        half_width = np.abs(low - top).min(initial=len(grid))
        centres[q], widths[q] = grid[top], step * max(half_width, _OVERSAMPLING / 2)
        rest *= 1 - np.exp(-0.5 * ((grid - centres[q]) / (2 * widths[q])) ** 2)
    return centres, widths


def _find_plane_waves(summary: DataSummary, outputs: list[int], peaks: Peaks) -> None:
    """Replace broad peaks by the clear waves that periodograms along many directions show."""
    D, rng = summary.input_dim, summary.rng
    directions = np.concatenate([np.eye(D), rng.standard_normal((32, D))])
    if D == 2:
        angles = np.linspace(0, np.pi, 48, endpoint=False)
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # Under one and a half cycles over the data, a wave cannot be told from a trend.
    resolution = 1 / np.sqrt(12)
    radii = np.arange(1.5 * resolution, min(0.4 / summary.spacing, 25 * resolution), resolution / 3)
    if len(radii) < 3:
        return
    power = np.zeros((len(outputs), len(directions), len(radii)))
    for row, p in enumerate(outputs):
        x, y = summary.series[p]
        kept = rng.permutation(len(y))[:400]
        for column, direction in enumerate(directions):
            power[row, column] = _power(x[kept] / summary.input_scale @ direction, y[kept], radii)
    points = (directions[:, None] * radii[:, None]).reshape(-1, D)
    chance = 2 * np.log(100 * len(points)) / np.minimum(summary.counts[outputs], 400)
    rising = np.diff(power, axis=-1, prepend=np.inf) > 0
    excess = (power * rising).reshape(len(outputs), -1) - np.maximum(chance, 0.25)[:, None]
    strength = excess.max(axis=0)
    for q in reversed(range(len(peaks.measured))):
        top = int(np.argmax(strength))
        if strength[top] <= 0:
            return
        peaks.frequencies[q] = points[top] / summary.input_scale * summary.spans
        peaks.lengthscales[q], peaks.measured[q] = summary.input_scale, True
        apart = np.minimum(*(np.linalg.norm(points - s * points[top], axis=1) for s in (1, -1)))
        strength[apart < 2 * resolution] = 0


def choose_period(
    summary: DataSummary, given: float, found: float, others: Sequence[float]
) -> float:
    """Return the given period of one input, unless the data clearly prefer the one found.

    They do if its harmonics repeat, explain most of what a trend and the other periods leave, and
    leave nothing that the given one's can explain.
    """

    def misfit(*periods: float) -> tuple[float, int]:
        squares, freedom = 0.0, 0
        for p in summary.pooled:
            x, y = summary.series[p][0][:, 0], summary.series[p][1]
            x = x - x.mean()
            angles = 2 * np.pi * np.outer(x, np.outer(1 / np.r_[others, periods], [1, 2, 3]))
            design = np.c_[np.vander(x / summary.span[0], 3), np.cos(angles), np.sin(angles)]
            weights, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-6)
            squares, freedom = (
                squares + np.sum((y - design @ weights) ** 2),
                freedom + len(y) - rank,
            )
        return squares, freedom

    def adds(before: tuple[float, int]) -> bool:
        gained = before[1] - both[1]
        if min(gained, both[1]) < 1:
            return False
        ratio = (before[0] - both[0]) / gained / (both[0] / both[1] + 1e-6)
        return bool(fdtrc(gained, both[1], ratio) < 1e-3)

    with_found, both = misfit(found), misfit(given, found)
    strong = 2 * found <= summary.span[0] and with_found[0] < misfit()[0] / 2
    return found if strong and adds(misfit(given)) and not adds(with_found) else given
