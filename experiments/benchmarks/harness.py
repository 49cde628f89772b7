"""Run each side of a comparison in a process of its own, on the same single core."""

import importlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Measurement(NamedTuple):
    """The cost of each repeat, the compile time that they leave out, and the answer reached.
    `later` has the costs of any work that was put off."""

    seconds: list[float]
    compiling: float
    answer: Any
    later: dict[str, list[float]] = {}
    peak_gb: float = 0.0


class Comparison(NamedTuple):
    """One piece of work. Each side takes a size, and a peer that is absent raises ImportError.

    `agree` says whether our answer and a peer's are the same, and gives the evidence. `plain`
    is the same work through `ns.fit`, where `ours` is a leaner call; its answers are statuses.
    """

    title: str
    sizes: tuple[int, ...]
    ours: Callable[[int], Measurement]
    peers: dict[str, Callable[[int], Measurement]]
    agree: Callable[[Any, Any], tuple[bool, str]]
    plain: Callable[[int], Measurement] | None = None


class CompileClock:
    """Adds up the time that JAX spends tracing, lowering and compiling, if it is imported."""

    def __init__(self) -> None:
        self.spans: list[tuple[float, float, str]] = []
        if jax := sys.modules.get("jax"):
            jax.monitoring.register_event_time_span_listener(self._listen)

    def _listen(self, event: str, start: float, end: float, **_: Any) -> None:
        if "/compile/" in event:
            self.spans.append((start, end, event))

    def total(self, stage: str = "") -> float:
        """Return the length of the union of the spans, since traces nest."""
        total, reached = 0.0, 0.0
        for start, end, event in sorted(self.spans):
            if stage in event:
                total, reached = total + max(end - max(start, reached), 0), max(reached, end)
        return total


def repeat(work: Callable[[int], Any], count: int) -> Measurement:
    """Time work(0), work(1), ..., less any compilation, and keep every answer."""
    clock, seconds, answers = CompileClock(), [], []
    for index in range(count):
        start = time.perf_counter() - clock.total()
        answers.append(work(index))
        seconds.append(time.perf_counter() - clock.total() - start)
    return Measurement(seconds, clock.total(), answers)


def double_precision_jax() -> Any:
    """Import JAX, in float64."""
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def isolated(side: Callable[[int], Any], size: int, **environment: str) -> Measurement | None:
    """Run one side in a new process. Return None if it needs something that is not installed."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    threads["NSGP_CACHE_DIR"] = "off"  # so that compiling is counted
    command = [sys.executable, "-m", __name__, side.__module__, side.__name__, str(size)]
    child = subprocess.Popen(
        command, stdout=subprocess.PIPE, env=os.environ | threads | environment
    )
    printed = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{side.__module__}.{side.__name__} failed; its error is above")
    found = json.loads(printed.splitlines()[-1])
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return found and Measurement(*found[:4], peak)


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    chosen = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])
    try:
        print(json.dumps(chosen(int(sys.argv[3])), default=lambda array: array.tolist()))
    except ImportError as absent:
        print(absent, file=sys.stderr)
        print("null")
