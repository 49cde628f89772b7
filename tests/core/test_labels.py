import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nsgp_jax as ns
from nsgp_jax.core.labels import align

import samples

NAMES, DAYS = ["a", "b", "c"], pd.date_range("2020-01-01", periods=3)
PLACES = pd.DataFrame({"x": [0.0, 1, 2], "y": [0.0, 5, 1]}, index=NAMES)
VALUES = np.arange(9.0).reshape(3, 3)
WIDE = pd.DataFrame(VALUES, index=DAYS, columns=NAMES)
MIXED = WIDE[["c", "a", "b"]]
CUBE = xr.DataArray(MIXED.to_numpy(), {"time": DAYS, "station": ["c", "a", "b"]})
DRAWS = {"sigma2": [1], "phi_z": [0.02], "nugget": [0.1], "beta": [[1.0]]}
SURFACE = samples.surface()
LONLAT = SURFACE.coords * [3, 2] + [8, 46]
DEGREES = pd.DataFrame(LONLAT, columns=["Longitude", "Latitude"])


@pytest.mark.parametrize("values", [MIXED, MIXED.T, CUBE, CUBE.T])
@pytest.mark.parametrize(
    "places",
    [
        PLACES,
        PLACES[["y", "x"]],
        ns.Sites(PLACES.to_numpy(), names=NAMES),
        xr.DataArray(PLACES).T,
        xr.Dataset(PLACES),
    ],
)
def test_values_find_their_sites_and_times(places, values):
    data = ns.Data(places, values)
    assert data.sites.names == tuple(NAMES)
    np.testing.assert_array_equal(data.coords, PLACES)
    np.testing.assert_array_equal(data.values, VALUES)
    np.testing.assert_array_equal(data.times, DAYS)


def test_names_and_times_that_are_given_order_the_values_or_replace_their_labels():
    data = ns.Data(PLACES.to_numpy(), MIXED[::-1], sites=NAMES, times=DAYS)
    np.testing.assert_array_equal(data.values, VALUES)
    data = ns.Data(PLACES.to_numpy(), WIDE, sites=["p", "q", "r"], times=[5, 6, 7])
    assert data.sites.names == ("p", "q", "r")
    np.testing.assert_array_equal(data.values, VALUES)


def test_the_names_of_dimensions_say_which_is_time():
    bare = xr.DataArray(VALUES.T, dims=["site", "time"])
    np.testing.assert_array_equal(ns.Data(PLACES.to_numpy(), bare).values, VALUES)


def test_series_and_covariates_follow_their_labels():
    height = pd.Series({"z": 9.0, "c": 3, "b": 2, "a": 1})
    for places in (PLACES, ns.Sites(PLACES)):
        data = ns.Data(places, MIXED.iloc[0], covariates={"height": height})
        assert data.values.tolist() == [[0, 1, 2]]
        assert data.sites.covariates["height"].tolist() == [1, 2, 3]
    assert data.select(height > 2).sites.names == ("c",)


def test_columns_of_one_table_stay_together_however_it_was_sorted_or_filtered():
    table = pd.DataFrame({"x": [0.0, 1, 2, 3], "v": [30.0, 10, 20, 0], "id": [3, 2, 1, 0]})
    for rows in (table, table[1:], table.sort_values("v"), pd.concat([table, table])):
        for data in (
            ns.Data(rows[["x"]], rows.v),
            ns.Data(rows.x, rows[["v"]], sites=rows.id),
            ns.Data(rows.x.to_numpy(), rows.v),
            ns.Data(rows.x, pd.Series(rows.v.to_numpy())),
        ):
            assert [data.coords[:, 0].tolist(), *data.values.tolist()] == [[*rows.x], [*rows.v]]
    for rows in (table, table[1:]):
        assert ns.Data(rows.x, rows.v.sort_values()).values.tolist() == [[*rows.v]]


def test_default_labels_go_by_position():
    for places, values in ((PLACES, pd.DataFrame(VALUES)), (PLACES.reset_index(drop=True), WIDE)):
        data = ns.Data(places, values)
        assert data.sites.names == tuple(NAMES)
        np.testing.assert_array_equal(data.values, VALUES)


def test_numbers_of_stations_match_as_numbers_or_text():
    places = PLACES.set_axis([30, 10, 20])
    for columns in ([20, 30, 10], ["20", "30", "10"]):
        data = ns.Data(places, MIXED.set_axis(columns, axis=1))
        assert data.sites.names == ("30", "10", "20")
        np.testing.assert_array_equal(data.values, VALUES)


def test_a_covariance_is_matched_on_both_axes():
    matrix = pd.DataFrame([[1, 0.1, 0.2], [0.1, 2, 0.3], [0.2, 0.3, 3]], NAMES, NAMES)
    turned = matrix.loc[["c", "a", "b"], ["c", "a", "b"]]
    for given in (turned.iloc[::-1], turned.reset_index(drop=True), xr.DataArray(turned)):
        np.testing.assert_array_equal(ns.Data.from_covariance(PLACES, given, 9).covariance, matrix)


@pytest.mark.parametrize("values", [MIXED[::-1], MIXED.T, CUBE.T, CUBE[::-1]])
def test_new_values_are_matched_too(values):
    data = ns.Data(PLACES, 0 * WIDE)
    np.testing.assert_array_equal(data.with_values(values).values, VALUES)
    part = align(values, data.sites.select([2, 0]).known, data.times[1:])
    np.testing.assert_array_equal(part, VALUES[1:, [2, 0]])


def projected():
    return samples.stand_in(ns.gp(), ns.Data(DEGREES, SURFACE.values[0]), DRAWS)


