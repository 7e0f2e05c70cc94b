"""Imports TensorFlow: not if it would crash, and without its notes on a GPU that is not there."""

import contextlib
import glob
import importlib
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from importlib import metadata

from packaging.version import Version

_TENSORFLOW_DISTRIBUTIONS = ("tensorflow", "tensorflow-cpu", "tensorflow-intel", "tf-nightly")
# What TensorFlow prints on any machine without a GPU, whatever its log level.
_ROUTINE_LINES = (
    "All log messages before absl::InitializeLog",
    "Could not find cuda drivers on your machine",
    "[Ff]ailed call to cuInit.*303",
    "Unable to register cu(FFT|DNN|BLAS) factory",
    "computation placer already registered",
    "oneDNN custom operations are on",
    "This TensorFlow binary is optimized to use available CPU instructions",
    "^To enable the following instructions",
)


def _installed_release(distribution: str) -> tuple[int, ...] | None:
    try:
        return Version(metadata.version(distribution)).release
    except metadata.PackageNotFoundError:
        return None


def check_environment() -> None:
    """Raise ImportError for a TensorFlow built for NumPy 2 beside NumPy 1, which segfaults."""
    numpy = _installed_release("numpy")
    if numpy is None or numpy >= (2,):
        return
    for name in _TENSORFLOW_DISTRIBUTIONS:
        release = _installed_release(name)
        if release is not None and release >= (2, 22):
            raise ImportError(
                f"{name} {metadata.version(name)} is built for NumPy 2 and crashes beside NumPy "
                f"{metadata.version('numpy')}, which GPflow needs. "
                f'Run: pip install "{name}<2.22" "tf-keras<2.22"'
            )


@contextlib.contextmanager
def without_routine_lines() -> Iterator[None]:
    """Pass the process's standard error through a filter that drops only the routine lines."""
    # The lines come from C++, and a filter in a process of its own still delivers the last words
    # of a library that aborts.
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            original = os.dup(2)
            stack.callback(os.close, original)
            command = ["grep", "-a", "-v", "-E", "|".join(_ROUTINE_LINES)]
            grep = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=original, start_new_session=True
            )
            stack.callback(_finish, grep)
            os.dup2(grep.stdin.fileno(), 2)  # type: ignore[union-attr]
            stack.callback(os.dup2, original, 2)
        yield


def _finish(process: "subprocess.Popen[bytes]") -> None:
    # A child that was started meanwhile may hold the pipe open.
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.communicate(timeout=1)


def has_gpu() -> bool:
    """Whether Linux, or Linux under Windows, shows a device that CUDA could use."""
    return bool(glob.glob("/dev/nvidia*")) or os.path.exists("/dev/dxg")


def _should_quieten() -> bool:
    wants_all = os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0"
    possible = sys.platform == "linux" and "tensorflow" not in sys.modules and shutil.which("grep")
    return bool(possible) and not has_gpu() and not wants_all


check_environment()
if _should_quieten():
    with without_routine_lines():
        # The first look for devices is what reports a CUDA "error". It fixes no setting.
        importlib.import_module("tensorflow").config.list_physical_devices()
