"""`jit` that compiles nothing twice, with settings that suit many small operations on a CPU."""

import contextlib
import functools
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

_CROWDED = 0.6
_ARRAYS = jax.Array, np.ndarray, np.generic
_SETTINGS = "jax_default_matmul_precision", "jax_default_prng_impl", "jax_threefry_partitionable"

with jax.ensure_compile_time_eval():
    _OUTSIDE = jax.core.get_opaque_trace_state()


class _Program(NamedTuple):
    """It maps arrays to arrays. `leaves` are those of its result, with None for each array."""

    executable: Any
    tree: Any
    leaves: list[Any]


_programs: dict[Hashable, _Program] = {}
_locks: dict[Hashable, threading.Lock] = {}


def _split(leaves: list[Any]) -> tuple[list[Any], list[Any]]:
    arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
    return arrays, [None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves]


def _join(tree: Any, leaves: list[Any], arrays: Any) -> Any:
    rest = iter(arrays)
    return tree.unflatten([next(rest) if leaf is None else leaf for leaf in leaves])


@functools.cache
def _options(level: int) -> dict[str, Any]:
    """Return those of the settings that this JAX knows; they roughly halve compilation."""
    wanted = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    wanted["xla_cpu_parallel_codegen_split_count"] = available_cores()
    known = {}
    for name, value in wanted.items() if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
            known[name] = value
    return known


def _build(function: Callable[..., Any], level: int, tree: Any, leaves: list[Any]) -> _Program:
    (arrays, static), result = _split(leaves), []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        arguments, keywords = _join(tree, static, arrays)
        found, shape = jax.tree.flatten(function(*arguments, **keywords))
        outputs, rest = _split(found)
        result.extend([shape, rest])
        return outputs

    flat.__name__ = getattr(function, "__name__", "program")
    shapes = [jax.ShapeDtypeStruct(a.shape, jax.typeof(a).dtype) for a in arrays]
    with Progress("compiling"):
        lowered = jax.jit(flat, compiler_options=_options(level)).lower(*shapes)
        return _Program(lowered.compile(), *result)


def _program(key: Hashable, build: Callable[[], _Program]) -> _Program:
    """Take a program from the disk, or else build it. A thread that wants the same one waits."""
    with _locks.setdefault(key, threading.Lock()):
        if (program := _programs.get(key)) is None:
            make_room()
            path = cache.path_for(key)
            if kept := path and cache.load(path):
                executable, outline, leaves = kept
                program = _Program(executable, jax.tree.structure(outline), leaves)
            else:
                program = build()
                if path:
                    # A pickled tree definition would lose the identity of Equinox's sentinels.
                    outline = program.tree.unflatten(range(len(program.leaves)))
                    cache.save(path, program.executable, outline, program.leaves)
            _programs[key] = program
        return program


def compiled(function: Callable[..., Any], *, level: int = 1) -> Callable[..., Any]:
    """Compile a function of pytrees, whose leaves other than arrays are static.

    Use level 0 for a function that takes longer to compile than it ever runs. Inside another
    compiled function, that one's settings hold. With several devices, the program is not kept
    on disk.
    """
    nested, jit = eqx.filter_jit(function), functools.partial(eqx.filter_jit, function)
    shared = functools.cache(lambda: jit(compiler_options=_options(level)))  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        config: Any = jax.config
        if jax.core.get_opaque_trace_state() != _OUTSIDE or config.jax_disable_jit:
            return nested(*arguments, **keywords)
        if jax.device_count() > 1 or config.jax_default_device:
            return shared()(*arguments, **keywords)
        leaves, tree = jax.tree.flatten((arguments, keywords))
        arrays, kinds = [], []
        for leaf in leaves:
            if isinstance(leaf, _ARRAYS):
                arrays.append(leaf)
                kinds.append((leaf.shape, leaf.dtype))
            else:
                kinds.append((type(leaf).__name__, leaf))
        settings = config.jax_enable_x64, *(getattr(config, name) for name in _SETTINGS)
        key = cache.Source(function), tree, tuple(kinds), settings
        program = _programs.get(key) or _program(key, lambda: _build(function, level, tree, leaves))
        return _join(program.tree, program.leaves, program.executable(*arrays))

    return call


compiled_quickly = functools.partial(compiled, level=0)


def make_room() -> None:
    """Drop the compiled programs before they use up the memory maps that Linux allows.

    Each shape of data takes thousands, and at the limit the compiler fails.
    """
    with contextlib.suppress(OSError):
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        if used > _CROWDED * int(Path("/proc/sys/vm/max_map_count").read_text()):
            _programs.clear()
            jax.clear_caches()
