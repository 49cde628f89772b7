"""Maps on the Earth: degrees, outlines, the scale bar, units, and places far from the data."""

import copy
import dataclasses
import pickle

import numpy as np
import pyproj
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import nsgp_jax as ns
from nsgp_jax import plots
from nsgp_jax.core.projection import unproject
from nsgp_jax.report import drawing, maps, units
from nsgp_jax.report.charts import chart, chart_mesh

from samples import stand_in

VIEWS = {
    "Iberia": ((-10, 3, 35, 44), None),
    "feet": ((-122.52, -122.35, 37.7, 37.85), "EPSG:2227"),
    "Mercator": ((-20, 40, 30, 70), "EPSG:3857"),
    "Fiji": ((172, 186, -22, -14), None),
    "Arctic": ((-180, 180, 66, 89), "EPSG:3413"),
    "turned": ((70, 110, -80, -65), "EPSG:3031"),
    "Pacific": ((110, 280, -60, 60), "sphere"),
    "globe": ((-180, 180, -90, 90), "sphere"),
    "Mollweide": ((-170, 170, -70, 80), "+proj=moll"),
}


def drawn(view, size=(6, 6)):
    (west, east, south, north), crs = VIEWS[view]
    lon, lat = np.meshgrid(np.linspace(west, east, 73), np.linspace(south, north, 5))
    sites = ns.Sites(lonlat=np.column_stack([lon.ravel(), lat.ravel()]), crs=crs)
    ax = Figure(figsize=size).add_subplot()
    drawing.mark_sites(ax, chart(sites))
    drawing.label_plane(ax, sites, "")
    ax.figure.draw_without_rendering()
    return ax, sites


def layers(ax, name):
    return [artist for artist in ax.get_children() if artist.get_gid() == name]


def degrees(sites, points):
    return np.array(points) if sites.crs == "sphere" else unproject(points, sites.crs)


def scale_bar(ax):
    (bar,) = layers(ax, "scale")
    return bar.size_bar.get_children()[0].get_width(), bar.txt_label.get_text()


@pytest.mark.parametrize(
    ("view", "layer", "place", "within"),
    [
        ("Iberia", "coasts", (-9.5, 38.78), 3),  # Cabo da Roca
        ("Iberia", "countries", (-7.41, 37.2), 5),  # the mouth of the Guadiana
        ("Fiji", "coasts", (-179.87, -16.68), 5),  # Taveuni, east of the date line
        ("Fiji", "coasts", (178.42, -18.15), 5),  # Suva
        ("Arctic", "coasts", (-156.47, 71.39), 15),  # Point Barrow
        ("Pacific", "coasts", (360 - 109.9, 22.88), 0.5),  # Cabo San Lucas, in degrees
    ],
)
def test_a_known_place_lies_on_its_outline(view, layer, place, within):
    ax, sites = drawn(view)
    point = place if sites.crs == "sphere" else ns.project(np.array(place), sites.crs)
    apart = np.linalg.norm(layers(ax, layer)[0].get_path().vertices - point, axis=1)
    assert np.nanmin(apart) < within


@pytest.mark.parametrize("view", ["globe", "Pacific", "Mollweide", "Arctic"])
def test_no_line_leaps_across_the_map(view):
    ax = drawn(view)[0]
    for line in ax.patches:
        steps = np.diff(line.get_path().vertices, axis=0)
        assert np.nanmax(abs(steps)) < np.ptp(ax.get_xlim()) / 20


def test_the_seams_of_the_stored_land_are_not_coasts():
    points = layers(drawn("globe")[0], "coasts")[0].get_path().vertices
    lon, lat = (points[1:] + points[:-1]).T / 2
    assert np.nanmin(lat) > -86
    assert not ((abs(lon) == 180) & (abs(lat - 67) < 1)).any()  # inland Chukotka


