import copy
import functools
import json
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import tensorflow as tf

import gpflow_mogp as mogp
import saved_examples
from saved_examples import FIXTURES, FORMATS, MODELS, NAMES, ROWS, answers
from training_support import train

build = functools.cache(saved_examples.build)
expected = functools.cache(lambda name: answers(build(name)))
LIVE = [*MODELS, "regressor", "regressor-pairwise"]
RECORDED = {folder: json.loads((folder / "answers.json").read_text()) for folder in FORMATS}


@pytest.mark.parametrize(
    ("folder", "name"),
    [pytest.param(f, name, id=f"{f.name}-{name}") for f in FORMATS for name in RECORDED[f]],
)
def test_files_of_each_format_still_open(folder, name):
    loaded = mogp.load(folder / f"{name}.mogp")
    np.testing.assert_allclose(answers(loaded).ravel(), RECORDED[folder][name], 1e-9, 1e-12)


def test_every_example_has_a_file_of_the_present_format():
    assert set(RECORDED[FIXTURES]) >= set(NAMES)


@pytest.mark.parametrize("folder", FORMATS[:2], ids=["81a76b3", "a0b26e6"])
def test_released_pickles_still_open(folder):
    with zipfile.ZipFile(folder / "pickles.zip") as archive:
        loaded = {name: pickle.loads(archive.read(name)) for name in archive.namelist()}
    for name, obj in loaded.items():
        np.testing.assert_allclose(answers(obj).ravel(), RECORDED[folder][name], 1e-9, 1e-12)
        if isinstance(obj, mogp.MOGPRegressor | mogp.MOGPImputer):
            assert obj.get_params().keys() == type(obj)().get_params().keys()
            assert getattr(obj, "regressor_", obj).kernel_name_ in str(obj.summary())


@pytest.mark.slow
def test_a_new_process_predicts_the_same_and_imports_no_extra(tmp_path):
    objects = {name: build(name) for name in LIVE}
    mogp.save(objects, tmp_path / "all.mogp")
    program = """
import sys, gpflow
before = set(sys.modules)
import gpflow_mogp as mogp, saved_examples
objects = mogp.load(sys.argv[1])
mogp.save({name: saved_examples.answers(obj) for name, obj in objects.items()}, sys.argv[1])
extras = [m for m in set(sys.modules) - before if m.startswith(("matplotlib", "tensorboard"))]
assert not extras, extras
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", program, tmp_path / "all.mogp"]
    subprocess.run(command, env=environment, check=True)
    theirs = mogp.load(tmp_path / "all.mogp")
    for name in objects:
        np.testing.assert_allclose(
            theirs[name], expected(name), rtol=1e-12, atol=1e-12, err_msg=name
        )


@pytest.mark.parametrize("name", ["mogpr", "sparse-pair", "pairwise"])
def test_a_loaded_model_has_the_same_objective(name, tmp_path):
    mogp.save(build(name), tmp_path / "model")
    loaded = mogp.load(tmp_path / "model")
    assert float(loaded.training_loss()) == float(build(name).training_loss())
    assert len(loaded.trainable_variables) == len(build(name).trainable_variables)


@pytest.mark.parametrize("name", ["mogpr", "pitc", "mosvgp", "pair", "pairwise", "regressor"])
def test_pickle_and_deepcopy(name):
    for twin in pickle.loads(pickle.dumps(build(name))), copy.deepcopy(build(name)):
        np.testing.assert_allclose(answers(twin), expected(name), atol=1e-12)


@pytest.mark.parametrize("name", ["separable-pair", "mosvgp"])
def test_copies_and_tensorflows_checkpoint_after_training(name, tmp_path):
    model, fresh = saved_examples.build(name), MODELS[name]()
    untrained = tf.train.Checkpoint(model=model).save(tmp_path / "before")
    train(
        model,
        (np.resize(ROWS, (25, 2)), np.ones(25)) if name == "mosvgp" else None,
        optimizer="lbfgs",
        max_iter=1,
    )
    for twin in pickle.loads(pickle.dumps(model)), copy.deepcopy(model):
        np.testing.assert_allclose(answers(twin), answers(model), atol=1e-12)
    trained = tf.train.Checkpoint(model=model).save(tmp_path / "after")
    for path, source in [(trained, model), (untrained, build(name))]:
        tf.train.Checkpoint(model=fresh).restore(path).assert_consumed()
        np.testing.assert_allclose(answers(fresh), answers(source), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "traced"),
    [("mosvgp", "never"), ("separable-pair", "before"), ("separable-pair", "as the signature")],
)
def test_a_predictor_exports_as_a_saved_model(name, traced, tmp_path):
    module = tf.Module()
    module.model = build(name)
    signature = [tf.TensorSpec([None, 2], tf.float64)]
    module.predict_y = tf.function(
        build(name).predict_y, input_signature=signature, autograph=False
    )
    concrete = None if traced == "never" else module.predict_y.get_concrete_function()
    tf.saved_model.save(module, tmp_path, concrete if traced == "as the signature" else None)
    served = tf.saved_model.load(tmp_path)
    by_signature = served.signatures["serving_default"](Xnew=tf.constant(ROWS))
    np.testing.assert_allclose(by_signature["output_0"], expected(name)[0], atol=1e-9)
    np.testing.assert_allclose(served.predict_y(ROWS), expected(name), atol=1e-9)
    graph = module.predict_y.get_concrete_function().graph
    assert not any("PyFunc" in operation.type for operation in graph.get_operations())


def test_a_regressor_keeps_its_settings_and_names_fitted_or_not(tmp_path):
    unfitted = mogp.MOGPRegressor(build("kernel-icm"), output_transform={3: "log"}, logdir=tmp_path)
    mogp.save([unfitted, build("regressor")], tmp_path / "both")
    first, second = mogp.load(tmp_path / "both")
    assert first.get_params() == unfitted.get_params() | {"kernel": first.kernel}
    assert not hasattr(first, "model_")
    assert second.output_names_ == ["US$ per A$", "m/s"]
    assert str(second.summary()) == str(build("regressor").summary())
