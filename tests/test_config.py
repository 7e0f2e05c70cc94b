import pickle

import gpflow
import numpy as np

from gpflow_mogp._config import with_config


def test_work_takes_the_settings_along_and_leaves_the_workers_own_alone():
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32, jitter=1e-3)):
        sent = pickle.dumps([with_config(gpflow.default_float), with_config(gpflow.default_jitter)])
    assert [work() for work in pickle.loads(sent)] == [np.float32, 1e-3]
    assert gpflow.default_float() is np.float64
