"""Codecs of the regressor: its settings, and the records of what `fit` found."""

from typing import Any

from ..numerics.grid import Grid
from ..regressor import MOGPRegressor
from ..regressor.cells import Cells
from ..regressor.columns import InputAxis
from ..regressor.fitted import Fitted
from ..regressor.scaling import Scaling
from ..regressor.selection import Candidate
from ..regressor.tables import Schema
from ..regressor.transforms import OutputScale
from ..regressor.validation import Validation
from .codecs import Codec, Fields, by_fields


def _fields(regressor: MOGPRegressor) -> Fields:
    return {**regressor.get_params(deep=False), "fitted": getattr(regressor, "_fitted", None)}


def _regressor(fitted: Fitted | None, **settings: Any) -> MOGPRegressor:
    regressor = MOGPRegressor(**settings)
    if fitted is not None:
        regressor._fitted = fitted
    return regressor


_RECORDS = (Fitted, Schema, InputAxis, Scaling, OutputScale, Cells, Candidate, Grid, Validation)

CODECS = [
    Codec(MOGPRegressor, "mogp.MOGPRegressor", _fields, _regressor),
    *(by_fields(kind, f"mogp.regressor.{kind.__name__}") for kind in _RECORDS),
]
