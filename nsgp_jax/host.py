"""The settings under which the host-level verbs compute, whatever the caller's are."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from nsgp_jax.blas import one_blas_thread

_LARGE_ORDER = 4000  # below it BLAS's threads gain little when idle, and lose much when busy


@contextmanager
def on_host(order: int = 0) -> Iterator[None]:
    """Compute with `host_settings` and one BLAS thread. Every verb is decorated with it.

    Results must reach the host inside the block, or the work may run after it.

    Args:
        order: That of the matrices to be factorised. For large ones BLAS keeps its threads.
    """
    with host_settings(), one_blas_thread(order < _LARGE_ORDER):
        yield


@contextmanager
def host_settings() -> Iterator[None]:
    """Give this thread double precision and NumPy's rules of broadcasting and promotion.

    JAX's checks for NaN are off, since here a NaN marks a missing value or a trial point to refuse.
    """
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield
