"""How the cost grows with cores, replicates and times; the cache; and the accelerator path."""

import contextlib
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import nsgp_jax as ns
from experiments import tables
from experiments.benchmarks import shp_ml
from experiments.benchmarks.harness import (
    CompileClock,
    Measurement,
    double_precision_jax,
    isolated,
    repeat,
)

STUDY = """
generator = { kind = "shp", sigma2 = 0.2, tau2 = 4, phi_alpha = 40, phi_z = 80 }
design = { kind = "regular", points = 200, extent = 2.0 }
grid = { n = [30] }
methods = { gp = { model = "gp" }, pbp = { model = "shp" } }
"""


def _study(replicates: int, jobs: int) -> tuple[float, float]:
    """Return the wall time, start-up included, and the largest worker's peak memory."""
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch) / "study.toml").write_text(STUDY)
        start = time.perf_counter()
        done = ns.run_study(file, out=Path(scratch) / "out", replicates=replicates, jobs=jobs)
        peaks = (worker["peak_memory_mb"] for worker in done.record["runs"][0]["workers"])
        return time.perf_counter() - start, max(peaks)


def studies() -> None:
    """Run a cell of sim-1d at several sizes, after one run to fill the compilation cache."""
    _study(10, 1)
    (few, small), (many, large), (shared, _) = _study(300, 1), _study(3000, 1), _study(3000, 2)
    for what, a, b, unit in (
        ("3,000 replicates: one core over two", many, shared, "s"),
        ("Time: 3,000 replicates over 300", many, few, "s"),
        ("Memory: 3,000 replicates over 300", large, small, "MB"),
    ):
        tables.row(what, f"{a:.0f} {unit} / {b:.0f} {unit}", f"{a / b:.2f}")


def _fit_of_length(times: int) -> Measurement:
    double_precision_jax()
    rng = np.random.default_rng(0)
    coords = rng.uniform(size=(31, 2))
    root = np.linalg.cholesky(ns.kernels.exponential(ns.kernels.distances(coords), 2.0))
    values = np.exp(coords[:, 0]) * (rng.standard_normal((times, 31)) @ root.T)
    data = ns.Data(coords, values + rng.normal(0, 0.3, values.shape))
    model = ns.deformation(variance="field")
    return repeat(lambda seed: ns.fit(model, data, seed=seed, chains=2, draws=200).status, 3)


def times() -> None:
    """Sample the deformation model on complete records of two lengths."""
    short, long = (statistics.median(isolated(_fit_of_length, t).seconds) for t in (100, 1000))
    tables.row(
        "A fit: 1,000 times over 100", f"{long:.2f} s / {short:.2f} s", f"{long / short:.2f}"
    )


def _command(n: int) -> Measurement:
    import jax  # noqa: F401

    from nsgp_jax.cli import main

    clock, (coords, values) = CompileClock(), shp_ml.simulate(n, 1)
    with tempfile.TemporaryDirectory() as scratch, contextlib.suppress(SystemExit):
        table = np.column_stack([coords, values[0]])
        np.savetxt(f"{scratch}/obs.csv", table, delimiter=",", header="x,y,value", comments="")
        start = time.perf_counter()
        main(["fit", f"{scratch}/obs.csv", "--model=shp", "--method=ml", f"--out={scratch}/fit.nc"])
    return Measurement([time.perf_counter() - start], clock.total(), clock.total("backend_compile"))


def cache() -> None:
    """Run `nsgp fit --model shp --method ml` on 100 points twice, starting with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        first, second = (isolated(_command, 100, NSGP_CACHE_DIR=folder) for _ in range(2))
    for what, a, b in (
        ("Compiling: a repeated fit over the first", second.answer, first.answer),
        ("The same with tracing and lowering", second.compiling, first.compiling),
        ("The same for the whole command", second.seconds[0], first.seconds[0]),
    ):
        tables.row(what, f"{a:.1f} s / {b:.1f} s", f"{a / b:.2f}")


def lanes() -> None:
    """Run sim-1d in lockstep, and count the iterations of its searches that were needed."""
    from nsgp_jax.studies import config, tasks

    double_precision_jax()
    study = config.read_config(config.find_config("sim-1d"))
    task, counts = tasks.get(study.task), np.zeros(2, int)
    for cell in study.cells:
        runner, stack = task.stacked(cell, range(study.replicates))
        task.analyse(runner, cell, stack)
        counts += np.sum([runner.useful, runner.executed], axis=1)
    useful, executed = counts
    tables.row("Useful lane iterations, sim-1d", f"{useful:,} / {executed:,}", useful / executed)


def accelerator() -> None:
    """Fit 1,000 SHP data sets in lockstep on the default device, and in turn on the CPU."""
    jax, model = double_precision_jax(), ns.shp(correlation="gaussian", nugget="none")
    data = shp_ml.simulate(30, 1000)

    def seconds(batch: str) -> float:
        return repeat(lambda _: ns.fit_batch(model, *data, batch=batch).labels(), 1).seconds[0]

    with jax.default_device(jax.devices("cpu")[0]):
        in_turn = seconds("map")
    together = seconds("vmap")
    what = f"1,000 SHP fits: map on the CPU over vmap on {jax.devices()[0].device_kind}"
    tables.row(what, f"{in_turn:.1f} s / {together:.1f} s", f"{in_turn / together:.2f}")


PARTS = {part.__name__: part for part in (studies, times, cache, lanes, accelerator)}
