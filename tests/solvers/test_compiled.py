import errno
import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpflow_mogp.numerics import compiled
from gpflow_mogp.numerics.family import MATERNS, envelope


@pytest.mark.parametrize("kind", MATERNS)
def test_the_compiled_envelope_is_numpys_in_any_layout(kind, rng):
    squared = np.r_[0.0, 10 ** rng.uniform(-12, 6, 2**17 - 1)].reshape(256, -1).T
    plain = np.array([envelope(kind, row) for row in squared])
    assert_allclose(envelope(kind, squared.copy("F")), plain, rtol=1e-13, atol=1e-39)


NOWHERE_TO_CACHE = """
import sys, types
import numpy as np
# The package's own __init__ would import TensorFlow, which takes long and is not needed here.
sys.modules["gpflow_mogp"] = package = types.ModuleType("gpflow_mogp")
package.__path__ = [sys.argv[1]]
from gpflow_mogp.numerics import compiled
from gpflow_mogp.numerics.exact import terms
from gpflow_mogp.numerics.family import envelope
envelope("matern12", np.zeros(9))
assert "numba" not in sys.modules
assert np.all(envelope("matern12", np.zeros(2**16)) == 1)
assert compiled.loops().matern_in_place.stats.cache_path is None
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


def double(x):
    return 2 * x


@pytest.fixture
def compile_anew(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: compiled.loops().compiled()(double)


@pytest.mark.parametrize("files", ["*.nbc", "*.nbi"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_is_compiled_anew_and_mended(compile_anew, tmp_path, files, kept):
    compile_anew()(1.0)
    (file,) = tmp_path.rglob(files)
    file.write_bytes(file.read_bytes()[:kept])
    assert compile_anew()(2.0) == 4
    assert (again := compile_anew())(3.0) == 6
    assert again.stats.cache_hits


def test_a_full_disk_does_not_stop_a_loop(compile_anew, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", refuse)
    assert compile_anew()(2.0) == 4
