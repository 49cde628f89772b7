"""`jit` with compiler settings that suit many small operations on a CPU."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

_CROWDED = 0.6
_probe = jax.jit(lambda: 0)


def _tracing() -> bool:
    return isinstance(_probe(), jax.core.Tracer)


@functools.cache
def _options(level: int) -> dict[str, Any]:
    """Return those of the settings that this JAX knows; they roughly halve compilation."""
    wanted = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    known = {}
    for name, value in wanted.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
        except (jax.errors.JaxRuntimeError, ValueError):
            continue
        known[name] = value
    return known


def compiled(function: Callable[..., Any], *, level: int = 1) -> Callable[..., Any]:
    """Compile a function of pytrees, whose leaves other than arrays are static.

    Use level 0 for a function that takes longer to compile than it ever runs. Inside another
    compiled function, that one's settings hold.
    """
    nested = eqx.filter_jit(function)
    jit: Any = eqx.filter_jit
    alone = functools.cache(lambda: jit(function, compiler_options=_options(level)))

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return (nested if _tracing() else alone())(*arguments, **keywords)

    return call


compiled_quickly = functools.partial(compiled, level=0)


def make_room() -> None:
    """Drop JAX's compiled programs before they use up the memory maps that Linux allows.

    Each shape of data takes thousands, and at the limit the compiler fails.
    """
    with contextlib.suppress(OSError):
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        if used > _CROWDED * int(Path("/proc/sys/vm/max_map_count").read_text()):
            jax.clear_caches()
