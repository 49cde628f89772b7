"""What CF attributes say of a variable outranks its name."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from nsgp_jax.errors import InputError
from nsgp_jax.io.read import read_data

A, B = np.random.default_rng(2).uniform([[10], [50]], [[11], [51]], (2, 12))
COUNTS = np.arange(12) ** 2 + 100
PACKED = {"scale_factor": 0.01, "add_offset": 20.0}


def points(**variables):
    return xr.Dataset({name: ("point", *given) for name, given in variables.items()})


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
@pytest.mark.parametrize(
    ("dtype", "bad", "attrs"),
    [
        ("f8", 300, {"valid_range": [100.0, 221.0]}),
        ("f4", 99, {"valid_min": 100.0}),
        ("i4", 222, {"valid_max": np.int32(221)}),
        ("f8", 300, {"valid_range": "100, 221"}),
        ("i2", 222, {"valid_range": np.int16([100, 221]), **PACKED}),
        ("i2", 222, {"valid_range": np.float32([21, 22.21]), **PACKED}),
        ("i2", 222, {"valid_max": np.int16(221), "scale_factor": -0.5}),
        ("i2", -2, {"valid_range": np.int16([0, -3]), "_Unsigned": "true"}),
        ("i2", -32767, PACKED),
        ("i2", -32767, {"missing_value": np.int16(-5), **PACKED}),
        ("i2", 32767, PACKED),
        ("i4", -2147483647, PACKED),
        ("i2", -32767, {}),
        ("f4", 9.969209968386869e36, {}),
    ],
)
def test_invalid_and_unwritten_values_are_missing(tmp_path, caplog, engine, dtype, bad, attrs):
    stored = COUNTS.astype(dtype)
    stored[3] = bad
    dataset = points(x=(A - 10,), value=(stored, attrs))
    dataset.to_netcdf(tmp_path / "obs.nc", engine=engine)
    expected = np.delete(COUNTS, 3) * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    for source in (tmp_path / "obs.nc", xr.load_dataset(tmp_path / "obs.nc"), dataset):
        caplog.clear()
        assert_allclose(read_data(source).values, [expected], rtol=1e-6)
        assert "variable 'value': 1 of the values" in caplog.text


def test_a_packed_range_may_be_used_to_its_ends():
    stored = np.linspace(-32767, 32767, 12).astype("i2")
    attrs = {"_FillValue": np.int16(-32768), **PACKED}
    assert read_data(points(x=(A,), value=(stored, attrs))).values.size == 12


@pytest.mark.parametrize(
    "variables",
    [
        {"x": (A, {"units": "degrees_east"}), "y": (B, {"units": "degree_N"})},
        {"x": (B, {"standard_name": "latitude"}), "y": (A, {"standard_name": "longitude"})},
        {"lat": (A, {"standard_name": "longitude"}), "lon": (B, {"units": "degrees_north"})},
        {
            "lon": (A - 9, {"standard_name": "grid_longitude"}),
            "lat": (B - 49, {"standard_name": "grid_latitude"}),
            "glon": (A, {"standard_name": "longitude"}),
            "glat": (B, {"standard_name": "latitude"}),
        },
    ],
)
def test_attributes_mark_degrees(variables):
    data = read_data(points(**variables, rain=(COUNTS,)))
    assert_array_equal(data.sites.lonlat, np.column_stack([A, B]))
    assert_array_equal(data.values, [COUNTS])


@pytest.mark.parametrize(
    "variables",
    [
        {"lon": (A, {"units": "km"}), "lat": (B, {"units": "km"})},
        {"e": (A, {"standard_name": "projection_x_coordinate", "units": "m"}), "northing": (B,)},
        {"i": (A, {"axis": "X", "units": "m"}), "j": (B, {"axis": "Y", "units": "m"})},
    ],
)
def test_attributes_mark_a_plane(variables, caplog):
    data = read_data(points(**variables, rain=(COUNTS,)))
    assert data.sites.crs is None
    assert_array_equal(data.coords, np.column_stack([A, B]))
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "attrs"),
    [("t", {"units": "K"}), ("z", {"standard_name": "geopotential"}), ("z", {"units": "mg kg-1"})],
)
def test_a_measurement_named_like_a_coordinate_is_the_value(name, attrs):
    data = read_data(points(x=(A - 10,), y=(B - 50,), **{name: (COUNTS, attrs)}))
    assert data.coords.shape == (12, 2)
    assert_array_equal(data.values, [COUNTS])


def test_the_time_is_found_by_its_attributes_and_a_level_is_selected():
    days = np.array(["2001-05-01", "2001-05-02"], dtype="datetime64[s]")
    dataset = xr.Dataset(
        {"wind": (("step", "level", "x"), COUNTS.reshape(2, 2, 3))},
        coords={
            "time": ((), days[0] - 86400, {"standard_name": "forecast_reference_time"}),
            "valid": ("step", days),
            "level": [850.0, 500.0],
            "x": [0, 1, 2],
        },
    )
    with pytest.raises(InputError, match="--select level=850"):
        read_data(dataset)
    data = read_data(dataset, select={"level": 500})
    assert_array_equal(data.times, days)
    assert_array_equal(data.values, dataset.wind.sel(level=500))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_each_format_is_read(tmp_path, format):
    dataset = points(x=(A - 10,), value=(COUNTS * 1.0,))
    dataset.to_netcdf(tmp_path / "obs.nc", engine="netcdf4", format=format)
    assert_array_equal(read_data(tmp_path / "obs.nc").values[0], COUNTS)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, format):
    path = tmp_path / "obs.nc"
    points(x=(A - 10,), value=(COUNTS * 1.0,)).to_netcdf(path, engine="netcdf4", format=format)
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(InputError, match="cannot read"):
        read_data(path)


def test_a_file_that_is_open_already_can_be_read_again_and_again(tmp_path):
    """In a child, since the library's fault is a crash."""
    names = np.array([f"site {i}" for i in range(len(COUNTS))], object)
    points(site=(names,), x=(A - 10,), value=(COUNTS * 1.0,)).to_netcdf(tmp_path / "obs.nc")
    program = """
import gc, xarray, nsgp_jax as ns
held = xarray.open_dataset("obs.nc")
held.site.load()
for _ in range(20):
    data = ns.read_data("obs.nc")
    gc.collect()
print(data.sites.names[1])
"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed == "site 1\n"
