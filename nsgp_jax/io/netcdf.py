"""Predictions as a data set that follows the CF conventions."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from nsgp_jax.core.data import Sites
from nsgp_jax.core.declared import WGS84, convert, in_degrees
from nsgp_jax.core.projection import EARTH_RADIUS, metres_per_unit, parse_crs, wrapped
from nsgp_jax.io.grid import FAR, Grid, Run, boxes, has_units
from nsgp_jax.io.grid_mappings import satellite_height, system_of
from nsgp_jax.io.ncfile import LIBRARY_LOCK, failure_as_os_error, open_netcdf
from nsgp_jax.io.times import time_labels

_LONG_NAMES = {
    "mean": "predictive mean",
    "sd": "standard deviation of a new observation",
    "sd_latent": "standard deviation of the process without noise",
    "q025": "2.5% quantile of a new observation",
    "q975": "97.5% quantile of a new observation",
    "median": "predictive median",
    FAR: "1 where the place is far from every fitted site, and else 0",
}
_GLOBAL = {
    "Conventions": "CF-1.8",
    "title": "Output of a spatial Gaussian process",
    "history": "Written by nsgp-jax",
}
_CHUNK_VALUES = 2**15
_NOMINAL = "The unit is nominal: these are the input's own numbers, not converted to metres"
_DEGREES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}


def write_dataset(
    path: Path,
    where: Sites | Grid,
    coordinates: Mapping[str, np.ndarray],
    times: np.ndarray | None,
    runs: Iterator[Run],
    attrs: Mapping[str, Any],
) -> None:
    """Write columns on their grid, or along a dimension of sites, one run of places at a time."""
    dataset, dims, mapping = _skeleton(where, coordinates, times, attrs)
    with failure_as_os_error(path), LIBRARY_LOCK:
        dataset.to_netcdf(path, engine="netcdf4")
    shape = where.shape if isinstance(where, Grid) else (len(where),)
    first, chunks = next(runs), None
    if times is not None and len(times) > 1 and first[0].stop < math.prod(shape):
        width = min(first[0].stop, shape[-1])  # Unchunked, a run would be strewn over the file.
        chunks = (min(len(times), 1 + _CHUNK_VALUES // width), *[1] * (len(shape) - 1), width)
    with failure_as_os_error(path), open_netcdf(path, "a") as file:
        # With no variable to name them, xarray lists the auxiliary coordinates globally.
        if "coordinates" in file.ncattrs():
            mapping["coordinates"] = file.getncattr("coordinates")
            file.delncattr("coordinates")
        spatial = dims[-len(shape) :]
        for name, table in first[1].items():
            dtype = _storable(table).dtype
            fill = np.nan if dtype.kind == "f" else None
            own_dims, own_chunks = (spatial, None) if name == FAR else (dims, chunks)
            variable = file.createVariable(
                name, dtype, own_dims, fill_value=fill, chunksizes=own_chunks
            )
            variable.setncatts(_about(name, attrs) | mapping)
            if name == FAR and times is not None and "coordinates" in mapping:
                variable.coordinates = re.sub(r"\btime\b ?", "", mapping["coordinates"])
        for run, tables in itertools.chain([first], runs):
            for box, part in boxes(run, shape):
                for name, table in tables.items():
                    values = table[:, part].reshape(-1, *(side.stop - side.start for side in box))
                    if times is None or name == FAR:
                        file[name][box] = values[0]
                    else:
                        file[name][:, *box] = values


def _about(name: str, attrs: Mapping[str, Any]) -> dict[str, str]:
    about = {"long_name": _LONG_NAMES.get(name, name)}
    if has_units(name) and "quantity" in attrs:
        about["long_name"] = f"{attrs['quantity']}: {about['long_name']}"
    if has_units(name) and "units" in attrs:
        about["units"] = attrs["units"]
    return about


def _every_lonlat(grid: Grid) -> dict[str, np.ndarray]:
    """Return the longitude and latitude of all a projected grid's points, left out or not."""
    if grid.crs is None or in_degrees(grid.crs):
        return {}
    points = np.stack(np.meshgrid(*grid.own_axes), axis=-1).reshape(-1, 2)
    lon, lat = convert(points, grid.crs, WGS84).T
    return {"lon": wrapped(lon, grid.sites.lonlat), "lat": lat}


