"""The kernels that the regressor knows by name."""

from collections.abc import Callable

import numpy as np
from gpflow.kernels import Constant, Kernel, Linear, Matern12, Matern32, Matern52

from .. import kernels
from .scaling import Problem

_MAX_FULL_RANK = 30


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
    "mixture": lambda b: kernels.ShapeMixture(b.P, ["matern52", "matern12"], b.D, rank=b.rank),
    "matern": lambda b: kernels.MultiOutputMatern(b.P, b.latents, b.D),
}

WITHOUT_COMPONENTS = ("independent", "icm", "icm-rough", "icm-trend")


def build_kernel(name: str, problem: Problem, num_components: int | None) -> Kernel:
    """Return a named kernel, at its default values."""
    return KERNELS[name](_Builder(problem, num_components))
