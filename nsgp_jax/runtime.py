"""Process-wide settings for the command line and study workers. Importing it changes nothing."""

import functools
import logging
import math
import os
import stat
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Literal

Batch = Literal["auto", "map", "vmap"]
CACHE_BYTES = 1_000_000_000
# JAX visits every entry whenever it adds one, so their number needs a bound too.
CACHE_ENTRIES = 1500

BLAS_VARIABLES = {
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
    "accelerate": "VECLIB_MAXIMUM_THREADS",
}
"""The variable that sets the threads of each BLAS."""

logger = logging.getLogger(__name__)


def available_cores() -> int:
    """Count the cores that this process may run on, and that its container may keep busy."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(visible or 1, _cpu_quota()))


@functools.cache
def _cpu_quota(root: Path = Path("/")) -> float:
    """Return the cores' worth of time that Linux's control groups allow: the least quota of this
    process's group and of those above it."""
    mount, quotas = root / "sys/fs/cgroup", [math.inf]
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        if not controllers:  # version 2
            top, names = mount, ["cpu.max"]
        elif "cpu" in controllers.split(","):
            top, names = mount / "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        relative = Path(group.lstrip("/"))
        for folder in (relative, *relative.parents):
            with suppress(OSError, ValueError):  # with no quota it is "max", or -1
                text = " ".join((top / folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    quotas.append(quota / period)
    return min(quotas)


def single_thread_environment() -> dict[str, str]:
    """Return the variables that give a new process one BLAS thread and one XLA thread.

    `--xla_cpu_multi_thread_eigen=false` is left out: it has XLA generate its own code for small
    matrix products, which runs no faster and compiles far more slowly.
    """
    return dict.fromkeys([*BLAS_VARIABLES.values(), "OMP_NUM_THREADS", "PJRT_NPROC"], "1")


def cache_folder() -> Path | None:
    """Return where compiled programs are kept, or None if NSGP_CACHE_DIR is "off" or empty."""
    chosen = os.environ.get("NSGP_CACHE_DIR")
    if chosen is None:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        return Path(base) / "nsgp_jax" / "compiled"
    if chosen.strip().lower() in ("", "off"):
        return None
    return Path(chosen).expanduser().absolute() / "compiled"


def is_private(status: os.stat_result) -> bool:
    """Return whether a file or folder is the user's own, and no one else can write to it.

    Loading a compiled program runs its code, so only such files are loaded.
    """
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def use_compilation_cache() -> Path | None:
    """Turn on JAX's own compilation cache, and return its folder if there is one.

    Call it before the first compilation. A cache that the user has set up through JAX is left
    as it is. An unusable folder or a damaged entry costs a compilation and nothing else.
    """
    import jax
    from filelock import FileLock

    try:
        if theirs := jax.config.values["jax_compilation_cache_dir"]:
            return Path(theirs)
        if (folder := cache_folder()) is None:
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # JAX loads whatever it finds there.
        if not is_private(folder.stat()):
            raise PermissionError(f"others can write to {folder}")
        with FileLock(folder / ".lockfile", timeout=10):
            _tidy(folder)
            if any(entry.lstat().st_uid != folder.stat().st_uid for entry in folder.iterdir()):
                raise PermissionError(f"{folder} holds another user's files")
        _silence_cache()
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    except Exception as error:  # a setting that JAX has renamed, among others
        logger.debug("compiling without a cache: %r", error)
        return None
    return folder


def _silence_cache() -> None:
    """Hide the cache's complaints, unless the user has set JAX_LOGGING_LEVEL.

    At every hit XLA logs kilobytes about a mismatch of CPU features. That is a false alarm, as
    the features are part of an entry's key. Real failures still raise, and JAX's Python loggers
    keep their level.
    """
    import jax

    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if (chosen := jax.config.values["jax_logging_level"]) in (None, "NOTSET"):
        levels = {name: logging.getLogger(name).level for name in ("jax", "jaxlib")}
        jax.config.update("jax_logging_level", "CRITICAL")
        jax.config.update("jax_logging_level", chosen)  # XLA's own level stays as just set.
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


def _tidy(folder: Path) -> None:
    """Remove half-written entries, and the least recently used beyond CACHE_ENTRIES.

    JAX writes an entry and then its time stamp. An entry without one was cut short, and would
    make every later write fail.
    """
    names = set(os.listdir(folder))
    keys = [name.removesuffix("-cache") for name in names if name.endswith("-cache")]
    stamped = [key for key in keys if f"{key}-atime" in names]
    for key in set(keys).difference(stamped):
        (folder / f"{key}-cache").unlink()
    if len(stamped) > CACHE_ENTRIES:
        stamped.sort(key=lambda key: ((folder / f"{key}-atime").stat().st_mtime_ns, key))
        for key in stamped[: len(stamped) - CACHE_ENTRIES]:
            (folder / f"{key}-cache").unlink()
            (folder / f"{key}-atime").unlink()
