"""What the responses say of each driver, in the user's units, for the summary and the plot."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._types import Array
from ...numerics.threads import serial_blas
from ...responses.effects import Effects
from ...tables.cells import Cells
from ...tables.drivers import DriverColumns
from .readings import Readings
from .scaling import DrivenScaling

_POINTS = 30
_SHOWN_MEMORIES, _LEAST_STEPS = 4, 8  # how far an answer is followed


class Curve(NamedTuple):
    """How far an output moves, by lag or by level."""

    along: Array | list[Hashable]
    bands: Array  # [3, n], the centre and the two ends
    cause: str


@dataclass(frozen=True)
class ResponseReport:
    """Outputs and drivers go by their numbers."""

    scaling: DrivenScaling
    cells: Cells
    columns: DriverColumns
    readings: Readings

    @property
    def outputs(self) -> list[int]:
        """Those that respond."""
        return list(self.scaling.responses.of)

    def _effects(self, p: int) -> Effects:
        responses = self.scaling.responses
        return Effects(responses.of[p], responses.causes, self.cells.x[self.cells.output == p, 0])

    def _channels(self, driver: int) -> Array:
        return self.scaling.responses.causes.drivers[driver]

    def _step(self, driver: int) -> float:
        return float(self.readings.steps[self.columns.channels[driver][0]])

    def _duration(self, effects: Effects, driver: int) -> float:
        """Return the time in which nearly all of an answer has come."""
        memory = effects.memory(self._channels(driver))
        return max(_SHOWN_MEMORIES * memory, _LEAST_STEPS * self._step(driver))

    def _values(self, p: int) -> Array:
        """Return an output's values in the model's units."""
        return self.scaling.outputs[p].forward(self.cells.y[self.cells.output == p])

    def grown_noise(self, p: int) -> float:
        """Return the mean variance that an output's noise has beyond the model's, in its units."""
        effects = self._effects(p)
        grown = effects.response.grown_noise(effects.causes, effects.time)
        return float(grown.mean() / self.scaling.outputs[p].scale ** 2)

    def shares(self, p: int) -> Array:
        """Return each driver's share of an output's variance, after its transform."""
        shares = self._effects(p).variances() / self.scaling.outputs[p].scale ** 2
        return np.asarray(shares / max(self._values(p).var(), shares.sum()))

    def acting(self, p: int) -> list[int]:
        """Return the drivers that an output answers to."""
        response, drivers = self.scaling.responses.of.get(p), range(len(self.columns.drivers))
        if response is None:
            return []
        return [d for d in drivers if response.basis.surface.straight[:, self._channels(d)].any()]

    def table(self, names: list[Hashable]) -> pd.DataFrame:
        """Return the share and the memory for each output and driver."""
        outputs = [p for p, name in enumerate(names) if name not in self.columns.names]
        found = np.tile([0.0, np.nan], (len(names), len(self.columns.drivers), 1))
        with serial_blas():
            for p in self.outputs:
                effects, found[p, :, 0] = self._effects(p), self.shares(p)
                found[p, self.acting(p), 1] = [
                    effects.memory(self._channels(d)) for d in self.acting(p)
                ]
        rows = [(names[p], name) for p in outputs for name in self.columns.names]
        index = pd.MultiIndex.from_tuples(rows, names=["output", "driver"])
        return pd.DataFrame(found[outputs].reshape(-1, 2), index, ["share", "memory"])

    def _bands(self, p: int, moments: Array, reach: float) -> Array:
        """Return changes in the user's units, from the output's median where it is transformed."""
        scale, start = self.scaling.outputs[p], np.median(self._values(p))
        changes = (moments[0] + np.outer([0, -reach, reach], moments[1])) / scale.scale
        if scale.transform is None:
            return np.asarray(changes * scale.scale)
        return np.asarray(scale.inverse(start + changes) - scale.inverse(np.array([start])))

    def to_pulse(self, p: int, driver: int, reach: float) -> Curve:
        """Return the answer to one reading that is a deviation up, or at the strongest level.

        :param reach: of the band, in deviations.
        """
        effects, channels = self._effects(p), self._channels(driver)
        filters, names = effects.causes.filters, self.columns.drivers[driver].levels
        step, duration = self._step(driver), self._duration(effects, driver)
        size, cause = filters.values[:, channels].std(axis=0), "a pulse of one deviation"
        if names is not None:
            levels = self._indicators(len(names))
            usual = np.argmin(np.abs(levels - filters.usual[channels]).sum(axis=1))
            answers = effects.to_levels(channels, levels, duration)[0]
            chosen = np.argmax(np.abs(answers - answers[usual]) + (np.arange(len(names)) != usual))
            size, cause = (
                levels[chosen] - levels[usual],
                f"{names[chosen]} once, for {names[usual]}",
            )
        elif len(channels) == 1:
            cause = f"a pulse of {size[0]:.3g}"
        lags = step * (np.unique(np.geomspace(1, duration / step + 1, _POINTS).round()) - 1)
        return Curve(
            lags, self._bands(p, effects.to_pulse(channels, size, lags, step), reach), cause
        )

    def to_level(self, p: int, driver: int, reach: float) -> Curve:
        """Return the answer to each level that lasts, against the driver's usual value."""
        effects, channels = self._effects(p), self._channels(driver)
        along: Array | list[Hashable]
        if (names := self.columns.drivers[driver].levels) is not None:
            along, levels = names, self._indicators(len(names))
        elif len(channels) == 2:
            along = np.linspace(0, 360, _POINTS)
            levels = np.column_stack([np.sin(np.radians(along)), np.cos(np.radians(along))])
        else:
            low, high = effects.lasting_range(channels[0], effects.memory(channels))
            along = np.linspace(low, high, _POINTS)
            levels = along[:, None]
        duration = self._duration(effects, driver)
        moments = effects.to_levels(channels, levels, duration)
        return Curve(along, self._bands(p, moments, reach), f"a level that lasts {duration:.3g}")

    @staticmethod
    def _indicators(count: int) -> Array:
        return np.eye(count)[:, int(count == 2) :]
