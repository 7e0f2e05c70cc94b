"""What training reports."""

from dataclasses import dataclass

from .._checks import Array


class ConvergenceWarning(UserWarning):
    """Training stopped before it had converged."""


@dataclass(frozen=True)
class TrainResult:
    """The outcome of `mogp.train`, for the start that ended best."""

    loss: float
    """The training loss at the parameters that the model now has."""
    history: Array
    """The loss at the start and after each iteration."""
    converged: bool
    message: str
