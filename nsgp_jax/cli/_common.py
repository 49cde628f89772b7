"""Arguments and steps that several commands share."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nsgp_jax.errors import InputError
from nsgp_jax.runtime import BLAS_VARIABLES

if TYPE_CHECKING:
    from nsgp_jax.core.data import Sites
    from nsgp_jax.inference.common.result import Fit
    from nsgp_jax.io.grid import Grid

Observations = Annotated[Path, typer.Argument(metavar="OBS", help="A table of observations.")]
SavedFit = Annotated[Path, typer.Argument(metavar="FIT", help="A file that nsgp fit wrote.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, help="Seed of the random numbers.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
At = Annotated[Path | None, typer.Option(metavar="FILE", help="A table of places, or a raster.")]
Out = Annotated[
    Path, typer.Option(metavar="FILE", help="Where to write: .csv, .nc, .tif or .gpkg.")
]
Times = Annotated[
    list[str] | None,
    typer.Option(metavar="T", help="A time, old or new, such as 1987-09-01. May be repeated."),
]
GridSize = Annotated[
    int | None, typer.Option(metavar="N", help="A grid over the sites, N points along each axis.")
]


def start_jax() -> None:
    """Use one BLAS thread, which is fastest beside XLA's own threads and parallel chains."""
    for variable in BLAS_VARIABLES.values():
        os.environ.setdefault(variable, "1")


def open_fit(path: Path) -> "Fit":
    """Load a fit, with a warning if it did not end well."""
    start_jax()
    from nsgp_jax.io.fits import load

    fit = load(path)
    if fit.status != "ok":
        typer.echo(f"warning: the fit in {path} ended as {fit.status}", err=True)
    return fit


def open_places(
    path: Path, out: Path, at: Path | None, grid: int | None, reading: dict[str, Any]
) -> "tuple[Fit, Sites, Sites | Grid]":
    """Return a saved fit, the places of --at or --grid within --mask, and their layout."""
    polygons, layer = reading.pop("mask", None), reading.pop("mask_layer", None)
    check_output(out, path, at, polygons, *map(Path, reading.get("covariate_raster", ())))
    fit = open_fit(path)
    from nsgp_jax.io.grid import Grid, make_grid
    from nsgp_jax.io.masks import read_mask
    from nsgp_jax.io.options import Options
    from nsgp_jax.io.read import read_places
    from nsgp_jax.io.write import check_prediction_path

    check_prediction_path(out)
    mask = None if polygons is None else read_mask(polygons, layer)
    if at is not None and grid is None:
        where = read_places(at, (), fit, mask, Options(**reading))
    elif grid is not None and at is None:
        if reading.get("crs"):
            raise InputError(
                "--crs names the system of the places in --at; a grid is in the fit's own plane"
            )
        where = make_grid(fit.data, grid)
        where = where if mask is None else where.select(mask.holds(where.sites))
    else:
        raise InputError("say where, with exactly one of --at FILE and --grid N")
    check_prediction_path(out, where)
    return fit, where.sites if isinstance(where, Grid) else where, where


def check_output(out: Path, *inputs: Path | None) -> None:
    """Refuse an output that cannot be written, or that is one of the inputs."""
    from nsgp_jax.atomic import check_destination

    check_destination(out)
    if out.exists() and any(given and given.exists() and out.samefile(given) for given in inputs):
        raise InputError(f"{out} is also an input, and would be lost; give --out another name")


def show(result: Mapping[str, Any], as_json: bool) -> None:
    """Print figures as JSON, or one on each line."""
    if as_json:
        print(json.dumps(_strict(result)))
        return
    for name, value in result.items():
        print(f"{name:<18}{value:.6g}" if isinstance(value, float) else f"{name:<18}{value}")


def _strict(value: Any) -> Any:
    """JSON has no infinity; the number 1e999 is not portable either, so it becomes text."""
    if isinstance(value, Mapping):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
