"""Covariates from the bands of rasters."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nsgp_jax.core.declared import WGS84
from nsgp_jax.errors import InputError
from nsgp_jax.io.columns import Roles
from nsgp_jax.io.gis import kind_of
from nsgp_jax.io.gis.rasters import sample, sample_text_grid
from nsgp_jax.io.gis.text_grids import read_text_grid
from nsgp_jax.io.headings import find, key
from nsgp_jax.io.numbers import among_marks
from nsgp_jax.io.options import Options
from nsgp_jax.io.places import read_coordinates
from nsgp_jax.io.sources import opened
from nsgp_jax.io.table import Table

log = logging.getLogger("nsgp_jax")


def with_sampled(table: Table, roles: Roles, covariates: Sequence[str], options: Options) -> Table:
    """Add the covariates that a table lacks from `--covariate-raster`, at each row's place."""
    if not options.covariate_raster or not roles.coords:
        return table
    if len(roles.coords) < 2:
        raise InputError(f"{table.name} has one coordinate; leave out --covariate-raster")
    points = read_coordinates(table, roles, options)[:, :2]
    for name in options.covariate_raster:
        bands = _sampled(name, points, WGS84 if roles.geographic else table.crs)
        absent = [covariate for covariate in covariates if find(table, covariate) is None]
        if len(bands) == 1:  # It also answers to the file's name, or is all that is lacking.
            ((title, numbers),) = bands.items()
            lone = not title and len(absent) == 1 == len(options.covariate_raster)
            bands[absent[0] if lone else Path(name).name.partition(".")[0]] = numbers
        bands = {key(title): numbers for title, numbers in bands.items()}
        found = [covariate for covariate in absent if key(covariate) in bands]
        if not found:
            log.warning("%s is not used: no band is named as a covariate that is lacking", name)
        header = [*table.header, *(f"{covariate} [{name}]" for covariate in found)]
        added = [bands[key(covariate)] for covariate in found]
        table = replace(table, header=header, columns=[*table.columns, *added])
    return table


def _sampled(name: str, points: np.ndarray, crs: str | None) -> dict[str, np.ndarray]:
    with opened(name) as (raw, path):
        if path is not None and kind_of(raw) == "GeoTIFF":
            return sample(path, name, points, crs)
    if grid := read_text_grid(raw, name):
        return sample_text_grid(grid, name, points, crs)
    raise InputError(f"{name} is not a GeoTIFF or an ASCII grid, which --covariate-raster takes")


def with_lone_band_named(table: Table, covariates: Sequence[str], options: Options) -> Table:
    """Take a raster's only band, if it has no description, for the covariate that it must be."""
    if table.header[: table.geometry[0]] != ["value"]:
        return table
    stem = key(Path(table.name).name.partition(".")[0])
    names = [name for name in covariates if key(name) == stem]
    names = names or ([] if options.covariate_raster else list(covariates))
    if len(names) != 1:
        return table
    log.info("%s: its band has no description, and is taken for %r", table.name, names[0])
    return replace(table, header=[names[0], *table.header[1:]])


def without_nodata(table: Table, covariates: Sequence[str], options: Options) -> Table:
    """Leave out a raster's cells in which a covariate is unknown."""
    known = np.ones(len(table), dtype=bool)
    for name in covariates:
        if (column := find(table, name)) is not None:
            numbers = table.columns[column]
            known &= ~np.isnan(numbers) & ~among_marks(numbers, options.missing)
    if not known.any():
        raise InputError(f"{table.name}: no cell has every covariate; check the bands' nodata")
    return table if known.all() else table.take(known)
