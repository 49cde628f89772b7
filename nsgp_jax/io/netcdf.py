"""Predictions as a data set that follows the CF conventions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from nsgp_jax.io.grid import Grid
from nsgp_jax.io.projection import metres_per_unit, parse_crs
from nsgp_jax.model.data import Sites

_LONG_NAMES = {
    "mean": "predictive mean",
    "sd": "standard deviation of a new observation",
    "sd_latent": "standard deviation of the process without noise",
    "q025": "2.5% quantile of a new observation",
    "q975": "97.5% quantile of a new observation",
}
_DEGREES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}


def prediction_dataset(
    where: Sites | Grid,
    coordinates: Mapping[str, np.ndarray],
    times: np.ndarray | None,
    columns: Mapping[str, np.ndarray],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """Return columns of shape (T, m) on their grid, or along a dimension of sites."""
    dataset = xr.Dataset(attrs={"Conventions": "CF-1.8"})
    mapping = {}
    if isinstance(where, Grid):
        dims, shape = tuple("xyz"[: len(where.axes)][::-1]), where.shape
        dataset = dataset.assign_coords(_axes(where))
        if where.sites.crs is not None:
            dataset["crs"] = ((), np.int32(0), _grid_mapping(where.sites.crs))
            mapping = {"grid_mapping": "crs"}
    else:
        dims, shape = ("site",), (len(where),)
        role = {} if times is None else {"cf_role": "timeseries_id"}
        dataset.coords["site"] = ("site", np.array(where.names, dtype=object), role)
        dataset.attrs["featureType"] = "point" if times is None else "timeSeries"
    for name, column in coordinates.items():
        if name not in dims:
            dataset.coords[name] = (dims, column.reshape(shape), _DEGREES.get(name, {}))
    if times is not None:
        dated = {"standard_name": "time", "axis": "T"} if times.dtype.kind == "M" else {}
        dataset.coords["time"] = ("time", times, dated)
        dims, shape = ("time", *dims), (len(times), *shape)
    for name, column in columns.items():
        described = {"long_name": _LONG_NAMES.get(name, name), **mapping}
        dataset[name] = (dims, column.reshape(shape), described)
    for coordinate in dataset.coords.values():
        coordinate.encoding["_FillValue"] = None
    for name, value in attrs.items():
        if value is not None:
            number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
            dataset.attrs[name] = value if number else str(value)
    return dataset


def _grid_mapping(crs: str) -> dict[str, Any]:
    """Prefer WKT 1: older GDAL cannot invert the azimuthal equidistant projection of WKT 2."""
    try:
        return parse_crs(crs).to_cf(wkt_version="WKT1_GDAL")
    except pyproj.exceptions.CRSError:
        return parse_crs(crs).to_cf()


def _axes(grid: Grid) -> dict[str, Any]:
    """Return the axes, in the projection's own unit if there is one, as GIS programs expect."""
    crs, axes = grid.sites.crs, {}
    for name, axis in zip("xyz", grid.axes, strict=False):
        attrs = {"axis": name.upper(), "long_name": name}
        if name != "z":
            attrs["standard_name"] = f"projection_{name}_coordinate"
        if crs is not None:
            metres = metres_per_unit(crs)
            axis = axis * 1000 / metres
            attrs["units"] = {1.0: "m", 1000.0: "km"}.get(metres, f"{metres!r} m")
        axes[name] = (name, axis, attrs)
    return axes
