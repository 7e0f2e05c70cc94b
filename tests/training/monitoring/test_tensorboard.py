import shutil
import sys

import gpflow
import numpy as np
import pytest
import tensorflow as tf

import gpflow_mogp as mogp
from gpflow_mogp.training import ParametersToTensorBoard, ScoresToTensorBoard
from support import make_kernel
from training_support import Bowl, plain_rows, read_logs, small_gpr, small_svgp, train, waves

NAMES = ["US$ per A$", "m/s"]


def test_train_logs_loss_scores_parameters_and_images(tmp_path):
    model, held_out = small_gpr(), waves(5)
    options = {"validation_data": held_out, "output_names": NAMES, "compile": False}
    result = train(model, logdir=tmp_path, max_iter=3, **options)
    logs = read_logs(tmp_path)
    np.testing.assert_allclose(list(logs["loss"].values()), result.history, rtol=1e-6)
    assert logs["likelihood.variance/US$ per A$"][0] == 1
    assert logs["kernel.W/m∕s"][3] == pytest.approx(model.kernel.W.numpy()[1, 0])
    assert logs["kernel.kernel.lengthscales"][3] == pytest.approx(
        model.kernel.kernel.lengthscales.numpy()
    )
    y, mean, variance = (
        np.array(part)[5:] for part in (held_out[1], *model.predict_y(held_out[0]))
    )
    assert logs["held_out.rmse/m∕s"][3] == pytest.approx(mogp.metrics.rmse(y, mean)[0])
    assert logs["held_out.nlpd/m∕s"][3] == pytest.approx(mogp.metrics.nlpd(y, mean, variance)[0])
    for tag in "fit", "correlations":
        first, last = (tf.io.decode_png(logs[tag][step][2]).numpy() for step in (0, 3))
        assert (first != last).any()


def test_restarts_have_folders_and_a_deleted_folder_is_written_again(tmp_path):
    for _ in range(2):
        train(Bowl(), logdir=tmp_path / "a", restarts=1, max_iter=2, compile=False)
        for folder in "a", "a/restart-1":
            assert set(read_logs(tmp_path / folder)) == {"loss", "point/[0]", "point/[1]"}
        shutil.rmtree(tmp_path / "a")


def test_a_stock_model_is_logged(tmp_path):
    data = plain_rows()
    train(small_svgp(), data, logdir=tmp_path, validation_data=data, max_iter=1, compile=False)
    assert {"fit", "q_sqrt", "kernel.variance", "held_out.mae/output 0"} <= set(read_logs(tmp_path))


@pytest.mark.parametrize("name", ["csm", "convolution", "lmc", "independent"])
def test_a_users_own_monitor_logs_every_entry_once(name, tmp_path):
    model = mogp.models.MOGPR(waves(), make_kernel(name, P=2, D=1))
    task = ParametersToTensorBoard(tmp_path, model, output_names=["a", "a"])
    gpflow.monitor.Monitor(gpflow.monitor.MonitorTaskGroup(task))(7)
    logs = read_logs(tmp_path)
    expected = np.concatenate([np.ravel(parameter) for parameter in model.parameters])
    np.testing.assert_allclose(sorted(v[7] for v in logs.values()), np.sort(expected), rtol=1e-6)
    # There are as many components as outputs, so the shape does not tell them apart.
    shared = {"csm": "frequencies", "convolution": "latent_lengthscales"}
    assert name not in shared or f"kernel.{shared[name]}/[1,0]" in logs
    assert any(tag.startswith("kernel") and "a#1" in tag for tag in logs)


def test_tasks_refuse_tracing_and_wrong_names(tmp_path):
    task = ScoresToTensorBoard(tmp_path, small_gpr(), waves())
    with pytest.raises(RuntimeError, match=r"outside of tf\.function"):
        tf.function(lambda: task(0), autograph=False)()
    with pytest.raises(ValueError, match="2 names"):
        mogp.train(small_gpr(), logdir=tmp_path, output_names=["a"])


def test_logdir_without_the_extra_fails_before_training(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    model = Bowl()
    with pytest.raises(ImportError, match=r"gpflow_mogp\[tensorboard\]"):
        mogp.train(model, logdir=tmp_path / "a")
    assert model.calls == 0
    assert not (tmp_path / "a").exists()
