"""Change the data in a way that means nothing, and nothing may change."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import nsgp_jax as ns
from nsgp_jax.inference.laplace import knots
from nsgp_jax.model.checks import observed_sites
from nsgp_jax.model.problem import prepare

import oracles
import samples

SURFACE, NETWORK = samples.surface(spread=2.0), samples.network(spread=0.5)
POINTS = np.random.default_rng(1).uniform(0.1, 0.9, (6, 2))
TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


class Change(NamedTuple):
    matrix: np.ndarray = np.eye(2)
    shift: tuple = (0, 0)
    unit: float = 1
    shuffle: bool = False
    paste: float | None = None

    def points(self, points):
        return points @ self.matrix + self.shift

    def __call__(self, data):
        n = len(data.sites)
        rows = np.random.default_rng(0).permutation(n) if self.shuffle else np.arange(n)
        coords, values = data.coords[rows], data.values[:, rows]
        if self.paste is not None:
            coords = np.vstack([coords, coords[6] + self.paste])
            values = np.column_stack([values, values[:, 6]])
        return ns.Data(self.points(coords), self.unit * (values if data.replicated else values[0]))


CHANGES = {
    "reorder": Change(shuffle=True),
    "translate": Change(shift=(4e4, -2e3)),
    "rotate": Change(TURN),
    "small plane": Change(1e-12 * np.eye(2)),
    "large plane": Change(1e12 * np.eye(2)),
    "small values": Change(unit=1e-12),
    "large values": Change(unit=1e12),
    "paste": Change(paste=0.0),
    "paste rounded": Change(paste=1e-4),
}
AXES = {f"y times {unit:g}": Change(np.diag([1, unit])) for unit in (1e-12, 1e-3, 3.28, 250, 1e12)}
QUICK = {"standard_errors": False, "refine": False}
CASES = {
    "gp": (ns.gp(), SURFACE, {}),
    "no nugget": (ns.gp(nugget="none", mean="linear"), SURFACE, QUICK),
    "affine": (ns.gp(anisotropic=True, mean="site"), NETWORK, {}),
    "low rank": (ns.shp(rank=6), SURFACE, QUICK),
    "levels": (ns.gp(mean="site", autocorrelation=True), NETWORK, QUICK),
    "shp": (ns.shp(), SURFACE, QUICK),
    "affine low rank": (ns.shp(rank=6, warp="affine"), SURFACE, QUICK),
    "wls": (ns.deformation(), NETWORK, {"method": "wls", "penalty": 1.0, "bootstrap": 0}),
    "spline": (ns.deformation(), NETWORK, {"method": "ml", "penalty": 10.0}),
    "bayes": (ns.gp(anisotropic=True), NETWORK, {"method": "bayes"}),
}
COSTLY = [slow(name) for name in ("levels", "shp", "affine low rank", "wls", "spline", "bayes")]


def fitted(name, change):
    model, data, options = CASES[name]
    return ns.fit(model, change(data), **options)


def answers(fit, change):
    """What each verb says, in the units before the change."""
    at, unit = change.points(POINTS), change.unit
    prediction = ns.predict(fit, at)
    found = {
        "mean": prediction.mean / unit,
        "sd": np.sqrt(prediction.variance) / unit,
        "quantile": prediction.quantile(0.9) / unit,
        "field": ns.variance_field(fit, at, quantity="sd").mean / unit,
        "correlation": ns.covariance(fit, at, kind="correlation").mean,
    }
    if "log_likelihood" in fit.diagnostics:
        count = fit.data.values.size - len(fit.data.sites) * (fit.model.mean.kind == "site")
        found["height"] = fit.diagnostics["log_likelihood"] + count * np.log(unit)
    return found


@functools.cache
def reference(name, change=""):
    change = AXES.get(change, Change())
    return answers(fitted(name, change), change)


def assert_unchanged(name, change, expected):
    fit = fitted(name, change)
    assert fit.status == "ok"
    # Draws of a full-rank field, and chains, take their random numbers in the sites' order.
    error = 0.15 if name in ("shp", "bayes") else 0.01
    for verb, found in answers(fit, change).items():
        tolerance = {"atol": 0.02} if verb == "height" else {"atol": error, "rtol": error}
        np.testing.assert_allclose(found, expected[verb], **tolerance, err_msg=verb)
    assert any("a copy" in note for note in fit.notes) == (change.paste is not None)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", ["gp", "no nugget", "affine", "low rank", *COSTLY])
def test_a_fit_ignores_order_placing_units_and_copies(name, change):
    assert_unchanged(name, CHANGES[change], reference(name))


@pytest.mark.parametrize("change", AXES)
@pytest.mark.parametrize("name", ["affine", slow("affine low rank"), slow("bayes")])
def test_an_anisotropic_fit_ignores_the_unit_of_each_axis(name, change):
    assert_unchanged(name, AXES[change], reference(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wls", "spline"])
def test_a_spline_ignores_units_that_no_map_has(name):
    for change in ("y times 1e-12", "y times 0.001", "y times 1e+12"):
        assert_unchanged(name, AXES[change], reference(name, "y times 250"))
    assert "different units" in " ".join(fitted(name, AXES["y times 250"]).notes)


@pytest.mark.parametrize("unit", [3.28, 1e5])
def test_the_stretch_is_reported_in_the_users_axes(unit, tmp_path):
    fit = fitted("affine", Change(np.diag([1, unit])))
    (a, b), phi = fit.params["stretch"], fit.params["phi_z"]
    values, vectors = np.linalg.eigh([[a, b], [b, -a]])
    images = fit.data.coords @ vectors * np.exp(values)
    found = ns.covariance(fit, fit.data, kind="correlation", noise=False).mean
    np.testing.assert_allclose(found, oracles.exponential(images, images, phi), rtol=1e-5)
    assert fit.params["anisotropy_ratio"] == pytest.approx(np.exp(values[1] - values[0]))
    samples.assert_survives_saving(fit, tmp_path)


@pytest.mark.slow
def test_the_unit_of_depth_does_not_matter():
    rng = np.random.default_rng(5)
    coords = np.array([[*well, z] for well in rng.uniform(size=(8, 2)) for z in range(5)])
    z = rng.multivariate_normal(np.zeros(40), oracles.exponential(*[coords * [1, 1, 0.3]] * 2, 2))
    model = ns.gp(anisotropic=True, nugget="none")
    found = []
    for units in ([1, 1, 1], [2e3, 2e3, 1], [1e-6, 1, 1e6]):
        fit = ns.fit(model, ns.Data(coords * units, z))
        found.append(
            [fit.diagnostics["log_likelihood"], *ns.predict(fit, coords * units * 0.9).mean]
        )
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-3)


@pytest.mark.parametrize("change", [name for name in CHANGES if "paste" not in name])
def test_knots_on_a_grid_with_tied_values_ignore_order_placing_and_units(change, x64):
    grid = np.indices((6, 5)).reshape(2, -1).T / 5
    data = ns.Data(grid, np.random.default_rng(0).poisson(0.7, 30))

    def proposals(data):
        problem = jax.device_put(prepare(ns.shp(rank=6), data))
        even = knots.even_knots(problem.frame, 5)
        return np.vstack(knots.propose_knots(jax.random.key(0), problem, even, 9, 3))

    change = CHANGES[change]
    found = (proposals(change(data)) - change.shift) @ np.linalg.inv(change.matrix)
    np.testing.assert_allclose(found, proposals(data), atol=1e-8)


@pytest.mark.parametrize("change", [*CHANGES.values(), Change(unit=1e-100), Change(unit=1e100)])
def test_the_screen_ignores_them_too(change):
    data = samples.network(spread=0.2)
    found, expected = ns.screen(change(data)), ns.screen(data)
    assert 0.01 < expected.p_value == found.p_value
    np.testing.assert_allclose(np.sort(found.ratios), np.sort(expected.ratios))


@pytest.mark.parametrize("change", ["rotate", "small plane", "small values", "large values"])
def test_so_do_simulations_scores_and_designs(change):
    def verbs(change):
        fit, at = fitted("gp", change), change.points(POINTS)
        scores = ns.score(fit, ns.Data(at, change.unit * np.arange(6) / 3))
        return [
            *ns.simulate(fit, at)[0] / change.unit,
            *ns.design(fit, at, count=3),
            scores.crps / change.unit,
            scores.log_score - np.log(change.unit),
        ]

    np.testing.assert_allclose(verbs(CHANGES[change]), verbs(Change()), atol=1e-3)


def test_a_partial_copy_fills_the_gaps_of_its_original():
    values = Change(paste=0.0)(NETWORK).values.copy()
    values[:9, 6] = values[-9:, 12] = np.nan
    data = observed_sites(ns.Data(NETWORK.coords[np.r_[:12, 6]], values))
    np.testing.assert_array_equal(data.values, NETWORK.values)
    assert data.copies == ("13 (of 7)",)


def test_a_table_pasted_twice_and_a_copy_in_a_covariance_are_found():
    coords = np.vstack([SURFACE.coords, SURFACE.coords.round(3)])
    values = np.append(SURFACE.values, SURFACE.values.astype("float32"))
    np.testing.assert_array_equal(observed_sites(ns.Data(coords, values)).coords, SURFACE.coords)
    pasted = Change(paste=0.0)(NETWORK)
    data = observed_sites(ns.Data.from_covariance(pasted.coords, np.cov(pasted.values.T), 60))
    np.testing.assert_allclose(data.covariance, np.cov(NETWORK.values.T))


def test_true_repeats_are_kept_even_if_some_tie():
    coords, rng = np.repeat(SURFACE.coords, 3, axis=0), np.random.default_rng(0)
    for values in (rng.poisson(2, 90), rng.normal(size=90)):
        assert len(observed_sites(ns.Data(coords, values)).sites) == 90
    pasted = np.r_[:90, 4]
    assert len(observed_sites(ns.Data(coords[pasted], values[pasted])).sites) == 90


def test_a_wild_value_is_noted_once():
    values = NETWORK.values.copy()
    values[3, 2] = 1e6
    fit = ns.fit(CASES["affine"][0], NETWORK.with_values(values))
    assert sum("site s2, time 3" in note for note in fit.notes) == 1
    assert not any("far from the rest" in note for note in fit.level_fit.notes)


@pytest.mark.slow
def test_a_known_variance_sees_the_users_axes():
    variance = ns.KnownVariance(lambda points: 1 + 9 * points[:, 0] ** 2)
    model = ns.gp(anisotropic=True, mean="zero", variance=variance)
    fit = ns.fit(model, AXES["y times 250"](SURFACE), standard_errors=False)
    density = multivariate_normal(cov=ns.covariance(fit, fit.data).mean).logpdf(SURFACE.values[0])
    assert fit.diagnostics["log_likelihood"] == pytest.approx(density, abs=1e-3)
