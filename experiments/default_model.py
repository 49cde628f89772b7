"""The default model against a stationary Gaussian process, on every open data set."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nsgp_jax as ns
from experiments import datasets, tables

HELD_OUT = ("midwest-ozone", "swiss-rainfall", "mcycle")


def held_out(folder: Path, names: list[str]) -> None:
    """Score one split of each set."""
    columns = "Data", "Model", "RMSE", "Log score", "CRPS", "Coverage", "Status"
    tables.heading("Held-out sites", *columns)
    for name in names or HELD_OUT:
        train, test = datasets.split(folder, name)
        mean = {"mean": "zero"} if name == "midwest-ozone" else {}
        for label, model in (("stationary", ns.gp(**mean)), ("default", ns.Auto(**mean))):
            fit = ns.fit(model, train)
            print(fit.summary(), file=sys.stderr)
            tables.row(name, label, *ns.score(fit, test)[1:], fit.status)


def cross_validation(folder: Path, names: list[str]) -> None:
    """Refit without each of five random folds of the sites."""
    columns = "Data", "Model", "RMSE", "Log score", "CRPS", "Coverage", "Folds not ok"
    tables.heading("Five-fold cross-validation", *columns)
    for name in names or [name for name in datasets.NAMES if name not in HELD_OUT]:
        data = datasets.load(folder, name)
        for label, model, options in (
            ("stationary", ns.gp(), {"standard_errors": False}),
            ("default", None, {}),
        ):
            found = ns.cross_validate(model, data, **options)
            failed = sum(status != "ok" for status in found.statuses)
            tables.row(name, label, *found.scores[1:], failed)


def cost(folder: Path, names: list[str]) -> None:
    """Time `nsgp fit` with no options and nothing compiled beforehand."""
    tables.heading("The cost of `nsgp fit`", "Data", "Size", "Seconds", "Peak GB", "Status")
    for name in names or ("bc-solar", *datasets.NAMES):
        path, options = datasets.source(folder, name)
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch) / "fit.nc"
            command = [Path(sys.executable).with_name("nsgp"), "fit", path, "--out", out]
            command += [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
            start = time.perf_counter()
            environment = os.environ | {"NSGP_CACHE_DIR": "off"}
            child = subprocess.Popen(command, stdout=sys.stderr, env=environment)
            peak = os.wait4(child.pid, 0)[2].ru_maxrss / 1e6
            seconds = round(time.perf_counter() - start)
            status = ns.load(out).status if out.exists() else "no fit"
        tables.row(name, datasets.load(folder, name).describe(), seconds, f"{peak:.1f}", status)


def main() -> None:
    """Print one of the tables of docs/results.md."""
    parts = {"held-out": held_out, "cv": cross_validation, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=parts)
    parser.add_argument("data", type=Path, help="the folder of data sets")
    parser.add_argument("names", nargs="*", help="only these sets")
    arguments = parser.parse_args()
    parts[arguments.table](arguments.data, arguments.names)


if __name__ == "__main__":
    tables.run(main)
