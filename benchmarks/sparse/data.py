"""Synthetic rows for the speed benchmarks, in NumPy alone so that the peers can share them."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

NOISE_STD = 0.3
NUM_ROWS, NUM_OUTPUTS = 1_000_000, 20


def signal(X: Any) -> Any:
    """Return `[N, 1]`: each output is its own mixture of three waves on [0, 10]."""
    x, output = X[:, :1], X[:, 1:]
    waves = np.array([1.0, 2.3, 4.1])
    return np.sum(np.cos(output * waves + 1) * np.sin(x * waves), axis=1, keepdims=True)


def noisy_rows(num_rows: int, num_outputs: int, seed: int = 0) -> tuple[Any, Any]:
    """Return stacked rows at random inputs, which the outputs take in turn."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.uniform(0, 10, num_rows), np.arange(num_rows) % num_outputs])
    return X, signal(X) + NOISE_STD * rng.standard_normal((num_rows, 1))


def minibatches(size: int) -> Iterator[tuple[Any, Any]]:
    """Yield batches of the million rows for ever."""
    X, Y = noisy_rows(NUM_ROWS, NUM_OUTPUTS)
    for start in itertools.cycle(range(0, NUM_ROWS - size + 1, size)):
        yield X[start : start + size], Y[start : start + size]
