"""`MOGPImputer`."""

import datetime
import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import gpflow
import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._checks import as_count, check_level, listed
from .._types import Array, DataWarning, Seed
from .._warnings import user_level
from ..tables.cells import Cells
from ..tables.containers import select, with_columns
from ..tables.cubes import cube_dimensions, cube_like, is_numbered, long_frame
from ..tables.drivers import with_drivers
from ..tables.frames import Table, as_narwhals, by_output_and_part, has_names
from ..tables.gaps import fillable
from ..tables.ids import group_name
from ..tables.layout import (
    Layout,
    coordinates_of,
    find_layout,
    matching_frame,
    named_coordinates,
    split,
    whole_frame,
)
from ..tables.periods import label_rows, warn_about_absent_rows
from ..tables.xarrays import is_xarray
from .checking import FALSE_ALARMS, event_table
from .estimator import MOGPRegressor
from .fitted import Fitted
from .residuals import residual_table
from .settings import as_generator
from .summary import Summary
from .totals import PARTS, totals

AnyTable = TypeVar("AnyTable")
Bounds = tuple[float | None, float | None]
Gap = int | float | str | datetime.timedelta | None
Markers = float | Sequence[float]


class MOGPImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A table with gaps in, the same table with its gaps filled out.

    Each column of numbers is an output, and is filled from its own neighbouring rows and from the
    other columns. Observed cells, and columns that are not numbers, stay as they are. A table of
    pandas, Polars, Arrow, xarray or NumPy comes back in its own type.

    :param inputs: the columns that say when or where each row was measured. By default that is an
        index of times, or else a lone date column, or else the index or the order of the rows.
    :param drivers: the columns that act on the others, with memory and nonlinearly. They hold
        numbers, categories or booleans; gaps in numbers are filled from the drivers alone.
    :param groups: the column or index level that says which unit a row belongs to. Units share a
        mean curve and a mixture, of which each is its own draw. An array of units × steps ×
        outputs needs none.

    The other options are those of `MOGPRegressor`.

    >>> wave = np.sin(np.arange(30) / 5)
    >>> table = pd.DataFrame({"a": wave, "b": 3 - 2 * wave}, pd.date_range("2025", periods=30))
    >>> table.iloc[20:, 1] = np.nan
    >>> filled = MOGPImputer(random_state=0).fit_transform(table)
    >>> bool(np.allclose(filled["b"], 3 - 2 * wave, atol=0.2))
    True
    """

    def __init__(
        self,
        kernel: str | gpflow.kernels.Kernel = "auto",
        *,
        inputs: Hashable | Sequence[Hashable] = None,
        drivers: Hashable | Sequence[Hashable] = None,
        groups: Hashable = None,
        inference: str = "auto",
        num_components: int | None = None,
        num_inducing: int | None = None,
        background: bool = True,
        output_transform: str | Sequence[str | None] | Mapping[Any, str | None] | None = "auto",
        outliers: str = "auto",
        na_values: Markers | Mapping[Any, Markers] | None = None,
        bounds: Bounds | Mapping[Any, Bounds] | None = None,
        max_gap: Gap | Mapping[Any, Gap] = None,
        restarts: int = 0,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        random_state: Seed | np.random.RandomState = None,
        verbose: bool | None = None,
        logdir: str | os.PathLike[str] | None = None,
    ) -> None:
        self.kernel = kernel
        self.inputs = inputs
        self.drivers = drivers
        self.groups = groups
        self.inference = inference
        self.num_components = num_components
        self.num_inducing = num_inducing
        self.background = background
        self.output_transform = output_transform
        self.outliers = outliers
        self.na_values = na_values
        self.bounds = bounds
        self.max_gap = max_gap
        self.restarts = restarts
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.logdir = logdir

    def fit(self, X: Table, y: object = None) -> "MOGPImputer":
        """Learn how the columns vary and move together. If this fails, an earlier fit stays.

        :param y: ignored, as by any transformer in a pipeline.
        """
        table, group = X, group_name(self.groups)
        inputs, drivers = (named_coordinates(own, None) for own in (self.inputs, self.drivers))
        # Several inputs place the units among each other, as stations are.
        cube = cube_dimensions(X, group) if group is not None or len(inputs) < 2 else None
        if cube is not None:
            table, group = long_frame(X, cube, [*drivers, *inputs]), cube[0]
        layout = with_drivers(find_layout(table, self.inputs, group, drivers), self.drivers)
        if layout["empty"]:
            warnings.warn(
                f"The columns {listed(layout['empty'])} have no values, so they stay empty.",
                DataWarning,
                stacklevel=user_level(),
            )
        frame = whole_frame(table, coordinates_of(layout))
        fitted = self._regressor(layout).fit(*split(frame, layout)).record_
        schema: Any = replace(fitted.schema, layout=layout)
        if cube is not None:
            layout["cube"], schema = True, replace(schema, numbered=is_numbered(X, group))
        self.record_ = replace(fitted, schema=schema)
        return self

    def transform(self, X: AnyTable) -> AnyTable:
        """Return a copy of a table with its gaps filled.

        Its rows may be new. Their observed cells inform the gaps, together with the fitted ones,
        and are not kept. A table that contradicts the fitted one, as another site's does on the
        same dates, is filled from its own cells alone. With groups, so is each unit that is new, or
        that contradicts the fitted one of its name.
        """
        fitted, cells, gaps = self._read(X)
        values = cells.y.copy()
        if gaps.any():
            values[gaps] = fitted.median(cells.x[gaps], cells.output[gaps])
        filled = self._write(X, values)
        # scikit-learn would convert another library's table through an array of floats.
        own = getattr(self, "_sklearn_output_config", {})
        wanted = own.get("transform", get_config()["transform_output"])
        view = as_narwhals(filled)
        is_foreign = is_xarray(filled) or (view is not None and view.implementation.value != wanted)
        if wanted != "default" and is_foreign:
            return cast(AnyTable, matching_frame(filled, self._layout))
        return filled

    def interval(self, X: AnyTable, level: float = 0.95) -> tuple[AnyTable, AnyTable]:
        """Return two tables like that of `transform`, with the lower and upper end of each fill.

        An observed cell holds its own value in both.

        :param level: the chance that the missing reading, noise included, lies between them.
        """
        check_level(level)
        fitted, cells, gaps = self._read(X)
        ends = np.column_stack([cells.y, cells.y])
        if gaps.any():
            tails = [0.5 - level / 2, 0.5 + level / 2]
            ends[gaps] = fitted.quantiles(cells.x[gaps], cells.output[gaps], tails)
        return self._write(X, ends[:, 0]), self._write(X, ends[:, 1])

    def sample(
        self, X: AnyTable, n_samples: int = 20, random_state: Seed | np.random.RandomState = None
    ) -> list[AnyTable]:
        """Return tables like that of `transform`, each with one joint draw of all the gaps.

        :param random_state: by default the imputer's own.
        """
        count, (fitted, cells, gaps) = as_count(n_samples, "n_samples"), self._read(X)
        rng = as_generator(self.random_state if random_state is None else random_state)
        draws = np.zeros((0, count))
        if gaps.any():
            draws = fitted.sample(cells.x[gaps], cells.output[gaps], count, rng)
        tables = []
        for draw in draws.T:
            values = cells.y.copy()
            values[gaps] = draw
            tables.append(self._write(X, values))
        return tables

    def totals(self, X: Table, by: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the sum of each column over periods or groups of rows, with its gaps filled.

        The columns are `(output, "total")`, the expected sum; `(output, "lower")` and
        `(output, "upper")`, its interval; and `(output, "filled")`, the share of the rows. A sum
        over a gap that stays empty is NaN. Directions are left out.

        :param by: a period of pandas such as `"MS"`, a column, a label for each row, or a list of
            these; by default the whole table.
        """
        check_level(level)
        (fitted, cells, gaps), names = self._read(X), self.output_names_
        x = cells.x[: len(cells) // len(names)]
        rows, index = label_rows(by, matching_frame(X, self._layout), x, fitted.schema)
        warn_about_absent_rows(x, fitted.schema)
        added = np.flatnonzero(~fitted.scaling.directions)
        label = np.full((len(rows), len(names)), -1)
        label[np.ix_(rows >= 0, added)] = rows[rows >= 0, None] * len(added) + range(len(added))
        # The same call gives the same report.
        rng = as_generator(0 if self.random_state is None else self.random_state)
        found = totals(fitted, cells, gaps, label.T.ravel(), level, rng)
        return by_output_and_part(found, index, [names[p] for p in added], PARTS)

    def residuals(self, X: Table) -> pd.DataFrame:
        """Return what all other readings would have each one be, and its z-score.

        The columns are `(output, "expected")` and `(output, "z")`. Gaps have NaN.
        """
        frame = matching_frame(X, self._layout)
        return residual_table(self._reading(frame), frame)

    def check(self, X: Table, false_alarms: float = FALSE_ALARMS) -> pd.DataFrame:
        """Return a row for each fault of a sensor, in order of time.

        The columns are `output`; `kind`, which is spike, step, drift or stuck; `start` and `end`;
        `size`, in the output's units; and `score`, how many times its threshold the evidence is.
        With groups the unit comes first. What the sensors share is no fault.

        :param false_alarms: the events to accept in 1000 sound values, as the fitted table shows
            them. A higher number misses fewer faults. A table of normal noise raises far fewer.
        """
        fitted, cells, _ = self._reading(matching_frame(X, self._layout), strict=False)
        return event_table(self.record_, fitted, cells, false_alarms)

    def summary(self) -> Summary:
        """Return what the fit found, as `MOGPRegressor.summary` does."""
        return self.regressor_.summary()

    def correlations(self, partial: bool = False) -> pd.DataFrame:
        """Return the correlations between the columns, as `MOGPRegressor.correlations` does."""
        return self.regressor_.correlations(partial)

    @property
    def regressor_(self) -> MOGPRegressor:
        """The same fit as a regressor, to predict between the rows, forecast or sample.

        What its `update` adds stays with it, and does not reach the imputer.
        """
        check_is_fitted(self)
        return self._as_regressor

    @property
    def validation_(self) -> pd.DataFrame:
        """Per column, how stretches that were hidden from the fit were filled."""
        return self.regressor_.validation_

    @property
    def outliers_(self) -> pd.DataFrame:
        """The cells that were given no weight, with what was expected there."""
        return self.regressor_.outliers_

    @property
    def breaks_(self) -> pd.DataFrame:
        """The steps in an output's level that the fit allowed for, with their times and sizes."""
        return self.regressor_.breaks_

    @property
    def n_iter_(self) -> int:
        """The number of iterations of the final training."""
        return self.regressor_.n_iter_

    @property
    def output_names_(self) -> list[Hashable]:
        """The columns that are filled."""
        return list(self._layout["outputs"])

    @property
    def n_features_in_(self) -> int:
        """The number of columns, of every kind."""
        return len(self._layout["columns"])

    @property
    def feature_names_in_(self) -> Array:
        """The names of the columns, if all were strings."""
        columns = self._layout["columns"]
        if not self._layout["named"] or not all(isinstance(name, str) for name in columns):
            raise AttributeError("X had no column names.")
        return np.array(columns, dtype=object)

    @property
    def record_(self) -> Fitted:
        """All that `fit` found, for the package's plots and files. Its layout may change."""
        check_is_fitted(self)
        return self._fitted

    @record_.setter
    def record_(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._as_regressor = self._regressor(self._layout)
        self._as_regressor.record_ = fitted

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release lacks the later settings.
        super().__setstate__(MOGPImputer().get_params(deep=False) | state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _layout(self) -> Layout:
        return cast(Layout, self.record_.schema.layout)

    def _regressor(self, layout: Layout) -> MOGPRegressor:
        """Return a regressor with the same options, less those for empty columns."""
        options = self.get_params(deep=False)
        del options["inputs"]
        options["groups"] = layout.get("groups")
        numeric = [n for n in layout["columns"] if n in layout["outputs"] or n in layout["empty"]]
        transforms = options["output_transform"]
        if isinstance(transforms, list | tuple) and len(transforms) == len(numeric):
            options["output_transform"] = dict(zip(numeric, transforms, strict=True))
        for name, value in options.items():
            if isinstance(value, Mapping):
                options[name] = {key: value[key] for key in value if key not in layout["empty"]}
        return MOGPRegressor(**options)

    def _reading(self, frame: pd.DataFrame, strict: bool = True) -> tuple[Fitted, Cells, Cells]:
        """As `Fitted.reading`, where rows that are only numbered may be another table's too."""
        table = split(frame, self._layout)
        found = self.record_.reading(*table, strict=strict)
        apart = _starts_anew(self._layout, *found)
        return self.record_.reading(*table, apart, strict) if apart else found

    def _read(self, X: Table) -> tuple[Fitted, Cells, Array]:
        """Return the fit in the light of a table, the table's cells, and which are to be filled."""
        layout, known = self._layout, self.record_.cells
        fitted, cells, new = self._reading(frame := matching_frame(X, layout))
        # A column that held nothing but markers has no cells in the fit.
        has_values = fitted.given_outputs | np.isin(range(len(layout["outputs"])), known.output)
        gaps = (
            fillable(cells, self._regressor(layout).max_gap, fitted.schema)
            & has_values[cells.output]
        )
        unused = [name for name in layout["empty"] if 0 < frame[name].count() < len(frame)]
        if gaps.any():
            varies = fitted.scaling.varies
            unused += [
                layout["outputs"][p]
                for p in np.unique(new.output[~varies[new.output]])
                if np.isnan(cells.y[cells.output == p]).any()
                and not np.isin(new.y[new.output == p], known.y[known.output == p]).all()
            ]
            fitted = fitted.with_more(new.take(varies[new.output]))
        if unused:
            warnings.warn(
                f"The columns {listed(unused)} were empty or constant in fit, so their new values "
                "do not inform their gaps. Call fit again.",
                DataWarning,
                stacklevel=user_level(),
            )
        return fitted, cells, gaps

    def _write(self, X: AnyTable, values: Array) -> AnyTable:
        """Return the table with these outputs, and with its columns in the fitted order."""
        layout = self._layout
        if layout.get("cube") and (cube := cube_dimensions(X, layout["groups"])):
            return cast(
                AnyTable, cube_like(X, cube, self._write(matching_frame(X, layout), values))
            )
        # scikit-learn's later steps, and set_output, go by position.
        table: Table = select(X, layout["columns"]) if layout["named"] and has_names(X) else X
        if isinstance(table, list | tuple):  # which scikit-learn expects back as an array
            table = whole_frame(table).infer_objects().to_numpy()
        places = {name: place for place, name in enumerate(matching_frame(table, layout))}
        columns = values.reshape(len(layout["outputs"]), len(values) // len(layout["outputs"]))
        new = {places[name]: own for name, own in zip(layout["outputs"], columns, strict=True)}
        return cast(AnyTable, with_columns(table, new, coordinates_of(layout)))


def _starts_anew(layout: Layout, fitted: Fitted, cells: Cells, new: Cells) -> bool:
    """Whether rows that are numbered from zero, as an array's are, share no value with the fit."""
    if layout["source"] != "rows" or "groups" in layout or not len(fitted.cells):
        return False
    from_zero = np.array_equal(cells.x[cells.output == 0, 0], np.arange(np.sum(cells.output == 0)))
    return from_zero and 0 < len(new) == len(cells.observed())
