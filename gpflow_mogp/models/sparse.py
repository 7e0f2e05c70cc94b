"""Sparse multi-output regression: DTC, FITC, PITC and VFE."""

from functools import partial

import gpflow
import numpy as np
import tensorflow as tf

from .._checks import check_choice
from .._parameters import Data, Values
from .._tracing import skips_autograph
from .._types import Array
from ..inducing.checks import as_inducing_variable, check_width, warn_if_private_parts_shrink
from ..inducing.points import InducingVariable
from ..kernels.structure import require_outputs
from ..numerics.memory import check_fits
from ..solvers.conditionals import Conditional, gram
from ..solvers.sparse.basis import InducingBasis, InducingConditional
from ..solvers.sparse.local_prediction import LocalConditional
from ..solvers.sparse.low_rank import LowRankGaussian, WhitenedBlocks, whiten_blocks
from ..solvers.sparse.row_blocks import Batch, batch_blocks, own_output_covariance
from ..stacking import check_data
from .base import StackedRegression
from .posterior import SparsePredictions

APPROXIMATIONS = ("dtc", "fitc", "pitc", "vfe")
# About how many arrays of a kind are alive at once while a gradient is taken.
_LIVE_ARRAYS = 8


class SparseMOGPR(SparsePredictions, StackedRegression):
    """Regression through inducing variables, with likelihood `N(y | 0, Q + D + noise)`.

    `Q = Kfu Kuu⁻¹ Kuf`. For U inducing variables a step costs O(N U²), and PITC adds the cube of
    each block's size. The data and the noise are as in `MOGPR`.

    :param inducing_variable: from `mogp.inducing`; plain rows `[M, D+1]` lie on the outputs.
    :param approximation: `"dtc"` has D = 0, `"fitc"` the diagonal of K - Q, and `"pitc"` its
        blocks. `"vfe"` is DTC less `tr((K - Q) / noise) / 2`, a lower bound (Titsias 2009).
    :param blocks: PITC has one per output, or with `"inputs"` one per distinct input.
    :param local_prediction: whether a new row also conditions on its own output's block (PIC).

    >>> import gpflow_mogp as mogp
    >>> x = np.linspace(0, 6, 40)
    >>> data = mogp.stack(x, np.column_stack([np.sin(x), np.sin(x) / 2]))
    >>> points = mogp.inducing.LatentInducingPoints(x[::5])
    >>> model = SparseMOGPR(data, mogp.kernels.Convolution(2, 1, 1), points, noise_variance=0.1)
    >>> mean, variance = model.predict_y(mogp.at_output([1.0], 1))

    Álvarez and Lawrence 2011, Computationally Efficient Convolved Multiple Output Gaussian
    Processes.
    """

    def __init__(
        self,
        data: Data,
        kernel: gpflow.kernels.Kernel,
        inducing_variable: Values | InducingVariable,
        *,
        approximation: str = "pitc",
        blocks: str = "outputs",
        local_prediction: bool = False,
        mean_function: gpflow.functions.MeanFunction | None = None,
        noise_variance: Values = 1.0,
        known_variance: Values | None = None,
        noise_factors: Values | None = None,
    ) -> None:
        # These come first because the base class calls set_data, which needs them.
        self.approximation, self.blocks = approximation, blocks
        self.local_prediction = bool(local_prediction)
        self._check_options()
        X, _ = check_data(data, require_outputs(kernel), warn=False)
        self.inducing_variable = as_inducing_variable(inducing_variable, kernel, X.shape[1])
        super().__init__(data, kernel, mean_function, noise_variance, known_variance, noise_factors)
        if approximation == "vfe":
            warn_if_private_parts_shrink(self.inducing_variable, kernel)

    def _check_options(self) -> None:
        check_choice(self.approximation, "approximation", APPROXIMATIONS)
        check_choice(self.blocks, "blocks", ("outputs", "inputs"))
        if self.blocks == "inputs" and self.approximation != "pitc":
            raise ValueError(
                f"approximation={self.approximation!r} has no blocks. Leave blocks out, or use "
                "approximation='pitc'."
            )
        if self.local_prediction and (self.approximation, self.blocks) != ("pitc", "outputs"):
            raise ValueError(
                "local_prediction conditions on the block of a row's own output, so it needs "
                "approximation='pitc' and blocks='outputs'."
            )

    def set_data(
        self,
        data: Data,
        *,
        known_variance: Values | None = None,
        noise_factors: Values | None = None,
    ) -> None:
        X, _ = check_data(data, self.num_outputs, warn=False)
        check_width(self.inducing_variable, self.kernel, X.shape[1])
        layout, size = _Layout(X), int(self.inducing_variable.num_inducing)
        check_fits(
            _LIVE_ARRAYS * size * (len(X) + size),
            f"SparseMOGPR with {len(X):,} rows and {size:,} inducing variables",
            "Use fewer inducing points, or MOSVGP with minibatches.",
        )
        if self.approximation == "pitc":
            layout.batches(self.blocks)
        super().set_data(data, known_variance=known_variance, noise_factors=noise_factors)
        self._layout = layout

    def _solve(self) -> tuple[InducingBasis, LowRankGaussian, list[WhitenedBlocks], tf.Tensor]:
        """Return the factors, of which only PITC has blocks, and the objective."""
        self._check_options()
        basis = InducingBasis(self.inducing_variable, self.kernel)
        if self.approximation == "pitc":
            X = tf.convert_to_tensor(self._with_width(self.data[0]))
            if not isinstance(self.data[0], tf.Tensor):
                message = (
                    "The rows or output index of X have changed. Call set_data, to find the blocks."
                )
                tf.debugging.assert_equal(tf.shape(X)[0], len(self._layout.X), message)
                tf.debugging.assert_equal(X[:, -1], self._layout.X[:, -1], message)
            residual, noise, features = self.residual(), self.row_noise(), basis.features(X)
            by_output = partial(own_output_covariance, self.kernel)
            covariance = by_output if self.blocks == "outputs" else self.kernel
            batches = self._layout.batches(self.blocks)
            blocks = whiten_blocks(batches, covariance, X, features, residual, noise)
            gaussian = LowRankGaussian.from_blocks(blocks)
            return basis, gaussian, blocks, gaussian.log_density
        X, residual, noise = self._training_rows()
        features, penalty = basis.features(X), 0.0
        if self.approximation != "dtc":
            unexplained = tf.nn.relu(self.kernel(X, full_cov=False) - gram(features, False))
            if self.approximation == "fitc":
                noise += unexplained
            else:
                penalty = 0.5 * tf.reduce_sum(unexplained / noise)
        gaussian = LowRankGaussian.from_diagonal(features, residual, noise)
        return basis, gaussian, [], gaussian.log_density - penalty

    @skips_autograph
    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return the approximation's `log p(Y | parameters)`; for VFE, the lower bound."""
        return self._solve()[-1]

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return self.log_marginal_likelihood()

    def conditional(self) -> Conditional:
        basis, gaussian, blocks, _ = self._solve()
        if self.local_prediction:
            return LocalConditional(basis, gaussian, blocks)
        return InducingConditional(basis, gaussian)


class _Layout:
    """The blocks of one data set, found when first needed, out of sight of `tf.Module`."""

    def __init__(self, X: Array) -> None:
        self.X = X
        self._found: dict[str, list[Batch]] = {}

    def batches(self, blocks: str) -> list[Batch]:
        if blocks not in self._found:
            labels = self.X[:, -1].astype(int)
            if blocks == "inputs":
                labels = np.unique(self.X[:, :-1], axis=0, return_inverse=True)[1].ravel()
            batches = batch_blocks(labels)
            check_fits(
                _LIVE_ARRAYS * sum(batch.rows.size * batch.rows.shape[1] for batch in batches),
                f"PITC with blocks of up to {batches[0].rows.shape[1]:,} rows",
                "Use approximation='fitc' or 'vfe', which have no blocks.",
            )
            self._found[blocks] = batches
        return self._found[blocks]
