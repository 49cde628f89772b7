"""Record the numbers of each part by each method, or compare two records.

A change that should alter no result is checked by recording before and after it, on one machine:
other machines round differently, and a last digit changes a whole chain.
"""

import argparse
import contextlib
import io
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import netCDF4
import numpy as np
from matplotlib.figure import Figure

import nsgp_jax as ns
from nsgp_jax.cli import COMMANDS
from nsgp_jax.cli import main as command_line

_CHAINS = {"chains": 2, "warmup": 25, "draws": 25}
_QUICK = {"standard_errors": False, "refine": False}


def _data() -> tuple[ns.Data, ns.Data, ns.Data, ns.Sites]:
    """Return one realisation, replicates, the same with gaps, and some new places."""
    rng = np.random.default_rng(0)
    coords = rng.uniform(size=(19, 2))
    sites = ns.Sites(coords, covariates={"height": coords.prod(axis=1)})
    covariance = np.exp(-2 * np.linalg.norm(coords[:, None] - coords, axis=-1)) + 0.1 * np.eye(19)
    z = rng.standard_normal((24, 19)) @ np.linalg.cholesky(covariance).T
    values = (9 + np.exp(coords[:, 0] - 0.5) * z + 0.3 * rng.standard_normal(19))[:, :14]
    gappy = np.where(rng.random(values.shape) < 0.05, np.nan, values)
    tables = (ns.Data(sites.select(np.s_[:14]), table) for table in (values[0], values, gappy))
    return *tables, sites.select(np.s_[12:])


def _cases() -> dict[str, tuple[Any, ns.Data, dict[str, Any]]]:
    one, many, gappy, _ = _data()
    trend = ns.Mean("linear", covariates=["height"], harmonics=1, period=12)
    known = ns.KnownVariance(lambda points: 1 + points[:, 0])
    blend = ns.Weighted(origin=(0, 0), reach=1.5)
    effects = ns.deformation(variance="field", site_effects=True, rank=5)
    return {
        "gp": (ns.gp(), one, {}),
        "affine": (ns.gp(anisotropic=True, correlation="matern", mean=trend), gappy, {}),
        "serial": (ns.gp(mean="site", autocorrelation=True, correlation="spherical"), gappy, {}),
        "cdf": (ns.gp(warp="normal_cdf", variance=known, transform="log"), many, _QUICK),
        "weighted": (ns.gp(correlation=blend, nugget="relative"), many, _QUICK),
        "shp": (ns.shp(transform="sqrt"), gappy, {}),
        "ridge": (ns.shp(correlation="gaussian", nugget="none"), one, _QUICK),
        "low rank": (ns.shp(rank=5, nugget="additive", autocorrelation=True), many, _QUICK),
        "huang": (ns.shp(), one, {"recipe": "huang"}),
        "spline ml": (ns.deformation(correlation="powered_exponential"), many, {"method": "ml"}),
        "wls": (ns.deformation(), gappy, {"method": "wls", "bootstrap": 3, "start": "mds"}),
        "bayes": (effects, gappy, _CHAINS),
        "metropolis": (effects, many, _CHAINS | {"method": "metropolis", "thin": 2}),
        "default": (ns.Auto(correlation="matern32"), many, {}),
    }


def _numbers(model: Any, data: ns.Data, options: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    fit, new = ns.fit(model, data, **options), _data()[3]
    yield "summary", fit.summary()
    for table in ("draws", "standard_errors", "bootstrap"):
        yield from ((f"{table}/{name}", a) for name, a in getattr(fit, table).items())
    found = ns.predict(fit, new)
    yield "predict", [found.mean, found.variance, found.latent_variance, found.quantile(0.9)]
    yield "simulate", ns.simulate(fit, new, draws=2, noise=True)
    yield "covariance", ns.covariance(fit, new)
    yield "variance_field", ns.variance_field(fit, new)
    yield "design", ns.design(fit, new, count=2)
    if fit.model.field and fit.model.field.rank is None and len(fit.members) == 1:
        yield "linear", ns.predict(fit, new, predictor="linear").variance
    yield "calibration", ns.plots.calibration(fit, Figure().add_subplot()).lines[1].get_ydata()
    drawn = ns.plots.kriging_weights(fit, Figure().add_subplot())
    yield "weights", np.asarray(drawn.collections[0].get_array())
    if isinstance(model, ns.Model):
        with jax.enable_x64(True):
            program = ns.numpyro_model(model, data)
            yield "density", _density(program, {k: a[0] for k, a in fit.draws.items()})
    with tempfile.TemporaryDirectory() as folder:
        ns.save(fit, Path(folder) / "fit.nc")
        with netCDF4.Dataset(Path(folder) / "fit.nc") as file:
            yield "saved", file.record


def _density(program: Any, params: dict[str, np.ndarray]) -> np.ndarray:
    """Return the log density and its gradient."""
    from numpyro.infer.util import log_density

    found = jax.jit(jax.value_and_grad(lambda p: log_density(program, (), {}, p)[0]))(params)
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)])


def _help(command: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        command_line([command, "--help"])
    return text.getvalue()


def record(path: Path, names: list[str]) -> None:
    """Write the numbers and texts of these cases, or of all."""
    found: dict[str, Any] = {f"help/{command}": _help(command) for command in COMMANDS}
    for name, case in _cases().items():
        if name in names or not names:
            print(name, file=sys.stderr)
            found |= {f"{name}/{key}": np.asarray(a).tolist() for key, a in _numbers(*case)}
            path.write_text(json.dumps(found))


def compare(before: Path, after: Path) -> None:
    """Print each entry of the second record that differs from the first's."""
    old, new = (json.loads(path.read_text()) for path in (before, after))
    changed = [key for key in new if json.dumps(new[key]) != json.dumps(old.get(key))]
    for key in changed:
        if isinstance(new[key], str) or np.shape(new[key]) != np.shape(old.get(key)):
            print(f"{key}: differs")
        else:
            error = np.abs(np.subtract(new[key], old[key])).max() / np.abs(old[key]).max()
            print(f"{key}: differs by {error:.1e} of its size")
    print(f"{len(new) - len(changed)} of {len(new)} entries are equal to the last bit")
    sys.exit(bool(changed))


def main() -> None:
    """Run `record FILE [CASE ...]` or `compare BEFORE AFTER`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("file", type=Path)
    parser.add_argument("rest", nargs="*", help="the cases to record, or the later file")
    arguments = parser.parse_args()
    if arguments.action == "record":
        record(arguments.file, arguments.rest)
    else:
        compare(arguments.file, Path(*arguments.rest))


if __name__ == "__main__":
    main()
