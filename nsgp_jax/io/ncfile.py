"""Open NetCDF-4 files, one thread at a time, since the C library is not safe for more."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import netCDF4

LIBRARY_LOCK = threading.RLock()


@contextmanager
def open_netcdf(path: str | os.PathLike[str], mode: Literal["r", "a"]) -> Iterator[Any]:
    """Yield a file whose numbers are read and written as they are, with no masking or scaling."""
    with LIBRARY_LOCK, netCDF4.Dataset(os.path.abspath(path), mode) as file:
        file.set_auto_maskandscale(False)
        yield file


@contextmanager
def failure_as_os_error() -> Iterator[None]:
    """The library reports a failed write as a RuntimeError, with no word of the cause."""
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("NetCDF:"):
            raise
        raise OSError(f"{error}; the disk may be full") from error
