"""A fit that rows keep arriving to.

A row is added to a window of the latest ones, and the filter answers for all before those. The
whole fit is put together only when something else is asked for, or when a row has consequences
further back: a wild value, a break, a broken rule, or a checkpoint.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import pandas as pd

from ...engines.choice import posterior_flops
from ...tables.frames import Table
from ...tables.schema import Schema
from ..fitted import Fitted
from ..latest import NeedsHistory
from .marks import Marks, Start
from .units import UnitWindow
from .window import Window

_Answer = TypeVar("_Answer")
_FREE_FLOPS = 5e10  # a second or two


@dataclass(frozen=True)
class Feed:
    """It is replaced whole, so a failure changes nothing."""

    state: Fitted | Window | UnitWindow
    earlier: Marks = ()
    """Of an earlier window, from which the next may go on."""
    spent: float = 0.0
    """On updates without a window. A costly one is made once it would have paid for itself."""
    is_lent: bool = False
    """Whether the user has the model, and so may change it."""

    @property
    def whole(self) -> Fitted:
        """The fit with all its rows."""
        return self.state if isinstance(self.state, Fitted) else self.state.whole

    @property
    def schema(self) -> Schema:
        """That of the fit."""
        return (self.state if isinstance(self.state, Fitted) else self.state.recent).schema

    @cached_property
    def _window(self) -> Window | UnitWindow | None:
        if not isinstance(fitted := self.state, Fitted):
            return fitted
        if self.is_lent or fitted.origin is None:
            return None
        if not fitted.is_series:
            return UnitWindow.of(fitted)
        start = Start(fitted, self.earlier)
        affordable = fitted.inference == "exact" or start.flops <= self.spent + _FREE_FLOPS
        return Window.of(fitted, start.marks()) if affordable else None

    def holding(self, fitted: Fitted, is_lent: bool = False) -> "Feed":
        """Return the feed of another fit, which has much of this one."""
        window = self.state if isinstance(self.state, Window) else vars(self).get("_window")
        if isinstance(window, Window):
            return Feed(fitted, window.marks, 0.0, is_lent)
        spent = self.spent + posterior_flops(fitted.inference, len(fitted.cells)) * (not is_lent)
        return replace(self, state=fitted, spent=spent, is_lent=is_lent)

    def ask(self, question: Callable[[Fitted], _Answer]) -> _Answer:
        """Return the answer of the latest rows, if they have one, and else that of the whole."""
        if self._window is not None:
            try:
                return question(self._window.recent)
            except NeedsHistory:
                pass
        return question(self.whole)

    def ahead(self, horizon: object) -> pd.Index:
        """Return the times of a forecast."""
        if self._window is not None and (found := self._window.ahead(horizon)) is not None:
            return found
        return self.whole.schema.ahead(self.whole.all_cells, horizon)

    def updated(self, X: Table, Y: Table, y_std: Table, replaces: bool) -> "Feed":
        """Return the feed with a further table's observations."""
        if self._window is not None:
            try:
                return Feed(self._window.updated(X, Y, y_std, replaces))
            except NeedsHistory:
                pass
        fitted = self.whole.updated(X, Y, y_std, replaces)
        return self if fitted is self.whole else self.holding(fitted)
