"""Many outputs by way of penalised pairs."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import InputData, RegressionData
from numpy.typing import ArrayLike

from .._checks import as_count, as_floats, as_shaped, check_choice, listed
from .._types import Array, Seed
from ..pairwise.data import PairwiseData, mean_at
from ..pairwise.fits import PairwiseFits, pair_key
from ..pairwise.prediction import WEIGHT_RULES, predict_target, total_loss
from ..pairwise.regression import Series
from ..penalties import BY_NAME, Penalty
from ..solvers.conditionals import Moments
from ..stacking import as_rows, at_output, stack
from .experts import MarginalModel

_CHUNK_ROWS = 2048
_SMOOTHNESS = ("auto", 0.5, 1.5, 2.5, math.inf)


class PairwiseGPR(MarginalModel):
    """Predicts a target from its pair with each other output, as a product of experts.

    Each output is standardised, and each pair is the model of `PenalizedPairGPR` or a rougher form
    of it. A pair that gains nothing from sharing is unlinked, and then predicts as the target's
    independent GP does. Variances include the uncertainty of the parameters. Time and memory are
    linear in the number of pairs. Fit it with `mogp.train`, which fits the pairs that have no fit
    yet.

    :param data: `(X [N, D+1], Y [N, 1])`, as from `mogp.stack`.
    :param targets: the output, or outputs, to predict; by default all.
    :param penalty: `"ridge"`, `"lasso"`, `"bridge"` or `"scad"`.
    :param strength: a number, or `"cv"` to choose one per pair by 3-fold cross-validation,
        and to keep only links that chance would seldom give.
    :param smoothness: Matérn's ν, one of 0.5, 1.5, 2.5 and `math.inf`, which is the paper's
        Gaussian smoothing; or `"auto"`, which lets each output's likelihood choose.
    :param weights: `"uniform"`, or `"entropy"`, which weights an expert at each row by
        `log(V_independent / V)`, so that unlinked pairs do not dilute linked ones.
    :param n_jobs: as in joblib; the result does not depend on it.
    :param seed: fixes the restarts, which are all that is random, unless `mogp.train` has one.
    :param gamma: that of the bridge or of SCAD.
    :param num_inducing: an output with more rows than this is approximated (VFE) through so many.
    :param known_variance: `[N]`, added to the noise of each training row.
    :param mean_function: taken off Y before standardising. It is copied and not trained.

    >>> import gpflow_mogp as mogp
    >>> x = np.linspace(0, 6, 12)
    >>> data = mogp.stack(x, np.column_stack([np.sin(x), np.where(x < 4, -np.sin(x), np.nan)]))
    >>> model = PairwiseGPR(data, targets=1, strength=0.1)
    >>> result = mogp.train(model)
    >>> mean, variance = model.predict_f(mogp.at_output([4.7], 1))
    >>> round(mean.numpy().item(), 1)
    1.0

    Kontar, Raskutti and Zhou, Minimizing Negative Transfer of Knowledge in Multivariate Gaussian
    Processes: A Scalable and Regularized Approach.
    """

    smoothness: float | str = "auto"  # for pickles that predate the option

    def __init__(
        self,
        data: RegressionData,
        *,
        targets: int | Sequence[int] | None = None,
        penalty: str = "lasso",
        strength: float | str = "cv",
        smoothness: float | str = "auto",
        weights: str = "entropy",
        n_jobs: int | None = None,
        seed: Seed = None,
        gamma: float | None = None,
        num_inducing: int | None = None,
        known_variance: ArrayLike | None = None,
        mean_function: gpflow.functions.MeanFunction | None = None,
    ) -> None:
        super().__init__()
        self.mean_function = gpflow.utilities.deepcopy(mean_function or gpflow.functions.Zero())
        gpflow.set_trainable(self.mean_function, False)
        self._data = PairwiseData(data, known_variance, self.mean_function)
        self.targets = _check_targets(targets, self.num_outputs)
        self.penalty, self.strength, self.gamma, self.weights = penalty, strength, gamma, weights
        self.num_inducing = None if num_inducing is None else as_count(num_inducing, "num_inducing")
        self.smoothness, self.n_jobs = smoothness, n_jobs
        self.seed = int(seed.integers(2**63)) if isinstance(seed, np.random.Generator) else seed
        self.check_options()
        self.reset()

    def check_options(self) -> None:
        """Refuse options that are not valid, such as ones assigned after construction."""
        check_choice(self.weights, "weights", WEIGHT_RULES)
        if isinstance(self.penalty, Penalty):
            raise TypeError(
                f"penalty is a name here, since its strength can differ from pair to pair. For "
                f"{self.penalty!r} pass, for example, penalty='lasso', strength=1.0."
            )
        check_choice(self.penalty, "penalty", BY_NAME)
        if isinstance(self.strength, str) and self.strength != "cv":
            raise ValueError(f"strength must be 'cv' or a number, but got {self.strength!r}.")
        if (
            not isinstance(self.smoothness, str | numbers.Real)
            or self.smoothness not in _SMOOTHNESS
        ):
            raise ValueError(
                f"smoothness must be 'auto', 0.5, 1.5, 2.5 or inf, but got {self.smoothness!r}."
            )
        if self.gamma is not None and self.penalty not in ("bridge", "scad"):
            raise ValueError(f"penalty={self.penalty!r} has no gamma. Leave it out.")
        self.penalty_at(1.0 if isinstance(self.strength, str) else self.strength)
        if self.n_jobs is not None and not (
            isinstance(self.n_jobs, numbers.Integral) and self.n_jobs
        ):
            raise ValueError(f"n_jobs must be None or a non-zero integer, but got {self.n_jobs!r}.")

    @property
    def num_outputs(self) -> int:
        """The number of outputs, P."""
        return self._data.num_outputs

    @property
    def data(self) -> tuple[Array, Array]:
        """The pair `(X, Y)`; `set_data` replaces it."""
        return self._data.X, self._data.Y

    @property
    def known_variance(self) -> Array | None:
        """The known part of each training row's noise, `[N]`."""
        return self._data.known_variance

    @property
    def target_outputs(self) -> list[int]:
        """The outputs that can be predicted."""
        return list(range(self.num_outputs) if self.targets is None else self.targets)

    @property
    def failures(self) -> dict[tuple[int, int], str]:
        """Why each pair that failed did; such a pair falls back to the independent fits."""
        return {key: fit.failure for key, fit in self.fits.pairs.items() if fit.failure}

    def penalty_at(self, strength: float) -> Penalty:
        """Return the model's penalty with this strength."""
        return BY_NAME[self.penalty](strength, *([] if self.gamma is None else [self.gamma]))

    def pair_keys(self) -> list[tuple[int, int]]:
        """Return every pair `(i, j)`, with `i < j`, that holds a target."""
        outputs = range(self.num_outputs)
        return sorted({pair_key(t, p) for t in self.target_outputs for p in outputs if p != t})

    def series(self, output: int) -> Series:
        """Return the standardised observations of one output."""
        centre, scale = self.fits.centres[output], self.fits.scales[output]
        return self._data.series(output, centre, scale, self.num_inducing)

    def reset(self) -> None:
        """Forget every fit, and standardise the present data."""
        self.fits = PairwiseFits(*self._data.centres_and_scales())

    def set_data(self, data: RegressionData, *, known_variance: ArrayLike | None = None) -> None:
        """Condition on other rows of the same outputs, keeping parameters and standardisation.

        A later `mogp.train` starts afresh on them.
        """
        shape = self.num_outputs, self._data.input_dim
        self._data = PairwiseData(data, known_variance, self.mean_function, *shape)
        self.fits.stale = True

    def add_output(
        self,
        x: ArrayLike,
        y: ArrayLike,
        *,
        target: bool | None = None,
        known_variance: ArrayLike | None = None,
    ) -> int:
        """Append an output and return its index. `mogp.train` then fits the new pairs alone.

        :param x: inputs `[n, D]` or `[n]`.
        :param y: values `[n]`, with NaN where nothing was observed.
        :param target: whether it is to be predicted; by default, if all outputs are.
        """
        index, (X, Y) = self.num_outputs, stack({0: x}, {0: y})
        X = as_rows(at_output(X[:, :-1], index), None, self._data.input_dim, "x with its index")
        known = None
        if known_variance is not None or self.known_variance is not None:
            old = (
                np.zeros(len(self._data.X)) if self.known_variance is None else self.known_variance
            )
            new = 0.0 if known_variance is None else known_variance
            observed = ~np.isnan(np.ravel(as_floats(y, "y")))
            known = np.append(old, as_shaped(new, "known_variance", observed.shape)[observed])
        data = [np.concatenate(parts) for parts in zip(self.data, (X, Y), strict=True)]
        self._data, targets = PairwiseData(data, known, self.mean_function, index + 1), self.targets
        if targets is None and target is not None and not target:
            self.targets = list(range(index))
        elif targets is not None and target:
            self.targets = [*targets, index]
        centres, scales = self._data.centres_and_scales()
        self.fits.centres = np.append(self.fits.centres, centres[-1])
        self.fits.scales = np.append(self.fits.scales, scales[-1])
        return index

    def sharing_matrix(self) -> Array:
        """Return ξ₀ as `[P, P]`: exactly 0 for an unlinked pair, NaN where no pair was fitted."""
        return self.fits.matrix(lambda fit: fit.sharing)

    def strength_matrix(self) -> Array:
        """Return each pair's strength likewise; infinite if cross-validation preferred no link."""
        return self.fits.matrix(lambda fit: fit.strength)

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return the sum over pairs of the standardised log likelihood less the penalty."""
        total = total_loss(self.fits, self.series, self.pair_keys(), self.penalty_at)
        return tf.constant(-total, gpflow.default_float())

    def _marginals(self, Xnew: InputData, noisy: bool) -> Moments:
        if not tf.executing_eagerly():
            raise NotImplementedError(
                "PairwiseGPR predicts in NumPy, so it cannot be traced or differentiated. Call it "
                "outside tf.function, or use a ProductOfExperts over PenalizedPairGPR models."
            )
        check_choice(self.weights, "weights", WEIGHT_RULES)
        rows = as_rows(Xnew, self.num_outputs, self._data.input_dim, "Xnew")
        flat = rows.numpy().reshape(-1, rows.shape[-1])
        mean, variance = mean_at(self.mean_function, flat).copy(), np.empty(len(flat))
        for target in np.unique(flat[:, -1]).astype(int).tolist():
            own, scale = np.flatnonzero(flat[:, -1] == target), self.fits.scales[target]
            for chunk in np.split(own, range(_CHUNK_ROWS, len(own), _CHUNK_ROWS)):
                moments = self._predict_target(target, flat[chunk, :-1].astype(np.float64), noisy)
                mean[chunk] += self.fits.centres[target] + scale * moments[0].numpy()
                variance[chunk] = scale**2 * moments[1].numpy()
        shape = [*rows.shape[:-1], 1]
        return tf.constant(mean, rows.dtype, shape), tf.constant(variance, rows.dtype, shape)

    def _predict_target(self, target: int, x: Array, noisy: bool) -> Moments:
        """Return the standardised product of one target's experts at `x [M, D]`."""
        if self.targets is not None and target not in self.targets:
            raise ValueError(
                f"Output {target} is not among the targets {listed(self.targets)}, so its pairs "
                "were not fitted. Name it in targets, or leave targets out to predict every output."
            )
        return predict_target(self.fits, self.series, target, x, noisy, self.weights)


def _check_targets(targets: Any, num_outputs: int) -> list[int] | None:
    if targets is None:
        return None
    listed = [targets] if np.ndim(targets) == 0 else list(targets)
    chosen = sorted({as_count(target, "Each of targets", minimum=0) for target in listed})
    if not chosen or chosen[-1] >= num_outputs:
        raise ValueError(
            f"targets must name at least one output from 0 to {num_outputs - 1}, but got {targets}."
        )
    return chosen
