from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import ThreadpoolController

from gpflow_mogp.numerics.threads import serial_blas


def test_any_thread_can_limit_blas_and_the_limit_is_lifted():
    blas = ThreadpoolController().select(user_api="blas")

    def threads():
        return {pool.num_threads for pool in blas.lib_controllers}

    def limited():
        with serial_blas():
            return threads()

    before = threads()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == limited() == {1}
        assert threads() == before
        with blas.limit(limits=2):
            assert threads() == {2}
