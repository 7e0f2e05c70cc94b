"""Mean functions on stacked rows."""

import warnings
from collections.abc import Sequence

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import functions as stock

from ._checks import as_count, as_floats, as_shaped, check_positive
from ._parameters import Values, make_parameter
from ._types import Array
from ._warnings import user_level
from .numerics.clock import WEEK, Clock
from .series.profiles import Profiles
from .series.steps import Steps
from .series.survey import Baseline
from .stacking import gather_by_output, split_rows


class OutputConstant(gpflow.functions.MeanFunction, gpflow.functions.Function):
    """A constant mean per output.

    :param c: a scalar or `[P]`.
    """

    def __init__(self, num_outputs: int, c: Values = 0.0) -> None:
        super().__init__()
        self.num_outputs = as_count(num_outputs, "num_outputs")
        self.c = make_parameter("c", c, 0.0, (self.num_outputs,))

    def __call__(self, X: Values) -> tf.Tensor:
        return gather_by_output(self.c, X)


class OutputSteps(gpflow.functions.MeanFunction, gpflow.functions.Function):
    """Steps in the level of outputs, on one input. Their sizes are trained, and their times not.

    A step whose time is only known to lie between a start and an end rises evenly between them.

    :param outputs: `[K]`, the output of each step.
    :param starts: `[K]`.
    :param ends: `[K]`; by default the starts, at which the whole step then happens.
    :param sizes: a scalar or `[K]`.

    >>> steps = OutputSteps(2, outputs=[1], starts=[5.0], sizes=3.0)
    >>> steps(np.array([[4.0, 1], [6.0, 1], [6.0, 0]])).numpy().ravel().tolist()
    [0.0, 3.0, 0.0]
    """

    def __init__(
        self,
        num_outputs: int,
        outputs: Values,
        starts: Values,
        ends: Values | None = None,
        sizes: Values = 0.0,
    ) -> None:
        super().__init__()
        self.num_outputs, shape = as_count(num_outputs, "num_outputs"), (np.size(starts),)
        self.outputs = _as_labels(outputs, "outputs", shape, self.num_outputs)
        self.starts = as_shaped(starts, "starts", shape)
        self.ends = as_shaped(starts if ends is None else ends, "ends", shape)
        if np.any(self.ends < self.starts):
            raise ValueError("Each step's end must be at or after its start. Swap starts and ends.")
        self.sizes = make_parameter("sizes", sizes, 0.0, shape)

    def __call__(self, X: Values) -> tf.Tensor:
        x, index = split_rows(X, self.num_outputs, 1)
        starts, ends = (tf.constant(times, x.dtype) for times in (self.starts, self.ends))
        within = tf.clip_by_value(tf.math.divide_no_nan(x - starts, ends - starts), 0, 1)
        passed = tf.where(x >= ends, tf.ones_like(within), within)
        own = tf.cast(tf.equal(index[..., None], self.outputs.astype(np.int32)), x.dtype)
        return tf.reduce_sum(passed * own * self.sizes, axis=-1, keepdims=True)


