"""Each verb from plain Python while other work fills the cores, and with BLAS set to one thread.

The two sides take turns, in fresh processes. Compiling is left out, and times are medians.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from experiments import tables
from nsgp_jax.runtime import BLAS_VARIABLES, available_cores

SITES, STATIONS, TIMES, REPEATS = 150, 40, 60, 3
_LEAST_SECONDS = 0.5  # a quicker verb is called again and again


def _verbs(folder: Path) -> dict[str, Callable[[], object]]:
    import nsgp_jax as ns

    rng = np.random.default_rng(0)
    coords, new = rng.uniform(size=(SITES, 2)), rng.uniform(size=(400, 2))
    root = np.linalg.cholesky(np.exp(-cdist(coords, coords) / 0.2) + 0.05 * np.eye(SITES))
    rows = np.exp(coords[:, 0]) * (rng.normal(size=(TIMES, SITES)) @ root.T)
    data, network = ns.Data(coords, rows[0]), ns.Data(coords[:STATIONS], rows[:, :STATIONS])
    table, saved = folder / "data.csv", folder / "fit.nc"
    np.savetxt(table, np.c_[coords, rows[0]], delimiter=",", header="x,y,value", comments="")
    shp, bayes = ns.fit(ns.shp(), data), ns.fit(ns.gp(), data, method="bayes", draws=100)
    warped = ns.fit(ns.deformation(), network, method="wls", penalty=1.0)
    return {
        "read_data": lambda: ns.read_data(table),
        "screen": lambda: ns.screen(network),
        "fit: gp": lambda: ns.fit(ns.gp(), data),
        "fit: Student-t noise": lambda: ns.fit(ns.gp(nugget=ns.Nugget(df=4)), data),
        "fit: SHP, with its summary": lambda: ns.fit(ns.shp(), data).summary(),
        "fit: bayes": lambda: ns.fit(ns.gp(), data, method="bayes", draws=100),
        "fit: wls": lambda: ns.fit(ns.deformation(), network, method="wls", penalty=1.0),
        "fit: the default": lambda: ns.fit(None, data),
        "fit_batch": lambda: ns.fit_batch(ns.gp(), coords, rows[:4]),
        "posterior": lambda: ns.posterior(ns.gp(), data),
        "Regressor": lambda: ns.Regressor("gp").fit(coords, rows[0]).predict(new),
        "predict": lambda: ns.predict(bayes, new).quantile(0.9),
        "simulate": lambda: ns.simulate(shp, new, draws=20),
        "score": lambda: ns.score(shp, ns.Data(new, new[:, 0])),
        "cross_validate": lambda: ns.cross_validate(ns.gp(), data),
        "compare": lambda: ns.compare(bayes, bayes),
        "annealed_likelihood": lambda: ns.annealed_likelihood(shp, particles=8, stages=50),
        "design": lambda: ns.design(shp, new, count=5),
        "variance_field": lambda: ns.variance_field(shp, new),
        "covariance": lambda: ns.covariance(shp, new[:50], new[:50]),
        "warp": lambda: ns.warp(warped, new),
        "save and load": lambda: (ns.save(shp, saved), ns.load(saved)),
        "write_report": lambda: ns.write_report(shp, folder / "report.html"),
    }


def _seconds(verb: Callable[[], object]) -> float:
    verb()
    start, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < _LEAST_SECONDS:
        verb()
        calls += 1
    return elapsed / calls


def _side(folder: str, **variables: str) -> dict[str, float]:
    plain = {k: v for k, v in os.environ.items() if k not in BLAS_VARIABLES.values()}
    environment = plain | {"NSGP_CACHE_DIR": folder, **variables}
    printed = subprocess.check_output([sys.executable, "-m", __name__, folder], env=environment)
    return json.loads(printed.splitlines()[-1])


def main() -> None:
    """Print the table."""
    columns = "Verb", "Plain (s)", "OPENBLAS_NUM_THREADS=1 (s)", "Ratio"
    tables.heading(f"Beside {available_cores()} busy processes", *columns)
    with tempfile.TemporaryDirectory() as folder:
        _side(folder)  # fills the cache
        spin = [sys.executable, "-c", "while True: pass"]
        others = [subprocess.Popen(spin) for _ in range(available_cores())]
        try:
            runs = [
                (_side(folder), _side(folder, OPENBLAS_NUM_THREADS="1")) for _ in range(REPEATS)
            ]
        finally:
            for other in others:
                other.kill()
    for name in runs[0][0]:
        plain, held = (statistics.median(run[side][name] for run in runs) for side in (0, 1))
        tables.row(name, f"{plain:.3g}", f"{held:.3g}", f"{plain / held:.2f}")


if __name__ == "__main__":
    print(json.dumps({name: _seconds(verb) for name, verb in _verbs(Path(sys.argv[1])).items()}))
