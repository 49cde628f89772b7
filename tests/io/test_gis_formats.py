"""Grids as text, Parquet's own geometry, a shapefile's short names, and the z of points."""

import gzip
import json
import logging
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import nsgp_jax as ns
from nsgp_jax.io import write
from nsgp_jax.io.options import Options
from nsgp_jax.io.read import read_places

from samples import stand_in

RNG = np.random.default_rng(0)
XYZ = np.array([400_000, 5_200_000, -60]) + RNG.uniform(0, [900, 900, 50], (6, 3))
FLAT = gpd.points_from_xy(*XYZ.T[:2], crs=32632)
CORES = gpd.GeoDataFrame(
    {"value": RNG.normal(size=6)}, geometry=gpd.points_from_xy(*XYZ.T), crs=32632
)
GRIDS = {
    "corner": "ncols 3\nnrows 2\nxllcorner 400000\nyllcorner 5200000\ncellsize 500\n"
    "NODATA_value -1\n1.5 -1 3\n4 5 6\n",
    "centre": "NCOLS\t3\r\nNROWS\t2\r\nXLLCENTER\t400250\r\nYLLCENTER\t5200250\r\n"
    "CELLSIZE\t500\r\nNODATA_VALUE\t-3.4028234663852886e+38\r\n"
    " 1.5 -3.4028234663852886e+38\r\n 3 4\r\n 5 6",
    "oblong": "ncols 3\nnrows 2\nxllcorner 400000\nyllcorner 5200000\ndx 400\ndy 600\n"
    "NODATA_value nan\n1.5 nan 3\n4 5 6\n",
    "commas": "ncols 3\nnrows 2\nxllcorner 400000,0\nyllcorner 5200000\ncellsize 500,5\n"
    "NODATA_value -9999\n1,5 -9999 3\n4 5 6\n",
    "surfer": "DSAA\n3 2\n400250 401250\n5200200 5200800\n1.5 6\n4 5\n6\n\n1.5 1.70141e+038\n3\n",
}


@pytest.fixture(autouse=True)
def _inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", GRIDS)
def test_a_text_grid_lies_where_gdal_puts_it(kind, monkeypatch):
    Path("grid").write_bytes(GRIDS[kind].encode())
    with rasterio.open("grid") as file:
        band = file.read(1, masked=True)
        centres = np.column_stack(file.xy(*np.nonzero(~band.mask)))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    data = ns.read_data("grid")
    assert data.values[0].tolist() == band.compressed().tolist() == [1.5, 3, 4, 5, 6]
    assert_allclose(data.coords, centres, rtol=1e-14)
    assert_array_equal(ns.read_sites("grid", like=data).coords, data.coords)


@pytest.mark.parametrize(
    "prj",
    [
        pyproj.CRS(32632).to_wkt("WKT1_ESRI"),
        "Projection UTM\nZone 32\nDatum WGS84\nUnits METERS\nParameters\n",
    ],
)
def test_a_text_grid_with_a_system_gives_places_and_covariates(prj):
    Path("slope.asc").write_text(GRIDS["corner"].replace("1.5 -1 3", "1.5 2 -1"))
    Path("slope.prj").write_text(prj)
    data = ns.read_data(CORES.to_crs(4326), covariates=["slope"], covariate_raster="slope.asc")
    with rasterio.open("slope.asc") as file:
        assert_array_equal(data.sites.covariates["slope"], np.ravel(list(file.sample(XYZ[:, :2]))))
    grid = read_places("slope.asc", (), data, None, Options())
    write.write_predictions("map.tif", grid, None, {"mean": grid.sites.covariates["slope"]})
    with rasterio.open("map.tif") as written, rasterio.open("slope.asc") as given:
        assert (written.transform, written.crs.to_epsg()) == (given.transform, 32632)
        assert_array_equal(written.read(1), [[1.5, 2, np.nan], [4, 5, 6]])
    assert_allclose(ns.project(grid.sites.lonlat[:1], "EPSG:32632"), [[400.25, 5200.75]])


def test_a_text_grid_may_be_packed_and_name_no_nodata():
    text = GRIDS["corner"].replace("NODATA_value -1\n", "").replace("-1", "-9999")
    Path("a.asc.gz").write_bytes(gzip.compress(text.encode()))
    Path("a.prj").write_text(pyproj.CRS(32632).to_wkt())
    data = ns.read_data("a.asc.gz")
    assert (data.values.tolist(), data.sites.crs) == ([[1.5, 3, 4, 5, 6]], "EPSG:32632")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4 5 6", "4 5", "has 5 values, and its header gives 2 rows of 3"),
        ("4 5 6", "4 five 6", "'five' in the grid is not a number"),
        ("cellsize 500\n", "", "lacks cellsize"),
        ("cellsize 500", "cellsize 0", "cells of 0 by 0"),
        ("nrows 2", "nrows 2.5", "2.5 rows"),
        ("nrows 2", "nrows 90000000", "limit"),
    ],
)
def test_a_broken_text_grid_is_named(old, new, message):
    Path("a.asc").write_text(GRIDS["corner"].replace(old, new))
    with pytest.raises(ns.InputError, match=message):
        ns.read_data("a.asc")


