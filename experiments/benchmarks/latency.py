"""The wait for whole commands, each in a fresh process on one core.

The unit is the CPU time of starting JAX and pandas and compiling one addition. "Second" is another
file, a few rows shorter, with the cache that the first left.
"""

import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from experiments import tables

SITES, FEWER, REPEATS = int(os.environ.get("NSGP_SITES", 120)), 3, 3
UNIT = "import jax, pandas; jax.jit(lambda x: x + 1)(1.0)"
_TIMED = """
import json, sys, time
import jax
from experiments.benchmarks.harness import CompileClock
from nsgp_jax.cli import main
from nsgp_jax.io import fits, read

clock, reading = CompileClock(), []

def timed(function):
    def call(*arguments, **keywords):
        start = time.process_time()
        found = function(*arguments, **keywords)
        reading.append(time.process_time() - start)
        return found
    return call

read.read_data, fits.load = timed(read.read_data), timed(fits.load)
try:
    main()
finally:
    compiling = clock.total("backend_compile")
    print(json.dumps([sum(reading), clock.total() - compiling, compiling]))
"""
_PLAIN = "from nsgp_jax.cli import main; main()"
_FIELDS = """
suppressMessages(library(fields))
d <- read.csv(commandArgs(TRUE)[1])
fit <- spatialProcess(cbind(d$x, d$y), d$value, smoothness = 0.5, mKrig.args = list(m = 1))
grid <- make.surface.grid(lapply(d[c("x", "y")], function(u) seq(min(u), max(u), length.out = 50)))
write.csv(cbind(grid, predict(fit, grid), predictSE(fit, grid)), commandArgs(TRUE)[2])
"""


def _run(*command: object, cache: Path | str = "off") -> tuple[float, str]:
    """Return the CPU seconds of a command, and what it printed."""
    environment = os.environ | {"NSGP_CACHE_DIR": str(cache), "OPENBLAS_NUM_THREADS": "1"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    pin = ["taskset", "-c", str(min(os.sched_getaffinity(0)))] if shutil.which("taskset") else []
    child = subprocess.Popen(
        [*pin, *map(str, command)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=environment,
    )
    printed = child.stdout.read().decode()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed:\n{printed}")
    return usage.ru_utime + usage.ru_stime, printed


def _parts(arguments: list[object], cache: Path) -> list[float]:
    """Return the seconds of importing, reading, tracing and compiling, from a run of their own."""
    printed = _run(sys.executable, "-X", "importtime", "-c", _TIMED, *arguments, cache=cache)[1]
    imports = sum(map(int, re.findall(r"(?m)^import time: +(\d+)", printed))) / 1e6
    return [imports, *json.loads(re.findall(r"(?m)^\[[\d.].*\]$", printed)[-1])]


def _write_data(folder: Path) -> list[Path]:
    """Positive, skewed and anisotropic, so that the default has every choice to make."""
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, 100, (SITES, 2))
    root = np.linalg.cholesky(np.exp(-cdist(*[coords * [1, 2]] * 2) / 40) + 0.05 * np.eye(SITES))
    values = (5 + np.exp(coords[:, 0] / 100) * (root @ rng.normal(size=SITES))) ** 2
    table, paths = np.column_stack([coords, values]), [folder / "first.csv", folder / "second.csv"]
    for path, rows in zip(paths, (table, table[FEWER:]), strict=True):
        np.savetxt(path, rows, delimiter=",", header="x,y,value", comments="")
    return paths


def main() -> None:
    """Print the table. Each total is the median of a few runs, and the unit is timed among them."""
    columns = "Command", "File", "CPU s", "Units", "Import", "Reading", "Tracing", "Compiling"
    tables.heading(f"Whole commands on {SITES} points", *columns, "Work")
    with tempfile.TemporaryDirectory() as place:
        folder, units, totals, parts = Path(place), [], {}, {}
        files, fit, out = _write_data(folder), folder / "fit.nc", folder / "map.csv"
        for repeat in range(REPEATS + 1):
            for name, flags in ("gp", ["--model", "gp"]), ("default", []):
                cache = folder / f"{name}-{repeat}"
                for file in files:
                    for verb, *rest in (
                        ["fit", file, *flags, "--out", fit],
                        ["predict", fit, "--grid", 50, "--out", out],
                    ):
                        row = f"{name}: {verb}", file.stem
                        if repeat == REPEATS:
                            parts[row] = _parts([verb, *rest], cache)
                            continue
                        seconds = _run(sys.executable, "-c", _PLAIN, verb, *rest, cache=cache)[0]
                        totals.setdefault(row, []).append(seconds)
                    units.append(_run(sys.executable, "-c", UNIT)[0])
        unit = statistics.median(units)
        tables.row("The unit", "", f"{unit:.2f}", "1.0", *[""] * 5)
        for row in sorted(totals, key=lambda row: ("default" in row[0], row)):
            total = statistics.median(totals[row])
            split = (f"{s:.2f}" for s in (*parts[row], max(total - sum(parts[row]), 0)))
            tables.row(*row, f"{total:.2f}", f"{total / unit:.1f}", *split)
        label = "R's fields: fit and predict"
        try:
            runs = [_run("Rscript", "-e", _FIELDS, files[0], out)[0] for _ in range(REPEATS)]
        except (OSError, RuntimeError):
            tables.row(label, "skipped: not installed", *[""] * 7)
        else:
            total = statistics.median(runs)
            tables.row(label, "first", f"{total:.2f}", f"{total / unit:.1f}", *[""] * 5)
