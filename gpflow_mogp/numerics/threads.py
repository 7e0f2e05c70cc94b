"""Keeps the thread pools of NumPy, SciPy and our tiles from fighting over the cores."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Below this order, waking a BLAS thread costs more than it saves.
_LEAST_THREADED_ORDER = 400
_ORDER_PER_PASS = 200
_MAX_TILE_THREADS = 8


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """A limit of one BLAS thread. It is process-wide, so one caller at a time sets and lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.allowed = 1
        """The threads that BLAS had before the limit."""

    @contextlib.contextmanager
    def __call__(self, when: bool = True) -> Iterator[None]:
        if not when or not self._lock.acquire(blocking=False):
            yield
            return
        try:
            self.allowed = min((pool.num_threads for pool in _blas().lib_controllers), default=1)
            # Outside of `with`, threadpoolctl 3.8 lets no other thread set a limit ever after.
            with _blas().limit(limits=1):
                yield
        finally:
            self._lock.release()


serial_blas = _SerialBlas()


def blas_for(order: int, passes: int = 0) -> contextlib.AbstractContextManager[None]:
    """Use one BLAS thread for work on matrices of a small order.

    :param passes: how often our own threads go over the matrix between calls of BLAS. Its idle
        threads spin meanwhile, which costs more than they gain unless the order is large.
    """
    return serial_blas(order < _LEAST_THREADED_ORDER + _ORDER_PER_PASS * min(passes, 6))


def map_tiles(work: Callable[[_Item], _Result], tiles: Sequence[_Item]) -> list[_Result]:
    """Work on tiles in order, with as many threads as BLAS is allowed and BLAS itself on one."""
    with serial_blas():
        threads = min(serial_blas.allowed, _MAX_TILE_THREADS, len(tiles) // 3)
        if threads <= 1:
            return [work(tile) for tile in tiles]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(work, tiles))
