"""L-BFGS through GPflow's SciPy wrapper, alone or block by block."""

from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import scipy.optimize
import tensorflow as tf

from .._checks import Array
from .coordinates import Coordinates
from .result import TrainResult

# Convergence is judged by the gain over this many iterations, since single steps can stall.
_PATIENCE = 10
_MEMORY = 30
_ITERATIONS_PER_BLOCK = 15

Evaluate = Callable[[Array], tuple[float, Array]]


class Descent:
    """One run from one start. It keeps the best point and backs off from points that fail."""

    def __init__(self, coordinates: Coordinates, max_iter: int, tolerance: float) -> None:
        self._coordinates, self._max_iter, self._tolerance = coordinates, max_iter, tolerance
        self._bounds = coordinates.bounds
        self.point = np.zeros(len(self._bounds))
        self.loss, self._gradient = np.inf, np.zeros_like(self.point)
        self.history: list[float] = []
        self._failed_last = False

    @property
    def unconstrained(self) -> Array:
        """The packed variables at the best point so far."""
        return self._coordinates.to_unconstrained(self.point)[0]

    def _try(self, evaluate: Evaluate, point: Array) -> tuple[float, Array]:
        if self.history and np.array_equal(point, self.point):
            return self.loss, self._gradient
        values, slopes = self._coordinates.to_unconstrained(point)
        loss, gradient = np.nan, np.zeros_like(point)
        if np.isfinite(values).all():
            try:
                loss, gradient = evaluate(values)
            except (tf.errors.InvalidArgumentError, np.linalg.LinAlgError):
                if not self.history:
                    raise
        with np.errstate(all="ignore"):
            loss, gradient = float(loss), gradient * slopes
        self._failed_last = not (np.isfinite(loss) and np.isfinite(gradient).all())
        if self._failed_last:
            # A parabola whose minimum lies a quarter of the way there sends the search back.
            rise = abs(float(self._gradient @ (point - self.point)))
            return self.loss + rise, -3 * self._gradient
        if loss < self.loss:
            self.point, self.loss, self._gradient = point.copy(), loss, gradient
        return loss, gradient

    def _descend(self, evaluate: Evaluate, free: Array, max_iter: int) -> None:
        """Run L-BFGS on the `free` coordinates."""
        base, offset, begun = self.point.copy(), self.loss, len(self.history)

        def objective(values: Array) -> tuple[float, Array]:
            point = base.copy()
            point[free] = values
            loss, gradient = self._try(evaluate, point)
            return loss - offset, gradient[free]

        def after_iteration(_: Array) -> None:
            self.history.append(self.loss)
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

    def run(self, evaluate: Evaluate, blocks: list[Array]) -> TrainResult:
        """Descend on each block of coordinates in turn, until a whole round gains nothing."""
        self._try(evaluate, self.point)
        self.history.append(self.loss)
        if self._failed_last:
            return self._result(False, "the loss or its gradient is not finite at the start")
        per_turn = self._max_iter if len(blocks) == 1 else _ITERATIONS_PER_BLOCK
        while True:
            before, begun = self.loss, len(self.history)
            for free in blocks:
                remaining = self._max_iter + 1 - len(self.history)
                if remaining <= 0:
                    return self._result(False, f"reached max_iter={self._max_iter}")
                self._descend(evaluate, free, min(per_turn, remaining))
            recent = self.history[begun - 1 :][-_PATIENCE - 1 :]
            gain = (recent[0] if len(blocks) == 1 else before) - self.loss
            stalled = gain < self._tolerance or len(self.history) == begun
            if stalled and self._failed_last:
                return self._result(False, "every further step made the loss fail")
            if stalled and (len(recent) > _PATIENCE or len(self.history) <= self._max_iter):
                return self._result(True, "the loss stopped falling")

    def _result(self, converged: bool, message: str) -> TrainResult:
        self.history[-1] = self.loss
        return TrainResult(self.loss, np.array(self.history), converged, message)


class Lbfgs:
    """Minimises one closure from any number of starts, tracing it once."""

    def __init__(self, closure: Callable[[], tf.Tensor], compile: bool) -> None:
        self._scipy, self._closure, self._compile = gpflow.optimizers.Scipy(), closure, compile

    def minimize(
        self, coordinates: Coordinates, blocks: list[Array], max_iter: int, tolerance: float
    ) -> TrainResult:
        """Leave the variables at the best finite point seen, whatever ends the run."""
        variables, descent = coordinates.variables, Descent(coordinates, max_iter, tolerance)
        dtype = variables[0].dtype.as_numpy_dtype

        def method(fun: Any, x0: Array, jac: Any, **_: Any) -> scipy.optimize.OptimizeResult:
            result = descent.run(lambda x: (fun(x.astype(dtype)), jac(x.astype(dtype))), blocks)
            return scipy.optimize.OptimizeResult(x=descent.unconstrained, result=result)

        try:
            outcome = self._scipy.minimize(
                self._closure,
                variables,
                method=method,
                compile=self._compile,
                allow_unused_variables=True,
            )
        finally:
            values = self._scipy.unpack_tensors(variables, descent.unconstrained)
            self._scipy.assign_tensors(variables, values)
        result: TrainResult = outcome.result
        return result
