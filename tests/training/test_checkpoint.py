import shutil

import numpy as np
import pytest

import gpflow_mogp as mogp
from gpflow_mogp.training.checkpoint import Checkpoint
from training_support import Bowl, plain_rows, small_svgp, stop_at, train, values


def test_a_killed_run_goes_on_exactly(tmp_path):
    options = {"optimizer": "natgrad", "batch_size": 25, "max_iter": 6, "compile": False}
    whole, resumed, steps = small_svgp(), small_svgp(), []

    def copy_as_a_kill_would_leave_it(step):
        if step == 4:
            shutil.copy(tmp_path / "run", tmp_path / "killed")

    saving = {"checkpoint": tmp_path / "run", "checkpoint_seconds": 0, "seed": 3}
    expected = train(
        whole, plain_rows(), monitor=copy_as_a_kill_would_leave_it, **saving, **options
    )
    result = train(
        resumed, plain_rows(), checkpoint=tmp_path / "killed", monitor=steps.append, **options
    )
    assert steps == [4, 5, 6]
    np.testing.assert_array_equal(result.history, expected.history)
    np.testing.assert_array_equal(values(resumed), values(whole))


def test_lbfgs_goes_on_after_ctrl_c_and_a_finished_run_is_not_repeated(tmp_path):
    options = {"checkpoint": tmp_path / "new" / "run", "compile": False}
    with pytest.raises(KeyboardInterrupt):
        mogp.train(Bowl(), monitor=stop_at(2), **options)
    model, steps = Bowl(), []
    result = mogp.train(model, monitor=steps.append, **options)
    assert steps[0] == 3
    assert result.converged
    assert result.history[0] == 20
    again = Bowl()
    assert mogp.train(again, **options).loss == result.loss
    assert again.calls == 0
    np.testing.assert_array_equal(values(again), values(model))


def test_restarts_go_on_where_they_were(tmp_path):
    options = {"optimizer": "adam", "restarts": 2, "max_iter": 3, "seed": 0, "compile": False}
    steps = []

    def stop_in_the_second_run(step):
        steps.append(step)
        if len(steps) == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(Bowl(), checkpoint=tmp_path / "run", monitor=stop_in_the_second_run, **options)
    result = train(Bowl(), checkpoint=tmp_path / "run", monitor=steps.append, **options)
    assert steps == [0, 1, 2, 3] * 3
    np.testing.assert_array_equal(result.history, train(Bowl(), **options).history)


def test_a_larger_max_iter_extends_a_run(tmp_path):
    options = {"optimizer": "adam", "compile": False}
    train(Bowl(), max_iter=2, checkpoint=tmp_path / "run", **options)
    result = train(Bowl(), max_iter=5, checkpoint=tmp_path / "run", **options)
    np.testing.assert_array_equal(result.history, train(Bowl(), max_iter=5, **options).history)


def test_a_foreign_or_damaged_file_is_refused_and_left_alone(tmp_path):
    path, model = tmp_path / "run", Bowl()
    options = {"checkpoint": path, "max_iter": 1, "compile": False}
    model.data = X, Y = plain_rows()
    train(model, **options)
    model.data = X, Y + 1
    with pytest.raises(ValueError, match="another model, data set"):
        train(model, **options)
    for content in [path.read_bytes()[:200], b"notes", b""]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            train(model, **options)
        assert path.read_bytes() == content


def test_a_flipped_byte_is_harmless_or_refused(tmp_path):
    path, arrays = tmp_path / "run", {"a.0": np.arange(12.0), "a.1": np.array(3)}
    file = Checkpoint(path, 0, (), [])
    file.write(arrays)
    whole, messages = path.read_bytes(), []
    for place, byte in enumerate(whole):
        path.write_bytes(whole[:place] + bytes([byte ^ 0x41]) + whole[place + 1 :])
        try:
            np.testing.assert_equal(file.read(), arrays)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > len(whole) / 2
    assert all("is damaged" in message for message in messages)
