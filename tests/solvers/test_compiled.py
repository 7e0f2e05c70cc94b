import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpflow_mogp.numerics import compiled


def test_exp_is_numpys_over_the_whole_range(rng):
    x = np.r_[rng.uniform(-708, 709.7, 50_000), rng.normal(size=50_000)]
    assert_allclose(compiled.exp(x), np.exp(x), rtol=5e-16)
    edges = np.resize([np.nan, -np.inf, np.inf, 0.0, -1e300, 710.0, -745.0, -740.0], 2**15)
    with np.errstate(over="ignore"):
        assert_array_equal(compiled.exp(edges), np.exp(edges))


@pytest.mark.parametrize("view", [np.asarray, np.transpose, lambda x: x[::2], np.float32])
def test_exp_takes_any_layout_and_writes_where_asked(view, rng):
    x = view(rng.normal(size=(400, 300)))
    before = x.copy()
    assert_allclose(compiled.exp(x), np.exp(before), rtol=5e-16)
    assert_array_equal(x, before)
    assert compiled.exp(x, out=x) is x
    assert_allclose(x, np.exp(before), rtol=5e-16)


NOWHERE_TO_CACHE = """
import sys, types
import numpy as np
# The package's own __init__ would import TensorFlow, which takes long and is not needed here.
sys.modules["gpflow_mogp"] = package = types.ModuleType("gpflow_mogp")
package.__path__ = [sys.argv[1]]
from gpflow_mogp.numerics import compiled
from gpflow_mogp.numerics.exact import terms
compiled.exp(np.zeros(9))
assert "numba" not in sys.modules
assert np.all(compiled.exp(np.zeros(2**15)) == 1)
assert compiled.loops().exp_in_place.stats.cache_path is None
"""


def test_numba_loads_late_and_needs_nowhere_to_write(tmp_path):
    copy, blocked = tmp_path / "package", tmp_path / "package/numerics/__pycache__"
    source = os.path.dirname(os.path.dirname(compiled.__file__))
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    blocked.touch()  # a file in the folder's place stops even root
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    command = [sys.executable, "-c", NOWHERE_TO_CACHE, copy]
    done = subprocess.run(command, env=os.environ | homes, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
