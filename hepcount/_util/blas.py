"""One BLAS thread while many small matrices are at work.

More threads make those several times slower, and change the last digits, which would let a seed's result
depend on the executor.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


@cache
def _libraries(*, shared: bool) -> list[Any]:
    """OpenBLAS with its own pool of threads has one setting for the process. Others may have one for each thread."""
    libraries = _controller().select(user_api="blas").lib_controllers
    return [one for one in libraries if (one.internal_api == "openblas" and one.threading_layer != "openmp") == shared]


def _limit(*, shared: bool) -> dict[Any, int]:
    """Returns the former settings of the libraries that had to be changed."""
    former = {one: threads for one in _libraries(shared=shared) if (threads := one.num_threads or 1) > 1}
    _set(dict.fromkeys(former, 1))
    return former


def _set(threads: dict[Any, int]) -> None:
    for library, count in threads.items():
        library.set_num_threads(count)
    if threads:
        # threadpoolctl ignores all other threads until the one that made a setting has left one of its contexts.
        with _controller().select(user_api=[]).limit():
            pass


class _SharedLimit:
    """The first thread to come makes the process's setting, and the last to go restores the user's."""

    def __init__(self) -> None:
        self._users, self._former = 0, dict[Any, int]()
        self.unlock()

    def unlock(self) -> None:
        """A forked process must not wait for a thread of its parent."""
        self._lock = threading.Lock()

    def enter(self) -> None:
        with self._lock:
            if not self._users:
                self._former = _limit(shared=True)
            self._users += 1

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                _set(self._former)


_SHARED = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_SHARED.unlock)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """It may be nested, and used by several threads at once, as in a Dask worker."""
    former = _limit(shared=False)
    _SHARED.enter()
    try:
        yield
    finally:
        _SHARED.leave()
        _set(former)
