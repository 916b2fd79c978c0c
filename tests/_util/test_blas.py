"""BLAS is held to one thread, and the user's setting comes back."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController

from hepcount._util.blas import _controller, _set, one_blas_thread


def threads():
    return {library["num_threads"] for library in _controller().select(user_api="blas").info()}


@pytest.fixture
def two_threads():
    libraries = ThreadpoolController().select(internal_api="openblas").select(threading_layer="pthreads")
    if not (former := {one: one.num_threads for one in libraries.lib_controllers}):
        pytest.skip("needs a BLAS with one setting for the whole process")
    _set(dict.fromkeys(former, 2))
    yield
    _set(former)


def test_the_setting_is_restored_by_the_last_of_two_threads_that_overlap(two_threads):
    first, second = one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert threads() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert threads() == {2}
