"""The Adam loop: it backs off from failed steps, slows down on a plateau and keeps the best."""

from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np
import tensorflow as tf

from .._types import Array
from .adam_step import AdamStep, State
from .batches import Arguments, Batches
from .coordinates import Coordinates
from .result import NUMERICAL_ERRORS, TrainResult

_WINDOW = 50
_PATIENCE = 3  # windows without a gain, before the steps are shortened
_SLOWDOWN, _MAX_SLOWDOWNS = 0.3, 3
_MAX_FAILURES = 30
_RECOVERY = 1.05
_NATURAL_WARM_UP = 10


@dataclass
class _Schedule:
    """All that the loop remembers besides states and losses."""

    caution: float = 1.0  # halved by a failed step, and regained slowly
    slowdowns: float = 0
    stalled_windows: float = 0
    lowest_window: float = np.inf
    ceiling: float = np.inf  # a state whose loss lies below it is as good as any seen


class AdamRun:
    """One run from the model's present values."""

    def __init__(
        self,
        step: AdamStep,
        coordinates: Coordinates,
        batches: Batches,
        seed: list[int],
        learning_rate: float,
        max_iter: int,
        tolerance: float,
    ) -> None:
        self._step, self._batches, self._seed = step, batches, seed
        self._learning_rate, self._max_iter, self._tolerance = learning_rate, max_iter, tolerance
        self._start = self._best = self._next = self._last = step.begin(coordinates)
        self._schedule = _Schedule()
        self.history: list[float] = []

    def minimize(self, report: Callable[[], None]) -> tuple[bool, str]:
        """Step until the loss stops falling; return whether it did, and a message."""
        schedule, failures = self._schedule, 0
        stream = self._batches.stream(self._seed, len(self.history))
        while len(self.history) <= self._max_iter:
            loss, following = self._try(next(stream))
            if np.isnan(loss):
                failures += 1
                if not self.history:
                    return False, "the loss or its gradient is not finite at the start"
                if failures > _MAX_FAILURES:
                    return False, "every further step made the loss fail"
                # The last good point may fail too, on another batch.
                retreat = self._best if self._next is self._last else self._last
                self._next = self._last = retreat
                schedule.caution /= 2
                continue
            if self._next is not self._last:
                failures, schedule.caution = 0, min(1.0, schedule.caution * _RECOVERY)
            self._record(loss, following)
            report()
            if schedule.slowdowns > _MAX_SLOWDOWNS:
                if schedule.caution < 1e-3:
                    return False, "every further step made the loss fail"
                return True, "the loss stopped falling"
        return False, f"reached max_iter={self._max_iter}"

    def _try(self, batch: Arguments) -> tuple[float, State]:
        count = len(self.history) + 1
        pace = self._schedule.caution * _SLOWDOWN**self._schedule.slowdowns
        # Far from the optimum, a long natural step overshoots unless the likelihood is Gaussian.
        length = 0.2 if self._batches.stochastic else 0.5
        length *= 1e-3 ** max(0.0, 1 - count / _NATURAL_WARM_UP)
        try:
            loss, following = self._step(
                self._next, batch, count, pace * self._learning_rate, pace * length
            )
        except NUMERICAL_ERRORS:
            if not self.history:
                raise
            loss, following = np.nan, self._next
        if np.isnan(loss) and batch:
            self._batches.check(*batch)  # bad data are no step to back off from
        return loss, following

    def _record(self, loss: float, following: State) -> None:
        schedule = self._schedule
        if loss <= schedule.ceiling:
            self._best = self._next
        self._last, self._next = self._next, following
        self.history.append(loss)
        count = len(self.history)
        if not self._batches.stochastic:
            schedule.ceiling = min(schedule.ceiling, loss)
        elif count % 10 == 0:
            # Minibatch losses are noisy, so a later state wins unless it is clearly worse.
            recent = np.array(self.history[-_WINDOW:])
            noise = np.diff(recent).std() / np.sqrt(2)
            schedule.ceiling = min(schedule.ceiling, recent.mean() + 3 * noise)
        if count % _WINDOW == 0:
            level = float(np.mean(self.history[-_WINDOW:]))
            gained = level < schedule.lowest_window - self._tolerance * _WINDOW / 10
            schedule.stalled_windows = 0 if gained else schedule.stalled_windows + 1
            schedule.lowest_window = min(schedule.lowest_window, level)
            if schedule.stalled_windows >= _PATIENCE:
                schedule.slowdowns, schedule.stalled_windows = schedule.slowdowns + 1, 0

    def finish(self, converged: bool, message: str) -> TrainResult:
        """Leave the model at the best state, and report its loss."""
        best, loss = self._best, min(self.history, default=np.inf)
        try:
            if self._batches.stochastic and self.history:
                candidates = [self._best, self._start]
                losses = [self._estimate(state) for state in candidates]
                best, loss = candidates[int(np.argmin(losses))], min(losses)
        finally:  # a second Ctrl-C may come during the estimates
            self._step.assign(best)
        return TrainResult(loss, np.array(self.history or [np.inf]), converged, message)

    def _estimate(self, state: State) -> float:
        self._step.assign(state)
        try:
            loss = self._batches.estimate(self._step.objective)
        except NUMERICAL_ERRORS:
            return np.inf
        return loss if np.isfinite(loss) else np.inf

    def snapshot(self) -> dict[str, Array]:
        """Return what `restore` needs to go on exactly from here."""
        tensors = tf.nest.flatten([self._best, self._last, self._next])
        arrays = {f"state{position}": tensor.numpy() for position, tensor in enumerate(tensors)}
        numbers = {"history": self.history, **asdict(self._schedule)}
        return arrays | {name: np.array(value) for name, value in numbers.items()}

    def restore(self, saved: dict[str, Array]) -> None:
        """Go on from a `snapshot` of a run that had the same start."""
        layout = [self._start] * 3
        tensors = [tf.constant(saved[f"state{i}"]) for i in range(len(tf.nest.flatten(layout)))]
        self._best, self._last, self._next = tf.nest.pack_sequence_as(layout, tensors)
        self._schedule = _Schedule(**{name: float(saved[name]) for name in asdict(_Schedule())})
        self.history = saved["history"].tolist()
