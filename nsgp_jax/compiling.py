"""`jit` that compiles nothing twice, with settings that suit many small operations on a CPU.

Compiling ahead of time and XLA's options are among the less stable parts of JAX. Whatever fails
here, the call goes to plain `jit` instead, which gives the same answer or the real error.
"""

import contextlib
import functools
import gc
import logging
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from nsgp_jax import cache
from nsgp_jax.progress import Progress
from nsgp_jax.runtime import available_cores

_CROWDED = 0.6  # the share of the memory maps that may be used
_ARRAYS = jax.Array, np.ndarray, np.generic
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)

logger = logging.getLogger(__name__)


class _Program(NamedTuple):
    """It maps arrays to arrays. `leaves` are those of its result, with None for each array."""

    executable: Any
    tree: Any
    leaves: list[Any]


_programs: dict[Hashable, _Program] = {}
_locks: dict[Hashable, threading.Lock] = {}
_left_to_jit: set[Hashable] = set()
_maps_of_others = 0  # those still in use after our programs were last dropped


def compiled(function: Callable[..., Any], *, level: int = 1) -> Callable[..., Any]:
    """Compile a function of pytrees, whose leaves other than arrays are static.

    Use level 0 for a function that takes longer to compile than it ever runs. A call with traced
    arguments becomes part of the caller's program, and has that one's settings.
    """
    plain_jit = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        key = None
        try:
            leaves, tree = jax.tree.flatten((arguments, keywords))
            key = _key(function, tree, leaves)
            if key is not None and key not in _left_to_jit:
                program = _programs.get(key) or _load_or_build(key, function, level, tree, leaves)
                return _join(program.tree, program.leaves, program.executable(*_arrays(leaves)))
        except Exception as error:
            logger.debug("leaving %s to jit: %r", function, error)
        result = plain_jit(*arguments, **keywords)
        if key is not None:  # jit succeeded, so the fault was not the function's, and would recur
            _left_to_jit.add(key)
        return result

    return call


compiled_quickly = functools.partial(compiled, level=0)


def _key(function: Callable[..., Any], tree: Any, leaves: list[Any]) -> Hashable | None:
    """Return all that decides a call's program, or None if the call is one for `jit`."""
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:
        return None
    kinds = []
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer):
            return None
        is_array = isinstance(leaf, _ARRAYS)
        kinds.append((leaf.shape, leaf.dtype) if is_array else (type(leaf).__name__, leaf))
    settings = tuple(getattr(config, name) for name in _SETTINGS)
    return cache.Source(function), tree, tuple(kinds), settings, _has_one_device()


def _has_one_device() -> bool:
    return jax.device_count() == 1 and not jax.config.jax_default_device  # type: ignore[attr-defined]


def _arrays(leaves: list[Any]) -> list[Any]:
    return [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]


def _static(leaves: list[Any]) -> list[Any]:
    return [None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves]


def _join(tree: Any, static: list[Any], arrays: Any) -> Any:
    rest = iter(arrays)
    return tree.unflatten([next(rest) if leaf is None else leaf for leaf in static])


def _load_or_build(
    key: Hashable, function: Callable[..., Any], level: int, tree: Any, leaves: list[Any]
) -> _Program:
    """A thread that wants the same program waits. One for several devices is not kept on disk."""
    with _locks.setdefault(key, threading.Lock()):
        if (program := _programs.get(key)) is None:
            make_room()
            path = cache.path_for(key) if _has_one_device() else None
            if kept := path and cache.load(path):
                executable, outline, static = kept
                program = _Program(executable, jax.tree.structure(outline), static)
            else:
                program = _build(function, level, tree, leaves)
                if path:
                    # A pickled tree definition would lose the identity of Equinox's sentinels.
                    outline = program.tree.unflatten(range(len(program.leaves)))
                    cache.save(path, program.executable, outline, program.leaves)
            _programs[key] = program
        return program


def _build(function: Callable[..., Any], level: int, tree: Any, leaves: list[Any]) -> _Program:
    static = _static(leaves)
    layout: list[Any] = []  # the result's tree and static leaves, known once it is traced

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        arguments, keywords = _join(tree, static, arrays)
        results, result_tree = jax.tree.flatten(function(*arguments, **keywords))
        layout[:] = result_tree, _static(results)
        return _arrays(results)

    flat.__name__ = getattr(function, "__name__", "program")
    jitted = jax.jit(flat, compiler_options=_options(level))
    if not _has_one_device():  # jit then compiles for wherever the arguments lie
        jitted.eval_shape(*_arrays(leaves))
        return _Program(jitted, *layout)
    shapes = [jax.ShapeDtypeStruct(a.shape, jax.typeof(a).dtype) for a in _arrays(leaves)]
    with Progress("compiling"):
        executable = jitted.lower(*shapes).compile()
    return _Program(executable, *layout)


@functools.cache
def _options(level: int) -> dict[str, Any]:
    """Return those of the settings that this JAX knows; they roughly halve compilation."""
    wanted = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    wanted["xla_cpu_parallel_codegen_split_count"] = available_cores()
    known = {}
    for name, value in wanted.items() if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(Exception):
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
            known[name] = value
    return known


def make_room() -> None:
    """Drop our programs, and no one else's, before they use up the memory maps that Linux allows.

    Each shape of data takes thousands, and at the limit the compiler fails.
    """
    global _maps_of_others
    with contextlib.suppress(OSError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if _maps_in_use() - _maps_of_others > _CROWDED * (limit - _maps_of_others):
            _programs.clear()
            gc.collect()  # JAX's caches let go of a program with the last reference to it
            _maps_of_others = _maps_in_use()


def _maps_in_use() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")