def section():
    places = pd.DataFrame(SURFACE.coords * 100, columns=["distance", "depth"])
    return samples.stand_in(ns.gp(), ns.Data(places, SURFACE.values[0]), DRAWS), places


REFUSED = {
    "values .* lack site b": lambda: ns.Data(PLACES, WIDE.rename(columns={"b": "d"})),
    "values .* lack site a, b, c": lambda: ns.Data(PLACES, WIDE.set_axis([*"pqr"], axis=1)),
    "values for d but no coordinates": lambda: ns.Data(PLACES, WIDE.assign(d=1.0)),
    "name a site twice": lambda: ns.Data(PLACES, WIDE[["a", "b", "c", "a"]]),
    "own labels in another order": lambda: ns.Sites(PLACES, names=["b", "a", "c"]),
    "covariate 'h' .* lack site c": lambda: ns.Sites(PLACES, covariates={"h": PLACES.x[:2]}),
    "are wanted at 2020-01-01": lambda: ns.Data(PLACES, WIDE).with_values(WIDE.shift(freq="D")),
    r"shape \(3, 2\); give \(2, 3\)": lambda: ns.Data(PLACES, WIDE[:2]).with_values(VALUES[:2].T),
    "latitude among others": lambda: ns.Sites(DEGREES.assign(depth=1.0)),
    "look like longitudes": lambda: ns.predict(projected(), LONLAT),
    "bare numbers are kilometres": lambda: ns.warp(projected(), ns.Sites(LONLAT[:, ::-1])),
    "look swapped": lambda: ns.predict(projected(), DEGREES.set_axis(["lat", "lon"], axis=1)),
    "made in plane coordinates": lambda: ns.predict(section()[0], DEGREES),
    "columns x, y, and the fit needs distance, depth": lambda: ns.predict(section()[0], PLACES),
}


@pytest.mark.parametrize("message", REFUSED)
def test_labels_that_do_not_match_are_refused(message):
    with pytest.raises(ns.InputError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize(
    "verb",
    [
        lambda fit, at: ns.predict(fit, at).mean,
        lambda fit, at: ns.simulate(fit, at),
        lambda fit, at: ns.covariance(fit, at, at).mean,
        lambda fit, at: ns.variance_field(fit, at).mean,
        lambda fit, at: ns.design(fit, at, count=2),
        ns.warp,
    ],
)
def test_every_verb_projects_longitudes_and_latitudes(verb):
    fit, table = projected(), DEGREES[:6] + 0.05
    expected = verb(fit, ns.project(table.to_numpy(), fit.data.sites.crs))
    for at in (
        table,
        table.iloc[:, ::-1].assign(note="new"),
        table.set_index(["Latitude", "Longitude"]),
        xr.Dataset(table),
        xr.DataArray(table).T,
        xr.Dataset(table.assign(v=1.0)).set_coords([*table]).v.expand_dims(time=2),
        ns.Sites(table),
        ns.Sites(lonlat=table.to_numpy()),
        ns.Sites(table.to_numpy(), lonlat=table.to_numpy()),
    ):
        np.testing.assert_allclose(verb(fit, at), expected)


def test_a_table_of_degrees_is_projected_as_a_file_is():
    read = ns.read_data(DEGREES.assign(value=SURFACE.values[0]))
    np.testing.assert_array_equal(ns.Sites(DEGREES.iloc[:, ::-1]).coords, read.coords)


def test_a_grid_is_unrolled_in_its_own_order():
    fit = projected()
    grid = xr.DataArray(np.zeros((2, 3)), {"lat": [46.5, 47], "lon": [9.0, 9.5, 10]})
    lonlat = [[lon, lat] for lat in (46.5, 47) for lon in (9, 9.5, 10)]
    np.testing.assert_allclose(ns.warp(fit, grid), ns.project(lonlat, fit.data.sites.crs))


def test_numbers_that_could_be_degrees_or_kilometres_get_a_warning(caplog):
    fit = projected()
    ns.warp(fit, fit.data.coords)
    ns.warp(fit, ns.Sites([[9.0, 47.0]], crs=fit.data.sites.crs))
    assert not caplog.text
    ns.warp(fit, [[9.0, 47.0]])
    assert "look like longitudes and latitudes" in caplog.text


def test_a_fit_remembers_the_names_of_its_axes(tmp_path):
    fit, places = section()
    ns.save(fit, tmp_path / "fit.nc")
    swapped = places[["depth", "distance"]]
    for at in (swapped, swapped.assign(other=0), ns.Sites(swapped), xr.DataArray(swapped).T):
        np.testing.assert_array_equal(ns.warp(ns.load(tmp_path / "fit.nc"), at), places)


def test_a_table_of_places_brings_its_covariates():
    height, model = SURFACE.coords[:, 0] ** 2, ns.gp(mean=ns.Mean(covariates="height"))
    data = ns.Data(SURFACE.coords, SURFACE.values[0], covariates={"height": height})
    fit = samples.stand_in(model, data, DRAWS | {"beta": [[1.0, 2.0]]})
    table = pd.DataFrame({"height": height, "y": data.coords[:, 1], "x": data.coords[:, 0]})
    np.testing.assert_allclose(ns.predict(fit, table).mean, ns.predict(fit, data).mean)


def test_held_out_values_are_matched_to_a_prediction_by_name():
    fit = ns.fit(ns.gp(), samples.surface(), standard_errors=False)
    found = ns.predict(fit, ns.Sites([[0.1, 0.2], [0.8, 0.7]], names=["a", "b"]))
    np.testing.assert_array_equal(found.cdf(pd.Series({"b": 2.0, "a": 1.0})), found.cdf([1.0, 2.0]))
