"""The kernels that the regressor knows by name, and which of them are worth trying on a table."""

from collections.abc import Callable

import numpy as np
from gpflow.kernels import Constant, Kernel, Linear, Matern12, Matern32, Matern52

from .. import kernels
from ..initialization.alignment import align_outputs
from ..initialization.periodogram import find_peaks
from ..initialization.statistics import DataSummary
from .scaling import Problem

_MAX_FULL_RANK = 30
_MAX_SPECTRAL_OUTPUTS = 10


def coregionalization_rank(problem: Problem) -> int | None:
    """Return None, for a full matrix, only where the rows can pin all of its entries down."""
    rows, outputs = float(np.median(problem.counts)), problem.num_outputs
    if outputs <= min(_MAX_FULL_RANK, max(rows / 4, 2)):
        return None
    return int(np.clip(min(rows // 5, outputs // 2), 1, 5))


class _Builder:
    """Builds each named kernel for one problem."""

    def __init__(self, problem: Problem, num_components: int | None) -> None:
        self.P, self.D, self.rank = (
            problem.num_outputs,
            problem.input_dim,
            coregionalization_rank(problem),
        )
        self.latents, self.peaks = num_components or 2, num_components or 3

    def base(self, kind: type[Kernel]) -> Kernel:
        return kind(lengthscales=np.ones(self.D))

    def two_scales(self) -> Kernel:
        return self.base(Matern52) + self.base(Matern12)

    def icm(self, base: Kernel) -> Kernel:
        return kernels.ICM(self.P, base, rank=self.rank)


KERNELS: dict[str, Callable[[_Builder], Kernel]] = {
    "independent": lambda b: kernels.Independent(b.P, [b.two_scales() for _ in range(b.P)]),
    "icm": lambda b: b.icm(b.two_scales()),
    "icm-rough": lambda b: b.icm(b.base(Matern12)),
    "icm-trend": lambda b: b.icm(b.two_scales()) + b.icm(Constant() + Linear(np.ones(b.D))),
    "lmc": lambda b: kernels.LMC(b.P, [b.two_scales() for _ in range(b.latents)], rank=b.rank),
    "slfm": lambda b: kernels.SLFM(b.P, [b.base(Matern32) for _ in range(b.latents)]),
    "sm-lmc": lambda b: kernels.LMC(
        b.P, [kernels.SpectralMixture(1, b.D) for _ in range(b.peaks)], rank=1
    ),
    "convolution": lambda b: kernels.Convolution(b.P, b.latents, b.D),
    "csm": lambda b: kernels.CSM(b.P, b.peaks, b.D),
    "mosm": lambda b: kernels.MOSM(b.P, b.peaks, b.D),
    "matern": lambda b: kernels.MultiOutputMatern(b.P, b.latents, b.D),
}

WITHOUT_COMPONENTS = ("independent", "icm", "icm-rough", "icm-trend")


def build_kernel(name: str, problem: Problem, num_components: int | None) -> Kernel:
    """Return a named kernel, at its default values."""
    return KERNELS[name](_Builder(problem, num_components))


def candidate_names(problem: Problem, rng: np.random.Generator) -> list[str]:
    """Return the kernels to compare, separate GPs first; the costly ones only on a sign of need."""
    names = ["independent"]
    if len(problem.counts) > 1:
        names += ["icm-rough", "icm"] + ([] if problem.is_short else ["lmc"])
    x, y = problem.X[:, :-1], problem.Y[:, 0]
    summary = DataSummary(x, y, problem.index, problem.num_outputs, rng)
    if _trends(summary):
        names.append("icm-trend")
    few = problem.input_dim == 1 and len(problem.counts) <= _MAX_SPECTRAL_OUTPUTS
    if few and _oscillates_or_lags(summary):
        names.append("mosm")
    return names


def _trends(summary: DataSummary) -> bool:
    """Whether a plane explains most of the variance of most outputs."""
    left = []
    for x, y in summary.series.values():
        design = np.column_stack([x, np.ones(len(x))])
        if len(x) > 4 * design.shape[1]:
            left.append(np.var(y - design @ np.linalg.lstsq(design, y, rcond=None)[0]))
    return bool(left) and bool(np.median(left) < 0.3)


def _oscillates_or_lags(summary: DataSummary) -> bool:
    """Whether a strong spectral peak is narrow, or reaches the outputs at different times."""
    peaks = find_peaks(summary, 2)
    delays, _ = align_outputs(summary, peaks, delayed=True)
    frequencies, lengthscales = peaks.frequencies[:, 0], peaks.lengthscales[:, 0]
    narrow = (frequencies * lengthscales > 0.5) & (frequencies * summary.span[0] > 2)
    lagged = np.abs(delays[..., 0]) > 0.5 * np.minimum(lengthscales, 0.25 / frequencies)
    return bool(np.any(peaks.measured & (peaks.shares > 0.3) & (narrow | lagged)))
