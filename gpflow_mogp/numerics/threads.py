"""Keeps the thread pools of NumPy, SciPy and our tiles from fighting over the cores."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import LibController, ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Below this order, waking a BLAS thread costs more than it saves.
_LEAST_THREADED_ORDER = 400
_MAX_TILE_THREADS = 8


@functools.cache
def _pools() -> list[LibController]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(pool: LibController, count: int) -> None:
    # threadpoolctl 3.8 ignores every thread but the first to set a limit, and so TensorFlow's.
    getattr(pool, "_real_set_num_threads", pool.set_num_threads)(count)


def _is_per_thread(pool: LibController) -> bool:
    """Whether each calling thread may have a limit of its own."""
    on_openmp = pool.internal_api == "openblas" and pool.threading_layer == "openmp"
    return bool(on_openmp or pool.internal_api == "mkl")


class _SerialBlas:
    """A limit of one BLAS thread. The first caller sets it, and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0
        self._before: list[int] = []

    @property
    def allowed(self) -> int:
        """The threads that BLAS had before the limit."""
        return min(self._before, default=1)

    @contextlib.contextmanager
    def __call__(self, when: bool = True) -> Iterator[None]:
        if not when:
            yield
            return
        with self._lock:
            found = [pool.num_threads for pool in _pools()]
            if not self._callers:
                self._before = found
            self._callers += 1
            for pool, count in zip(_pools(), found, strict=True):
                if count != 1:
                    _set_threads(pool, 1)
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                for pool, own, first in zip(_pools(), found, self._before, strict=True):
                    count = own if _is_per_thread(pool) else 1 if self._callers else first
                    if count != 1:
                        _set_threads(pool, count)


serial_blas = _SerialBlas()


def blas_for(order: int) -> contextlib.AbstractContextManager[None]:
    """Use one BLAS thread for work on matrices of a small order."""
    return serial_blas(order < _LEAST_THREADED_ORDER)


def map_tiles(work: Callable[[_Item], _Result], tiles: Sequence[_Item]) -> list[_Result]:
    """Work on tiles in order, with as many threads as BLAS is allowed and BLAS itself on one."""
    with serial_blas():
        threads = min(serial_blas.allowed, _MAX_TILE_THREADS, len(tiles) // 3)
        if threads <= 1:
            return [work(tile) for tile in tiles]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(work, tiles))
