"""What data carry besides values: a name, own times, categories and histories."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import nsgp_jax as ns
from nsgp_jax.core.copies import without_copies
from nsgp_jax.core.coverage import far_from
from nsgp_jax.io import fits
from nsgp_jax.io.datasets import export_dataset
from nsgp_jax.io.write import write_predictions
from nsgp_jax.prediction.places import in_plane_of

NAN = np.nan
LONG = """site,x,y,date,value,temp,soil
a,0,0,2024-05-01,1,10,clay
a,0,0,2024-05-02,2,11,clay
a,0,0,2024-05-03,,12,clay
b,1,2,2024-05-01,3,20,sand
b,1,2,2024-05-02,,,sand
b,1,2,2024-05-03,,22,sand
"""


@pytest.fixture
def read(tmp_path):
    def read(text, reader=ns.read_data, **options):
        (tmp_path / "table.csv").write_text(text)
        return reader(tmp_path / "table.csv", **options)

    return read


def saved(data):
    arrays = {}
    return fits._unpack_data(
        fits.json.loads(fits.json.dumps(fits._pack_data(data, arrays))), arrays
    )


def track(count, heading="seconds"):
    x, y, value = np.random.default_rng(0).random((3, count))
    return pd.DataFrame({"x": x, "y": y, "value": value, heading: 0.5 * np.arange(count)})


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x,Zinc (mg/kg)\n0,1\n1,3\n", {}, ("Zinc", "mg/kg")),
        ("x,value [ppb]\n0,1\n1,3\n", {}, ("", "ppb")),
        ("x,y,rain\n(m),(m),(mm)\n0,0,1\n1,0,3\n", {}, ("rain", "mm")),
        ("x,value,parameter,unit\n0,1,NO2,ppb\n1,3,NO2,ppb\n", {}, ("NO2", "ppb")),
        ("x,Zn (ppm)\n0,1\n1,3\n", {"name": "zinc", "units": ""}, ("zinc", "")),
    ],
)
def test_the_name_and_units_are_read_and_kept(read, text, options, expected):
    data = saved(read(text, **options).select([1, 0]).with_values([5, 6]))
    assert (data.name, data.units) == expected


def test_labelled_objects_and_the_bundled_files_have_a_name(tmp_path):
    array = xr.DataArray([1.0, 2], {"x": [0, 1]}, name="rain", attrs={"units": "mm"})
    for data in (ns.Data([0, 1], array), ns.read_data(array), ns.read_data(array.to_dataset())):
        assert (data.name, data.units) == ("rain", "mm")
    export_dataset("midwest-ozone", tmp_path)
    data = ns.read_data(tmp_path / "observations.csv", sites=tmp_path / "sites.csv")
    assert (data.name, data.units) == ("ozone", "ppb")


@pytest.mark.parametrize("heading", ["seconds", "day", "hours", "time"])
def test_scattered_observations_keep_their_times(heading):
    table = track(300, heading)
    table.loc[1, ["x", "y", "value"]] = table.loc[0, ["x", "y", "value"]]
    for options in ({}, {"time_column": heading}):
        data = saved(without_copies(ns.read_data(table, **options)))
        assert data.times is None
        assert_array_equal(data.values, [table.value])
        assert_array_equal(data.sites.times, table[heading])
    assert "times from 0 to 149.5" in data.describe()
    plain = ns.read_data(table, ignore_column=heading)
    assert plain.sites.times is None
    assert len(without_copies(plain).sites) == 299
    assert ns.read_data(table[2:12], time_column=heading).values.shape == (10, 10)


def test_new_places_take_times_and_predictions_have_them(read, tmp_path):
    data = saved(read("x,y,time,value\n0,0,2024-05-01T06:00+02:00,1\n1,2,2024-04-30T00:00Z,2\n"))
    assert data.sites.times.astype(str).tolist() == ["2024-05-01T04:00:00", "2024-04-30T00:00:00"]
    text = "site,x,y,date,value\na,1,1,2024-06-02,1\na,1,1,2024-06-01,2\n"
    wanted = np.array(["2024-06-02", "2024-06-01"], "datetime64[s]")
    places = read(text, ns.read_sites, like=data)
    frame = pd.read_csv(tmp_path / "table.csv")
    for sites in (places, read(text, like=data).sites, in_plane_of(data.sites, frame)):
        assert_array_equal(sites.times, wanted)
    assert "date" in frame
    with pytest.raises(ns.InputError, match="split over 'date' and the hour"):
        in_plane_of(data.sites, frame.assign(hour=6))
    for name in ("out.csv", "out.nc"):
        write_predictions(tmp_path / name, places, None, {"mean": [1.0, 2.0]})
        assert_array_equal(ns.read_sites(tmp_path / name, like=data).times, wanted)
    assert read("x,y\n1,1\n", ns.read_sites, like=data).times is None
    with pytest.raises(ns.InputError, match="are dates"):
        read("x,y,time\n1,1,3\n", ns.read_sites, like=data)


def test_times_that_cannot_be_read_are_passed_over_with_a_warning(read, caplog):
    assert read("x,date,value\n0,01/02/2024,1\n1,03/02/2024,2\n").sites.times is None
    assert "--date-order" in caplog.text


def test_categories_are_coded_and_new_places_follow(read):
    text = "x,value,soil,cover\n0,1,sand,100\n1,2,clay,21\n2,4,peat,21\n"
    data = saved(read(text, covariates=["soil"], categorical="cover"))
    assert data.sites.categories == {"soil": ("clay", "peat", "sand"), "cover": ("21", "100")}
    assert data.select([0]).sites.categories == data.sites.categories
    assert data.sites.covariates["soil"].tolist() == [2, 0, 1]
    new = pd.DataFrame({"x": [0.5], "soil": ["sand"], "cover": [100.0]})
    bare = ns.Sites([0.5], covariates={"soil": ["sand"], "cover": [100]})
    for at in (new, bare, ns.read_sites(new, like=data)):
        sites = in_plane_of(data.sites, at)
        assert sites.categories == data.sites.categories
        assert [sites.covariates[name][0] for name in ("soil", "cover")] == [2, 1]
    with pytest.raises(ns.InputError, match=r"'loam'.*only 'clay', 'peat', 'sand'"):
        in_plane_of(data.sites, new.assign(soil="loam"))
    with pytest.raises(ns.InputError, match=r"row 3.*'2O' is not a number"):
        read("x,value,h\n0,1,10\n1,2,2O\n2,4,30\n", covariates=["h"])
    with pytest.raises(ns.InputError, match=r"row 3.*category is missing"):
        read("x,value,h\n0,1,low\n1,2,NA\n2,4,high\n", covariates=["h"])


def test_a_covariate_that_varies_in_time_covers_rows_with_no_value(read, tmp_path):
    data = saved(read(LONG, covariates=["temp", "soil"]))
    assert list(data.sites.covariates) == ["soil"]
    assert len(data.times) == 2
    frame = pd.read_csv(tmp_path / "table.csv").drop(columns="value")
    for sites in (
        data.sites,
        ns.read_sites(frame, like=data),
        ns.read_sites(frame.drop(columns="site"), like=data),
        in_plane_of(data.sites, frame),
    ):
        times, values = sites.histories["temp"]
        assert_array_equal(times, np.arange("2024-05-01", "2024-05-04", dtype="datetime64[D]"))
        assert_array_equal(values, [[10, 20], [11, NAN], [12, 22]])
        assert_array_equal(sites.select([1]).histories["temp"].values, [[20], [NAN], [22]])
        assert sites.covariates["soil"].tolist() == [0, 1]
    assert_array_equal(ns.read_sites(frame[:1], like=data).histories["temp"].values, [[10]])
    with pytest.raises(ns.InputError, match=r"row 2.*missing beside a value"):
        read(LONG.replace(",1,10,", ",1,,"), covariates=["temp"])
    with pytest.raises(ns.InputError, match="differs from"):
        read(LONG, covariates=["temp"], ignore_column="date", repeats="mean")


def test_a_history_is_matched_by_label_and_known_wherever_the_value_is():
    values = pd.DataFrame({"a": [1, 2], "b": [3, NAN]}, index=[2001, 2002])
    temp = pd.DataFrame({"b": [NAN, 7], "a": [6, 5]}, index=[2002, 2001])
    data = ns.Data([0, 1], values, covariates={"temp": temp})
    assert_array_equal(data.sites.histories["temp"].values, [[5, 7], [6, NAN]])
    with pytest.raises(ns.InputError, match="missing at site b, time 2002"):
        data.with_values(values.fillna(0))


def test_far_places_are_beyond_twice_the_spacing():
    sites = ns.Sites(np.indices((10, 10)).reshape(2, -1).T)
    points = np.array([[4.5, 4.5], [10.9, 5], [11.1, 5]])
    assert far_from(sites, points).tolist() == [False, False, True]
