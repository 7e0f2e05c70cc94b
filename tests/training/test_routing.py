import pytest

import gpflow_mogp as mogp
from training_support import read_logs, train, waves


def test_a_pair_ends_at_zero_by_its_own_optimiser_only():
    def sharing(**options):
        model = mogp.models.PenalizedPairGPR(waves(8), penalty=mogp.penalties.Lasso(1e3))
        train(model, **options)
        return float(model.sharing.numpy())

    assert sharing() == 0
    assert 0 < sharing(optimizer="adam", max_iter=2, compile=False) < 0.8


def test_a_pairwise_model_is_logged_warns_and_refuses_what_it_cannot_honour(tmp_path):
    model = mogp.models.PairwiseGPR(waves(8), strength=0.1)
    with pytest.raises(ValueError, match="does not take optimizer, checkpoint"):
        mogp.train(model, optimizer="adam", checkpoint=tmp_path / "run")
    with pytest.warns(mogp.ConvergenceWarning, match="reached max_iter"):
        mogp.train(model, max_iter=1, logdir=tmp_path)
    assert {"loss", "fit", "sharing"} == set(read_logs(tmp_path))
