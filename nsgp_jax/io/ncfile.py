"""Open NetCDF-4 files, one thread at a time, since the C library is not safe for more."""

import mmap
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import netCDF4

from nsgp_jax.atomic import raise_if_no_room

LIBRARY_LOCK = threading.RLock()


@contextmanager
def open_netcdf(path: str | os.PathLike[str], mode: Literal["r", "w", "a"]) -> Iterator[Any]:
    """Yield a file whose numbers are read and written as they are, with no masking or scaling."""
    image = _mapped(path) if mode == "r" else None
    with LIBRARY_LOCK, netCDF4.Dataset(os.path.abspath(path), mode, memory=image) as file:
        file.set_auto_maskandscale(False)
        yield file


def _mapped(path: str | os.PathLike[str]) -> Any:
    """Return a map of an HDF5 file in memory, and None for any other.

    The library can crash on a file with text in it that the process has open already, as in a
    notebook. It takes the map for a file of its own.
    """
    with open(path, "rb") as file:
        if file.read(4) != b"\x89HDF":
            return None
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


@contextmanager
def failure_as_os_error(path: str | os.PathLike[str]) -> Iterator[None]:
    """Raise the system's own error, such as a full disk, if the library fails to write a file."""
    try:
        yield
    except (RuntimeError, PermissionError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith("NetCDF:"):
            raise
        raise_if_no_room(path)
        raise OSError(f"{error}; the disk may be full") from error
