import os
import subprocess
import sys

import pytest

import gpflow_mogp as mogp
from gpflow_mogp import _environment

SETTINGS = """
import os, sys, warnings
import gpflow, numpy, pandas, sklearn.cluster, sklearn.metrics, tensorflow as tf, threadpoolctl

def settings():
    return (
        gpflow.config.config(), numpy.geterr(), numpy.random.get_state()[1].tolist(),
        dict(os.environ), list(warnings.filters), tf.config.functions_run_eagerly(),
        tf.config.threading.get_intra_op_parallelism_threads(), tf.get_logger().level,
        sorted(pool["num_threads"] for pool in threadpoolctl.threadpool_info()),
    )

before = settings()
import gpflow_mogp
assert settings() == before
"""


def test_importing_changes_no_global_setting():
    done = subprocess.run([sys.executable, "-c", SETTINGS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_importing_is_silent_and_leaves_tensorflow_open_to_settings():
    script = (
        "import gpflow_mogp, tensorflow as tf\n"
        "tf.config.threading.set_inter_op_parallelism_threads(3)\n"
        "tf.constant(1.0) + 1"
    )
    plain = {key: value for key, value in os.environ.items() if not key.startswith("TF_")}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=plain)
    assert done.returncode == 0, done.stderr
    if sys.platform == "linux" and not _environment.has_gpu():
        assert done.stderr == ""


@pytest.mark.skipif(sys.platform != "linux", reason="only there is the import filtered")
def test_other_messages_pass_the_filter(capfd):
    with _environment.without_routine_lines():
        os.write(2, b"I0000 Could not find cuda drivers on your machine\nF0000 no AVX here\n")
    os.write(2, b"later\n")
    assert capfd.readouterr().err == "F0000 no AVX here\nlater\n"


def test_tensorflow_for_numpy_2_is_refused(monkeypatch):
    versions = {"numpy": "1.26.4", "tensorflow": "2.22.0rc1"}
    monkeypatch.setattr(_environment.metadata, "version", versions.__getitem__)
    with pytest.raises(ImportError, match=r'pip install "tensorflow<2\.22" "tf-keras<2\.22"'):
        _environment.check_environment()


PUBLIC = {
    mogp: "ConvergenceWarning DailyProfiles DataWarning FilteredInputs LoadError MOGPImputer "
    "MOGPRegressor OutputBaseline OutputConstant OutputGaussian OutputLikelihoods OutputResponse "
    "OutputSteps "
    "ProblemTooLargeError TrainResult at_output from_long inducing initialize kernels load metrics "
    "models on_sphere penalties plotting register rough_background save stack train training",
    mogp.kernels: "CSM Convolution Derivatives Hierarchical ICM Independent LMC LatentForce MOSM "
    "MultiOutputMatern MultioutputView OutputsAsUnits Product Response SLFM ShapeMixture "
    "SpectralMixture "
    "StackedKernel Sum as_multioutput",
    mogp.models: "EnginePosterior ExactPosterior FourierMOGPR MOCGLB MOGPR MOSVGP NeighborMOGPR "
    "PairwiseGPR PenalizedPairGPR ProductOfExperts SparseMOGPR SparsePenalizedPairGPR "
    "SparsePosterior",
    mogp.inducing: "LatentInducingPoints OutputInducingPoints count_latents greedy_variance kmeans",
    mogp.penalties: "Bridge Lasso Penalty Ridge SCAD",
    mogp.metrics: "coverage crps explained_variance mae msll nlpd rmse smse",
    mogp.training: "ConvergenceWarning ImagesToTensorBoard ParametersToTensorBoard "
    "ScoresToTensorBoard TrainResult train",
    mogp.plotting: "plot_correlations plot_cross_covariance plot_cross_spectra plot_events "
    "plot_history plot_maps plot_predictions plot_responses plot_sharing",
}


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_exactly_the_promised_names_are_exported(module):
    assert sorted(module.__all__) == PUBLIC[module].split()
    assert all(hasattr(module, name) for name in module.__all__)
