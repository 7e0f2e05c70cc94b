"""Labels of a date axis. This needs matplotlib, so it is imported only when a date is drawn."""

from collections.abc import Sequence
from datetime import tzinfo

from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter


class _FromFirstToLast(ConciseDateFormatter):
    """matplotlib's corner names the last tick alone, which misdates an axis that starts earlier."""

    _corner = ""

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        ends = []
        for ordered in (values[::-1], values):
            labels: list[str] = super().format_ticks(ordered)  # type: ignore[no-untyped-call]
            ends.append(super().get_offset())  # type: ignore[no-untyped-call]
        self._corner = " to ".join(dict.fromkeys(ends))
        return labels

    def get_offset(self) -> str:
        return self._corner


def label_dates(axis: Axis, zone: tzinfo | None) -> None:
    """Give an axis a few short labels, and in its corner the dates that they span."""
    locator = AutoDateLocator(tz=zone, minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
    axis.set_major_locator(locator)
    axis.set_major_formatter(_FromFirstToLast(locator, tz=zone))  # type: ignore[no-untyped-call]
