"""One view of everything that can be plotted: our models, stock ones and kernels."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import gpflow
import numpy as np
from scipy.stats import norm

from .._checks import as_floats, as_shaped, listed
from .._types import Array
from ..kernels.structure import count_outputs, least_input_dim, leaves
from ..mean_functions import OutputSteps
from ..stacking import at_output
from ..tables.stations import Stations
from .aliases import Data, Drawable, Names, Outputs


class Subject:
    """A model or a kernel, with its data split by output.

    Inputs are numbers `[n, D]` in the units that the axes show.
    """

    caption = ""
    """Where any other inputs are held fixed."""

    def __init__(self, model: Drawable, data: Data = None, output_names: Names = None) -> None:
        self.model: Any = model
        first = getattr(model, "experts", [model])[0]
        self._kernel = model if isinstance(model, gpflow.kernels.Kernel) else None
        self._kernel = getattr(model, "kernel", None) if self._kernel is None else self._kernel
        if self._kernel is None and not hasattr(model, "predict_y"):
            raise TypeError(
                "Expected a GPflow model, a kernel, or a fitted regressor or imputer, but got "
                f"{type(model).__name__}."
            )
        kernel = getattr(first, "kernel", None) if self._kernel is None else self._kernel
        count = getattr(first, "num_outputs", None) or (kernel and count_outputs(kernel))
        self.stacked = bool(count)
        self._inducing: Any = getattr(model, "inducing_variable", None)
        data = getattr(first, "data", None) if data is None else data
        self.num_outputs = int(count or self._count_columns(first))
        observed: Any = (None, None, None) if data is None else self.split(data)
        self.x, self.y, self.index = observed
        self.names = as_names(output_names, self.num_outputs)
        self.input_scales = np.ones(self.input_dim)
        self.output_scales = np.ones(self.num_outputs)
        self.input_names = (
            ["x"] if self.input_dim == 1 else [f"x{d}" for d in range(self.input_dim)]
        )
        self.units: list[str | None] = [None] * self.input_dim

    def _count_columns(self, model: Drawable) -> int:
        if isinstance(self._kernel, gpflow.kernels.MultioutputKernel):
            mixing = getattr(self._kernel, "W", None)
            return int(self._kernel.num_latent_gps if mixing is None else mixing.shape[0])
        return int(getattr(model, "num_latent_gps", 1))

    @property
    def kernel(self) -> gpflow.kernels.Kernel:
        """The one kernel over all outputs."""
        if self._kernel is None:
            raise TypeError(
                f"{type(self.model).__name__} has no joint kernel over its outputs. For a "
                "pairwise model use plot_sharing."
            )
        return self._kernel

    @property
    def inputs(self) -> Array | None:
        """Inputs that show where the model lives: the data's, or else the inducing points."""
        Z = getattr(self._inducing, "Z", None)
        if self.x is not None or Z is None:
            return None if self.x is None else np.asarray(self.x)
        return np.asarray(Z)[:, : int(self._inducing.shape[1]) - self.stacked]

    @property
    def input_dim(self) -> int:
        """The number of input columns, D."""
        if self.inputs is not None:
            return int(self.inputs.shape[1])
        kernel = getattr(self.kernel, "kernel", self.kernel) if not self.stacked else self.kernel
        needed = [
            part.least_input_dim()
            if hasattr(part, "least_input_dim")
            else least_input_dim(part) - isinstance(part, gpflow.kernels.Coregion)
            for part in leaves(kernel)
        ]
        return int(max(1, *needed))

    def split(self, data: Data) -> tuple[Array, Array, Array]:
        """Return the inputs, values and output indices of data in the model's own layout."""
        X, Y = map(as_floats, as_pair(data), "XY")
        X, Y = X.reshape(len(X), -1), Y.reshape(len(Y), -1)
        if len(X) != len(Y) or (self.stacked and X.shape[1] < 2):
            raise ValueError(
                f"Data must be in the model's own layout, but X is {list(X.shape)} and Y is "
                f"{list(Y.shape)}. Stacked rows come from mogp.stack(x, y)."
            )
        if self.stacked:
            return X[:, :-1], Y[:, 0], X[:, -1].astype(int)
        return split_table(X, Y)

    def split_users(self, data: Data) -> tuple[Array, Array, Array]:
        """Do as `split`, for data as the user would pass them to this kind of object."""
        return self.split(data)

    def read_inputs(self, x: object) -> Array:
        """Return the user's inputs as numbers `[n, D]`."""
        inputs = as_floats(x, "x")
        return inputs.reshape(len(inputs), -1)

    def read_along(self, x: object, column: int) -> Array:
        """Return the user's values `[n]` of one input column."""
        return as_floats(x, "x").ravel()

    @property
    def input_keys(self) -> list[Hashable]:
        """What the user calls each input column."""
        return list(range(self.input_dim))

    def fix(self, at: Mapping[Hashable, object]) -> dict[int, float]:
        """Return the value of each input column that the user holds fixed."""
        if unknown := [key for key in at if key not in self.input_keys]:
            raise ValueError(
                f"at names {listed(unknown)}, but the inputs are "
                f"{listed(dict.fromkeys(self.input_keys))}. Correct the name."
            )
        return dict(pair for key, value in at.items() for pair in self._fixed(key, value))

    def _fixed(self, key: Hashable, value: object) -> Iterable[tuple[int, float]]:
        return [(self.input_keys.index(key), float(as_shaped(value, f"at[{key!r}]", ())))]

    def spelled(self, fixed: dict[int, float]) -> list[tuple[Hashable, object]]:
        """Return the names and values of fixed inputs, as the user would write them."""
        return [(self.input_names[column], f"{value:.6g}") for column, value in fixed.items()]

    def stations(self) -> Stations | None:
        """Return the places of the data, if the inputs are such and a time."""
        return None

    def on_axis(self, values: Array, column: int) -> Any:
        """Return numbers of one input column as an axis should show them."""
        return values

    def moments(self, x: Array, output: int) -> tuple[Array, Array]:
        """Return the mean and variance `[n]` of new observations of one output."""
        if not hasattr(self.model, "predict_y"):
            raise TypeError("A kernel makes no predictions. Pass the model that holds it.")
        rows = at_output(x, output) if self.stacked else x.astype(gpflow.default_float())
        mean, variance = map(np.asarray, self.model.predict_y(rows))
        # GPflow's SwitchedLikelihood also answers with one column per output.
        column = output if mean.shape[1] > 1 else 0
        return mean[:, column], variance[:, column]

    def bands(self, x: Array, outputs: list[int], level: float) -> Array:
        """Return the centre, lower and upper edge of the predictions, `[outputs, 3, n]`."""
        if self.stacked and hasattr(self.model, "predict_y"):
            # One call, so that the data's covariance is factorised once.
            rows = np.concatenate([at_output(x, output) for output in outputs])
            moments = np.array(self.model.predict_y(rows)).reshape(2, len(outputs), len(x), -1)
            columns = outputs if moments.shape[-1] > 1 else [0] * len(outputs)
            mean, variance = np.stack([moments[:, i, :, c] for i, c in enumerate(columns)], axis=1)
        else:
            mean, variance = np.stack([self.moments(x, output) for output in outputs], axis=1)
        reach = norm.ppf(0.5 + level / 2) * np.sqrt(np.maximum(variance, 0))
        return np.stack([mean, mean - reach, mean + reach], axis=1)

    def covariance(self, lags: Array, outputs: list[int]) -> Array:
        """Return `cov(f_i(x + lag), f_j(x))` as `[L, outputs, outputs]`, amid the inputs."""
        centre = self.centre()[None]
        x = centre + lags / self.input_scales
        if self.stacked:
            rows, others = (np.concatenate([at_output(v, p) for p in outputs]) for v in (x, centre))
            flat = np.asarray(self.kernel(rows, others))
            values = flat.reshape(len(outputs), len(x), -1).swapaxes(0, 1)
        elif isinstance(self.kernel, gpflow.kernels.MultioutputKernel):
            full = np.asarray(self.kernel(x, centre, full_cov=True, full_output_cov=True))
            values = full[:, outputs, 0][..., outputs]
        else:
            values = np.asarray(self.kernel(x, centre))[..., None] * np.eye(len(outputs))
        scales = self.output_scales[outputs]
        return np.asarray(values * scales[:, None] * scales)

    def correlations(self, outputs: list[int], partial: bool) -> Array:
        """Return the correlations between some outputs at one input."""
        among = list(range(self.num_outputs)) if partial else outputs
        matrix = self.covariance(np.zeros((1, self.input_dim)), among)[0]
        if not partial:
            return _normalized(matrix)
        likelihood = getattr(self.model, "likelihood", None)
        noise = getattr(likelihood, "variance", None)
        if isinstance(noise, gpflow.Parameter):
            matrix = matrix + np.eye(len(matrix)) * np.ravel(noise)
        matrix = np.nan_to_num(_normalized(matrix))
        if np.linalg.eigvalsh(matrix)[0] < 1e-10:
            raise ValueError(
                "Some outputs are exact mixtures of others, so partial correlations do not exist. "
                "Pass the model, whose noise then counts, or use a kernel of full rank."
            )
        matrix = 2 * np.eye(len(matrix)) - _normalized(np.linalg.inv(matrix))
        return np.asarray(matrix[np.ix_(outputs, outputs)])

    def breaks(self, output: int) -> Array:
        """Return the inputs at which the model has a step in one output."""
        mean = getattr(self.model, "mean_function", None)
        parts = [
            own for own in [mean, *getattr(mean, "submodules", ())] if type(own) is OutputSteps
        ]
        middles = [((own.starts + own.ends) / 2)[own.outputs == output] for own in parts]
        return np.concatenate([np.zeros(0), *middles])

    def centre(self) -> Array:
        """Return an input amid the data, as the kernel sees it."""
        return np.zeros(self.input_dim) if self.inputs is None else self.inputs.mean(axis=0)

    def choose(self, outputs: Outputs, limit: int | None = None) -> list[int]:
        """Return the indices of outputs given by name or position; by default the first few."""
        if outputs is None:
            return list(range(self.num_outputs))[:limit]
        if isinstance(outputs, str) or not isinstance(outputs, Iterable):
            return [self.position(outputs)]
        chosen = [self.position(output) for output in outputs]
        if not chosen:
            raise ValueError("outputs is empty. Name at least one, or leave it out.")
        return chosen

    def predictable(self, outputs: Outputs, limit: int) -> list[int]:
        """Do as `choose`, but by default keep to the targets of a pairwise model."""
        targets = getattr(self.model, "targets", None)
        if outputs is None and targets is not None:
            return [int(target) for target in targets][:limit]
        return self.choose(outputs, limit)

    def position(self, output: object) -> int:
        """Return the index of one output; a name goes before a position."""
        if output in self.names:
            return self.names.index(output)
        if isinstance(output, numbers.Integral) and 0 <= int(output) < self.num_outputs:
            return int(output)
        raise ValueError(
            f"There is no output {output!r}. Give a position below {self.num_outputs}, or one of "
            f"the names {listed(self.names, 8, bare=True)}."
        )


def _normalized(matrix: Array) -> Array:
    deviations = np.sqrt(np.diag(matrix))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(matrix / deviations[:, None] / deviations)


def as_pair(data: Data) -> tuple[object, object]:
    """Return X and Y."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(f"Data must be a pair (X, Y), but got {type(data).__name__}.")
    return data[0], data[1]


def split_table(x: Array, table: Array) -> tuple[Array, Array, Array]:
    """Return the inputs, values and column of each observed cell."""
    rows, columns = np.nonzero(~np.isnan(table))
    return x[rows], table[rows, columns], columns


def as_names(names: Names, count: int) -> list[Hashable]:
    """Return one name per output."""
    if names is None:
        return [f"output {p}" for p in range(count)]
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"output_names must be a list of {count} names, but got {names!r}.")
    return list(names)
