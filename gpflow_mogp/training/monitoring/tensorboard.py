"""Tasks for `gpflow.monitor` that know about outputs. They need the `tensorboard` extra.

They read values in NumPy, so call the monitor outside of `tf.function`.
"""

import io
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ... import plotting
from ..._checks import as_count, import_extra
from ..._types import Array
from ...plotting.canvas import MAX_PANELS, grid_shape
from ...plotting.subject import Subject
from ..batches import Data, Model, checked_rows
from .tags import as_tags, entry_tags, named_parameters

LogDir = str | os.PathLike[str]
Names = Sequence[Hashable] | None


def require_tensorboard() -> None:
    """Fail, naming the extra, unless logs can be written."""
    for module in ("tensorboard", "matplotlib"):
        import_extra(module, "tensorboard", "Logging to TensorBoard")


def has_outputs(model: Model) -> bool:
    """Whether the model predicts, as opposed to being a bare objective."""
    return hasattr(model, "predict_y")


class _OutputTask(gpflow.monitor.ToTensorBoard):
    def __init__(
        self, log_dir: LogDir, model: Model, data: Data | None, output_names: Names
    ) -> None:
        require_tensorboard()
        self.model, self._outputs = model, []
        if has_outputs(model):
            self._subject = Subject(model, data, output_names)
            self._outputs = as_tags(self._subject.names)
        elif not isinstance(self, ParametersToTensorBoard):
            raise TypeError(f"{type(self).__name__} needs a GPflow model with predict_y.")
        super().__init__(os.fspath(log_dir))

    def __call__(self, step: int, **kwargs: object) -> None:
        if not tf.executing_eagerly():
            raise RuntimeError(
                f"{type(self).__name__} cannot be traced. Call the monitor outside of tf.function, "
                "after the compiled step."
            )
        super().__call__(step, **kwargs)

    def _write_scalars(self, tags: list[str], values: Array) -> None:
        # `tf.summary.scalar` rewrites tags that hold a space or a symbol, and is slower.
        event = tf.compat.v1.Summary()
        for tag, value in zip(tags, np.ravel(values), strict=True):
            event.value.add(tag=tag, simple_value=value)
        tf.summary.experimental.write_raw_pb(event.SerializeToString(), step=self.current_step)


class ParametersToTensorBoard(_OutputTask):
    """Logs every entry of every parameter, as in `kernel.delays/<output>[component,dimension]`.

    :param max_size: a parameter with more entries becomes one histogram, as do `q_mu`, `q_sqrt`
        and inducing points.
    """

    def __init__(
        self,
        log_dir: LogDir,
        model: Model,
        *,
        output_names: Names = None,
        max_size: int = 1000,
    ) -> None:
        self._max_size = as_count(max_size, "max_size")
        super().__init__(log_dir, model, None, output_names)

    def run(self, **unused: object) -> None:
        for path, parameter, by_output in named_parameters(self.model, self._outputs):
            values = np.asarray(parameter)
            if values.size > self._max_size or path.startswith(("q_", "inducing_variable")):
                tf.summary.histogram(path, values, step=self.current_step)
            else:
                outputs = self._outputs if by_output else None
                self._write_scalars(entry_tags(path, values.shape, outputs), values)


class ScoresToTensorBoard(_OutputTask):
    """Logs the RMSE, MAE and negative log predictive density of each output on held-out data.

    :param data: `(X, Y)` in the model's layout.
    """

    def __init__(
        self, log_dir: LogDir, model: Model, data: Data, *, output_names: Names = None
    ) -> None:
        self._data = checked_rows(model, data, "The held-out data")
        super().__init__(log_dir, model, self._data, output_names)

    def run(self, **unused: object) -> None:
        subject, (X, Y) = self._subject, self._data
        mean, variance = map(np.asarray, self.model.predict_y(X))
        if subject.stacked:
            if mean.shape[1] > 1:  # GPflow's SwitchedLikelihood answers for every output
                mean = np.take_along_axis(mean, subject.index[:, None], axis=1)
            loss = -np.asarray(self.model.predict_log_density((X, Y)))
        else:  # GPflow sums the density over the columns, so each is taken as Gaussian
            loss = -np.asarray(gpflow.logdensities.gaussian(Y, mean, variance))
        error = subject.y - mean.ravel()
        counts = np.bincount(subject.index)
        present = np.flatnonzero(counts)

        def average(values: Array) -> Array:
            return np.asarray(np.bincount(subject.index, values.ravel())[present] / counts[present])

        scores = {
            "rmse": average(error**2) ** 0.5,
            "mae": average(abs(error)),
            "nlpd": average(loss),
        }
        for name, values in scores.items():
            self._write_scalars([f"held_out.{name}/{self._outputs[p]}" for p in present], values)
        self._write_scalars(["held_out.nlpd"], loss.mean())


class ImagesToTensorBoard(_OutputTask):
    """Logs pictures of the fit, for one or two inputs, and of the correlations between outputs.

    :param data: `(X, Y)` to draw, for a model that holds none.
    :param outputs: the names or positions whose fit is drawn; by default the first 16.
    """

    def __init__(
        self,
        log_dir: LogDir,
        model: Model,
        data: Data | None = None,
        *,
        outputs: Hashable | Names = None,
        output_names: Names = None,
    ) -> None:
        super().__init__(log_dir, model, data, output_names)
        self._data, self._chosen = data, self._subject.predictable(outputs, MAX_PANELS)

    def run(self, **unused: object) -> None:
        subject, model = self._subject, self.model
        named: dict[str, Any] = {"output_names": subject.names}
        if subject.inputs is not None and subject.input_dim <= 2:
            fit: Any = plotting.plot_predictions if subject.input_dim == 1 else plotting.plot_maps
            shown = {"data": self._data, "outputs": self._chosen, **named}
            size = (6.0, 2.2) if subject.input_dim == 1 else (4.2, 3.2)
            self._write("fit", len(self._chosen), size, lambda axes: fit(model, axes=axes, **shown))
        pairwise = hasattr(model, "sharing_matrix")
        if subject.num_outputs > 1 and (pairwise or hasattr(model, "kernel")):
            matrix = plotting.plot_sharing if pairwise else plotting.plot_correlations
            name = "sharing" if pairwise else "correlations"
            self._write(name, 1, (7.5, 6.5), lambda axes: matrix(model, ax=axes[0], **named))

    def _write(
        self, name: str, count: int, size: tuple[float, float], draw: Callable[[list[Any]], object]
    ) -> None:
        # A figure that pyplot does not know of opens no window, and is freed with the call.
        from matplotlib.figure import Figure

        rows, columns = grid_shape(count)
        figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
        draw([figure.add_subplot(rows, columns, place + 1) for place in range(count)])
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=90)
        tf.summary.image(name, tf.io.decode_png(picture.getvalue())[None], step=self.current_step)
