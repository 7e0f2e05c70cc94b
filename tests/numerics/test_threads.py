import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController

from gpflow_mogp.numerics.threads import map_tiles, serial_blas

BLAS = ThreadpoolController().select(user_api="blas")


def threads():
    return {pool.num_threads for pool in BLAS.lib_controllers}


@pytest.fixture(autouse=True)
def a_users_limit_of_two():
    with BLAS.limit(limits=2):
        yield
        assert threads() == {2}


def test_another_thread_can_limit_blas_inside_a_users_limit():
    def limited():
        with serial_blas():
            return threads()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == limited() == {1}


def test_the_limit_lasts_until_the_last_caller_leaves():
    entered, first_left = threading.Event(), threading.Event()

    def second():
        with serial_blas():
            entered.set()
            first_left.wait()
            return threads(), serial_blas.allowed

    with ThreadPoolExecutor(1) as pool:
        with serial_blas():
            seen = pool.submit(second)
            entered.wait()
        first_left.set()
    assert seen.result() == ({1}, 2)


def test_tiles_come_back_in_order_from_one_blas_thread():
    assert map_tiles(lambda tile: (tile, threads()), range(9)) == [(k, {1}) for k in range(9)]
