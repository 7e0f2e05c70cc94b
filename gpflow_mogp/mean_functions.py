"""Mean functions on stacked rows."""

import gpflow
import tensorflow as tf

from ._checks import as_count
from ._parameters import Values, make_parameter
from .stacking import gather_by_output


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
