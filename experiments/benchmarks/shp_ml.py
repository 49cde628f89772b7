"""SHP by Laplace maximum likelihood, against TMB."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from experiments.benchmarks.harness import Comparison, Measurement, double_precision_jax, repeat

COUNT = 100
_PASSES = 20


def simulate(n: int, count: int = COUNT) -> tuple[np.ndarray, np.ndarray]:
    """Simulate Huang's first cell: on a line for n = 30, and otherwise at random sites."""
    rng = np.random.default_rng(0)
    coords = np.linspace(0, 2, n)[:, None] if n == 30 else rng.uniform(0, 8, (n, 2))
    alpha, z = (
        rng.standard_normal((count, n))
        @ np.linalg.cholesky(np.exp(-phi * cdist(coords, coords) ** 2) + 1e-8 * np.eye(n)).T
        for phi in ((40, 80) if n == 30 else (0.15, 0.3))
    )
    return coords, np.sqrt(0.2) * np.exp(alpha) * z


def _model() -> "ns.Model":
    return ns.shp(correlation="gaussian", nugget="none")


def ours(n: int) -> Measurement:
    """Time each data set's fit by `fit_batch`. One pass is too short to time steadily."""
    double_precision_jax()
    model, (coords, values) = _model(), simulate(n)

    def fit(index: int) -> float:
        found = ns.fit_batch(model, coords, values[None, index % COUNT])
        return found.log_likelihood.item() if found.labels() == ["ok"] else np.nan

    found = repeat(fit, _PASSES * COUNT)
    return found._replace(answer=found.answer[:COUNT])


def plain(n: int) -> Measurement:
    """Time `ns.fit` with its default options, from the arrays to the `Fit`, and then what it has
    put off."""
    model, (coords, values) = _model(), simulate(n)
    found = repeat(lambda index: ns.fit(model, ns.Data(coords, values[index])), COUNT)
    later = {
        f"then `{name}`": repeat(lambda i, name=name: getattr(found.answer[i], name), COUNT).seconds
        for name in ("params", "draws", "standard_errors")
    }
    return found._replace(answer=[fit.status for fit in found.answer], later=later)


def tmb(n: int) -> Measurement:
    """Time each fit in R, with the same penalty on phi_alpha, bounds and tolerance."""
    probe = ["Rscript", "-e", "library(TMB)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise ImportError("R with TMB is not installed")
    with tempfile.TemporaryDirectory() as scratch:
        for name, table in zip(("coords", "values"), simulate(n), strict=True):
            np.savetxt(Path(scratch) / name, table)
        for source in ("shp.R", "shp.cpp"):
            shutil.copy(Path(__file__).with_name(source), scratch)
        subprocess.run(["Rscript", "shp.R"], cwd=scratch, check=True, stdout=subprocess.DEVNULL)
        seconds, heights, compiling = np.genfromtxt(Path(scratch) / "results").T
    return Measurement(seconds.tolist(), compiling[0], heights)


def agree(mine: list[float], theirs: list[float]) -> tuple[bool, str]:
    """Count the data sets that end at the same maximum, and ask that ours is typically no lower.

    The likelihood can have several maxima. Where the field is skewed ours is also the centred
    approximation, which lies above Laplace's.
    """
    gaps = np.subtract(mine, theirs)
    same, higher, lower = np.sum(np.abs(gaps) <= 0.05), np.sum(gaps > 0.05), np.sum(gaps < -0.05)
    failures = f"failed: ours {np.isnan(mine).sum()}, theirs {np.isnan(theirs).sum()}"
    evidence = f"{same} within 0.05 nat; ours higher in {higher}, lower in {lower}; {failures}"
    return bool(np.nanmedian(gaps) > -0.05), evidence


COMPARISON = Comparison(
    "SHP maximum likelihood: one of 100 data sets", (30, 50, 80), ours, {"TMB": tmb}, agree, plain
)
