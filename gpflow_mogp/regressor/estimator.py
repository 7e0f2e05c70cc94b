"""`MOGPRegressor`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from .._checks import as_count, as_shaped, check_level
from .._parameters import Values
from .._types import Array
from ..tables.cubes import cube_dimensions
from ..tables.drivers import names_drivers
from ..tables.frames import Table, as_pandas, by_output_and_part, is_dict
from ..tables.gaps import fillable
from ..tables.ids import group_name
from ..training import TrainResult
from .checking import FALSE_ALARMS, event_table
from .driven.fitted import DrivenFit
from .driven.fitting import fit_driven
from .findings import (
    break_table,
    candidate_table,
    correlation_table,
    outlier_table,
    validation_table,
)
from .fitted import Fitted
from .fitting import fit_table
from .grouped.driven import fit_driven_groups
from .grouped.fitting import fit_grouped
from .inference import Model
from .live.feed import Feed
from .model_units import ModelQuery
from .residuals import residual_table
from .settings import as_generator
from .summary import Summary, summarize


class MOGPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A table with gaps in, predictions with error bars out, in the user's units.

    X is an array, list, index or frame of numbers or dates. Y has one column per output and NaN
    where nothing was observed. Outputs on different inputs come as two dicts with the same keys.

    :param kernel: `"auto"` or `"mixture"` fits a mixture of smooth, rough, seasonal and trend
        shapes. Otherwise `"independent"`, `"icm"`, `"icm-rough"`, `"icm-trend"`, `"lmc"`,
        `"slfm"`, `"sm-lmc"`, `"convolution"`, `"csm"`, `"mosm"`, `"matern"`, or a kernel object.
        That is copied and started from the data; what is frozen in it is in standardised units.
    :param drivers: the columns of Y, or of X beside the time, that act on the outputs, with memory
        and nonlinearly. They hold numbers, categories or booleans. Those of Y that hold numbers
        stay among the columns of a prediction.
    :param groups: the column or index level of X that says which unit a row belongs to. Units
        share a mean curve and a mixture, of which each is its own draw. A Y of units × steps ×
        outputs needs none; X then has the steps' times, and predictions are `[units, n, P]`.
    :param inference: `"auto"` is `"exact"` while that is cheap, then `"fourier"` on a time
        grid, and else `"neighbors"`. The others are `"dtc"`, `"fitc"`, `"pitc"`, `"vfe"`, `"svgp"`
        and `"pairwise"`.
    :param num_components: the number of latents (2) or of spectral peaks (3); for the mixture,
        the most periods to use.
    :param num_inducing: per latent function where the points lie on those, and otherwise in all.
    :param background: whether a kernel other than the default is also tried with a
        `rough_background`, which it keeps if that fills hidden stretches better.
    :param output_transform: `"auto"` takes a root or logarithm where that clearly predicts better.
        Otherwise None, `"log"`, `"sqrt"`, `"yeo-johnson"`, or `"degrees"` for directions; or a list
        or dict of these by output.
    :param outliers: `"auto"` gives wildly implausible values no weight, and warns; or `"keep"`.
    :param na_values: a number or a list of numbers that mark gaps; or a dict of them by output.
    :param bounds: a pair such as `(0, 100)` or `(0, None)` that predictions, intervals and samples
        respect; or a dict of pairs by output.
    :param max_gap: the longest gap that is filled: a number of rows, or a span such as `"6h"` (on
        numbers, a float); or a dict of them by output. Longer gaps stay empty as a whole.
    :param restarts: further starts for the final model.
    :param max_iter: by default 300 for the mixture, and else 1000, or fewer if costly.
    :param n_jobs: joblib workers, for blocks of neighbours and for pairs.
    :param verbose: whether to show progress; by default on a terminal and in a notebook.
    :param logdir: a folder for the final model's TensorBoard logs.

    >>> x = np.linspace(0, 6, 30)
    >>> table = pd.DataFrame({"a": np.sin(x), "b": np.where(x < 4, 3 - 2 * np.sin(x), np.nan)})
    >>> filled = MOGPRegressor("icm", random_state=0).fit(x, table).impute(x, table)
    >>> bool(np.allclose(filled["b"], 3 - 2 * np.sin(x), atol=0.2))
    True
    """

    _feed: Feed

    def __init__(
        self,
        kernel: Any = "auto",
        *,
        drivers: Any = None,
        groups: Any = None,
        inference: str = "auto",
        num_components: int | None = None,
        num_inducing: int | None = None,
        background: bool = True,
        output_transform: Any = "auto",
        outliers: str = "auto",
        na_values: Any = None,
        bounds: Any = None,
        max_gap: Any = None,
        restarts: int = 0,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool | None = None,
        logdir: Any = None,
    ) -> None:
        self.kernel = kernel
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

    def fit(
        self, X: Table, Y: Table = None, y_std: Table = None, *, y: Table = None
    ) -> "MOGPRegressor":
        """Choose and train a model. If this fails, an earlier fit stays usable.

        :param y_std: known error bars, shaped like Y; they add to the noise that is learned.
        :param y: scikit-learn's name for Y.
        """
        Y, driven, group = _either(Y, y), names_drivers(self.drivers), group_name(self.groups)
        if group is None and cube_dimensions(Y) is None:
            self.record_ = (fit_driven if driven else fit_table)(self, X, Y, y_std)
        else:
            self.record_ = (fit_driven_groups if driven else fit_grouped)(self, group, X, Y, y_std)
        return self

    def update(
        self,
        X: Table,
        Y: Table = None,
        y_std: Table = None,
        *,
        y: Table = None,
        replace: bool = False,
    ) -> "MOGPRegressor":
        """Add observations, keeping the kernel and the scaling. If this fails, nothing changes.

        Breaks, profiles, responses and the units' shared curve follow them. A driver's reading
        replaces one at its time.

        :param replace: whether a value overwrites one that its output has at that input. Otherwise
            both count. A gap overwrites nothing.
        """
        check_is_fitted(self)
        self._feed = self._feed.updated(X, _either(Y, y), y_std, bool(replace))
        return self

    def forget(self, before: Any) -> "MOGPRegressor":
        """Drop the rows before a time, keeping all that was learned from them."""
        fitted = self.record_
        self._feed = self._feed.holding(
            fitted.forgetting(fitted.schema.read_time(before, "before"))
        )
        return self

    def predict(self, X: Table, return_std: bool = False, *, drivers: Table = None) -> Any:
        """Return the prediction `[n, P]`, `[n]` for a flat Y, or a dict for a dict of inputs.

        Under a transform it is the median. With `return_std`, the standard deviation of a new
        observation, noise included, comes second.

        :param drivers: a frame of the drivers' values, by time or row by row, to predict under.
            It adds to the fitted values or replaces them, for this call alone.
        """
        if not return_std:
            return self._ask(X, drivers, lambda fitted, *at: [fitted.median(*at)])[0]
        return self._ask(X, drivers, lambda fitted, *at: fitted.median_and_deviation(*at))

    def predict_interval(
        self, X: Table, level: float = 0.95, *, drivers: Table = None
    ) -> tuple[Any, Any]:
        """Return the lower and upper ends of the central interval for a new observation."""
        check_level(level)
        tails = [0.5 - level / 2, 0.5 + level / 2]
        lower, upper = self._ask(X, drivers, lambda fitted, *at: fitted.quantiles(*at, tails).T)
        return lower, upper

    def forecast(self, horizon: Any, level: float = 0.95, *, drivers: Table = None) -> pd.DataFrame:
        """Return the steps after the last observed time, with an interval for each.

        The index continues the table's own: its step, months, days of the week or opening hours.
        With groups it has the unit and the time, and each unit goes on from its own last.
        With places among the inputs it has those and the time, for each station.
        The columns are `(output, "prediction")`, `(output, "lower")` and `(output, "upper")`.

        :param horizon: a number of steps, or a span such as `"2 days"`; on numbers, a float.
        :param drivers: their values over the horizon, as in `predict`, unless the fit has them.
        """
        check_level(level)
        check_is_fitted(self)
        index, levels = self._feed.ahead(horizon), [0.5, 0.5 - level / 2, 0.5 + level / 2]
        times = index.to_frame(index=False) if index.nlevels > 1 else index
        if index.nlevels > 1 and not (schema := self._feed.schema).has_units:
            times = times[schema.column_names]
        parts = self._ask(times, drivers, lambda fitted, *at: fitted.quantiles(*at, levels).T)
        names = self.output_names_, ["prediction", "lower", "upper"]
        return by_output_and_part(np.stack(parts, -1), index, *names)

    def sample_y(
        self, X: Table, n_samples: int = 1, random_state: Any = None, *, drivers: Table = None
    ) -> Any:
        """Draw new observations jointly over rows and outputs, as `[n, P, n_samples]`.

        :param random_state: by default the regressor's own.
        """
        fitted, X = self.record_.under(X, drivers)
        x, output, arrange = _query(fitted, X)
        rng = as_generator(self.random_state if random_state is None else random_state)
        return arrange(fitted.sample(x, output, as_count(n_samples, "n_samples"), rng))

    def impute(self, X: Table, Y: Table = None, *, y: Table = None) -> Table:
        """Return a copy of Y, in its own container, with the gaps filled.

        Observed cells stay as they are. Those that the fit has not seen inform the gaps too. A
        table that contradicts the fitted one is another, and is filled from its own cells alone.
        """
        fitted, cells, new = self.record_.reading(X, Y := _either(Y, y))
        values, gaps = cells.y.copy(), fillable(cells, self.max_gap, fitted.schema)
        if gaps.any():
            values[gaps] = fitted.with_more(new).median(cells.x[gaps], cells.output[gaps])
        return fitted.refilled(Y, values)

    def residuals(self, X: Table, Y: Table) -> pd.DataFrame:
        """Return what all other readings would have each one be, and its z-score.

        The columns are `(output, "expected")` and `(output, "z")`. Gaps have NaN.
        """
        if is_dict(X):
            raise TypeError("residuals needs one X for all outputs. Join them, with NaN for gaps.")
        return residual_table(self.record_.reading(X, Y), as_pandas(Y))

    def check(self, X: Table, Y: Table, false_alarms: float = FALSE_ALARMS) -> pd.DataFrame:
        """Return a row for each fault of a sensor, as `MOGPImputer.check` does."""
        fitted, cells, _ = self.record_.reading(X, Y, strict=False)
        return event_table(self.record_, fitted, cells, false_alarms)

    def score(self, X: Table, y: Table, sample_weight: Any = None) -> float:
        """Return R² over the observed cells of each output, averaged over the outputs."""
        fitted = self.record_.told(X, y)
        cells = fitted.unchecked_cells(X, y)
        cells = cells.take(~fitted.given_outputs[cells.output])
        weights = np.ones(len(cells))
        for p in np.unique(cells.output) if sample_weight is not None else []:
            own = cells.output == p
            weights[own] = as_shaped(sample_weight, "sample_weight", (own.sum(),))
        weights, cells = weights[~np.isnan(cells.y)], cells.observed()
        predicted = fitted.median(cells.x, cells.output)
        turns = np.round((cells.y - predicted) / 360) * fitted.scaling.directions[cells.output]
        predicted += 360 * turns
        outputs = [cells.output == p for p in np.flatnonzero(np.bincount(cells.output) > 1)]
        if not outputs:
            raise ValueError("R² needs two observed values of some output. Score more rows.")
        scores = [r2_score(cells.y[o], predicted[o], sample_weight=weights[o]) for o in outputs]
        return float(np.mean(scores))

    def summary(self) -> Summary:
        """Return how well hidden values were filled, and what the fit found, by name."""
        return summarize(self.record_)

    def correlations(self, partial: bool = False) -> pd.DataFrame:
        """Return the correlations that the model expects between the outputs' values, with noise.

        :param partial: whether to give each two outputs' correlation with all others held fixed,
            which is near zero where they are linked only through a third.
        """
        return correlation_table(self.record_, partial)

    def to_model_rows(self, X: Table) -> Array:
        """Return the rows `[M, D+1]` at which `model_` answers for X, which is as in `predict`.

        They go output by output. The cosines of directions follow all others.
        """
        return self._model_query(X)[0].rows

    def from_model_units(self, X: Table, values: Values) -> Any:
        """Return values at `to_model_rows(X)` in the user's units, shaped as by `predict`.

        :param values: a mean `[M, 1]` or `[M]`, which becomes the median under a transform; or
            draws `[S, M, 1]`, which become `[n, P, S]`. A variance needs `from_model_moments`.
        """
        query, arrange = self._model_query(X)
        return arrange(query.user_values(values))

    def from_model_moments(self, X: Table, mean: Values, variance: Values) -> tuple[Any, Any]:
        """Return the prediction and standard deviation for moments at `to_model_rows(X)`."""
        query, arrange = self._model_query(X)
        median, deviation = query.user_moments(mean, variance).T
        return arrange(median), arrange(deviation)

    def from_model_interval(
        self, X: Table, mean: Values, variance: Values, level: float = 0.95
    ) -> tuple[Any, Any]:
        """Return the ends of the central interval for moments at `to_model_rows(X)`."""
        check_level(level)
        query, arrange = self._model_query(X)
        lower, upper = query.interval(mean, variance, level).T
        return arrange(lower), arrange(upper)

    @property
    def model_(self) -> Model:
        """The trained GPflow model, on standardised stacked rows, which `to_model_rows` makes."""
        self._feed = self._feed.holding(self.record_, is_lent=True)
        return self.record_.whole_model

    @property
    def kernel_name_(self) -> str:
        """The name of the kernel in use."""
        return self.record_.kernel_name

    @property
    def inference_(self) -> str:
        """The name of the inference in use."""
        return self.record_.inference

    @property
    def candidates_(self) -> pd.DataFrame:
        """For a small table, the scores of the mixture and of the same with its links cut."""
        return candidate_table(self.record_)

    @property
    def validation_(self) -> pd.DataFrame:
        """Per output, how stretches that were hidden from the fit were filled.

        `error` and `interpolation_error` are root mean squares over the `hidden` values, `coverage`
        is their share inside the 95% intervals, and `spread` is the factor by which those were
        widened. Columns that begin with `end_` or `station_` are of units' ends or whole stations.
        """
        return validation_table(self.record_)

    @property
    def outliers_(self) -> pd.DataFrame:
        """The cells that were given no weight, with their value and what was expected there."""
        return outlier_table(self.record_)

    @property
    def breaks_(self) -> pd.DataFrame:
        """The steps in an output's level that the fit allowed for, with their times and sizes."""
        return break_table(self.record_)

    @property
    def train_result_(self) -> TrainResult:
        """How the training of the final model went."""
        return self.record_.train_result

    @property
    def n_iter_(self) -> int:
        """The number of iterations of the final training, counting separate fits as one."""
        return max(len(self.train_result_.history) - 1, 1)

    @property
    def output_names_(self) -> list[Any]:
        """The outputs, in the order of the columns of a prediction."""
        check_is_fitted(self)
        return list(self._feed.schema.output_names)

    @property
    def n_features_in_(self) -> int:
        """The number of input columns."""
        return len(self.record_.feature_names)

    @property
    def feature_names_in_(self) -> Array:
        """The names of the input columns, if all were strings."""
        names = self.record_.feature_names
        if not all(isinstance(name, str) for name in names):
            raise AttributeError("X had no column names.")
        return np.array(names, dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_feed")

    @property
    def record_(self) -> Fitted:
        """All that `fit` found, for the package's plots and files. Its layout may change."""
        check_is_fitted(self)
        return self._feed.whole

    @record_.setter
    def record_(self, fitted: Fitted) -> None:
        self._feed = Feed(fitted)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_feed" in state:
            state["_fitted"] = state.pop("_feed").whole
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release lacks the later settings.
        super().__setstate__(MOGPRegressor().get_params(deep=False) | state)
        if "_fitted" in state:
            self.record_ = self.__dict__.pop("_fitted")

    def _ask(self, X: Table, drivers: Table, answer: Callable[..., Any]) -> tuple[Any, ...]:
        """Return what a function of a fit, inputs and outputs gives, each part shaped as X asks."""

        def question(fitted: Fitted) -> tuple[Any, ...]:
            fitted, inputs = fitted.under(X, drivers)
            x, output, arrange = _query(fitted, inputs)
            return tuple(map(arrange, answer(fitted, x, output)))

        check_is_fitted(self)
        return self._feed.ask(question)

    def _model_query(self, X: Table) -> tuple[ModelQuery, Callable[[Array], Any]]:
        fitted, X = self.record_.under(X, None)
        if fitted is not self.record_ and isinstance(fitted, DrivenFit):
            raise ValueError(
                "X has values of the drivers that model_ does not hold. Add them with update, or "
                "call predict."
            )
        x, output, arrange = _query(fitted, X)
        return ModelQuery(fitted, x, output), arrange


def _query(fitted: Fitted, X: Table) -> tuple[Array, Array, Callable[[Array], Any]]:
    """Return the cells that X asks for, and a function that gives their values X's shape."""
    schema = fitted.schema
    if is_dict(X):
        inputs = [schema.read_inputs(x, f"X[{name!r}]") for name, x in X.items()]
        numbers = [schema.output_number(name) for name in X]
    else:
        numbers = list(range(len(schema.output_names)))
        inputs = [schema.read_inputs(X)] * len(numbers)
    sizes = [len(x) for x in inputs]

    def arrange(values: Array) -> Any:
        columns = np.split(values, np.cumsum(sizes)[:-1])
        if is_dict(X):
            return dict(zip(X, columns, strict=True))
        return columns[0] if schema.flat else schema.shaped(X, np.stack(columns, axis=1))

    return np.concatenate(inputs), np.repeat(numbers, sizes), arrange


def _either(Y: Table, y: Table) -> Table:
    if Y is not None and y is not None:
        raise TypeError("Y and y are two names for the outputs. Pass only one.")
    return y if Y is None else Y
