"""Hold BLAS to one thread where more would not help.

Its threads wait for each other by spinning. On a busy machine each small factorisation then lasts
until all of them have had their turn on a core, and a fit can take fifty times as long.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from nsgp_jax.runtime import BLAS_VARIABLES

# threadpoolctl's own limits belong to the thread that sets them: no other can lift OpenBLAS's, and
# MKL's does not reach XLA's threads. These functions of the libraries act on the whole process.
_PROCESS_WIDE = {
    "openblas": [
        f"{prefix}openblas_set_num_threads{suffix}"
        for prefix in ("", "scipy_")
        for suffix in ("", "64_", "_64")
    ],
    "mkl": ["MKL_Set_Num_Threads"],
}


class _Library(NamedTuple):
    variable: str | None
    get_threads: Callable[[], int]
    set_threads: Callable[[int], Any]


_lock = threading.Lock()
_requests: dict[object, tuple[int, bool]] = {}  # each caller's thread and wish, oldest first
_to_restore: list[tuple[_Library, int]] = []


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread, or with `wanted` false lift this thread's outer hold.

    The number belongs to the process. It is one while the innermost block of any thread wants
    that, and is then put back. A number that the user has chosen by a library's variable stays.
    """
    caller = object()
    try:
        with _lock:
            _requests[caller] = threading.get_ident(), wanted
            _apply_requests()
        yield
    finally:
        with _lock:
            _requests.pop(caller, None)
            _apply_requests()


def _apply_requests() -> None:
    innermost_by_thread = dict(_requests.values())
    if not any(innermost_by_thread.values()):
        while _to_restore:
            library, threads = _to_restore.pop()
            library.set_threads(threads)
    elif not _to_restore and not all(name in os.environ for name in BLAS_VARIABLES.values()):
        for library in _libraries():
            chosen_by_user = library.variable is not None and library.variable in os.environ
            if not chosen_by_user and (threads := library.get_threads()):
                _to_restore.append((library, threads))
                library.set_threads(1)


@functools.cache
def _libraries() -> list[_Library]:
    import scipy.linalg  # noqa: F401  # JAX calls SciPy's BLAS, which is found only once loaded.
    from threadpoolctl import ThreadpoolController

    controllers = ThreadpoolController().select(user_api="blas").lib_controllers
    return [
        _Library(BLAS_VARIABLES.get(each.internal_api), each.get_num_threads, _setter(each))
        for each in controllers
    ]


def _setter(controller: Any) -> Callable[[int], Any]:
    for symbol in _PROCESS_WIDE.get(controller.internal_api, ()):
        if function := getattr(controller.dynlib, symbol, None):
            return function
    return controller.set_num_threads
