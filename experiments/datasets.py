"""The open data sets of docs/applications.md, read from a folder, and their held-out splits."""

from pathlib import Path

import numpy as np
import pandas as pd

import nsgp_jax as ns

BUNDLED = ("midwest-ozone", "colorado-precip")
NAMES = (
    *BUNDLED,
    "nadp-no3",
    "ny-ozone",
    "mcycle",
    "swiss-rainfall",
    "scallops",
    "modis-evi-cropland",
    "modis-evi-forest",
    "rocky-mountain-precip",
    "north-american-rainfall",
)
LARGE = ("heaton-satellite", "baja-bathymetry", "bcef", "rio-magnetic", "argo2016", "jason3")
_EARTH_RADIUS_KM = 6371.0


def path_of(folder: Path, name: str, file: str = "observations.csv") -> Path:
    """Return a data set's file, which must exist."""
    path = folder / name / file
    if not path.is_file():
        raise ns.InputError(f"{path} is missing; docs/applications.md says where to get it")
    return path


def large_files(folder: Path, name: str) -> tuple[Path, Path]:
    """Return the training and the test file of a large set."""
    train, test = (path_of(folder / "large", name, f"{part}.csv.gz") for part in ("train", "test"))
    return train, test


def source(folder: Path, name: str) -> tuple[Path, dict[str, object]]:
    """Return a data set's main file, and the options to read it with."""
    sites = folder / name / "sites.csv"
    if name == "bc-solar":
        return path_of(folder, name, "covariance.csv"), {"sites": sites, "sample_size": 732}
    return path_of(folder, name), {"sites": sites} if sites.exists() else {}


def load(folder: Path, name: str) -> ns.Data:
    """Read a whole data set."""
    if name in BUNDLED:
        return ns.load_dataset(name)
    path, options = source(folder, name)
    return ns.read_data(path, **options)


def complete_sites(data: ns.Data) -> ns.Data:
    """Keep the sites that have no gaps."""
    return data.select(~np.isnan(data.values).any(axis=0))


def equirectangular(lonlat: np.ndarray) -> np.ndarray:
    """Return kilometres east and north, true to scale at the mean latitude."""
    radians = np.radians(lonlat)
    return _EARTH_RADIUS_KM * radians * [np.cos(radians[:, 1].mean()), 1]


def ozone_anomalies() -> ns.Data:
    """Return the 67 complete ozone sites, each less its own mean."""
    data = complete_sites(ns.load_dataset("midwest-ozone"))
    values = data.values - data.values.mean(axis=0)
    return ns.Data(equirectangular(data.sites.lonlat), values, sites=data.sites.names)


def split(folder: Path, name: str) -> tuple[ns.Data, ns.Data]:
    """Return the training and test parts: the set's own split, or every fourth site held out."""
    data = ozone_anomalies() if name == "midwest-ozone" else load(folder, name)
    held_out = np.arange(len(data.sites)) % 4 == 3
    if name in ("swiss-rainfall", "nadp-no3"):
        file = "sites.csv" if name == "nadp-no3" else "observations.csv"
        table = pd.read_csv(path_of(folder, name, file), dtype=str).set_index("site")
        held_out = table.loc[list(data.sites.names), "split"].to_numpy() == "test"
    return data.select(~held_out), data.select(held_out)
