"""Names for the kinds of value that pass between the layers."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | None


class ConvergenceWarning(UserWarning):
    """Training, or an iterative solve, stopped before it had converged."""


class DataWarning(UserWarning):
    """Something in a table is probably not what its owner takes it for."""
