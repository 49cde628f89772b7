"""Load a package's names on first use, without hiding why one fails to load."""

from collections.abc import Callable, Collection
from typing import Any


def with_real_cause(load: Callable[[str], Any], names: Collection[str]) -> Callable[[str], Any]:
    """Return a module's `__getattr__`, given the function that loads these names.

    Python takes an AttributeError from it to mean that there is no such name, even one raised deep
    inside the module that was being imported.
    """

    def attribute(name: str) -> Any:
        try:
            return load(name)
        except AttributeError as error:
            if name not in names:
                raise
            raise ImportError(f"cannot load {name!r} of nsgp_jax: {error}") from error

    return attribute
