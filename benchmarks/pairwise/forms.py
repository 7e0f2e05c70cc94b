"""Why pairs have a likelihood and an optimiser of their own: the time beside the general ones."""

import time
from collections.abc import Callable

import numpy as np
import scipy.optimize
import tensorflow as tf

import gpflow_mogp as mogp
from benchmarks.pairwise.settings import parabolas
from benchmarks.report import record
from gpflow_mogp._types import Array
from gpflow_mogp.numerics.bfgs import minimize_batch
from gpflow_mogp.pairwise.covariance import PairTerms
from gpflow_mogp.pairwise.regression import regression_on
from gpflow_mogp.pairwise.search import SearchOptions, fit_outputs, linked_starts, pair_limits

NUM_PAIRS = 32


def milliseconds(call: Callable[[], object], count: int) -> float:
    """Return the CPU time of a call over `count`, after a first call that may trace."""
    call()
    start = time.process_time()
    call()
    return 1e3 * (time.process_time() - start) / count


def main() -> None:
    draw = parabolas(np.random.default_rng(0), NUM_PAIRS + 1)
    model = mogp.models.PairwiseGPR(draw.data)
    series = [model.series(p) for p in range(NUM_PAIRS + 1)]
    alone = [fit.point for fit in fit_outputs(series, SearchOptions())]
    starts = linked_starts(np.array([[point, alone[-1]] for point in alone[:-1]]))[:, 0]
    limits = np.stack([pair_limits([one.x, series[-1].x]) for one in series[:-1]])
    members, batch = np.arange(NUM_PAIRS), regression_on([[one, series[-1]] for one in series[:-1]])

    def together() -> None:
        minimize_batch(lambda *asked: batch.loss(PairTerms, *asked), starts, limits, 500)

    def one_loss(point: Array, member: int) -> list[Array]:
        return [part[0] for part in batch.loss(PairTerms, point[None], np.array([member]))]

    def one_by_one() -> None:
        for k in members:
            scipy.optimize.minimize(one_loss, starts[k], (k,), jac=True, bounds=limits[k].T)

    times = {"batched": together, "scipy": one_by_one}
    record("pairwise_forms", of="fit", **{k: milliseconds(f, NUM_PAIRS) for k, f in times.items()})

    pair = [one._replace(basis=one.x[::2]) for one in (series[0], series[-1])]
    sparse = regression_on([pair] * NUM_PAIRS)
    general = mogp.models.SparsePenalizedPairGPR(
        mogp.stack(*({p: one[part] for p, one in enumerate(pair)} for part in (0, 1))),
        penalty=mogp.penalties.Lasso(0),
        inducing_variable=np.vstack([mogp.at_output(one.basis, p) for p, one in enumerate(pair)]),
    )
    step = tf.function(lambda: tf.gradients(general.training_loss(), general.trainable_variables))
    record(
        "pairwise_forms",
        of="sparse loss and gradient",
        batched=milliseconds(lambda: sparse.loss(PairTerms, starts, members), NUM_PAIRS),
        tensorflow=milliseconds(lambda: [step() for _ in members], NUM_PAIRS),
    )


if __name__ == "__main__":
    main()
