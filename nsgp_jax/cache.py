"""Compiled programs on disk, which spare a later process the tracing and lowering too.

A file's name is a digest of the call, of this package's source, of the libraries and of the
processor, so an upgrade or another machine only misses. A damaged file, an unusable folder or a JAX
that cannot save its programs costs a compilation and nothing else. No setting of JAX is changed.
"""

import contextlib
import functools
import hashlib
import io
import itertools
import logging
import os
import pickle
import platform
import re
import sys
import threading
import time
import types
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from nsgp_jax import installation
from nsgp_jax.runtime import CACHE_BYTES, CACHE_ENTRIES, cache_folder, is_private

_KNOWN = {"nsgp_jax", "builtins", "copyreg", *installation.LIBRARIES}
_TIDY_EVERY = 50
_ABANDONED = 3600  # seconds after which a half-written file has no writer

_writes, _quiet = itertools.count(), threading.Lock()
logger = logging.getLogger(__name__)


class Source(NamedTuple):
    """A function, which on disk goes by where it is defined."""

    function: Callable[..., Any]

    def __reduce__(self) -> tuple:
        own: Any = self.function
        own = getattr(own, "__wrapped__", own) if type(own) is types.FunctionType else None
        if own is None or "<locals>" in own.__qualname__ or not _is_known(own):
            raise pickle.PicklingError("its source is not known")
        return str, (f"{own.__module__}.{own.__qualname__}:{own.__code__.co_firstlineno}",)


def _is_known(definition: Any) -> bool:
    return str(definition.__module__).partition(".")[0] in _KNOWN


class _Describer(pickle.Pickler):
    """Refuses a user's classes and functions, whose code may change under the same name."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType) and not _is_known(value):
            raise pickle.PicklingError(f"{value} is not part of the package")
        if type(value).__name__ == "KeyTy":  # the dtype of a random key
            return str, (str(value),)
        return NotImplemented


@functools.cache
def _installation() -> bytes:
    digest = hashlib.sha256(sys.version.encode())
    for path in sorted(installation.source_files()):
        digest.update(Path(path).read_bytes())
    for path in installation.library_files():
        digest.update(f"{path} {os.stat(path).st_mtime_ns}".encode())
    processor, device = platform.node(), jax.devices()[0]
    with contextlib.suppress(OSError, TypeError), open("/proc/cpuinfo") as file:
        processor = re.search(r"(?m)^(flags|Features).*", file.read(8192))[0]  # type: ignore[index]
    built = jax.__version__, device.device_kind, device.client.platform_version
    digest.update(f"{processor} {built} {os.environ.get('XLA_FLAGS')}".encode())
    return digest.digest()


def path_for(key: Any) -> Path | None:
    """Return the file of a call's program, or None if it is not to be kept."""
    try:
        if (folder := cache_folder()) is None:
            return None
        describer = _Describer(text := io.BytesIO())
        describer.fast = True  # or the text would depend on which objects are shared
        describer.dump(key)
        name = hashlib.sha256(_installation() + text.getvalue()).hexdigest()[:40]
        if not installation.is_unchanged():
            raise RuntimeError("the package or a library has changed since it was imported")
    except Exception as error:  # pickling fails in many ways
        logger.debug("compiling without the cache: %s", error)
        return None
    return folder.with_name("programs") / name


@contextlib.contextmanager
def _no_false_alarm() -> Iterator[None]:
    """At each load XLA logs kilobytes about a mismatch of CPU features, though they are the same.
    Real failures still raise."""
    from jaxlib import utils

    chosen = jax.config.values["jax_logging_level"] not in (None, "NOTSET")
    if chosen or not hasattr(utils, "absl_set_min_log_level"):
        yield
        return
    with _quiet:
        utils.absl_set_min_log_level(3)
        try:
            yield
        finally:
            utils.absl_set_min_log_level(int(os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1")))


@functools.cache
def _link_lapack() -> None:
    """JAX looks LAPACK's routines up only when it lowers one, and a loaded program needs them."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def load(path: Path) -> tuple | None:
    """Return what `save` was given, or None."""
    try:
        from jax.experimental import serialize_executable

        with path.open("rb") as file:
            if not is_private(os.fstat(file.fileno())):
                return None
            # zlib checks that the file is whole.
            serialised, *rest = pickle.loads(zlib.decompress(file.read()))
        _link_lapack()
        with _no_false_alarm():
            executable = serialize_executable.deserialize_and_load(*serialised)
    except Exception as error:
        logger.debug("no program in the cache: %s", error)
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return executable, *rest


def save(path: Path, executable: Any, *rest: Any) -> None:
    """Keep an executable, with anything that can be pickled. Writers need no lock."""
    temporary = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        from jax.experimental import serialize_executable

        if jax.config.values["jax_compilation_cache_dir"]:
            return  # what that cache loads cannot be saved again
        if not installation.is_unchanged():
            return  # tracing may have imported newer code
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        content = pickle.dumps((serialize_executable.serialize(executable), *rest))
        temporary.touch(mode=0o600, exist_ok=False)
        temporary.write_bytes(zlib.compress(content, 1))
        temporary.replace(path)
        if next(_writes) % _TIDY_EVERY == 0:
            _tidy(path.parent)
    except Exception as error:
        logger.debug("the program is not kept: %s", error)
        with contextlib.suppress(OSError):
            temporary.unlink()


def _tidy(folder: Path) -> None:
    """Remove abandoned writes, and the least recently used programs beyond the bounds."""
    found = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):
            if re.fullmatch("[0-9a-f]{40}", path.stem):
                found.append((path.stat(), path))
    size = 0
    for count, (status, path) in enumerate(sorted(found, key=lambda pair: -pair[0].st_mtime)):
        size += status.st_size
        abandoned = path.suffix and time.time() - status.st_mtime > _ABANDONED
        if abandoned or count >= CACHE_ENTRIES or size > CACHE_BYTES:
            path.unlink(missing_ok=True)
