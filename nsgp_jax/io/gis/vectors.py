"""Features from GeoPackage, shapefile, Parquet and GeoJSON."""

import json
import logging
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from nsgp_jax.core import declared
from nsgp_jax.errors import InputError, listing
from nsgp_jax.io.archives import check_unpacked
from nsgp_jax.io.gis import damaged, need
from nsgp_jax.limits import check_limit

log = logging.getLogger("nsgp_jax")


class Features(NamedTuple):
    """A row of attributes and a geometry for each feature: shapely's, or GeoJSON's own."""

    attributes: pd.DataFrame
    geometries: np.ndarray | list[Any] | None
    crs: str | None

    def points(self, name: str) -> Float[np.ndarray, "n 3"]:
        """Return each feature's x, y and z, and refuse any but points."""
        if not isinstance(self.geometries, list):
            return declared.points_of(np.asarray(self.geometries), name)
        points = np.full((len(self.geometries), 3), np.nan)
        for row, geometry in enumerate(self.geometries):
            if geometry is None:
                continue
            kind, position = geometry.get("type"), geometry.get("coordinates")
            try:
                if kind == "MultiPoint" and len(position) == 1:
                    kind, position = "Point", position[0]
                if kind == "Point" and len(position):
                    points[row] = position[0], position[1], [*position, np.nan][2]
            except (TypeError, ValueError, LookupError):
                raise InputError(f"{name}, row {row + 1}: give the point two numbers") from None
            if kind != "Point":
                raise declared.not_a_point(name, row, str(kind))
        return points


def from_geopandas(table: Any) -> Features:
    """Take a GeoDataFrame or a GeoSeries apart."""
    attributes = pd.DataFrame(table)
    attributes = attributes.loc[:, [str(kind) != "geometry" for kind in attributes.dtypes]]
    return Features(attributes, np.asarray(table.geometry), declared.system(table.crs))


def read_layer(
    path: Path, name: str, kind: str, shape: str, layer: str | None, flag: str, encoding: str | None
) -> Features:
    """Read the layer that `flag` names, or else the only one whose geometry is of this `shape`."""
    pyogrio, _ = (need(module, f"reading {name}") for module in ("pyogrio", "geopandas"))
    try:
        with warnings.catch_warnings(action="ignore"):  # GDAL remarks on suffixes and on M values.
            layers = dict(pyogrio.list_layers(path).tolist())
            fitting = [title for title, geometry in layers.items() if shape in (geometry or "")]
            choices = [layer] if layer else fitting or list(layers)
            if len(choices) != 1 or choices[0] not in layers:
                raise InputError(f"{name} has the layers {listing(layers)}; pick one with {flag}")
            check_limit("observations", pyogrio.read_info(path, layer=choices[0])["features"])
            given = {"encoding": encoding} if kind == "shapefile" else {}
            table = pyogrio.read_dataframe(path, layer=choices[0], **given)
    except InputError:
        raise
    except (RuntimeError, ValueError) as error:
        raise damaged(name, f"a {kind}", error) from None
    return from_geopandas(table) if declared.is_geo(table) else Features(table, None, None)


