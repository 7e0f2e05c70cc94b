"""What the plots take and return. matplotlib is optional, so only a type checker sees its names."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = Any

Drawable: TypeAlias = object
"""A GPflow model, ours or stock; a fitted regressor or imputer; for some plots, a kernel."""
Data: TypeAlias = object
"""A pair `(X, Y)` as the model takes it, or an imputer's one table."""
Outputs: TypeAlias = Hashable | Iterable[Hashable]
"""Names or positions."""
Names: TypeAlias = Sequence[Hashable] | None
Panels: TypeAlias = "Axes | Iterable[Axes] | None"

__all__ = ["Axes", "Data", "Drawable", "Figure", "Names", "Outputs", "Panels"]
