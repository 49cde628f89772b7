"""Run compiled work on every core."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

from nsgp_jax.blas import one_blas_thread
from nsgp_jax.runtime import available_cores

_own = threading.local()


def check_interrupt() -> None:
    """In a thread whose caller has been interrupted, or has failed, stop too."""
    if any(event.is_set() for event in getattr(_own, "stops", ())):
        raise KeyboardInterrupt


def in_threads(work: Callable[[Any], Any], items: list, done: Callable = lambda: None) -> list:
    """Return work(item) for each item, and call `done` after each."""
    import jax

    from nsgp_jax.host import host_settings

    stops = (*getattr(_own, "stops", ()), threading.Event())

    def one(item: Any) -> Any:
        _own.stops = stops
        check_interrupt()
        with host_settings():
            return jax.device_get(work(item))

    results = []
    pool = ThreadPoolExecutor(max(1, min(len(items), available_cores())))
    try:
        # Shared work already fills the cores, however large its matrices are.
        with one_blas_thread() if len(items) > 1 else nullcontext():
            for result in pool.map(one, items):
                results.append(result)
                done()
    finally:
        stops[-1].set()
        pool.shutdown(wait=False, cancel_futures=True)
    return results
