"""Measured drivers, filtered over time, as a function of a model's one input."""

import math

import gpflow
import numpy as np
import tensorflow as tf

from ._checks import as_floats, as_shaped, check_finite, check_positive
from ._parameters import Values
from ._types import Array
from .responses.filters import SAME_TIME, Filters, memories_for


class FilteredInputs(gpflow.Module):
    """Each of C drivers, passed through L exponential filters that never look ahead.

    A driver holds each reading until the next, and the last one for ever. Before the first, the
    filters stand at its usual value. One more channel starts at one and fades with each filter, so
    that a model can learn how far off that start was. Nothing here is trained.

    :param times: `[T]`, rising, in the units of the model's input. They must reach as far as you
        predict.
    :param values: `[T, C]` or `[T]`, without gaps.
    :param memories: `[L]`, the filters' time constants; zero passes a driver as it is. By default
        zero, and then 2, 6, 18 steps and so on, up to a quarter of the span.
    :param periods: `[S]`, of seasons with which a response may change.
    :param usual: `[C]`, by default the drivers' means. The results are less these.
    :param step: how long a reading has acted when its time comes; by default the usual step.

    >>> rain = FilteredInputs([0.0, 1, 2, 3], [0.0, 1, 0, 0], memories=[0, 2], usual=0)
    >>> rain(np.array([[0.0], [1], [2]])).numpy()[:, :, 0].round(2).tolist()
    [[0.0, 0.0], [1.0, 0.39], [0.0, 0.24]]
    """

    def __init__(
        self,
        times: Values,
        values: Values,
        memories: Values | None = None,
        *,
        periods: Values = (),
        usual: Values | None = None,
        step: float | None = None,
    ) -> None:
        super().__init__()
        self.times = as_floats(times, "times").ravel()
        table = as_floats(values, "values")
        self.values = table[:, None] if table.ndim == 1 else table
        if self.values.ndim != 2 or len(self.values) != len(self.times) or not self.values.size:
            raise ValueError(
                f"values must be [{len(self.times)}, C], a row for each time, but is "
                f"{list(table.shape)}."
            )
        if not np.isfinite(self.values).all():
            raise ValueError("values has gaps. Fill them first, for instance with MOGPImputer.")
        check_finite(self.times, "times")
        apart = np.diff(self.times)
        if np.any(apart <= 0):
            raise ValueError("times must rise. Sort the rows, and average those of one time.")
        self.step = float((np.median(apart) if len(apart) else 1.0) if step is None else step)
        check_positive(np.array(self.step), "step")
        ladder = memories_for(self.step, float(np.ptp(self.times)))
        self.memories = ladder if memories is None else as_floats(memories, "memories").ravel()
        check_positive(self.memories, "memories", allow_zero=True)
        self.periods = as_floats(periods, "periods").ravel() if np.size(periods) else np.zeros(0)
        check_positive(self.periods, "periods")
        means = self.values.mean(axis=0)
        self.usual = as_shaped(means if usual is None else usual, "usual", means.shape)
        filters = Filters(
            self.times, self.values.astype(float), self.memories, self.step, self.usual
        )
        self._inputs, self._states = filters.inputs, filters.states

    @property
    def shape(self) -> tuple[int, int]:
        """That of the result for one time, `(L, C + 1)`."""
        return len(self.memories), len(self.usual) + 1

    def deviations(self) -> Array:
        """Return how much each result `[L, C + 1]` varies over the readings, or else one."""
        found = self._states.std(axis=0)
        found[:, -1] = 1.0
        return np.where(found > 0, found, 1.0)

    def __call__(self, x: Values) -> tf.Tensor:
        """Return `[..., L, C + 1]` at inputs `[..., 1]`, or at stacked rows."""
        time = tf.cast(tf.convert_to_tensor(x)[..., 0], tf.float64)
        times, flat = tf.constant(self.times, tf.float64), tf.reshape(time, [-1])
        row = tf.searchsorted(times, flat + SAME_TIME * self.step, "right") - 1
        begun, row = tf.cast(row >= 0, tf.float64), tf.maximum(row, 0)
        held = (tf.gather(self._inputs, row) * begun[:, None])[:, None]
        lag = begun * (flat - tf.gather(times, row) + self.step)
        rates, remembers = 1 / np.where(self.memories > 0, self.memories, np.inf), self.memories > 0
        left = tf.exp(-lag[:, None] * rates) * (1 - begun[:, None] * ~remembers)
        found = held + left[..., None] * (tf.gather(self._states, row) - held)
        found = tf.reshape(found, tf.concat([tf.shape(time), self.shape], axis=0))
        return tf.cast(tf.ensure_shape(found, [*time.shape, *self.shape]), gpflow.default_float())

    def features(self, x: Values) -> tf.Tensor:
        """Return those side by side, then each season's cosine and sine, and then the time."""
        filtered = self(x)
        time = tf.cast(tf.convert_to_tensor(x)[..., :1], filtered.dtype)
        waves = [
            f(2 * math.pi * time / period) for period in self.periods for f in (tf.cos, tf.sin)
        ]
        return tf.concat([*tf.unstack(filtered, axis=-2), *waves, time], axis=-1)
