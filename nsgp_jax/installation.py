"""Tell whether the code on disk is still the code that this process began with.

Modules load on first use, so after an upgrade an open process can hold parts of two versions.
"""

import importlib.util
import os
from collections.abc import Iterator

LIBRARIES = "jax", "jaxlib", "equinox", "numpyro", "optax", "blackjax", "numpy", "scipy"

Stamps = dict[str, tuple[int, int]]
"""The size and the time of the last change of each file."""


def source_files(folder: str = os.path.dirname(__file__)) -> Iterator[str]:
    """Yield the path of each of the package's modules."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py"):
                yield entry.path
            elif entry.is_dir() and entry.name != "__pycache__":
                yield from source_files(entry.path)


def library_files() -> list[str]:
    """Return the first file of each library whose code can enter a compiled program."""
    specs = map(importlib.util.find_spec, LIBRARIES)
    return [spec.origin for spec in specs if spec and spec.origin]


def _stamps() -> Stamps | None:
    try:
        statuses = {path: os.stat(path) for path in [*source_files(), *library_files()]}
    except (OSError, ValueError):  # as in a zipped package
        return None
    return {path: (status.st_size, status.st_mtime_ns) for path, status in statuses.items()}


_AT_IMPORT = _stamps()


def is_unchanged() -> bool:
    """Return whether every file is known to be as it was when the package was imported."""
    return _AT_IMPORT is not None and _stamps() == _AT_IMPORT
