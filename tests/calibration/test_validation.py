import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpflow_mogp.calibration.holdout import NUM_FOLDS, hide
from gpflow_mogp.calibration.validation import Hidden, validate
from mixture_support import as_values


def test_folds_tile_a_small_table_in_stretches_like_its_gaps(rng):
    table = rng.standard_normal((200, 4))
    table[50:70, 1] = np.nan
    folds = hide(as_values(np.arange(200), table), NUM_FOLDS, rng)
    assert (np.sum(folds, axis=0) == 1).all()
    starts = np.sum(np.diff(np.reshape(np.argmax(folds, axis=0)[-400:], (-1, 4)), axis=0) != 0)
    assert 400 / starts > 10


@pytest.mark.parametrize("rows", [20, 30_000])
@pytest.mark.parametrize("seed", range(3))
def test_every_output_loses_some_values_and_keeps_some(rows, seed):
    rng = np.random.default_rng(seed)
    table = rng.standard_normal((rows, 6))
    for p, count in enumerate([2, 3, 15], 3):
        table[rng.permutation(rows)[count:], p] = np.nan
    values = as_values(np.arange(rows), table)
    (fold,) = hide(values, 1, rng)
    share = np.bincount(values.output, fold) / np.bincount(values.output)
    assert np.all((share > 0) & (share < 0.7))
    assert fold.sum() < 12_000


def scored(rng, count, factor):
    output, zeros = np.arange(count) % 2, np.zeros(count)
    y = factor * rng.standard_normal(count)
    hidden = Hidden(
        output, np.arange(count), y, zeros, zeros + 1, zeros, np.zeros((count, 5)), zeros[:, None]
    )
    values = as_values(np.arange(2000), rng.standard_normal((2000, 2)))
    return validate(hidden, values, 2, lambda _, own: own)


def test_the_spread_undoes_a_wrong_deviation(rng):
    assert_allclose(scored(rng, 3000, 2.0).spread, 2, rtol=0.08)


def test_coverage_is_scored_on_cells_that_did_not_set_the_widths():
    # On the same cells it would be 95% or more every time.
    found = [scored(np.random.default_rng(seed), 60, 1.0).coverage.mean() for seed in range(30)]
    assert min(found) < 0.945
    assert 0.93 < np.mean(found) < 0.98
