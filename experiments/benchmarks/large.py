"""Large data, timed as whole processes on every core: from the files to the scores.

The real sets are read from the folder `large` inside the one that NSGP_DATA names.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft

import nsgp_jax as ns
from experiments import datasets, tables

SCORES = "rmse", "crps", "log_score", "coverage95"
TRUTH = {"sigma2": 4.0, "phi_z": 50.0, "nugget": 0.25}
_NSGP = sys.executable, "-c", "from nsgp_jax.cli import main; main()"


class Run(NamedTuple):
    """The wall time and peak memory of some commands, and what the last one printed."""

    seconds: float
    peak_gb: float
    printed: str

    def scores(self) -> list[float]:
        """Read the scores off its last line."""
        found = json.loads(self.printed.splitlines()[-1])
        return [float(found[name]) for name in SCORES]


def run(*commands: tuple, cache: Path, one_core: bool = False) -> Run:
    """Run commands one after another, with this compilation cache."""
    environment = os.environ | {"NSGP_CACHE_DIR": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    pin = ("taskset", "--cpu-list", str(min(os.sched_getaffinity(0)))) if one_core else ()
    start, peak, printed = time.perf_counter(), 0.0, ""
    for command in commands:
        child = subprocess.Popen([*pin, *command], stdout=subprocess.PIPE, env=environment)
        printed = child.stdout.read().decode()
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            raise RuntimeError(f"{command} failed; its error is above")
        peak = max(peak, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))
    return Run(time.perf_counter() - start, peak, printed)


def fit_and_score(
    train: Path, test: Path, scratch: Path, *flags: str, one_core: bool = False
) -> Run:
    """Run `nsgp fit` and `nsgp score`. The fit and the cache are kept in `scratch`."""
    fit = (*_NSGP, "fit", train, "--out", scratch / "fit.nc", *flags)
    score = (*_NSGP, "score", scratch / "fit.nc", test, "--json")
    return run(fit, score, cache=scratch, one_core=one_core)


def _sample(files: tuple[Path, Path], size: int, scratch: Path) -> tuple[Path, Path]:
    """Write random rows of a training file, and a tenth as many of its test file."""
    paths = scratch / "train.csv", scratch / "test.csv"
    for file, path, count in zip(files, paths, (size, size // 10), strict=True):
        pd.read_csv(file).sample(count, random_state=0).to_csv(path, index=False)
    return paths


def against_gpboost(folder: Path) -> None:
    """Fit the exponential model on each side. Ours is timed cold, and then three times warm."""
    columns = "Data", "Side", "Seconds", "Cold", "Peak GB", *SCORES
    tables.heading("Large data against GPBoost", *columns)
    for name in (*datasets.LARGE, "20,000 of heaton-satellite"):
        with tempfile.TemporaryDirectory() as place:
            scratch, files = Path(place), datasets.large_files(folder, name.split()[-1])
            files = files if name in datasets.LARGE else _sample(files, 20_000, scratch)
            cold, *warm = (fit_and_score(*files, scratch, "--model=gp") for _ in range(4))
            ours = sorted(warm)[1]
            tables.row(name, "nsgp", ours.seconds, cold.seconds, ours.peak_gb, *ours.scores())
            if importlib.util.find_spec("gpboost") is None:
                tables.row(name, "GPBoost", "skipped: not installed")
                continue
            script = Path(__file__).with_name("gpboost_side.py")
            theirs = run((sys.executable, script, *files), cache=scratch)
            tables.row(name, "GPBoost", theirs.seconds, "", theirs.peak_gb, *theirs.scores())


def against_dense(folder: Path) -> None:
    """Fit 2,000 random sites of each set under both solvers, and score 2,000 others."""
    tables.heading("Held-out log score at 2,000 sites", "Data", "Dense", "Vecchia", "Difference")
    for name in datasets.LARGE:
        data = ns.read_data(datasets.large_files(folder, name)[0])
        order = np.random.default_rng(0).permutation(len(data.sites))
        train, test = data.select(order[:2000]), data.select(order[2000:4000])
        fits = (ns.fit(ns.gp(solver=s), train, standard_errors=False) for s in ("dense", "vecchia"))
        dense, blocks = (ns.score(fit, test).log_score for fit in fits)
        tables.row(name, f"{dense:.4f}", f"{blocks:.4f}", f"{blocks - dense:+.4f}")


def simulated(count: int, side: int = 2048) -> pd.DataFrame:
    """Draw the process of `TRUTH` on a grid over the unit square, exactly, by circulant embedding,
    and observe it at random nodes."""
    rng, steps = np.random.default_rng(0), np.arange(2 * side)
    lags = np.minimum(steps, 2 * side - steps) / side
    covariance = TRUTH["sigma2"] * np.exp(-TRUTH["phi_z"] * np.hypot(lags[:, None], lags))
    root = np.sqrt(fft.rfft2(covariance).real)
    field = fft.irfft2(root * fft.rfft2(rng.standard_normal(covariance.shape)))
    x, y = np.divmod(rng.choice(side**2, count, replace=False), side)
    values = 10 + field[x, y] + rng.normal(0, TRUTH["nugget"] ** 0.5, count)
    return pd.DataFrame({"x": x / side, "y": y / side, "value": values.round(5)})


def million() -> None:
    """Fit simulated sites and score a tenth as many more, with a warm cache."""
    columns = "Sites", "Cores", "Seconds", "Cold", "Peak GB", "Coverage", *TRUTH
    tables.heading("Simulated sites", *columns)
    table, cores = simulated(1_100_000), len(os.sched_getaffinity(0))
    for size, one_core in (100_000, False), (1_000_000, False), (1_000_000, True):
        with tempfile.TemporaryDirectory() as place:
            files = (scratch := Path(place)) / "train.csv", scratch / "test.csv"
            table[:size].to_csv(files[0], index=False)
            table[-size // 10 :].to_csv(files[1], index=False)
            cold, warm = (
                fit_and_score(*files, scratch, "--model=gp", one_core=one_core) for _ in range(2)
            )
            fit = ns.load(scratch / "fit.nc")
        found = (f"{fit.params[k]:.4g} ({fit.standard_errors[k]:.2g})" for k in TRUTH)
        costs = warm.seconds, cold.seconds, warm.peak_gb
        tables.row(f"{size:,}", 1 if one_core else cores, *costs, warm.scores()[-1], *found)


def crossover() -> None:
    """Time a compiled fit, and a prediction at as many places, under each solver."""
    tables.heading("Seconds under each solver", "Sites", "Dense", "Vecchia")
    table = simulated(4000, 256).to_numpy()
    for size in 250, 500, 1000, 2000:
        data, seconds = ns.Data(table[:size, :2], table[:size, 2]), []
        for solver in "dense", "dense", "vecchia", "vecchia":
            start = time.perf_counter()
            fit = ns.fit(ns.gp(solver=solver), data)
            ns.predict(fit, table[-size:, :2]).quantile(0.5)
            seconds.append(time.perf_counter() - start)
        tables.row(size, *seconds[1::2])


def main() -> None:
    """Print every table that the data at hand allow."""
    crossover()
    million()
    if folder := os.environ.get("NSGP_DATA"):
        against_dense(Path(folder))
        against_gpboost(Path(folder))
    else:
        print("\nFor the real sets, give their folder: make bench ARGS=large DATA=FOLDER")
