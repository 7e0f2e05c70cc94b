import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import gpflow_mogp as mogp
from gpflow_mogp.regressor.catalogue import build_kernel, candidate_names, coregionalization_rank
from gpflow_mogp.regressor.holdout import comparison_sample, hide_like_gaps
from gpflow_mogp.regressor.inference import choose_inference
from gpflow_mogp.regressor.scaling import Problem
from gpflow_mogp.regressor.selection import Candidate, pick

pytestmark = pytest.mark.filterwarnings("ignore::gpflow_mogp.ConvergenceWarning")


def problem(x, table):
    return Problem(*mogp.stack(x, table), None, table.shape[1])


def test_related_outputs_are_modelled_jointly(table, truth):
    regressor = mogp.MOGPRegressor(random_state=0, max_iter=50).fit(table.index, table)
    assert regressor.candidates_.index[0] == "independent"
    assert regressor.kernel_name_ != "independent"
    assert ((regressor.impute(table.index, table) - truth).abs().max() < 0.3 * truth.std()).all()


def test_unrelated_outputs_are_kept_apart(rng):
    x = np.linspace(0, 10, 110)
    white = rng.standard_normal((3, 110))
    table = np.column_stack(
        [
            10 * gaussian_filter1d(white[0], 8),
            np.cumsum(white[1]),
            3 * gaussian_filter1d(white[2], 2),
        ]
    )
    table += [0.01, 0.1, 0.3] * rng.standard_normal(table.shape)
    assert (
        mogp.MOGPRegressor(random_state=0, max_iter=50).fit(x, table).kernel_name_ == "independent"
    )


def test_the_hidden_cells_veto_and_the_likelihood_ranks(rng):
    noise = 0.1 * rng.standard_normal((4, 40))
    scores = list(noise - noise.mean(axis=1, keepdims=True) + [[1.0], [0.5], [0.501], [0.9]])
    candidates = [
        Candidate("", s.mean(), aic, 0) for s, aic in zip(scores, [9, 8, 7, 0], strict=True)
    ]
    assert pick(candidates, scores, np.arange(40) // 4) == 2


def test_hidden_cells_are_shaped_like_the_gaps(rng):
    table = rng.standard_normal((200, 4))
    table[50:80, 1] = np.nan
    cells = problem(np.arange(200.0), table)
    hidden = hide_like_gaps(cells, rng)
    stretches = np.sum(np.diff(hidden.astype(int), prepend=0) == 1)
    assert 0.15 < hidden.mean() < 0.3
    assert hidden.sum() / stretches > 12
    assert np.bincount(cells.index[~hidden]).min() > 100


def test_trends_and_oscillations_add_candidates(rng):
    x, noise = np.arange(100.0), rng.standard_normal((100, 2))
    standard = lambda table: problem(x, (table - table.mean(0)) / table.std(0))  # noqa: E731
    assert "icm-trend" in candidate_names(standard(x[:, None] + 5 * noise), rng)
    assert "mosm" in candidate_names(standard(np.sin(x[:, None] + [0, 1]) + 0.1 * noise), rng)
    assert "icm-trend" not in candidate_names(standard(noise), rng)


def test_a_wide_table_gets_a_low_rank_and_a_small_sample(rng):
    wide = problem(np.arange(12.0), rng.standard_normal((12, 500)))
    sample = comparison_sample(wide, rng)
    assert coregionalization_rank(wide) == 2
    assert (sample.num_outputs, len(sample), sample.index.max()) == (40, 480, 39)


@pytest.mark.parametrize(
    ("kernel", "n", "P", "wanted"),
    [
        ("lmc", 1000, 3, "exact"),
        ("icm", 1000, 25, "exact"),
        ("lmc", 20, 1000, "pitc"),
        ("lmc", 5000, 3, "vfe"),
        ("lmc", 50_000, 3, "svgp"),
    ],
)
def test_inference_follows_the_cost(kernel, n, P, wanted, rng):
    cells = problem(np.arange(float(n)), rng.standard_normal((n, P)))
    assert choose_inference(build_kernel(kernel, cells, None), cells) == wanted


@pytest.mark.parametrize(
    ("excess", "aic", "winner"), [(0.001, -60, 1), (-0.001, -3, 0), (0.5, -60, 0), (-0.5, 9, 1)]
)
def test_a_joint_model_needs_clear_evidence_of_either_kind(excess, aic, winner, rng):
    noise = 0.1 * rng.standard_normal(40)
    scores = [np.ones(40), 1 + excess + noise - noise.mean()]
    candidates = [Candidate("", 1.0, 0.0, 0), Candidate("", 1 + excess, aic, 0)]
    assert pick(candidates, scores, np.arange(40) // 4) == winner


def test_short_outputs_keep_their_noise(rng):
    x = np.linspace(0, 1, 8)
    signal = np.column_stack([np.sin(5 * x), np.cos(9 * x)]) @ rng.standard_normal((2, 14))
    table = signal + 0.2 * rng.standard_normal(signal.shape)
    noise = mogp.MOGPRegressor("icm", random_state=0).fit(x, table).summary().outputs["noise_std"]
    assert np.all(noise > 0.1 * table.std(axis=0))
    assert "lmc" not in candidate_names(problem(x, table), rng)
