"""Refuses an installation that would crash, before TensorFlow is imported."""

from importlib import metadata

from packaging.version import Version

_TENSORFLOW_DISTRIBUTIONS = ("tensorflow", "tensorflow-cpu", "tensorflow-intel", "tf-nightly")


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


check_environment()
