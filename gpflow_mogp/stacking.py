"""The stacked layout, `X [N, D+1]` with the output index last and `Y [N, 1]`, and its checks."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import gpflow
import numpy as np
import tensorflow as tf

from ._checks import as_count, as_floats, check_finite, listed
from ._parameters import Data, Values
from ._types import Array

_Table: TypeAlias = Values | Mapping[Hashable, Values]
_Series: TypeAlias = dict[Hashable, tuple[Array, Array]]

_LAYOUT_REMEDY = "Build it with mogp.stack(x, y) or mogp.at_output(x, p)."


def stack(x: _Table, y: _Table) -> tuple[Array, Array]:
    """Turn a table with gaps into stacked rows `X [N, D+1]` and `Y [N, 1]`, output by output.

    :param x: inputs `[n, D]` or `[n]`, or a dict with one such array per output.
    :param y: values `[n, P]` with NaN where nothing was observed, or a dict with the keys of `x`
        and one vector each. Outputs are numbered in the order of its columns or keys.

    >>> X, Y = stack([0.0, 1.0], [[5.0, float("nan")], [6.0, 7.0]])
    >>> X.tolist(), Y.tolist()
    ([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0]], [[5.0], [6.0], [7.0]])
    """
    series = _series_from_dicts(x, y) if isinstance(y, Mapping) else _series_from_table(x, y)
    if not series:
        raise ValueError("y has no outputs. Pass at least one column.")
    X, Y, unobserved = [], [], []
    for index, (name, (inputs, values)) in enumerate(series.items()):
        check_finite(
            values, f"y of output {name!r}", allow_nan=True, remedy="Mark a gap with NaN instead."
        )
        observed = ~np.isnan(values)
        if not observed.any():
            unobserved.append(name)
        X.append(at_output(inputs[observed], index))
        Y.append(values[observed, None].astype(gpflow.default_float()))
    if unobserved:
        warn_unobserved(unobserved)
    return np.concatenate(X), np.concatenate(Y)


def at_output(x: Values, p: int) -> Array:
    """Return the rows `[n, D+1]` that ask for output `p` at inputs `x [n, D]` or `[n]`.

    A symbolic tensor, or one that a gradient tape may be watching, stays a tensor.
    """
    if isinstance(p, float | np.floating) and float(p).is_integer():
        p = int(p)
    p = as_count(p, "The output index p", minimum=0)
    if tf.is_tensor(x):
        x = tf.cast(x, gpflow.default_float())
        x = x[:, None] if x.shape.rank == 1 else x
        rows: Array = tf.concat([x, p * tf.ones_like(x[..., :1])], axis=-1)
        return rows
    inputs = _as_inputs(x, "x")
    return np.column_stack([inputs, np.full(len(inputs), p)]).astype(gpflow.default_float())


def _as_inputs(x: Values, name: str) -> Array:
    inputs = as_floats(x, name)
    if inputs.ndim > 2:
        raise ValueError(f"{name} must be [n, D] or [n], but has shape {list(inputs.shape)}.")
    inputs = inputs if inputs.ndim == 2 else inputs.reshape(-1, 1)
    check_finite(inputs, name, remedy="Inputs cannot be missing: drop those rows.")
    return inputs


def _series_from_table(x: _Table, y: Values) -> _Series:
    if isinstance(x, Mapping):
        raise TypeError("x is a dict but y is not. Pass two dicts with the same keys.")
    inputs, table = _as_inputs(x, "x"), as_floats(y, "y")
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or len(table) != len(inputs):
        raise ValueError(
            f"x has {len(inputs)} rows, so y must be [{len(inputs)}, P], but it has shape "
            f"{list(table.shape)}. A nested list is read as rows; give outputs on different "
            "inputs as two dicts."
        )
    return {index: (inputs, column) for index, column in enumerate(table.T)}


def _series_from_dicts(x: _Table, y: Mapping[Hashable, Values]) -> _Series:
    if not isinstance(x, Mapping):
        raise TypeError("y is a dict but x is not. Pass two dicts with the same keys.")
    if set(x) != set(y):
        raise ValueError(f"x and y must have the same keys, but have {listed(x)} and {listed(y)}.")
    series = {}
    for name in y:
        inputs = _as_inputs(x[name], f"x of output {name!r}")
        values = as_floats(y[name], f"y of output {name!r}")
        if values.shape not in [(len(inputs),), (len(inputs), 1)]:
            raise ValueError(
                f"Output {name!r} has {len(inputs)} inputs but values of shape "
                f"{list(values.shape)}. Give one value per input."
            )
        series[name] = (inputs, values.ravel())
    widths = {name: inputs.shape[1] for name, (inputs, _) in series.items() if len(inputs)}
    if len(set(widths.values())) > 1:
        raise ValueError(f"All outputs need the same number of input columns, but have {widths}.")
    width = max(widths.values(), default=1)
    return {name: (inputs.reshape(-1, width), values) for name, (inputs, values) in series.items()}


def warn_unobserved(outputs: Sequence[Hashable]) -> None:
    """Warn that these outputs have no data."""
    warnings.warn(
        f"Output {listed(outputs, bare=True)} has no observations, so its parameters cannot be "
        "learned and its predictions rest on their starting values.",
        stacklevel=3,
    )


def _index_message(num_outputs: int | None, name: str) -> str:
    limit = "P - 1" if num_outputs is None else num_outputs - 1
    return (
        f"The last column of {name} is the output index and must hold whole numbers from 0 to "
        f"{limit}"
    )


def _check_index(index: Array, num_outputs: int | None, name: str) -> None:
    valid = (index == np.floor(index)) & (index >= 0) & (index < (num_outputs or np.inf))
    if not valid.all():
        row = int(np.argmin(valid.ravel()))
        raise ValueError(
            f"{_index_message(num_outputs, name)}, but row {row} has {index.ravel()[row]}. "
            + _LAYOUT_REMEDY
        )


def _check_width(shape: tf.TensorShape, input_dim: int | None, name: str) -> None:
    width = shape[-1] if len(shape) >= 2 else 0
    if width is not None and (width < 2 or (input_dim is not None and width != input_dim + 1)):
        wanted = "D+1" if input_dim is None else input_dim + 1
        raise ValueError(
            f"{name} must have shape [N, {wanted}], the input columns and then the output index, "
            f"but has shape {list(shape)}. {_LAYOUT_REMEDY}"
        )


def as_rows(
    X: Values, num_outputs: int | None, input_dim: int | None = None, name: str = "X"
) -> tf.Tensor:
    """Return stacked rows `[..., N, D+1]` as a tensor of the default float type.

    Values that are known now are checked now; `split_rows` checks the rest when they are.
    """
    if not tf.is_tensor(X):
        X = tf.constant(as_floats(X, name))
    X = tf.convert_to_tensor(X)
    if X.shape.rank is not None:
        _check_width(X.shape, input_dim, name)
    values = tf.get_static_value(X)
    if values is not None:
        check_finite(values, name, remedy="Inputs cannot be missing: drop those rows.")
        _check_index(values[..., -1], num_outputs, name)
    return tf.cast(X, gpflow.default_float())


def split_rows(
    X: Values, num_outputs: int, input_dim: int | None = None, name: str = "X"
) -> tuple[tf.Tensor, tf.Tensor]:
    """Split stacked rows into inputs `[..., N, D]` and a checked integer index `[..., N]`."""
    X = as_rows(X, num_outputs, input_dim, name)
    if input_dim is not None and not tf.executing_eagerly():
        X = tf.ensure_shape(X, X.shape[:-1].concatenate([input_dim + 1]))
    inputs, column = X[..., :-1], X[..., -1]
    if tf.executing_eagerly():
        return inputs, tf.cast(column, tf.int32)
    valid = tf.equal(column, tf.floor(column)) & (column >= 0) & (column < num_outputs)
    message = f"{_index_message(num_outputs, name)}. {_LAYOUT_REMEDY}"
    with tf.control_dependencies([tf.debugging.Assert(tf.reduce_all(valid), [message])]):
        # XLA drops assertions, so a bad row also turns into NaN.
        inputs = tf.where(valid[..., None], inputs, tf.constant(np.nan, X.dtype))
        return inputs, tf.cast(tf.where(valid, column, tf.zeros_like(column)), tf.int32)


@tf.autograph.experimental.do_not_convert  # type: ignore[untyped-decorator]
def gather_by_output(values: tf.Tensor, X: Values) -> tf.Tensor:
    """Return `values [P]` at the output of each stacked row, as `[..., N, 1]`."""
    inputs, index = split_rows(X, values.shape[0])
    gathered = tf.gather(values, index)[..., None]
    if tf.executing_eagerly():
        return gathered
    return tf.where(tf.math.is_nan(inputs[..., :1]), tf.constant(np.nan, gathered.dtype), gathered)


def check_data(
    data: Data, num_outputs: int | None, input_dim: int | None = None, *, warn: bool = True
) -> tuple[Array, Array]:
    """Return checked copies of `(X [N, D+1], Y [N, 1])` in the default float type.

    :param warn: whether to warn about outputs that have no rows.
    """
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(
            f"data must be a pair (X, Y), but got {type(data).__name__}. "
            "Build it with mogp.stack(x, y)."
        )
    X, Y = as_floats(data[0], "X"), as_floats(data[1], "Y")
    Y = Y[:, None] if Y.ndim == 1 else Y
    if Y.ndim != 2 or Y.shape[1] != 1:
        raise ValueError(
            f"Y must have one column, shape [N, 1], but has shape {list(Y.shape)}. The output "
            "index belongs in X alone; turn a table of outputs into rows with mogp.stack(x, y)."
        )
    if X.ndim != 2 or len(X) != len(Y):
        raise ValueError(
            f"Y has {len(Y)} rows, so X must be [{len(Y)}, D+1], but it has shape "
            f"{list(X.shape)}. Build both with mogp.stack(x, y)."
        )
    if len(X) == 0:
        raise ValueError("The data have no rows. At least one observed value is needed.")
    as_rows(X, num_outputs, input_dim)
    check_finite(Y, "Y", remedy="Leave unobserved values out, as mogp.stack(x, y) does.")
    if warn and num_outputs is not None:
        unobserved = np.setdiff1d(np.arange(num_outputs), X[:, -1].astype(int))
        if len(unobserved):
            warn_unobserved(unobserved.tolist())
    return X.astype(gpflow.default_float()), Y.astype(gpflow.default_float())