def _skeleton(
    where: Sites | Grid,
    coordinates: Mapping[str, np.ndarray],
    times: np.ndarray | None,
    attrs: Mapping[str, Any],
) -> tuple[xr.Dataset, tuple[str, ...], dict[str, str]]:
    """Return all but the columns, with their dimensions and the attributes that they share."""
    dataset = xr.Dataset(attrs=dict(_GLOBAL))
    mapping = {}
    dated = times is not None and times.dtype.kind == "M"
    if isinstance(where, Grid):
        axes = _axes(where)
        dims, shape = tuple(axes)[::-1], where.shape
        dataset = dataset.assign_coords(axes)
        coordinates = coordinates if where.cells is None else _every_lonlat(where)
        if where.crs is not None:
            dataset["crs"] = ((), np.int32(0), _grid_mapping(where, coordinates))
            mapping = {"grid_mapping": "crs"}
    else:
        # Text cannot be a coordinate variable, so the dimension has a name of its own.
        dims, shape = ("station",), (len(where),)
        role = {"long_name": "site name"} | ({"cf_role": "timeseries_id"} if dated else {})
        dataset.coords["site"] = ("station", np.array(where.names, dtype=object), role)
        if dated or times is None:
            dataset.attrs["featureType"] = "timeSeries" if dated else "point"
    for name, column in coordinates.items():
        if name not in dims:
            dataset.coords[name] = (dims, column.reshape(shape), _DEGREES.get(name, _plain(name)))
    if times is not None:
        dataset.coords["time"] = time = _time(times)
        dims = (str(time.dims[0]), *dims)
    elif (own := (where.sites if isinstance(where, Grid) else where).times) is not None:
        time, elapsed = _time(own), np.full(math.prod(shape), np.nan)
        time.attrs.pop("axis", None)
        cells = where.cells if isinstance(where, Grid) else None
        elapsed[slice(None) if cells is None else cells] = time.values
        dataset.coords["time"] = (dims, elapsed.reshape(shape), time.attrs)
    for coordinate in dataset.coords.values():
        coordinate.encoding["_FillValue"] = None
    for name, value in attrs.items():
        number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        dataset.attrs[name] = _storable(np.asarray(value))[()] if number else str(value)
    return dataset, dims, mapping


def _storable(numbers: np.ndarray) -> np.ndarray:
    """CF-1.8 has no 64-bit or unsigned integers."""
    if numbers.dtype.kind not in "iu":
        return numbers
    narrow = numbers.astype(np.int32)
    return narrow if (narrow == numbers).all() else numbers.astype(float)


def _plain(name: str) -> dict[str, str]:
    """Describe a coordinate whose unit the input did not state."""
    return {"long_name": f"{name}, in the unit of the input", "units": "1"}


def _time(times: np.ndarray) -> xr.Variable:
    """Only dates in order are a time axis to CF. Other times label a dimension of replicates."""
    if times.dtype.kind in "iuf":
        return xr.Variable("replicate", _storable(times), _plain("time"))
    if times.dtype.kind != "M":
        labels = np.array(time_labels(times), dtype=object)
        return xr.Variable("replicate", labels, {"long_name": "time, as the input labels it"})
    days = times.astype("datetime64[D]")
    unit, code = ("days", "D") if (days == times).all() else ("seconds", "s")
    elapsed = (times - days.min()) / np.array(1, dtype=f"timedelta64[{code}]")
    attrs = {"standard_name": "time", "long_name": "time", "calendar": "proleptic_gregorian"}
    attrs["units"] = f"{unit} since {days.min()}"
    if (np.diff(elapsed) > 0).all() or (np.diff(elapsed) < 0).all():
        return xr.Variable("time", elapsed, attrs | {"axis": "T"})
    return xr.Variable("replicate", elapsed, attrs)


