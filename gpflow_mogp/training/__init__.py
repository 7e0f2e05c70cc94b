"""Optimiser loops and monitoring."""

from .monitoring.tensorboard import (
    ImagesToTensorBoard,
    ParametersToTensorBoard,
    ScoresToTensorBoard,
)
from .result import ConvergenceWarning, TrainResult
from .train import train

__all__ = [
    "ConvergenceWarning",
    "ImagesToTensorBoard",
    "ParametersToTensorBoard",
    "ScoresToTensorBoard",
    "TrainResult",
    "train",
]