@pytest.mark.parametrize("view", sorted(set(VIEWS) - {"Mollweide", "globe"}))
def test_each_tick_is_at_the_degrees_that_it_names(view):
    ax, sites = drawn(view)
    for edge, axis in enumerate((ax.xaxis, ax.yaxis)):
        family = ["longitude", "latitude"].index(axis.get_label_text())
        assert family == edge ^ (view == "turned")
        assert len(axis.get_ticklocs()) >= 2
        for place, label in zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True):
            number, side = label.get_text().split("°")
            point = (ax.get_xlim()[0], place) if edge else (place, ax.get_ylim()[0])
            error = degrees(sites, [point])[0, family] - float(number) * (-1) ** (
                side in ("W", "S")
            )
            assert abs((error + 180) % 360 - 180) < 1e-3


def test_ticks_are_thinned_to_fit_and_parallels_round_a_pole_are_named():
    labels = drawn("feet", (2.5, 2.5))[0].get_xticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert len(boxes) >= 2
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert "80°N" in [text.get_text() for text in layers(drawn("Arctic")[0], "parallel")]


@pytest.mark.parametrize(
    ("view", "label"),
    [
        ("Iberia", "200 km"),
        ("feet", "2 km"),
        ("Mercator", "1,000 km at 55°N"),
        ("Pacific", "5,000 km at the equator"),
    ],
)
def test_the_scale_bar_has_its_stated_length(view, label):
    ax, sites = drawn(view)
    width, text = scale_bar(ax)
    ends = np.mean([ax.get_xlim(), ax.get_ylim()], axis=1) + np.outer([-0.5, 0.5], [width, 0])
    metres = pyproj.Geod(ellps="WGS84").inv(*degrees(sites, ends).ravel())[2]
    assert text == label
    assert metres / 1000 == pytest.approx(float(label.split()[0].replace(",", "")), rel=0.005)


def test_the_geography_follows_a_zoom_and_is_drawn_once():
    ax, sites = drawn("Iberia")
    drawing.label_plane(ax, sites, "again")
    ax.set(xlim=(-25, 25), ylim=(-25, 25))
    assert scale_bar(ax) == (pytest.approx(10), "10 km")
    assert len(layers(ax, "graticule")) == 1
    assert ax.format_coord(*ns.project(np.array([-3.7, 40.4]), sites.crs)[0]) == "3.7°W, 40.4°N"
    pickle.loads(pickle.dumps(ax.figure)).draw_without_rendering()


@pytest.mark.parametrize("crs", [None, "the mine's grid"])
def test_a_plane_that_is_not_on_the_earth_has_no_geography(crs):
    ax = Figure().add_subplot()
    drawing.label_plane(ax, ns.Sites([[0, 0], [1, 1]], crs=crs), "")
    assert (list(ax.patches), list(ax.artists)) == ([], [])
    assert ax.get_xlabel() == ("x (km)" if crs else "x")


@pytest.mark.parametrize(
    ("name", "unit", "transform", "label"),
    [
        ("ozone", "ppb", "none", "variance of ozone (ppb²)"),
        ("wind", "m/s", "none", "variance of wind [(m/s)²]"),
        ("", "°C", "none", "variance (°C²)"),
        ("rain", "mm", "sqrt", "variance of sqrt rain (mm)"),
        ("rain", "mm", "log", "variance of log rain"),
        ("rain", "mm", "log1p", "variance of log1p rain in mm"),
        ("", "", "log", "variance of log values"),
        ("", "", "none", "variance"),
    ],
)
def test_a_variance_has_the_units_of_its_scale(name, unit, transform, label):
    assert units.variance_label(ns.Data([0], [0], name=name, units=unit), transform) == label


def test_names_and_units_reach_the_colour_bar_as_text(true):
    data = copy.copy(true.data)
    data.name, data.units = "$x^", "$"
    surface = maps.predicted_surface(dataclasses.replace(true, data=data))
    for show, label in ("mean", r"\$x^ (\$)"), ("sd", r"standard deviation of \$x^ (\$)"):
        ax = maps.draw_surface(surface, show=show)
        assert ax.child_axes[0].get_ylabel() == label
        ax.figure.draw_without_rendering()