class WellKnownBinary(pa.ExtensionType):
    """Arrow writes a column of this type as Parquet's GEOMETRY, or with edges as GEOGRAPHY."""

    def __init__(self, about):
        self.about = about
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return json.dumps(self.about).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type, serialized):
        return cls(json.loads(serialized))


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="the types are newer")
@pytest.mark.parametrize("store_schema", [True, False])
@pytest.mark.parametrize(
    ("crs", "about"),
    [
        (4326, {"crs": "OGC:CRS84"}),
        (4326, {"crs": "OGC:CRS84", "edges": "spherical"}),
        (32632, {"crs": "EPSG:32632"}),
        (32632, {"crs": "srid:32632"}),
        (32632, {"crs": pyproj.CRS(32632).to_json_dict()}),
        (32632, {"crs": "projjson:plane"}),
    ],
)
def test_parquets_own_geometry(crs, about, store_schema):
    points = pa.array(gpd.GeoSeries(FLAT).to_crs(crs).to_wkb(), pa.binary())
    shapes = pa.ExtensionArray.from_storage(WellKnownBinary(about), points)
    table = pa.table({"shape": shapes, "radon": CORES["value"]})
    with pq.ParquetWriter("a.parquet", table.schema, store_schema=store_schema) as file:
        file.write_table(table, row_group_size=4)
        file.add_key_value_metadata({"plane": pyproj.CRS(32632).to_json()})
    assert "Geo" in str(pq.read_metadata("a.parquet").schema.column(0).logical_type)
    data = ns.read_data("a.parquet")
    assert_allclose(1000 * ns.project(data.sites.lonlat, "EPSG:32632"), XYZ[:, :2], rtol=1e-12)
    assert_array_equal(data.values[0], CORES["value"])


def as_shapefile(columns, geometry=FLAT):
    with pytest.warns(Warning, match="truncated|laundered"):
        gpd.GeoDataFrame(columns, geometry=geometry).to_file("cut.shp")
    return "cut.shp"


def test_short_names_keep_their_roles(caplog):
    columns = {"station_name": [*"abc"] * 2, "sample_date": ["2019-05-01"] * 3 + ["2019-06-01"] * 3}
    columns |= {"measurement": np.arange(6) / 2, "distance_to_road": [7.0, 8, 9] * 2}
    path = as_shapefile(columns | {"result_units": "Bq/l"}, FLAT[[0, 1, 2] * 2])
    for source in (path, gpd.read_file(path)):
        with caplog.at_level(logging.INFO):
            data = ns.read_data(source, covariates=["distance_to_road"])
        assert (data.sites.names, data.units) == (("a", "b", "c"), "Bq/l")
        assert data.values.tolist() == [[0, 0.5, 1], [1.5, 2, 2.5]]
        assert set(ns.read_sites(source, like=data).covariates["distance_to_road"]) == {7, 8, 9}
    assert "'station_na' is taken for 'stationname'" in caplog.text
    for site, value in (("station_na", "measuremen"), ("station_name", "measurement")):
        named = ns.read_data(path, site_column=site, value_column=value)
        assert_array_equal(named.values, data.values)


def test_a_short_name_that_could_be_either_of_two_is_left():
    path = as_shapefile({"measurement_error": np.ones(6), "measurement": np.arange(6) / 2})
    with pytest.raises(ns.InputError, match="--value-column"):
        ns.read_data(path)
    with pytest.raises(ns.InputError, match="no column 'measurement'"):
        ns.read_data(path, value_column="measurement")


@pytest.mark.parametrize("kind", ["gpkg", "shp", "geojson", "parquet", "frame"])
def test_the_z_of_points_is_used_or_said_to_be_dropped(kind, caplog):
    source = CORES if kind == "frame" else f"cores.{kind}"
    if kind != "frame":
        (CORES.to_parquet if kind == "parquet" else CORES.to_file)(source)
    flat = ns.read_data(source)
    assert flat.coords.shape == (6, 2)
    assert "--coord-columns 'geometry x,geometry y,geometry z'" in caplog.text
    caplog.clear()
    ns.read_sites(source, like=flat)
    assert "height or depth" in caplog.text
    caplog.clear()
    solid = ns.read_data(source, coord_columns="geometry x,geometry y,geometry z")
    assert_allclose(solid.coords, XYZ)
    assert_allclose(ns.read_sites(source, like=solid).coords, XYZ)
    assert_allclose(ns.read_data(source, value_column="geometry z").values[0], XYZ[:, 2])
    assert "height or depth" not in caplog.text


def test_a_column_z_beside_flat_points(caplog):
    table = CORES.set_geometry(FLAT).assign(z=XYZ[:, 2])
    assert_allclose(ns.read_sites(table, like=ns.Data(XYZ, CORES["value"])).coords, XYZ)
    assert_allclose(ns.read_data(table.drop(columns="value")).values[0], XYZ[:, 2])
    ns.read_data(CORES.set_geometry(FLAT).pipe(lambda t: t.set_geometry(t.force_3d())))
    assert "height or depth" not in caplog.text
    ns.read_data(table)
    assert "column 'z', a height or depth" in caplog.text
    assert caplog.text.count("is not used as a coordinate") == 1


@pytest.mark.parametrize("coords", [CORES, XYZ[:, :2]])
def test_a_geodataframes_z_is_noted_without_the_reader(coords, caplog):
    data = ns.Data(coords, CORES["value"])
    assert ("height or depth" in caplog.text) == (coords is CORES)
    caplog.clear()
    draws = {"sigma2": [1], "phi_z": [1], "nugget": [0.1], "beta": [[0]]}
    ns.predict(stand_in(ns.gp(), data, draws), CORES)
    assert "height or depth" in caplog.text