class DailyProfiles(gpflow.functions.MeanFunction, gpflow.functions.Function):
    """Each output's course over the day, for each kind of day, on one input that is a time.

    The S slots part a day evenly. Straight lines join them, and join the knots; beyond the first
    and last knot the profiles stay as they are there.

    :param table: `[K, kinds, S, P]`, which is trained.
    :param day: the length of a day on the input.
    :param monday: the input at the first slot of any Monday.
    :param kinds: `[7]`, the kind of each day from Monday on; by default all are of one.
    :param holidays: `[H, 2]`, rising days since that Monday, each with the kind it has instead.
    :param knots: `[K]`, rising inputs; needed if K is above one.
    :param changes: `[C]`, the rising inputs at which clocks are changed.
    :param shifts: `[C + 1]`, in days; how far ahead clocks are before, between and after those.

    >>> table = np.array([[0.0, 8.0], [0.0, 2.0]])[None, :, :, None]  # at midnight and at noon
    >>> profiles = DailyProfiles(table, day=24.0, kinds=[0, 0, 0, 0, 0, 1, 1])
    >>> profiles(np.array([[12.0, 0], [5 * 24 + 12.0, 0]])).numpy().ravel().tolist()
    [8.0, 2.0]
    """

    def __init__(
        self,
        table: Values,
        day: float = 1.0,
        monday: float = 0.0,
        *,
        kinds: Values = 0,
        holidays: Values = (),
        knots: Values = 0.0,
        changes: Values = (),
        shifts: Values = 0.0,
    ) -> None:
        super().__init__()
        shape = as_floats(table, "table").shape
        if len(shape) != 4:
            raise ValueError(f"table must be [knots, kinds, slots, outputs], but is {list(shape)}.")
        self.table, self.num_outputs = make_parameter("table", table, None, shape), shape[3]
        check_positive(as_shaped(day, "day", ()), "day")
        self.day, self.monday = float(day), float(as_shaped(monday, "monday", ()))
        self.kinds = _as_labels(kinds, "kinds", (WEEK,), shape[1])
        self.holidays = _as_holidays(holidays, shape[1])
        self.knots = as_shaped(knots, "knots", shape[:1])
        self.changes = as_shaped(changes, "changes", (np.size(changes),))
        self.shifts = as_shaped(shifts, "shifts", (len(self.changes) + 1,))
        for name, times in (("knots", self.knots), ("changes", self.changes)):
            if np.any(np.diff(times) <= 0):
                raise ValueError(f"{name} must rise, but are {times.tolist()}. Give each its time.")

    def __call__(self, X: Values) -> tf.Tensor:
        x, index = split_rows(X, self.num_outputs, 1)
        time, index = tf.cast(tf.reshape(x, [-1]), tf.float64), tf.reshape(index, [-1])
        knots, _, count, _ = self.table.shape
        changes, times = (tf.constant(own, tf.float64) for own in (self.changes, self.knots))
        shift = tf.gather(
            tf.constant(self.shifts, tf.float64), tf.searchsorted(changes, time, "right")
        )
        slots = ((time - self.monday) / self.day + shift) * count
        last = tf.clip_by_value(tf.searchsorted(times, time, "right") - 1, 0, knots - 1)
        widths = tf.gather(tf.concat([times[1:] - times[:-1], [np.inf]], 0), last)
        along = tf.clip_by_value((time - tf.gather(times, last)) / widths, 0, 1)
        below, total = tf.floor(slots), 0.0
        for slot, share in ((below, 1 + below - slots), (below + 1, slots - below)):
            kind, slot = self._kind(slot // count), tf.cast(slot % count, tf.int32)
            for knot, weight in ((last, 1 - along), (tf.minimum(last + 1, knots - 1), along)):
                at = tf.stack([knot, kind, slot, index], axis=-1)
                total += tf.cast(share * weight, x.dtype) * tf.gather_nd(self.table, at)
        return tf.reshape(total, tf.shape(x))

    def _kind(self, day: tf.Tensor) -> tf.Tensor:
        days, kinds = np.vstack([self.holidays, [np.inf, 0]]).T
        at = tf.searchsorted(tf.constant(days[:-1], tf.float64), day)
        usual = tf.gather(self.kinds.astype(np.int32), tf.cast(day % WEEK, tf.int32))
        return tf.where(tf.gather(days, at) == day, tf.gather(kinds.astype(np.int32), at), usual)


class OutputBaseline(OutputConstant):
    """A constant per output, with steps and daily profiles. The regressor's mean, if it has either.

    :param c: a scalar or `[P]`.
    """

    def __init__(
        self,
        num_outputs: int,
        c: Values = 0.0,
        steps: OutputSteps | None = None,
        profiles: DailyProfiles | None = None,
    ) -> None:
        super().__init__(num_outputs, c)
        for name, part in (("steps", steps), ("profiles", profiles)):
            if part is not None and part.num_outputs != self.num_outputs:
                raise ValueError(
                    f"{name} has {part.num_outputs} outputs, but the mean has {num_outputs}. "
                    "Make both for the same number."
                )
        self.steps, self.profiles = steps, profiles

    def __call__(self, X: Values) -> tf.Tensor:
        parts = [part(X) for part in (self.steps, self.profiles) if part is not None]
        return tf.add_n([super().__call__(X), *parts])


def mean_function_of(means: Array, baseline: Baseline) -> OutputConstant:
    """Return the mean function with these constants `[P]` and this baseline."""
    steps, profiles, parts = baseline.steps, baseline.profiles, {}
    if len(steps):
        parts["steps"] = OutputSteps(len(means), steps.output, steps.start, steps.end, steps.size)
    if profiles is not None:
        clock, table, kinds, knots = profiles.clock, profiles.table, profiles.kinds, profiles.knots
        changing = {"changes": clock.changes, "shifts": clock.shifts}
        parts["profiles"] = DailyProfiles(
            table,
            clock.day,
            clock.monday,
            kinds=kinds,
            holidays=profiles.holidays,
            knots=knots,
            **changing,
        )
    return (
        OutputBaseline(len(means), means, **parts) if parts else OutputConstant(len(means), means)
    )


def baseline_of(model: object) -> Baseline:
    """Return the steps and profiles that a model's mean function has now, as plain arrays."""
    mean = getattr(model, "mean_function", None)
    if not isinstance(mean, OutputBaseline):
        return Baseline()
    steps, profiles = Steps.join(), None
    if (own := mean.steps) is not None:
        ends = own.ends.astype(float)
        starts = np.minimum(own.starts, np.nextafter(ends, -np.inf))
        steps = Steps(own.outputs, starts, ends, own.sizes.numpy().astype(float))
    if (daily := mean.profiles) is not None:
        clock = Clock(daily.monday, daily.day, daily.changes, daily.shifts)
        table = daily.table.numpy().astype(float)
        profiles = Profiles(clock, daily.kinds, daily.knots, table, daily.holidays)
    return Baseline(steps, profiles)


def _as_labels(values: Values, name: str, shape: Sequence[int], count: int) -> Array:
    labels = as_shaped(values, name, tuple(shape))
    if not np.isin(labels, np.arange(count)).all():
        raise ValueError(
            f"{name} must be whole numbers from 0 to {count - 1}, not {labels.tolist()}."
        )
    return labels.astype(int)


def _as_holidays(holidays: Values, num_kinds: int) -> Array:
    if not np.size(holidays):
        return np.zeros((0, 2), int)
    pairs = as_floats(holidays, "holidays")
    if pairs.shape[1:] != (2,) or np.any(pairs % 1) or np.any(np.diff(pairs[:, 0]) <= 0):
        raise ValueError(
            f"holidays must be pairs of a whole day and its kind, in rising order of days, such as "
            f"[[14, 1]], but are {pairs.tolist()}."
        )
    _as_labels(pairs[:, 1], "the kinds of holidays", (len(pairs),), num_kinds)
    return pairs.astype(int)


def check_function_columns(function: stock.Function, width: int, name: str) -> None:
    """Check that a stock function was made for rows of this width, output index included."""
    remedy = (
        "Wrap it in gpflow.functions.SwitchedFunction, with one function per output or the same "
        "one repeated, which then sees the inputs alone."
    )
    if isinstance(function, stock.Additive | stock.Product):
        for part in vars(function).values():
            if isinstance(part, stock.Function):
                check_function_columns(part, width, name)
    elif type(function) is stock.Linear and function.A.shape[0] != width:
        raise ValueError(
            f"{name} is a Linear of {function.A.shape[0]} columns, but stacked rows have {width}, "
            f"the last being the output index. {remedy}"
        )
    elif isinstance(function, stock.Polynomial) and function.powers.shape[1] < width:
        warnings.warn(
            f"{name} is a Polynomial of {function.powers.shape[1]} columns, but stacked rows have "
            f"{width}, so it multiplies the inputs by the output index. {remedy}",
            stacklevel=user_level(),
        )


def check_mean_function(function: stock.Function, row: Values) -> None:
    """Check a model's mean function on one stacked row `[1, D+1]`."""
    check_function_columns(function, np.shape(row)[1], "The mean function")
    if (shape := tuple(np.shape(function(tf.convert_to_tensor(row))))) != (1, 1):
        raise ValueError(
            f"The mean function must give [N, 1], one value per row, but gives {shape[1:]} per "
            "row. For a constant per output use mogp.OutputConstant."
        )
