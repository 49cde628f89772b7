"""The figures draw the values that they claim to."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import nsgp_jax as ns
from nsgp_jax import plots
from nsgp_jax.evaluate.screening import Screen
from nsgp_jax.report import least_squares
from nsgp_jax.report.dependence import observed_dispersions
from nsgp_jax.report.draws import each_draw

STRETCH = np.array([2, 0.5])


def labelled(ax, label):
    (found,) = [artist for artist in ax.get_children() if artist.get_label() == label]
    return found


def dots(collection):
    return np.asarray(collection.get_offsets())


def test_the_deformed_plane_is_the_image_of_the_geographic_one(true):
    own = Figure().add_subplot()
    before, after = plots.geographic_plane(true, own), plots.deformed_plane(true)
    assert before is own
    assert (before.get_xlabel(), after.get_ylabel()) == ("longitude", "deformed y (km)")
    centre = true.frame.centre
    pairs = [
        (a.get_xydata(), b.get_xydata()) for a, b in zip(before.lines, after.lines, strict=True)
    ]
    assert len(pairs) > 16
    for points, images in [*pairs, (true.data.coords, dots(after.collections[0]))]:
        np.testing.assert_allclose(images, centre + (points - centre) * STRETCH, atol=1e-9)


def test_a_stack_shows_the_warp_that_bends(true, squares):
    stack = dataclasses.replace(true, stack=((0.7, true), (0.3, squares)))
    np.testing.assert_allclose(dots(plots.deformed_plane(stack).collections[0]), ns.warp(squares))


def test_the_biorthogonal_grid_follows_the_stretches(true):
    families = plots.biorthogonal_grid(true).collections[:2]
    for axis, family in enumerate(families):
        steps = np.diff(family.get_segments(), axis=1)[:, 0]
        np.testing.assert_allclose(steps[:, 1 - axis], 0, atol=1e-6)
        np.testing.assert_allclose(family.get_array(), STRETCH[axis], rtol=1e-5)


def test_principal_axes_show_the_estimate_and_the_bootstrap(true):
    turned = true.draws | {"stretch": np.array([[0.7, 0.2], [0.7, -0.2], [0.7, 0.0]])}
    ax = plots.principal_axes(dataclasses.replace(true, bootstrap=turned), sites=["s1"])
    (long,), (short,) = (labelled(ax, f"{k} stretch").get_segments() for k in ("greatest", "least"))
    np.testing.assert_allclose(long.mean(axis=0), true.data.coords[1])
    np.testing.assert_allclose(np.ptp(long, axis=0), 4 * np.ptp(short, axis=0)[::-1], atol=1e-6)
    x, y = np.diff(ax.collections[1].get_segments(), axis=1)[:, 0].T
    np.testing.assert_allclose(np.arctan(y / x), np.arctan([2 / 7, -2 / 7, 0]) / 2, atol=1e-6)


@pytest.mark.parametrize("deformed", [False, True])
def test_contours_lie_at_the_distance_of_their_correlation(true, deformed):
    ax = plots.correlation_contours(true, sites=["s7"], correlation=0.8, deformed=deformed)
    offsets = ax.collections[1].get_paths()[0].vertices - dots(ax.collections[2])
    radii = np.linalg.norm(offsets * (1 if deformed else STRETCH), axis=1)
    np.testing.assert_allclose(radii, -np.log(0.8), rtol=0.02)


def test_the_dispersion_cloud_holds_every_pair_and_the_variogram(true):
    ax = plots.dispersion_cloud(true, deformed=True)
    cloud, images = dots(ax.collections[0]), true.data.coords * STRETCH
    pair = np.abs(cloud[:, 0] - np.linalg.norm(images[1] - images[2])).argmin()
    assert len(cloud) == 66
    assert cloud[pair, 1] == pytest.approx(2 - 2 * np.corrcoef(true.data.values[:, 1:3].T)[0, 1])
    distance, curve = labelled(ax, "fitted").get_data()
    np.testing.assert_allclose(curve, 2 * (1 - np.exp(-distance) / 1.1), atol=1e-6)
    assert not plots.dispersion_cloud(true).lines


def test_correlation_curves_follow_huang_eq_2_2(sampled):
    distance, curve = labelled(plots.correlation_curves(sampled), "unconditional").get_data()
    np.testing.assert_allclose(curve, np.exp(np.exp(-2 * distance) - 1 - distance / 2))


def test_the_penalty_curve_marks_folds_and_the_choice(squares):
    table = {"cv_penalties": [5, 0.5, 0.05], "cv_errors": [3, 2, 1]}
    table["cv_folded"] = [False, False, True]
    ax = plots.penalty_curve(dataclasses.replace(squares, diagnostics=squares.diagnostics | table))
    assert ax.lines[0].get_xydata().tolist() == [[5, 3], [0.5, 2], [0.05, 1]]
    assert labelled(ax, "map folds").get_xydata().tolist() == [[0.05, 1]]
    assert labelled(ax, "chosen").get_xdata()[0] == 0.5


def test_the_objective_surface_is_least_at_the_estimate(squares):
    image, objective = ns.warp(squares)[7], squares.diagnostics["objective"]
    positions = image + 0.003 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    moved = (True, False), observed_dispersions(squares), np.array(0.5), np.array(7), positions
    (values,) = each_draw(squares, least_squares._criterion_when_moved, *moved)
    assert values[0] == pytest.approx(objective, rel=1e-6)
    assert values.argmin() == 0
    filled = plots.objective_surface(squares, site="s7").collections[0]
    assert objective <= filled.zmin < 1.2 * objective
    assert filled.get_paths()[0].contains_point(image)


def test_kriging_weights_reproduce_the_prediction(true):
    point = np.array([[0.4, 0.3]])
    drawn = plots.kriging_weights(true, at=point[0]).collections[0]
    order = [np.flatnonzero((true.data.coords == dot).all(axis=1))[0] for dot in dots(drawn)]
    expected = 5 + (true.data.values[2, order] - 5) @ drawn.get_array()
    for time in ("2001-01-03", np.datetime64("2001-01-03")):
        ax = plots.prediction_map(true, time=time, at=point)
        assert ax.collections[0].get_array()[0] == pytest.approx(expected)


def test_the_prediction_map_is_the_right_way_up(true):
    x = true.data.coords[:, 0]
    values = np.where(np.isnan(true.data.values), np.nan, 5 + 10 * (x - x.mean()))
    ax = plots.prediction_map(dataclasses.replace(true, data=true.data.with_values(values)))
    bands = [path.vertices for path in ax.collections[0].get_paths() if len(path.vertices)]
    assert bands[0][:, 0].max() < 0.2
    assert bands[-1][:, 0].min() > 0.8
    assert ax.get_title() == "Prediction, time 2001-05-29"  # the last day has a gap
    np.testing.assert_allclose(ax.collections[1].get_array(), values[-2])


@pytest.mark.parametrize("show", ["mean", "sd"])
def test_the_variance_map_of_a_line(sampled, show):
    x, drawn = plots.variance_map(sampled, show=show).lines[0].get_data()
    np.testing.assert_allclose(drawn, getattr(ns.variance_field(sampled, x), show))


def test_sample_paths_are_realisations_at_the_chosen_time(sampled):
    lines = plots.sample_paths(sampled, time=2, seed=3).lines
    expected = ns.simulate(sampled, lines[0].get_xdata(), draws=5, seed=3)[:, 2]
    np.testing.assert_allclose([line.get_ydata() for line in lines], expected)


def test_a_faulty_site_stands_out_and_its_name_stays_text(sampled):
    ax = plots.site_effects(sampled)
    np.testing.assert_allclose(dots(labelled(ax, "unusual")), [[5, np.exp(3)]], rtol=0.1)
    assert [text.get_text() for text in ax.texts] == [r"<b>\$x^\$ & co"]
    ax.figure.canvas.draw()  # would fail if the name were read as mathematics


@pytest.mark.parametrize("outside", [[False, True, False], [False] * 3])
def test_the_variance_screen_orders_and_marks_sites(outside):
    screen = Screen(
        ("a", "b", "c"), np.array([1, 1.4, 0.6]), np.array(outside), 0.5, 1.3, 0.05, 0, 0
    )
    ax = plots.variance_screen(screen)
    assert np.vstack([dots(c) for c in ax.collections]).tolist() == [[1, 0.6], [2, 1], [3, 1.4]]
    assert [text.get_text() for text in ax.texts] == ["b"] * sum(outside)


def test_calibration_tells_the_true_model_from_an_overconfident_one(true):
    stated, held = plots.calibration(true).lines[1].get_data()
    np.testing.assert_allclose(held, stated, atol=4)
    narrow = true.draws | {name: true.draws[name] / 4 for name in ("sigma2", "nugget")}
    held = plots.calibration(dataclasses.replace(true, draws=narrow)).lines[1].get_ydata()
    assert held[95] == pytest.approx(67.3, abs=4)  # P(|Z| < 1.96 / 2)


def test_traces_and_posteriors(sampled):
    values = sampled.draws["sigma2"]
    lines = plots.trace(sampled).lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], values.reshape(2, 10))
    interval = labelled(plots.posterior(sampled, parameter="sigma2"), "95% interval")
    np.testing.assert_allclose(interval.get_xdata(), sampled.intervals()["sigma2"])


def test_boxes_span_the_quartiles():
    ax = plots.boxes({"$gp": [1, 2, 3, 4, 5]}, truth=2.5)
    assert (ax.patches[0].get_x(), ax.patches[0].get_width()) == (2, 2)
    assert dots(labelled(ax, "truth")).tolist() == [[2.5, 0]]


@pytest.mark.parametrize(
    ("figure", "fit", "options", "reason"),
    [
        ("deformed_plane", "sampled", {}, "no warp"),
        ("geographic_plane", "sampled", {}, "two coordinates"),
        ("correlation_contours", "sampled", {}, "in 1-D"),
        ("correlation_contours", "true", {"correlation": 1}, "between 0 and 1"),
        ("principal_axes", "true", {"sites": ["nowhere"]}, "no site nowhere"),
        ("penalty_curve", "squares", {}, "did not choose"),
        ("objective_surface", "true", {}, "fitted by wls"),
        ("objective_surface", "squares", {"penalty": -1}, "not negative"),
        ("variance_map", "true", {}, "one variance everywhere"),
        ("prediction_map", "true", {"time": "1999-01-01"}, "no time"),
        ("prediction_map", "true", {"show": "median"}, "mean, sd"),
        ("kriging_weights", "true", {"at": [1]}, "1 coordinates"),
        ("site_effects", "true", {}, "no site effects"),
        ("trace", "true", {}, "no chains"),
        ("trace", "sampled", {"parameter": "nu"}, "sigma2"),
        ("posterior", "true", {}, "point estimate"),
        ("calibration", "data", {}, "result of ns.fit"),
        ("variance_screen", "data", {}, "result of ns.screen"),
    ],
)
def test_a_figure_that_does_not_apply_says_why(request, figure, fit, options, reason):
    with pytest.raises(ns.InputError, match=reason):
        getattr(plots, figure)(request.getfixturevalue(fit), **options)
    assert not plt.get_fignums()
