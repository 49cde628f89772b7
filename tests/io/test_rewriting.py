"""Writing over a file that exists: its other layers, its sidecars, and a lack of room."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
from numpy.testing import assert_array_equal

import nsgp_jax as ns
from nsgp_jax.io import write
from nsgp_jax.io.gis import geopackage

DATA = ns.Data(ns.Sites(lonlat=[[8.0, 47.0], [8.3, 47.1], [8.1, 47.4]]), [1.0, 2.0, 3.0])
GRID = write.make_grid(DATA, 8)
WELLS = gpd.GeoDataFrame(
    {"nitrate": [4.0, 7.0]}, geometry=gpd.points_from_xy([1, 2], [3, 4]), crs=2056
)


@pytest.fixture(autouse=True)
def _inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_map(path, level, grid=GRID):
    columns = {"mean": np.full(len(grid.sites), float(level))}
    write.write_predictions(path, grid, None, columns, {"model": f"level {level}"})


def layers(path):
    return {name: pyogrio.read_dataframe(path, layer=name) for name, _ in pyogrio.list_layers(path)}


def test_other_layers_stay_and_our_own_is_replaced(monkeypatch):
    monkeypatch.setattr(geopackage, "_ROWS_AT_ONCE", 10)
    WELLS.to_file("basin.gpkg", layer="wells")
    layout = {"width": 2, "height": 2, "count": 1, "dtype": "uint8", "crs": 2056}
    layout |= {"transform": rasterio.Affine(5, 0, 0, 0, -5, 0), "raster_table": "relief"}
    with rasterio.open("basin.gpkg", "w", "GPKG", append_subdataset="YES", **layout) as file:
        file.write(np.full((1, 2, 2), 9, "uint8"))
    write_map("basin.gpkg", 1, write.make_grid(DATA, 9))
    write_map("basin.gpkg", 2)
    write_map("alone.gpkg", 2)
    held = layers("basin.gpkg")
    assert set(held) == {"wells", "basin"}
    pd.testing.assert_frame_equal(held["wells"], WELLS)
    pd.testing.assert_frame_equal(held["basin"], layers("alone.gpkg")["alone"])
    assert held["basin"].crs == "EPSG:4326"
    assert pyogrio.read_info("basin.gpkg", "basin")["layer_metadata"]["model"] == "level 2"
    with rasterio.open("GPKG:basin.gpkg:relief") as file:
        assert_array_equal(file.read(1), 9)
    assert sorted(path.name for path in Path().iterdir()) == ["alone.gpkg", "basin.gpkg"]


@pytest.mark.parametrize("layer", ["basin", "Basin"])
def test_a_users_layer_of_the_same_name_stays(layer, caplog):
    WELLS.to_file("basin.gpkg", layer=layer)
    write_map("basin.gpkg", 1)
    write_map("basin.gpkg", 2)
    held = layers("basin.gpkg")
    assert set(held) == {layer, "basin_predictions"}
    pd.testing.assert_frame_equal(held[layer], WELLS)
    assert set(held["basin_predictions"]["mean"]) == {2}
    assert "basin_predictions" in caplog.text


HOLDER = """
import sqlite3, sys
database = sqlite3.connect("basin.gpkg", isolation_level=None)
for line in sys.stdin:
    print(database.execute(line).fetchall(), flush=True)
