"""Two-output regression with a penalty on what the outputs share."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import RegressionData
from numpy.typing import ArrayLike

from ..pairwise.kernels import ConvolutionPair, SeparablePair
from ..penalties import Penalty
from ..stacking import check_data
from .base import StackedRegression
from .exact import MOGPR
from .sparse import SparseMOGPR

# The sine and cosine of a right angle are zero only to within rounding.
_ZERO_AMPLITUDE = 1e-7


class PenalizedPair(StackedRegression):
    """What the exact and the sparse pair have in common."""

    penalty: Penalty

    @property
    def sharing(self) -> gpflow.Parameter:
        """The penalised value, ξ₀ or t. Training leaves it at exactly 0 if the pair is unlinked."""
        return self.kernel.sharing

    @property
    def linked(self) -> bool:
        """Whether the outputs share anything: with one amplitude at zero they do not."""
        has_amplitudes = isinstance(self.kernel, ConvolutionPair)
        if has_amplitudes and np.abs(self.kernel.amplitudes).min() < _ZERO_AMPLITUDE:
            return False
        return bool(self.sharing.numpy() != 0)

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return the log likelihood less the penalty."""
        return super().maximum_log_likelihood_objective() - self.penalty(self.sharing)


class PenalizedPairGPR(PenalizedPair, MOGPR):
    """Exact regression on two outputs, whose loss is `-log p(Y) + penalty(sharing)`.

    At `sharing = 0` it predicts exactly as two independent GPs do. Fit it with `mogp.train`, which
    can end there; a plain gradient method only comes close. The data are taken as they are, so
    the penalty on ξ₀ is in the units of Y: standardise first, or use `PairwiseGPR`.

    :param kernel: None makes each output a private convolution plus a shared one scaled by ξ₀.
        A single-output GPflow kernel k gives the separable form `[[1, t], [t, 1]] · k`. The kernel
        of another pair is used as it is.
    :param penalty: one of `mogp.penalties`.

    The other arguments are those of `MOGPR`.

    >>> import gpflow_mogp as mogp
    >>> data = mogp.stack([0.0, 1.0, 2.0], [[0.1, 1.0], [0.4, np.nan], [0.2, 0.7]])
    >>> model = PenalizedPairGPR(data, gpflow.kernels.Matern32(), penalty=mogp.penalties.Lasso(2))
    >>> round(float(model.training_loss() + model.log_marginal_likelihood()), 6)
    1.0

    Kontar, Raskutti and Zhou, Minimizing Negative Transfer of Knowledge in Multivariate Gaussian
    Processes: A Scalable and Regularized Approach.
    """

    def __init__(
        self,
        data: RegressionData,
        kernel: gpflow.kernels.Kernel | None = None,
        *,
        penalty: Penalty,
        mean_function: gpflow.functions.MeanFunction | None = None,
        noise_variance: ArrayLike = 1.0,
        known_variance: ArrayLike | None = None,
        noise_factors: ArrayLike | None = None,
        solver: str = "auto",
    ) -> None:
        super().__init__(
            data,
            _pair_kernel(kernel, data),
            mean_function=mean_function,
            noise_variance=noise_variance,
            known_variance=known_variance,
            noise_factors=noise_factors,
            solver=solver,
        )
        self.penalty = _check_penalty(penalty)


class SparsePenalizedPairGPR(PenalizedPair, SparseMOGPR):
    """`PenalizedPairGPR` through inducing variables, for outputs too long to treat exactly.

    :param inducing_variable: rows `[M, D+1]` on both outputs, or `OutputInducingPoints`.
    :param approximation: as in `SparseMOGPR`. PITC is exact within each output, and so saves
        little on two long ones.
    """

    def __init__(
        self,
        data: RegressionData,
        kernel: gpflow.kernels.Kernel | None = None,
        *,
        penalty: Penalty,
        inducing_variable: ArrayLike | gpflow.inducing_variables.InducingVariables,
        approximation: str = "vfe",
        mean_function: gpflow.functions.MeanFunction | None = None,
        noise_variance: ArrayLike = 1.0,
        known_variance: ArrayLike | None = None,
        noise_factors: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            data,
            _pair_kernel(kernel, data),
            inducing_variable,
            approximation=approximation,
            mean_function=mean_function,
            noise_variance=noise_variance,
            known_variance=known_variance,
            noise_factors=noise_factors,
        )
        self.penalty = _check_penalty(penalty)


def _check_penalty(penalty: object) -> Penalty:
    if not isinstance(penalty, Penalty):
        raise TypeError(
            f"penalty must be one of mogp.penalties with its strength, but got {penalty!r}. "
            "Pass, for example, mogp.penalties.Lasso(1.0)."
        )
    return penalty


def _pair_kernel(
    kernel: gpflow.kernels.Kernel | None, data: RegressionData
) -> ConvolutionPair | SeparablePair:
    X, _ = check_data(data, None)
    if X[:, -1].max() > 1:
        raise ValueError(
            f"A pair has the outputs 0 and 1, but X holds output {X[:, -1].max():.0f}. For more "
            "than two outputs use mogp.models.PairwiseGPR."
        )
    if kernel is None:
        return ConvolutionPair(X.shape[1] - 1)
    return kernel if isinstance(kernel, ConvolutionPair | SeparablePair) else SeparablePair(kernel)
