"""Run compiled work on every core."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from nsgp_jax.runtime import available_cores

_own = threading.local()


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
        for result in pool.map(one, items):
            results.append(result)
            done()
    finally:
        stops[-1].set()
        pool.shutdown(wait=False, cancel_futures=True)
    return results