"""


@pytest.fixture
def elsewhere():
    """Run SQL in another process, which keeps the GeoPackage open in WAL mode as QGIS does."""
    WELLS.to_file("basin.gpkg", layer="wells")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HOLDER], **pipes) as holder:

        def run(statement):
            print(statement, file=holder.stdin, flush=True)
            return holder.stdout.readline().strip()

        run("PRAGMA journal_mode = WAL")
        run("CREATE TABLE remarks AS SELECT 'first' AS text")
        yield run


def test_a_geopackage_that_is_open_elsewhere_stays_whole(elsewhere):
    write_map("basin.gpkg", 3)
    assert elsewhere("SELECT count(*), max(mean) FROM basin") == "[(64, 3.0)]"
    elsewhere("INSERT INTO remarks VALUES ('second')")
    assert elsewhere("PRAGMA journal_mode") == "[('wal',)]"
    elsewhere("PRAGMA wal_checkpoint(TRUNCATE)")
    with closing(sqlite3.connect("basin.gpkg")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert database.execute("SELECT * FROM remarks").fetchall() == [("first",), ("second",)]
    pd.testing.assert_frame_equal(pyogrio.read_dataframe("basin.gpkg", layer="wells"), WELLS)


def test_an_edit_saved_meanwhile_is_kept(elsewhere, monkeypatch):
    blocks_of = geopackage._blocks_of
    edits = ["INSERT INTO remarks VALUES ('second')"]

    def interrupted(path):
        if edits:
            elsewhere(edits.pop())
        return blocks_of(path)

    monkeypatch.setattr(geopackage, "_blocks_of", interrupted)
    write_map("basin.gpkg", 3)
    assert elsewhere("SELECT * FROM remarks") == "[('first',), ('second',)]"
    assert elsewhere("SELECT count(*) FROM basin") == "[(64,)]"


def test_an_unfinished_edit_stops_the_write(elsewhere, monkeypatch):
    monkeypatch.setattr(geopackage, "_SECONDS_FOR_A_LOCK", 0.05)
    elsewhere("BEGIN IMMEDIATE")
    with pytest.raises(OSError, match=r"cannot write basin.gpkg: another program"):
        write_map("basin.gpkg", 3)
    elsewhere("COMMIT")
    assert elsewhere("SELECT table_name FROM gpkg_contents") == "[('wells',)]"


def test_the_log_of_a_deleted_geopackage_is_not_applied(elsewhere):
    Path("basin.gpkg").unlink()
    write_map("basin.gpkg", 3)
    assert list(layers("basin.gpkg")) == ["basin"]


def test_another_database_is_refused_and_other_files_are_replaced():
    with closing(sqlite3.connect("ledger.gpkg")) as database:
        database.execute("CREATE TABLE costs (amount)")
    before = Path("ledger.gpkg").read_bytes()
    with pytest.raises(ns.InputError, match="no GeoPackage"):
        write_map("ledger.gpkg", 1)
    assert Path("ledger.gpkg").read_bytes() == before
    for content in ("", "no database " * 50):
        Path("map.gpkg").write_text(content)
        write_map("map.gpkg", 1)
        assert list(layers("map.gpkg")) == ["map"]


@pytest.mark.parametrize("setting", ["TIFF_USE_OVR", "USE_RRD"])
def test_old_overviews_and_masks_do_not_outlive_a_raster(setting):
    write_map("map.tif", 1)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False, **{setting: True}):
        with rasterio.open("map.tif", "r+") as file:
            file.build_overviews([2])
        with rasterio.open("map.tif", "r+") as file:
            file.write_mask(np.eye(8, dtype=bool))
    assert len(list(Path().iterdir())) >= 3
    write_map("map.tif", 2)
    assert [path.name for path in Path().iterdir()] == ["map.tif"]
    Path("map.aux").write_text(r"\relax map.tif")
    write_map("map.tif", 2)
    assert Path("map.aux").exists()


SHORT_OF_ROOM = """
import json, resource, sys
from pathlib import Path
import numpy as np
import nsgp_jax as ns
from nsgp_jax.io import write

data = ns.Data(ns.Sites(lonlat=[[8.0, 47.0], [8.3, 47.1]]), [1.0, 2.0])
_, hard = resource.getrlimit(resource.RLIMIT_FSIZE)

def write_map(path, size):
    grid = write.make_grid(data, size)
    columns = dict(zip(["mean", "sd"], np.random.default_rng(0).normal(size=(2, size**2))))
    write.write_predictions(path, grid, None, columns, {"model": "a model"})

outcomes = []
for path in map(Path, ["map.csv", "map.nc", "map.tif", "map.gpkg", "new.gpkg"]):
    write_map(path, 40)
    needed = path.stat().st_size
    path.unlink()
    if path.stem == "map":
        write_map(path, 3)
    earlier = {file: file.read_bytes() for file in Path().iterdir()}
    for room in [*range(0, needed, needed // 8), needed - 100, needed - 1]:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, hard))
        try:
            write_map(path, 40)
            message = "written"
        except OSError as error:
            message = str(error)
        resource.setrlimit(resource.RLIMIT_FSIZE, (hard, hard))
        intact = earlier == {file: file.read_bytes() for file in Path().iterdir()}
        outcomes.append([path.name, room, message, intact])
print(json.dumps(outcomes))
"""


def test_a_write_without_room_names_the_cause_and_changes_nothing():
    printed = subprocess.check_output([sys.executable, "-B", "-c", SHORT_OF_ROOM], text=True)
    outcomes = json.loads(printed)
    assert len(outcomes) >= 50
    for name, room, message, intact in outcomes:
        assert f"cannot write {name}: File too large" in message, room
        assert intact, (name, room)
