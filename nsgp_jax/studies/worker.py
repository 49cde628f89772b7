"""What runs inside a worker process: the only part of the engine that touches a task or JAX."""

import importlib
import os
import pickle
import platform
import queue
import sys
import threading
import traceback
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from nsgp_jax.errors import FitError, InputError
from nsgp_jax.runtime import use_compilation_cache
from nsgp_jax.studies.chunks import Chunk, Row
from nsgp_jax.studies.config import Cell
from nsgp_jax.studies.schema import check_name, describe


class Inspection(NamedTuple):
    """A number for each cell, equal where shapes are equal, and the device that JAX chose."""

    shapes: list[int]
    platform: str
    device: str


def load_task(name: str) -> Any:
    """Return a built-in task by name, or a user's as "package.module:attribute"."""
    if ":" not in name:
        return importlib.import_module("nsgp_jax.studies.tasks").get(name)
    module, _, attribute = name.partition(":")
    try:
        task = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot load the task {name!r}: {error}. Write it as package.module:attribute, "
            "with the module installed or beside the study's file"
        ) from None
    for function in ("check", "shape", "run"):
        if not callable(getattr(task, function, None)):
            raise InputError(f"the task {name!r} has no `{function}`; it needs check, shape, run")
    return task


def prepare(name: str) -> None:
    """Import a task. Turn on JAX's own cache for what the package's does not keep: a user's task,
    and programs for several devices."""
    load_task(name)
    if (jax := sys.modules.get("jax")) and (":" in name or jax.device_count() > 1):
        use_compilation_cache()


def current_device() -> tuple[str, str]:
    """Return the platform and a description of the devices. A task without JAX is on the CPU."""
    if (jax := sys.modules.get("jax")) is None:
        return "cpu", "cpu"
    devices = jax.devices()
    count = f"{len(devices)} x " if len(devices) > 1 else ""
    return devices[0].platform, count + devices[0].device_kind


def device_name(_task: str) -> str:
    """Describe the devices on which this worker runs its task."""
    return current_device()[1]


def inspect(name: str, cells: Sequence[Cell]) -> Inspection:
    """Have the task check every cell and group the cells by shape."""
    task = load_task(name)
    numbers: dict[Hashable, int] = {}
    for cell in cells:
        try:
            task.check(cell)
        except InputError as error:
            raise InputError(f"{error} (in {describe(cell.settings)})") from None
    shapes = [numbers.setdefault(task.shape(cell), len(numbers)) for cell in cells]
    return Inspection(shapes, *current_device())


def run_chunk(name: str, cell: Cell, chunk: Chunk, batch: str) -> list[Row]:
    """Run a chunk, and return exactly one plain row a replicate and method, in that order."""
    replicates = list(range(chunk.start, chunk.stop))
    rows = [_plain(row, cell) for row in load_task(name).run(cell, replicates, batch)]
    found = {(row["replicate"], row["method"]): row for row in rows}
    wanted = [(replicate, method) for replicate in replicates for method in cell.methods]
    if len(rows) != len(wanted) or found.keys() != set(wanted):
        raise FitError(
            f"the task {name!r} must return one row for each replicate and method, failed fits "
            f"too; in {describe(cell.settings)} its {len(rows)} rows are not the {len(wanted)} due"
        )
    return [found[key] for key in wanted]


def _plain(row: Row, cell: Cell) -> Row:
    labels = {"replicate": int, "method": str, "status": str}
    if absent := [key for key in labels if key not in row]:
        raise FitError(f"a task's row has no {absent[0]!r}; each needs replicate, method, status")
    plain = {key: kind(row[key]) for key, kind in labels.items()}
    for key, value in row.items():
        if key not in labels:
            check_name(key, "the task's metrics")
            try:
                plain[key] = float(value)
            except (TypeError, ValueError):
                raise FitError(f"the task's metric {key!r} is {value!r}, not a number") from None
    return plain


def usage() -> dict[str, Any]:
    """Describe this process for the study's record."""
    peak = None
    if sys.platform != "win32":
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        peak = round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6)
        # Linux carries ru_maxrss over from the parent process, but not VmHWM.
        with suppress(OSError, IndexError), open("/proc/self/status") as status:
            peak = round(int(status.read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6)
    return {"machine": platform.machine(), "peak_memory_mb": peak}


def explain(error: Exception) -> InputError | FitError:
    """Turn any exception into one of ours, with the traceback of an unforeseen one as a note."""
    if isinstance(error, InputError):
        return InputError(str(error))
    if isinstance(error, FitError):
        return FitError(str(error))
    frame = traceback.extract_tb(error.__traceback__)[-1]
    failure = FitError(
        f"the task raised {type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"
    )
    failure.add_note("".join(traceback.format_exception(error)))
    return failure


def serve() -> None:
    """Answer the parent's calls from standard input, and exit the moment that it closes."""
    source, sink = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Whatever a task prints or reads must stay out of the conversation with the parent.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    calls: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(source))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        name, function, arguments = calls.get()
        try:
            prepare(name)
            answer = function(name, *arguments)
        except Exception as error:
            answer = explain(error)
        sys.stdout.flush()
        try:
            pickle.dump((answer, usage()), sink)
            sink.flush()
        except BrokenPipeError:
            os._exit(0)
