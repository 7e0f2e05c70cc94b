"""Codecs of values that occur as names and settings: dates, paths and random generators."""

import datetime
import pathlib
from typing import Any

import numpy as np
import pandas as pd

from .codecs import Codec, by_attributes

_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


def _bit_generator(state: dict[str, Any]) -> Any:
    if state["bit_generator"] not in _GENERATORS:
        raise ValueError(f"the random generator {state['bit_generator']!r} is not one of NumPy's")
    generator = getattr(np.random, state["bit_generator"])()
    generator.state = state
    return generator


def _random_state(state: dict[str, Any]) -> np.random.RandomState:
    generator = np.random.RandomState(_bit_generator(state))
    generator.set_state(state)
    return generator


def _slice(start: Any, stop: Any, step: Any) -> slice:
    return slice(start, stop, step)


def _as_text(kind: Any, name: str, parse: Any = None) -> Codec:
    return Codec(kind, name, lambda v: {"text": str(v)}, lambda text: (parse or kind)(text))


CODECS = [
    by_attributes(slice, "slice", "start stop step", construct=_slice),
    _as_text(type(pathlib.Path()), "path"),
    _as_text(datetime.date, "date", datetime.date.fromisoformat),
    _as_text(datetime.datetime, "datetime", datetime.datetime.fromisoformat),
    _as_text(pd.Timestamp, "pandas.Timestamp"),
    _as_text(pd.Timedelta, "pandas.Timedelta"),
    by_attributes(pd.Period, "pandas.Period", "ordinal freq", renamed={"freq": "freqstr"}),
    by_attributes(pd.Interval, "pandas.Interval", "left right closed"),
    Codec(
        np.random.Generator,
        "numpy.Generator",
        lambda generator: {"state": generator.bit_generator.state},
        lambda state: np.random.Generator(_bit_generator(state)),
    ),
    Codec(
        np.random.RandomState,
        "numpy.RandomState",
        lambda generator: {"state": generator.get_state(legacy=False)},
        _random_state,
    ),
]