def read_parquet(path: Path, name: str) -> Features:
    """Read Parquet, with its geometry if it is GeoParquet or has a column of that type."""
    arrow, parquet = (need(module, f"reading {name}") for module in ("pyarrow", "pyarrow.parquet"))
    try:
        about = parquet.read_metadata(path)
        check_limit("observations", about.num_rows)
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        size = sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks)
        check_unpacked(name, size, "drop the rows or columns that are not needed")
        # Text stays a dictionary, or one long cell could be copied for every row.
        schema, long = about.schema.to_arrow_schema(), ("string", "binary")
        texts = [field.name for field in schema if str(field.type).removeprefix("large_") in long]
        flat = [field.name for field in schema if not field.type.num_fields]
        geo = json.loads((about.metadata or {}).get(b"geo", "{}")) or _typed_geometry(about, name)
        primary = geo.get("primary_column")
        file = parquet.ParquetFile(path, read_dictionary=texts)
        frame = file.read([c for c in flat if c not in geo.get("columns", ())]).to_pandas()
        frame = frame.astype({column: object for column in texts if column in frame})
        if primary is None:
            return Features(frame, None, None)
        shapely, column = need("shapely", f"reading {name}"), geo["columns"][primary]
        if column["encoding"] == "WKB":
            stored = file.read([primary]).column(0).combine_chunks()
            stored = getattr(stored, "storage", stored)  # GeoArrow's type wraps the bytes.
            cells = stored.to_pandas().astype("category").cat
            geometries = shapely.from_wkb(np.array([*cells.categories, None], object))[cells.codes]
        else:
            geopandas = need("geopandas", f"reading {name}")
            geometries = np.asarray(geopandas.read_parquet(path, columns=[primary]).geometry)
        return Features(frame, geometries, declared.system(column.get("crs", declared.WGS84)))
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError, LookupError, RuntimeError) as error:
        raise damaged(name, "Parquet", error) from None


def _typed_geometry(about: Any, name: str) -> dict[str, Any]:
    """Describe the columns of Parquet's own types GEOMETRY and GEOGRAPHY, as GeoParquet would."""
    columns = {}
    for position in range(about.num_columns):
        column = about.schema.column(position)
        if str(column.logical_type).startswith("Geo") and column.path == column.name:
            stated = json.loads(column.logical_type.to_json()).get("crs")
            crs = _parquet_crs(stated, about.metadata or {})
            columns[column.name] = {"encoding": "WKB", "crs": crs}
    if not columns:
        return {}
    primary = "geometry" if "geometry" in columns else next(iter(columns))
    if len(columns) > 1:
        log.info("%s has the geometries %s; %r is used", name, listing(columns), primary)
    return {"primary_column": primary, "columns": columns}


def _parquet_crs(stated: Any, metadata: dict[bytes, bytes]) -> Any:
    """Parquet gives a system in full, by its number, or by a key of the file's metadata."""
    if not stated:
        return declared.WGS84
    scheme, _, identifier = str(stated).partition(":")
    if scheme == "srid":
        return None if identifier == "0" else f"EPSG:{identifier}"
    return metadata[identifier.encode()].decode() if scheme == "projjson" else stated


def read_geojson(text: str, name: str) -> Features:
    """Read a collection, a feature or a geometry. They are on WGS 84 unless `crs` names another."""
    try:
        whole = json.loads(text)
        features = whole["features"] if whole["type"] == "FeatureCollection" else [whole]
        if whole["type"] not in ("FeatureCollection", "Feature"):
            features = [{"geometry": whole}]
        geometries = [feature["geometry"] and dict(feature["geometry"]) for feature in features]
        rows = [dict(feature.get("properties") or {}) for feature in features]
        crs = whole["crs"]["properties"]["name"] if whole.get("crs") else None
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}: the JSON is broken ({error.msg}); correct it"
        ) from None
    except (TypeError, ValueError, KeyError, AttributeError, RecursionError):
        raise InputError(f"{name} is JSON but not GeoJSON; give a FeatureCollection") from None
    for row, feature in zip(rows, features, strict=True):
        row |= {k: json.dumps(cell) for k, cell in row.items() if isinstance(cell, list | dict)}
        if isinstance(feature.get("id"), str):
            row.setdefault("id", feature["id"])
    first = next(filter(None, geometries), {}).get("coordinates")
    while isinstance(first, list) and first and isinstance(first[0], list):
        first = first[0]
    # GDAL writes a plane that has no system without saying so.
    planar = isinstance(first, list) and any(
        type(x) in (int, float) and abs(x) > 360 for x in first[:2]
    )
    frame = pd.DataFrame(rows, index=pd.RangeIndex(len(rows)))
    return Features(frame, geometries, declared.system(crs or (None if planar else declared.WGS84)))
