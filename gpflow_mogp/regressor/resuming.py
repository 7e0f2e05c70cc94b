"""Starts the final fit from the winning candidate's, where that pays."""

from typing import Any

import numpy as np
from gpflow.kernels import Stationary

from .._types import Array
from ..kernels import ICM
from ..kernels.structure import leaves
from .inference import step_flops
from .scaling import Problem
from .selection import Selection

_COSTLY_FLOPS = 2e10
_REVIVED = 0.02


def worth_resuming(selection: Selection, problem: Problem) -> bool:
    """A fit to part of the data can be a trap, so it is resumed only where a new start is worse.

    That is where steps are costly, or where another start may find other spectral peaks.
    """
    return selection.name == "mosm" or step_flops(selection.model.kernel, problem) > _COSTLY_FLOPS


def revive(model: Any) -> tuple[Array, Array]:
    """Lift what a candidate's fit drove to zero, and return the noise and means to resume with.

    Variances are trained as logarithms, so more data could not bring a vanished one back.
    """
    for icm in [part for part in leaves(model.kernel) if isinstance(part, ICM)]:
        if icm.rank is None:
            B = icm.B.numpy()
            icm.W.assign(
                np.linalg.cholesky(B + _REVIVED * np.diag(B.diagonal() + B.diagonal().mean()))
            )
        elif icm.kappa is not None:
            icm.kappa.assign(icm.kappa + _REVIVED * np.diag(icm.B))
        terms = [part for part in leaves(icm.kernel) if isinstance(part, Stationary)]
        for term in terms:
            term.variance.assign(term.variance + _REVIVED * sum(t.variance.numpy() for t in terms))
    return model.noise_variance.numpy() + _REVIVED**2, model.mean_function.c.numpy()
