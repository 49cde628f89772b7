"""Writes that leave either the whole new file or the old one."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nsgp_jax.errors import InputError

_unfinished: set[Path] = set()
_MEGABYTE = 2**20


def check_destination(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that cannot be written. Call it before long work whose result goes there."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder; give a file name")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: no permission to write in {path.parent}")
    return path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place if the block succeeds."""
    with scratch_path(path) as temporary:
        yield temporary
        move_into_place(temporary, Path(path))


@contextmanager
def scratch_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an unused path beside `path`, for a file or a folder that is removed afterwards.

    An error of the system's is reported as a failure to write `path`.
    """
    path = check_destination(path)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    _unfinished.add(temporary)
    try:
        yield temporary
    except OSError as error:
        if not error.errno:
            raise OSError(f"cannot write {path}: {error}") from error
        raise OSError(error.errno, f"cannot write {path}: {os.strerror(error.errno)}") from error
    finally:
        _remove(temporary)
        _unfinished.discard(temporary)


def move_into_place(temporary: Path, path: Path) -> None:
    """Replace `path` in one step, once the temporary file is on the disk."""
    with temporary.open("rb+") as file:
        os.fsync(file.fileno())
    temporary.replace(path)


def raise_if_no_room(spoilt: str | os.PathLike[str], size: int = 0) -> None:
    """Raise the system's own error, such as a full disk, if a file cannot grow by over `size`.

    The libraries of the binary formats do not say why a write failed. So the temporary file that
    they spoilt is written to once more.
    """
    with open(spoilt, "ab") as file:
        for _ in range(1 + size // _MEGABYTE):
            file.write(bytes(_MEGABYTE))


def abandon_writes() -> None:
    """Remove the files that are being written, before the process ends abruptly."""
    for temporary in list(_unfinished):
        _remove(temporary)


def _remove(temporary: Path) -> None:
    with suppress(OSError):
        if temporary.is_dir():
            shutil.rmtree(temporary)
        else:
            temporary.unlink()
