"""The linear model of coregionalization and the semiparametric latent factor model."""

from collections.abc import Iterable
from typing import Any

import gpflow
import numpy as np

from .._checks import as_count
from . import defaults
from .base import Sum
from .icm import ICM, check_base_kernel


def as_kernel_list(kernels: Any) -> list[gpflow.kernels.Kernel]:
    """Return a non-empty list of single-output kernels."""
    if not isinstance(kernels, Iterable):
        raise TypeError(f"kernels must be a list of GPflow kernels, but got {kernels!r}.")
    listed = [check_base_kernel(kernel, f"kernels[{q}]") for q, kernel in enumerate(kernels)]
    if not listed:
        raise ValueError("kernels is empty. Pass at least one GPflow kernel.")
    return listed


class LMC(Sum):
    """A sum of ICMs, `Σ_q B_q[i, j] · k_q(x, x')`; `self.kernels[q]` is the ICM of latent q.

    :param kernels: one single-output GPflow kernel per latent.
    :param rank: as in `ICM`, for every `B_q`.
    :param diagonal: as in `ICM`.

    >>> lmc = LMC(3, [gpflow.kernels.Matern12(), gpflow.kernels.Matern52()], rank=1)
    >>> lmc.kernels[1].W.shape
    TensorShape([3, 1])
    """

    def __init__(
        self,
        num_outputs: int,
        kernels: Iterable[gpflow.kernels.Kernel],
        *,
        rank: int | None = None,
        diagonal: bool = True,
        active_dims: Any = None,
        name: str | None = None,
    ) -> None:
        bases = as_kernel_list(kernels)
        P = as_count(num_outputs, "num_outputs")
        weights = defaults.default_weights((P, len(bases), as_count(rank or 1, "rank")))
        parts = [
            ICM(
                P,
                base,
                rank=rank,
                diagonal=diagonal,
                W=np.diag(weights[:, q, 0]) if rank is None else weights[:, q],
                active_dims=active_dims,
            )
            for q, base in enumerate(bases)
        ]
        super().__init__(parts, name=name)


class SLFM(LMC):
    """An LMC of rank one with no diagonal: each output is a weighted sum of the latents.

    Teh, Seeger and Jordan 2005, Semiparametric Latent Factor Models.
    """

    def __init__(
        self,
        num_outputs: int,
        kernels: Iterable[gpflow.kernels.Kernel],
        *,
        active_dims: Any = None,
        name: str | None = None,
    ) -> None:
        super().__init__(
            num_outputs, kernels, rank=1, diagonal=False, active_dims=active_dims, name=name
        )
