"""Figures on the sphere, and of more sites than can be drawn or paired."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from nsgp_jax import plots
from nsgp_jax.report import dependence, drawing, maps, places
from nsgp_jax.report import fit as fit_report
from nsgp_jax.report.charts import chart_mesh

from samples import stand_in

DRAWS = {"sigma2": [2], "phi_z": [1 / 3000], "nugget": [0.1]}


@pytest.fixture(scope="module")
def pacific():
    """Sites from 110 E to 80 W, where the values rise to the east."""
    rng = np.random.default_rng(0)
    east, lat = rng.uniform(110, 280, 60), rng.uniform(-60, 60, 60)
    sites = ns.Sites(lonlat=np.column_stack([(east + 180) % 360 - 180, lat]), crs="sphere")
    values = (east - 195) / 50 + 0.05 * rng.normal(size=(5, 60))
    return stand_in(ns.gp(mean="zero"), ns.Data(sites, values), DRAWS), np.column_stack([east, lat])


@pytest.fixture
def _crowd(monkeypatch):
    monkeypatch.setattr(places, "MANY_SITES", 50)
    monkeypatch.setattr(maps, "_NEAREST", 12)
    monkeypatch.setattr(maps, "_CROWDED_MESH", 20)
    monkeypatch.setattr(dependence, "_PAIRED_IN_A_CROWD", 10)
    monkeypatch.setattr(fit_report, "_SCREENED_IN_A_CROWD", 15)


def test_maps_run_on_across_the_date_line(pacific):
    fit, chart = pacific
    surface = maps.predicted_surface(fit)
    assert np.corrcoef(surface.points[..., 0].ravel(), surface.mean)[0, 1] > 0.95
    for ax in (maps.draw_surface(surface), plots.geographic_plane(fit)):
        assert_allclose(ax.collections[-1].get_offsets(), chart)
        assert "longitude" in ax.get_xlabel()
        assert "120°W" in [label.get_text() for label in ax.get_xticklabels()]
    along = plots.sample_paths(fit, draws=1).lines[0].get_xdata()
    assert (np.diff(along) > 0).all()
    assert along[0] < 180 < along[-1]


def test_a_mesh_stays_on_the_globe():
    lonlat = np.column_stack([np.arange(-179, 180, 2), np.linspace(-90, 90, 180)])
    points = chart_mesh(ns.Sites(lonlat=lonlat, crs="sphere"), 5)[1]
    assert_allclose(points[[0, -1], [0, -1]], [[-180, -90], [180, 90]])


def test_a_contour_on_the_sphere_lies_at_one_chord(pacific):
    fit = pacific[0]
    ax = plots.correlation_contours(fit, sites=["1"], correlation=0.6)
    ring = ns.project(ax.collections[1].get_paths()[0].vertices, "sphere")
    assert_allclose(cdist(ring, fit.data.coords[:1]), -3000 * np.log(0.6), rtol=0.01)


@pytest.mark.usefixtures("_crowd")
def test_weights_in_a_crowd_are_those_of_the_nearest_sites(pacific):
    fit, chart = pacific
    apart = cdist(fit.data.coords, ns.project([180, 0], "sphere"))[:, 0]
    near = np.argsort(apart)[:12]
    among = 2 * np.exp(-cdist(*[fit.data.coords[near]] * 2) / 3000) + 0.1 * np.eye(12)
    weights = np.linalg.solve(among, 2 * np.exp(-apart[near] / 3000))
    ax, order = plots.kriging_weights(fit, at=[-180, 0]), np.argsort(np.abs(weights))
    assert_allclose(ax.collections[0].get_array(), weights[order], atol=1e-6)
    assert_allclose(ax.collections[0].get_offsets(), chart[near][order])
    assert "nearest 12" in ax.get_title()


@pytest.mark.usefixtures("_crowd")
def test_the_report_of_a_crowd_says_what_is_a_sample(pacific, tmp_path):
    ns.write_report(pacific[0], tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r"It shows a random (\d+) of 60 sites", text) == ["10", "15"]
    assert "Dots are the sites" not in text
    drawn = "; ".join(re.findall(r'alt="([^"]*)', text))
    for title in ("Calibration", "Prediction", "Dispersions", "Kriging weights", "Contours"):
        assert title in drawn
    assert len(plots.dispersion_cloud(pacific[0]).collections[0].get_offsets()) == 45
    with pytest.raises(ns.InputError, match="too many to name"):
        plots.geographic_plane(pacific[0], names=True)


def test_the_dots_of_a_crowd_are_a_sample_that_ignores_the_order():
    points, ax = np.random.default_rng(0).uniform(size=(50_000, 2)), Figure().add_subplot()
    drawing.mark_sites(ax, points)
    drawing.mark_sites(ax, points[::-1])
    one, other = (np.asarray(dots.get_offsets()) for dots in ax.collections)
    assert_array_equal(one, other)
    assert_allclose(one.mean(axis=0), 0.5, atol=0.01)
    assert drawing.samples_noted(ax)[0] == f"a random {len(one):,} of 50,000 sites"