def test_a_hole_in_the_network_is_hatched():
    grid = np.indices((21, 21)).reshape(2, -1).T
    for radius in (0, 6):
        sites = ns.Sites(grid[np.linalg.norm(grid - [8, 12], axis=1) >= radius])
        points = chart_mesh(sites, 60)[1]
        values = np.where(np.linalg.norm(points - [8, 12], axis=-1) < 2, 99, points[..., 0]).ravel()
        ax = maps.draw_surface(maps.Surface(sites, points, values, values, None, None, ""))
        assert (ax.get_legend() is not None) == bool(radius)
    assert ax.get_legend().get_texts()[0].get_text() == "far from any data"
    assert ax.collections[0].levels[-1] < 25
    assert ax.collections[0].extend == "max"
    edge = ax.collections[-1].get_paths()[0].vertices
    assert_allclose(np.linalg.norm(edge - [8, 12], axis=1), 3.3, atol=0.7)  # some spacings in


def test_far_points_and_stretches_of_a_line_are_marked(true, sampled):
    at = ns.Sites([[0.5, 0.3], [3, 3]], crs=true.data.sites.crs)
    assert plots.prediction_map(true, at=at).collections[-1].get_offsets().tolist() == [[3, 3]]
    veil = plots.variance_map(sampled, at=np.arange(13.0) + 0.5).collections[-1]
    assert veil.get_paths()[0].get_extents().intervalx.tolist() == [9.5, 12.5]


def test_scattered_times_are_mapped_at_the_middle_of_the_record():
    sites = ns.Sites(np.arange(5.0), times=np.datetime64("2020-01-01") + np.arange(5))
    held = {"sigma2": 1, "phi_z": 1, "nugget": 0.1, "speed": 1}
    fit = ns.fit(ns.gp(mean="zero", covariance="metric", fixed=held), ns.Data(sites, np.arange(5)))
    for time, named in (None, "2020-01-03"), ("2020-01-04T06:00",) * 2:
        ax = plots.prediction_map(fit, time=time)
        x, curve = ax.lines[0].get_data()
        assert ax.get_title() == f"Prediction, time {named}"
        assert_allclose(curve, ns.predict(fit, x, times=[named]).mean[0])
    assert_allclose(maps.predicted_surface(fit).observed, [np.nan, np.nan, 2, np.nan, np.nan])
    with pytest.raises(ns.InputError, match="give dates"):
        plots.prediction_map(fit, time=3)
    with pytest.raises(ns.InputError, match="one variance everywhere"):
        plots.variance_map(fit)


def test_contours_in_space_and_time_are_those_of_one_time(data):
    scattered = ns.Data(ns.Sites(data.coords, times=np.arange(12)), data.values[0])
    held = {"sigma2": 1, "phi_z": 1, "nugget": 0.1, "speed": 1}
    fit = ns.fit(ns.gp(mean="zero", covariance="metric", fixed=held), scattered)
    ring = plots.correlation_contours(fit, sites=["1"], correlation=0.8).collections[1]
    radii = np.linalg.norm(ring.get_paths()[0].vertices - data.coords[0], axis=1)
    assert_allclose(radii.mean(), -np.log(0.8), rtol=0.01)


def test_a_forecast_is_mapped_if_times_are_correlated(true):
    draws = {"sigma2": [1], "phi_z": [1], "nugget": [0.1], "beta": [[5]], "autocorrelation": [0.5]}
    fit, site = stand_in(ns.gp(autocorrelation=True), true.data, draws), true.data.sites.select([1])
    ax = plots.prediction_map(fit, time="2001-05-31", at=site)
    expected = ns.predict(fit, site, times=["2001-05-31"]).mean[0]
    assert_allclose(ax.collections[0].get_array(), expected)
    assert ax.get_title() == "Prediction, time 2001-05-31"
