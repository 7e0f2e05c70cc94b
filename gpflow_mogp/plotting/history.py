"""The training curve."""

from typing import Any

import numpy as np

from .._checks import as_floats
from .canvas import panels


def plot_history(result: Any, *, ax: Any = None) -> Any:
    """Draw the loss by iteration, with a running mean if it is noisy; return the figure.

    :param result: a `TrainResult`, a fitted `MOGPRegressor`, or a sequence of losses.
    """
    result = getattr(result, "train_result_", result)
    losses = as_floats(getattr(result, "history", result), "The history")
    if losses.ndim != 1 or not len(losses):
        raise ValueError(
            f"Expected what mogp.train returns or a list of losses, but got shape {losses.shape}."
        )
    figure, (ax,) = panels(ax, 1, (6.4, 3.2))
    window = len(losses) // 40
    noisy = window > 1 and np.mean(np.diff(losses) > 0) > 0.2
    marker = "." if len(losses) < 30 else ""
    (line,) = ax.plot(losses, marker=marker, alpha=0.35 if noisy else 1.0)
    if noisy:
        smooth = np.convolve(losses, np.ones(window) / window, mode="valid")
        ax.plot(np.arange(len(smooth)) + (window - 1) / 2, smooth, color=line.get_color())
    ax.set(xlabel="iteration", ylabel="loss")
    ax.locator_params(axis="x", integer=True)
    return figure
