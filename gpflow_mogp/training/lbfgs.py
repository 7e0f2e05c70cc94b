"""SciPy's L-BFGS on a GPflow model, alone or block by block."""

from collections.abc import Callable

import gpflow
import numpy as np
import scipy.optimize
import tensorflow as tf

from .._types import Array
from .batches import Model
from .coordinates import Coordinates
from .result import NUMERICAL_ERRORS, TrainResult

# Convergence is judged by the gain over this many iterations, since single steps can stall.
_PATIENCE = 10
_MEMORY = 30
_ITERATIONS_PER_BLOCK = 15

Evaluate = Callable[[Array], tuple[float, Array]]
Outcome = tuple[bool, str]


def packed_objective(model: Model, closure: Callable[[], tf.Tensor], compile: bool) -> Evaluate:
    """Return the loss and gradient as a function of the packed trainable variables."""
    variables = model.trainable_variables
    evaluate = gpflow.optimizers.Scipy().eval_func(
        closure, variables, tf_fun_args={}, compile=compile, allow_unused_variables=True
    )
    return lambda values: evaluate(values.astype(variables[0].dtype.as_numpy_dtype))


class Descent:
    """One run from one start. It keeps the best point and backs off from points that fail."""

    def __init__(
        self,
        evaluate: Evaluate,
        coordinates: Coordinates,
        blocks: list[Array],
        max_iter: int,
        tolerance: float,
    ) -> None:
        self._evaluate, self._blocks = evaluate, [free for free in blocks if free.any()]
        self._coordinates, self._max_iter, self._tolerance = coordinates, max_iter, tolerance
        self._bounds = coordinates.bounds
        self.point: Array = np.zeros(len(self._bounds))
        self.loss, self._gradient = np.inf, np.zeros_like(self.point)
        self.history: list[float] = []
        self._evaluated = False
        self._failed_at = -np.inf  # the length of the history when a point last failed

    def _try(self, point: Array) -> tuple[float, Array]:
        if self._evaluated and np.array_equal(point, self.point):
            return self.loss, self._gradient
        values, slopes = self._coordinates.to_unconstrained(point)
        loss = np.nan
        gradient: Array = np.zeros_like(point)
        if np.isfinite(values).all():
            try:
                loss, gradient = self._evaluate(values)
            except NUMERICAL_ERRORS:
                if not self._evaluated:
                    raise
        with np.errstate(all="ignore"):
            loss, gradient = float(loss), np.multiply(gradient, slopes)
        if not (np.isfinite(loss) and np.isfinite(gradient).all()):
            self._failed_at = len(self.history)
            # A parabola whose minimum lies a quarter of the way there sends the search back.
            rise = abs(float(self._gradient @ (point - self.point)))
            return self.loss + rise, -3 * self._gradient
        if loss < self.loss or not self._evaluated:
            self._evaluated = True
            self.point, self.loss, self._gradient = point.copy(), loss, gradient
        return loss, gradient

    def _descend(self, free: Array, max_iter: int, report: Callable[[], None]) -> None:
        """Run L-BFGS on the `free` coordinates."""
        base, offset, begun = self.point.copy(), self.loss, len(self.history)

        def objective(values: Array) -> tuple[float, Array]:
            point = base.copy()
            point[free] = values
            loss, gradient = self._try(point)
            return loss - offset, gradient[free]

        def after_iteration(_: Array) -> None:
            self.history.append(self.loss)
            report()
            recent = self.history[begun - 1 :]
            if len(recent) > _PATIENCE and recent[-_PATIENCE - 1] - self.loss < self._tolerance:
                raise StopIteration

        scipy.optimize.minimize(
            objective,
            base[free],
            jac=True,
            method="L-BFGS-B",
            bounds=self._bounds[free],
            callback=after_iteration,
            options={
                "maxiter": max_iter,
                "maxfun": 20 * max_iter,
                "maxcor": _MEMORY,
                "ftol": 1e-13,
            },
        )

    def minimize(self, report: Callable[[], None]) -> Outcome:
        """Descend on each block of coordinates in turn, until a whole round gains nothing."""
        blocks = self._blocks
        self._try(self.point)
        if not self._evaluated:
            return False, "the loss or its gradient is not finite at the start"
        if not self.history:
            self.history.append(self.loss)
            report()
        per_turn = self._max_iter if len(blocks) == 1 else _ITERATIONS_PER_BLOCK
        while True:
            before, begun = self.loss, len(self.history)
            for free in blocks:
                remaining = self._max_iter + 1 - len(self.history)
                if remaining <= 0:
                    return False, f"reached max_iter={self._max_iter}"
                self._descend(free, min(per_turn, remaining), report)
            recent = self.history[begun - 1 :][-_PATIENCE - 1 :]
            gain = (recent[0] if len(blocks) == 1 else before) - self.loss
            stalled = gain < self._tolerance or len(self.history) == begun
            if stalled and self._failed_at >= len(self.history) - 1:
                return False, "every further step made the loss fail"
            if stalled and (len(recent) > _PATIENCE or len(self.history) <= self._max_iter):
                return True, "the loss stopped falling"

    def finish(self, converged: bool, message: str) -> TrainResult:
        """Leave the model at the best finite point seen."""
        self._coordinates.assign(self.point)
        return TrainResult(self.loss, np.array([*self.history[:-1], self.loss]), converged, message)

    def snapshot(self) -> dict[str, Array]:
        """Return the best point and the losses. The curvature is learned again in a few steps."""
        return {"point": self.point, "loss": np.array(self.loss), "history": np.array(self.history)}

    def restore(self, saved: dict[str, Array]) -> None:
        """Go on from a `snapshot` of a run that had the same start."""
        self.point, self.loss = saved["point"], float(saved["loss"])
        self.history = saved["history"].tolist()
