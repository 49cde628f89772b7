"""The default model against a stationary Gaussian process, on every open data set."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from experiments import datasets, hard_data, tables
from experiments.benchmarks.large import SCORES, fit_and_score

HELD_OUT = ("midwest-ozone", "swiss-rainfall", "mcycle")
NETWORKS = ("midwest-ozone", "colorado-precip", "nadp-no3")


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


def large(folder: Path, names: list[str]) -> None:
    """Time `nsgp fit` and `nsgp score` with no options and nothing compiled beforehand."""
    tables.heading("Large sets", "Data", *SCORES, "Seconds", "Peak GB")
    for name in names or datasets.LARGE:
        with tempfile.TemporaryDirectory() as scratch:
            found = fit_and_score(*datasets.large_files(folder, name), Path(scratch))
            print(ns.load(Path(scratch) / "fit.nc").summary(), file=sys.stderr)
        tables.row(name, *found.scores(), found.seconds, found.peak_gb)


def few_sites(folder: Path, names: list[str]) -> None:
    """Fit 20 random sub-networks of 8, 12 or 15 stations, and score each on all the others."""
    columns = "Data", "Stationary", "Default", "Standard error", "Default better in", "Not ok"
    tables.heading("Mean log score of small networks", *columns)
    for name in names or NETWORKS:
        data, rng, scores, failed = datasets.load(folder, name), np.random.default_rng(0), [], 0
        for size in np.sort(np.resize([8, 12, 15], 20)):
            inside = rng.permutation(len(data.sites)) < size
            fits = [ns.fit(model, data.select(inside)) for model in (ns.gp(), None)]
            scores.append([ns.score(fit, data.select(~inside)).log_score for fit in fits])
            failed += fits[1].status != "ok"
            print(name, size, scores[-1], fits[1].model.transform, file=sys.stderr)
        gains = np.subtract(*np.transpose(scores))
        error = gains.std(ddof=1) / len(gains) ** 0.5
        tables.row(name, *np.mean(scores, axis=0), error, np.sum(gains > 0), failed)


def stationary(folder: Path, names: list[str]) -> None:
    """Fit simulated stationary data, on which the stationary model is the true one."""
    tables.heading("Simulated stationary data", "Sites", "Sets", "RMSE, default over stationary")
    for size, count in (100, 8), (3000, 1):
        squares = np.zeros(2)
        for seed in range(count):
            rng = np.random.default_rng(seed)
            coords = rng.uniform(size=(size + 1000, 2))
            covariance = np.exp(-cdist(coords, coords) / 0.2) + 0.1 * np.eye(len(coords))
            data = ns.Data(coords, np.linalg.cholesky(covariance) @ rng.normal(size=len(coords)))
            train, test = data.select(slice(size)), data.select(slice(size, None))
            squares += [ns.score(ns.fit(model, train), test).rmse ** 2 for model in (None, ns.gp())]
        tables.row(size, count, float(np.sqrt(squares[0] / squares[1])))


def hard(folder: Path, names: list[str]) -> None:
    """Fit ten simulated surveys of each spoilt kind."""
    columns = "Kind", "RMSE over kriging's: median", "Most", "Top quantile over top value", "Not ok"
    tables.heading("Hard simulated data", *columns)
    for kind in names or hard_data.KINDS:
        outcomes = [
            hard_data.against_kriging(*hard_data.hard_set(kind, seed)) for seed in range(10)
        ]
        print(kind, *outcomes, sep="\n", file=sys.stderr)
        ratios = [outcome.rmse_ratio for outcome in outcomes]
        highest = max(outcome.quantile_ratio for outcome in outcomes)
        failed = sum(outcome.status != "ok" for outcome in outcomes)
        tables.row(kind, float(np.median(ratios)), max(ratios), highest, failed)


def forecasts(folder: Path, names: list[str]) -> None:
    """Forecast the second half of a record a day ahead, beside two plain forecasts."""
    columns = "Data", "Model", "RMSE", "Coverage", "Persistence", "Station's mean", "Not ok"
    tables.heading("One day ahead, over rolling origins", *columns)
    for name in names or ("midwest-ozone", "ny-ozone"):
        data = datasets.load(folder, name)
        past = pd.DataFrame(data.values).shift()
        plain = np.array([past.ffill(), past.expanding().mean()])
        plain = np.where(np.isnan(plain), past.mean(axis=1).to_numpy()[:, None], plain)
        for label, model in (
            ("stationary", ns.gp(mean="site", autocorrelation=True)),
            ("stationary, sqrt", ns.gp(mean="site", autocorrelation=True, transform="sqrt")),
            *[("default", ns.Auto(autocorrelation=True))] * (len(data.sites) < 50),
        ):
            found = ns.cross_validate(model, data, scheme="rolling")
            errors = (plain - data.values)[:, ~np.isnan(found.pit)]
            peers = np.sqrt(np.mean(errors**2, axis=1)).tolist()
            failed = sum(status != "ok" for status in found.statuses)
            tables.row(name, label, found.scores.rmse, found.scores.coverage95, *peers, failed)


def main() -> None:
    """Print one of the tables of docs/results.md."""
    parts = {"held-out": held_out, "cv": cross_validation, "large": large}
    parts |= {"few-sites": few_sites, "stationary": stationary, "forecasts": forecasts}
    parts["hard"] = hard
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=parts)
    parser.add_argument("data", type=Path, help="the folder of data sets")
    parser.add_argument("names", nargs="*", help="only these sets")
    arguments = parser.parse_args()
    parts[arguments.table](arguments.data, arguments.names)


if __name__ == "__main__":
    tables.run(main)