def _grid_mapping(grid: Grid, coordinates: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Prefer WKT 1: older GDAL cannot invert the azimuthal equidistant projection of WKT 2."""
    crs = str(grid.crs)
    if grid.raster is not None and in_degrees(crs):
        return pyproj.CRS(crs).to_cf(wkt_version="WKT1_GDAL")
    if in_degrees(crs):
        return {
            "grid_mapping_name": "latitude_longitude",
            "semi_major_axis": 6378137.0,
            "inverse_flattening": 298.257223563,
            "crs_wkt": pyproj.CRS("EPSG:4326").to_wkt("WKT1_GDAL"),
            "comment": f"The model's distances are chords of a sphere of radius {EARTH_RADIUS} km",
        }
    projection = _in_axis_unit(crs)
    with warnings.catch_warnings(action="ignore"):  # Lost parameters are looked for below.
        version = "WKT1_GDAL" if _survives_wkt1(projection, grid) else "WKT2_2019"
        attrs = projection.to_cf(wkt_version=version)
    operation = projection.coordinate_operation
    for parameter in operation.params if operation else ():
        name = parameter.name.lower().replace(" ", "_")
        if name.startswith("false_") and name in attrs:  # CF wants these in the unit of the axes.
            metres = float(parameter.value) * parameter.unit_conversion_factor
            attrs[name] = metres / _axis_unit(crs)[1]
    # pyproj leaves out the origin where it is implied, and gives Mercator's scale in two ways.
    kind, parallel = attrs.get("grid_mapping_name"), attrs.get("standard_parallel")
    if kind == "polar_stereographic" and parallel is not None:
        attrs.setdefault("latitude_of_projection_origin", np.copysign(90.0, parallel))
    elif kind == "lambert_conformal_conic":
        attrs.setdefault("latitude_of_projection_origin", parallel)
    elif kind == "mercator" and "scale_factor_at_projection_origin" in attrs:
        attrs.pop("standard_parallel", None)
    if kind is not None and _says_it_all(attrs, crs, coordinates):
        return attrs
    return {
        "grid_mapping_name": "latitude_longitude",
        "semi_major_axis": 6378137.0,
        "inverse_flattening": 298.257223563,
        "spatial_ref": attrs["crs_wkt"],
        "comment": "CF cannot express the projection of x and y, which spatial_ref defines; "
        "this mapping describes lon and lat",
    }


def _survives_wkt1(projection: pyproj.CRS, grid: Grid) -> bool:
    """WKT 1 lacks some projections, and drops the southing and westing of Krovak's axes."""
    try:
        rewritten = pyproj.CRS(projection.to_wkt("WKT1_GDAL"))
    except pyproj.exceptions.CRSError:
        return False
    if grid.sites.lonlat is None:
        return True
    point = grid.sites.lonlat[:1]
    before, after = (convert(point, WGS84, crs.to_wkt()) for crs in (projection, rewritten))
    return np.allclose(before, after, rtol=1e-2, atol=1e3)  # A datum's shift is not in question.


def _says_it_all(attrs: Mapping[str, Any], crs: str, coordinates: Mapping[str, np.ndarray]) -> bool:
    """Say whether CF's parameters, without the WKT, put the grid's corners within a metre."""
    lon, lat = (
        coordinates[name][~np.isnan(coordinates["lat"])][[0, -1]] for name in ("lon", "lat")
    )
    plain = {name: value for name, value in attrs.items() if name != "crs_wkt"}
    try:
        stated = pyproj.Proj(system_of(plain, [_axis_unit(crs)[1]] * 2))(lon, lat)
    except (pyproj.exceptions.ProjError, KeyError):
        return False
    actual = np.multiply(pyproj.Proj(parse_crs(crs))(lon, lat), metres_per_unit(crs))
    return np.allclose(stated, actual, rtol=0, atol=1)


def _axis_unit(crs: str) -> tuple[str, float]:
    """Return the unit in which a projected grid's axes are written, and its size in metres."""
    if (height := satellite_height(parse_crs(crs))) is not None:
        return "rad", height
    metres = metres_per_unit(crs)
    return {1.0: "m", 1000.0: "km"}.get(metres, f"{metres!r} m"), metres


def _in_axis_unit(crs: str) -> pyproj.CRS:
    """Return the projection in the unit of the written axes, which is how GDAL reads its WKT."""
    projection = parse_crs(crs)
    height = satellite_height(projection)
    if height is None:
        return projection
    definition = projection.to_json_dict()
    for axis in definition.get("source_crs", definition)["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": "scan radian", "conversion_factor": height}
    return pyproj.CRS.from_json_dict(definition)


def _axes(grid: Grid) -> dict[str, Any]:
    """Return the axes, in the projection's own unit if there is one, as GIS programs expect."""
    crs, axes = grid.crs, {}
    if in_degrees(crs):
        return {
            name: (name, axis, _DEGREES[name] | {"axis": letter})
            for name, letter, axis in zip(_DEGREES, "XY", grid.axes, strict=True)
        }
    for name, axis in zip("xyz", grid.own_axes, strict=False):
        attrs = _plain(name)
        if name != "z" and len(grid.axes) > 1:
            attrs = {"axis": name.upper(), "long_name": name}
            attrs["standard_name"] = f"projection_{name}_coordinate"
            if crs is None:  # GDAL places a grid only by axes that CF requires to be lengths.
                attrs |= _plain(name) | {"units": "m", "comment": _NOMINAL}
        if crs is not None:
            attrs["units"], metres = _axis_unit(crs)
            axis = axis * (metres_per_unit(crs) / metres)
        axes[name] = (name, axis, attrs)
    return axes
