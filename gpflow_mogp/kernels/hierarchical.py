"""Many units, each its own draw of one kernel, around a function that they share."""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .._checks import as_count, as_floats, as_shaped, check_finite, listed
from .._parameters import ActiveDims, Values
from .._types import Array
from . import stock
from .base import StackedKernel
from .structure import has_default_dims, least_input_dim, operands, require_outputs
from .traits import Component, Limits, Shrinkable, Statistics

_OWN_SHARE = 0.5  # of the variance at the start, if there is a shared kernel


class Hierarchical(StackedKernel):
    """`shared(x, x') + [same unit] · kernel(x, x')`, on rows `[inputs..., unit, output index]`.

    The unit is any number that tells units apart. Both kernels see the rows without it. `MOGPR`
    takes time that is linear in the units, and cubic in the distinct rows that `shared` is given.

    :param kernel: the multi-output kernel of which each unit is an independent draw.
    :param shared: that of the function that all units have in common, if there is one.
    :param knots: rising values of the first input. The shared function is then straight between
        them and level beyond, which bounds the cost where units are seen at different times.

    >>> import gpflow
    >>> from gpflow_mogp.kernels import ICM
    >>> kernel = Hierarchical(ICM(1, gpflow.kernels.Matern12()), ICM(1, gpflow.kernels.RBF(3.0)))
    >>> kernel(np.array([[0.0, 1, 0], [0.0, 2, 0]])).numpy()  # one time, two units
    array([[4., 3.],
           [3., 4.]])

    Hensman, Lawrence and Rattray 2013, Hierarchical Bayesian modelling of gene expression time
    series across irregularly sampled replicates and clusters.
    """

    _unit_columns = 1

    def __init__(
        self,
        kernel: Kernel,
        shared: Kernel | None = None,
        *,
        knots: Values | None = None,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        super().__init__(require_outputs(kernel), active_dims=active_dims, name=name)
        if shared is not None and require_outputs(shared) != self.num_outputs:
            raise ValueError(
                f"kernel has {self.num_outputs} outputs, but shared has {require_outputs(shared)}. "
                "Build both for the same number."
            )
        self.kernel, self.shared = kernel, shared
        self.knots = None if knots is None else _checked_knots(knots)
        parts = [part for level in self.levels for part in operands(level)]
        fixed = [getattr(part, "input_dim", None) for part in parts if has_default_dims(part)]
        if any(fixed):
            self.input_dim = max(filter(None, fixed)) + self._unit_columns

    @property
    def levels(self) -> list[Kernel]:
        """The units' own kernel, and any shared one."""
        return [self.kernel] if self.shared is None else [self.kernel, self.shared]

    def least_input_dim(self) -> int:
        parts = [part for level in self.levels for part in operands(level)]
        needed = [
            part.least_input_dim()
            if isinstance(part, StackedKernel) and has_default_dims(part)
            else least_input_dim(part) - hasattr(part, "num_outputs")
            for part in parts
        ]
        return self.input_dim or max(needed) + self._unit_columns

    def units_and_rows(self, x: tf.Tensor, index: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return each row's unit, and the row as the two kernels see it."""
        if x.shape[-1] == 1:
            raise ValueError(
                "Hierarchical needs rows [inputs..., unit, output index], but they have two "
                "columns. Add the units' numbers as the last column of x in mogp.stack(x, Y)."
            )
        return x[..., -1], tf.concat([x[..., :-1], tf.cast(index[..., None], x.dtype)], axis=-1)

    def on_knots(self, rows: tf.Tensor) -> list[tuple[tf.Tensor, tf.Tensor]]:
        """Return the rows at which the shared function is read for these, with their weights."""
        if self.knots is None:
            return [(rows, tf.ones_like(rows[..., 0]))]
        knots, time = tf.constant(self.knots, rows.dtype), rows[..., 0]
        after = tf.reshape(tf.searchsorted(knots, tf.reshape(time, [-1]), "right"), tf.shape(time))
        after = tf.clip_by_value(after, 1, len(self.knots) - 1)
        low, high = tf.gather(knots, after - 1), tf.gather(knots, after)
        along = tf.clip_by_value((time - low) / (high - low), 0, 1)
        moved = [tf.concat([at[..., None], rows[..., 1:]], axis=-1) for at in (low, high)]
        return [(moved[0], 1 - along), (moved[1], along)]

    def _shared_between(self, rows: tf.Tensor, others: tf.Tensor | None) -> tf.Tensor:
        assert self.shared is not None
        if self.knots is None:
            return self.shared(rows, others)
        left, right = (self.on_knots(rows if own is None else own) for own in (rows, others))
        (at, weights), (at2, weights2) = (
            (tf.concat([low[0], high[0]], -2), tf.concat([low[1], high[1]], -1))
            for low, high in (left, right)
        )
        whole = self.shared(at, None if others is None else at2)
        whole *= weights[..., :, None] * weights2[..., None, :]
        return tf.add_n(tf.split(tf.add_n(tf.split(whole, 2, axis=-1)), 2, axis=-2))

    def covariance(
        self, x: tf.Tensor, index: tf.Tensor, x2: tf.Tensor | None, index2: tf.Tensor | None
    ) -> tf.Tensor:
        unit, rows = self.units_and_rows(x, index)
        unit2, others = (unit, None) if x2 is None else self.units_and_rows(x2, index2)
        same = tf.cast(tf.equal(unit[..., :, None], unit2[..., None, :]), x.dtype)
        found = same * self.kernel(rows, others)
        return found if self.shared is None else found + self._shared_between(rows, others)

    def variance(self, x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
        rows = self.units_and_rows(x, index)[1]
        found = self.kernel(rows, full_cov=False)
        if self.shared is None:
            return found
        if self.knots is None:
            return found + self.shared(rows, full_cov=False)
        return found + self._shared_between(rows[..., None, :], None)[..., 0, 0]

    def _inner_rows(self, x: Array) -> Array:
        return np.column_stack([x[:, : x.shape[1] - self._unit_columns], np.zeros(len(x))])

    def start_from(self, data: Statistics, scale: Array) -> None:
        inner = data.restricted(np.arange(data.input_dim - 1))
        shares = [1.0] if self.shared is None else [_OWN_SHARE, 1 - _OWN_SHARE]
        for level, share in zip(self.levels, shares, strict=True):
            stock.start(level, inner, share * scale**2)

    def frequency_limits(self, x: Array) -> Limits:
        rows = self._inner_rows(x)
        return [limit for level in self.levels for limit in stock.frequency_limits(level, rows)]

    def shrinkable_parts(self, x: Array) -> Shrinkable:
        rows = self._inner_rows(x)
        return [part for level in self.levels for part in stock.shrinkable_parts(level, rows)]

    def describe(self, input_dim: int) -> Iterator[Component]:
        for word, level in zip(("own", "shared"), self.levels, strict=False):
            for part in stock.describe(level, input_dim + 1 - self._unit_columns):
                yield part._replace(name=f"{word} {part.name}")

    def is_per_output(self, name: str) -> bool:
        return False


class OutputsAsUnits(Hierarchical):
    """`Hierarchical` on plain rows `[inputs..., output index]`, in which each output is a unit.

    :param kernel: a kernel with one output for each kind of unit; likewise `shared`.
    :param kinds: `[P]`, the kind of each output; by default all are of the first.
    """

    _unit_columns = 0

    def __init__(
        self,
        num_outputs: int,
        kernel: Kernel,
        shared: Kernel | None = None,
        *,
        knots: Values | None = None,
        kinds: Values = 0,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        super().__init__(kernel, shared, knots=knots, active_dims=active_dims, name=name)
        count, self.num_outputs = self.num_outputs, as_count(num_outputs, "num_outputs")
        given = as_shaped(kinds, "kinds", (self.num_outputs,))
        if not np.array_equal(np.unique(given), np.arange(count)):
            raise ValueError(
                f"Each output is a unit here, and kernel has an output for each of {count} kinds, "
                f"but kinds has {np.unique(given).tolist()}. For several outputs per unit, use "
                "Hierarchical."
            )
        self.kinds = given.astype(int)

    def units_and_rows(self, x: tf.Tensor, index: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        kind = tf.cast(tf.gather(self.kinds, index), x.dtype)
        return tf.cast(index, x.dtype), tf.concat([x, kind[..., None]], axis=-1)

    def cross_spectrum(self, frequencies: Values) -> tf.Tensor:
        """Return `S(f)` as `[F, P, P]`, with the shared function as it would be without knots."""
        own, *shared = (
            tf.gather(
                tf.gather(level.cross_spectrum(frequencies), self.kinds, axis=1), self.kinds, axis=2
            )
            for level in self.levels
        )
        return tf.add_n([own * tf.eye(self.num_outputs, dtype=own.dtype), *shared])

    def start_from(self, data: Statistics, scale: Array) -> None:
        variances = np.bincount(self.kinds, scale**2) / np.bincount(self.kinds)
        for level in self.levels:
            stock.start(level, data.merged(self.kinds), variances / len(self.levels))

    def describe(self, input_dim: int) -> Iterator[Component]:
        for part in super().describe(input_dim):
            outputs = np.flatnonzero(np.isin(self.kinds, part.outputs))
            places = np.searchsorted(part.outputs, self.kinds[outputs])
            shape = len(part.outputs), len(part.inputs)
            scales = [np.broadcast_to(own, shape)[places] for own in part[4:]]
            yield Component(part.name, outputs, part.inputs, part.variance[places], *scales)


def _checked_knots(knots: Values) -> Array:
    found = np.array(as_floats(knots, "knots"), float)
    check_finite(found, "knots")
    if found.ndim != 1 or len(found) < 2 or np.any(np.diff(found) <= 0):
        raise ValueError(
            f"knots must be two or more rising numbers, but are {listed(found.tolist())}. Pass, "
            "for example, np.linspace(first, last, 30)."
        )
    return found
