"""Load a package's names on first use, wherever that is, without hiding why one fails to load."""

import sys
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from typing import Any


def outside_any_trace() -> AbstractContextManager[Any]:
    """Return the context for an import that may happen under `jit`.

    An array that a module makes as it loads, as BlackJAX does, would else stay a tracer for good.
    """
    jax = sys.modules.get("jax")
    return getattr(jax, "ensure_compile_time_eval", nullcontext)()


def with_real_cause(load: Callable[[str], Any], names: Collection[str]) -> Callable[[str], Any]:
    """Return a module's `__getattr__`, given the function that loads these names.

    Python takes an AttributeError from it to mean that there is no such name, even one raised deep
    inside the module that was being imported.
    """

    def attribute(name: str) -> Any:
        try:
            with outside_any_trace():
                return load(name)
        except AttributeError as error:
            if name not in names:
                raise
            raise ImportError(f"cannot load {name!r} of nsgp_jax: {error}") from error

    return attribute
