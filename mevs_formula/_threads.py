"""Holding the linear algebra libraries to one thread."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# The limit is the whole process's, so the first caller sets it and the last one to leave lifts it.
_lock = threading.Lock()
_callers = 0
_limiter: AbstractContextManager[object]


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def _set_limit() -> AbstractContextManager[object]:
    limiter = _pools().limit(limits=1, user_api="blas")
    # In threadpoolctl 3.8 a limit belongs to its thread until that leaves a context. Another may have to lift this one.
    with _pools().limit(limits=1, user_api="blas"):
        return limiter


@contextmanager
def one_thread() -> Iterator[None]:
    """A context in which BLAS uses one thread. Such contexts may overlap, in any threads."""
    global _callers, _limiter
    with _lock:
        if not _callers:
            _limiter = _set_limit()
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                # Leaving it as a context restores the threads, and gives up the ownership too.
                with _limiter:
                    pass
