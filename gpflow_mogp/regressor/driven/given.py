"""What any fit with drivers does with their columns."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._types import Array
from ...tables.cells import Cells
from ...tables.drivers import DriverColumns
from ...tables.frames import Table
from ...tables.values.options import without_markers
from ..fitted import Fitted


@dataclass(frozen=True, kw_only=True)
class GivenDrivers(Fitted):
    """A driver among the columns of Y keeps its number as an output, and has its readings."""

    columns: DriverColumns
    channel_markers: list[list[float]] | None

    def _driver_readings(self, x: Array, channel: Array) -> Array:
        """Return the readings `[N]` at these inputs, and NaN where there is none."""
        raise NotImplementedError

    def _driver_query(self, x: Array, channel: Array) -> tuple[Fitted, Array, Array]:
        """Return the fit that fills the drivers' gaps, and what to ask it for these."""
        raise NotImplementedError

    @cached_property
    def _channel_of(self) -> Array:
        """`[P]`, the channel of each output that is a driver, and else -1."""
        found = np.full(len(self.schema.output_names), -1)
        for driver, channels in zip(self.columns.drivers, self.columns.channels, strict=True):
            if driver.is_output:
                found[self.schema.output_number(driver.name)] = channels[0]
        return found

    @property
    def given_outputs(self) -> Array:
        return self._channel_of >= 0

    @property
    def feature_names(self) -> list[Hashable]:
        return self.columns.features or super().feature_names

    def unchecked_cells(self, X: Table, Y: Table, y_std: Table = None) -> Cells:
        bars = self.columns.error_bars(y_std)
        return super().unchecked_cells(*self.columns.without(X, Y), bars)

    def _read_drivers(self, X: Table, Y: Table) -> Cells:
        return without_markers(self.columns.read(self.schema, X, Y), self.channel_markers)

    def _of_responders(self, cells: Cells) -> Cells:
        return cells.take(~self.given_outputs[cells.output])

    def refilled(self, Y: Table, values: Array) -> Table:
        return self.columns.refilled(Y, values)

    def _answered(
        self, ask: Callable[[Fitted, Array, Array], Array], x: Array, output: Array, certain: Array
    ) -> Array:
        """Return `[N, K]`: for a driver its reading times `certain [K]`, or else what a fit says.

        :param ask: calls a method as `Fitted` has it, on this fit or on that of the drivers.
        """
        found, channel = np.empty((len(x), len(certain))), self._channel_of[output]
        given, read = channel >= 0, np.full(len(x), np.nan)
        if not given.all():
            found[~given] = ask(self, x[~given], output[~given])
        read[given] = self._driver_readings(x[given], channel[given])
        found[given] = np.outer(read[given], certain)
        if (gaps := given & np.isnan(read)).any():
            found[gaps] = ask(*self._driver_query(x[gaps], channel[gaps]))
        return found

    def median(self, x: Array, output: Array) -> Array:
        return self._answered(lambda *a: Fitted.median(*a)[:, None], x, output, np.ones(1))[:, 0]

    def median_and_deviation(self, x: Array, output: Array) -> tuple[Array, Array]:
        both = self._answered(
            lambda *a: np.column_stack(Fitted.median_and_deviation(*a)), x, output, np.eye(2)[0]
        )
        return both[:, 0], both[:, 1]

    def quantiles(self, x: Array, output: Array, probabilities: Sequence[float]) -> Array:
        certain = np.ones(len(probabilities))
        return self._answered(
            lambda f, x, p: Fitted.quantiles(f, x, p, probabilities), x, output, certain
        )

    def sample(
        self, x: Array, output: Array, count: int, rng: np.random.Generator, mirrored: bool = False
    ) -> Array:
        return self._answered(
            lambda f, x, p: Fitted.sample(f, x, p, count, rng, mirrored), x, output, np.ones(count)
        )
