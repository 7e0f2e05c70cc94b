"""Optimiser loops and monitoring."""

from .result import ConvergenceWarning, TrainResult
from .tensorboard import ImagesToTensorBoard, ParametersToTensorBoard, ScoresToTensorBoard
from .train import train

__all__ = [
    "ConvergenceWarning",
    "ImagesToTensorBoard",
    "ParametersToTensorBoard",
    "ScoresToTensorBoard",
    "TrainResult",
    "train",
]
