"""Run compiled work on every core."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from nsgp_jax.runtime import available_cores

_own = threading.local()
_blas_lock, _blas_limit, _blas_users = threading.Lock(), ExitStack(), 0


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  # JAX calls SciPy's BLAS, which is found only once loaded.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread, unless the user has chosen a number.

    Its idle threads spin, and take the cores from work that is already shared among them. The
    number belongs to the process, so the last caller to leave puts it back.
    """
    global _blas_users
    if not wanted or "OPENBLAS_NUM_THREADS" in os.environ:
        yield
        return
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_blas().limit(limits=1))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


def check_interrupt() -> None:
    """In a thread whose caller has been interrupted, or has failed, stop too."""
    if any(event.is_set() for event in getattr(_own, "stops", ())):
        raise KeyboardInterrupt


def in_threads(work: Callable[[Any], Any], items: list, done: Callable = lambda: None) -> list:
    """Return work(item) for each item, and call `done` after each. The precision setting belongs
    to each thread."""
    import jax

    stops = (*getattr(_own, "stops", ()), threading.Event())

    def one(item: Any) -> Any:
        _own.stops = stops
        check_interrupt()
        with jax.enable_x64(True):
            return jax.device_get(work(item))

    results = []
    pool = ThreadPoolExecutor(max(1, min(len(items), available_cores())))
    try:
        with one_blas_thread(len(items) > 1):
            for result in pool.map(one, items):
                results.append(result)
                done()
    finally:
        stops[-1].set()
        pool.shutdown(wait=False, cancel_futures=True)
    return results
