import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import RBFInterpolator

import nsgp_jax as ns
from experiments.datasets import ozone_anomalies
from nsgp_jax import kernels
from nsgp_jax.inference.wls.dispersions import CrossValidation
from nsgp_jax.report import plots

import oracles
import samples

DATA, MODEL = samples.network(times=300), ns.deformation(mean="constant")
OBSERVED = 2 * (1 - np.corrcoef(DATA.values.T))


def wls(data=DATA, model=MODEL, **options):
    return ns.fit(model, data, method="wls", **{"penalty": 1.0, "bootstrap": 0} | options)


def fitted_dispersions(fit, a, b):
    p = fit.params
    return 2 * (1 - oracles.exponential(a, b, p["phi_z"]) / (1 + p["nugget"] / p["sigma2"]))


@pytest.fixture(scope="module")
def fit():
    return wls(bootstrap=30)


def test_the_objective_is_that_of_the_slides(fit, x64):
    images = ns.warp(fit)
    errors = (OBSERVED / fitted_dispersions(fit, images, images) - 1)[np.triu_indices(12, 1)]
    expected = errors @ errors + kernels.bending_energy(DATA.coords, images)
    assert fit.diagnostics["objective"] == pytest.approx(float(expected), rel=1e-5)
    assert (fit.status, fit.diagnostics["folds"]) == ("ok", False)


def test_bootstrap_intervals_hold_the_estimate(fit, tmp_path):
    lower, upper = fit.intervals()["phi_z"]
    assert lower < fit.params["phi_z"] < upper
    samples.assert_survives_saving(fit, tmp_path)


@pytest.mark.parametrize("options", [{"start": "mds"}, {"optimiser": "alternating"}])
def test_other_routes_reach_the_same_minimum(fit, options):
    found = wls(**options)
    assert found.status == "ok"
    assert found.diagnostics["objective"] == pytest.approx(fit.diagnostics["objective"], rel=1e-4)


def test_the_order_and_frame_of_the_sites_do_not_matter(fit):
    order = np.random.default_rng(0).permutation(12)
    expected = fitted_dispersions(fit, *[ns.warp(fit)[order]] * 2)
    other = wls(samples.moved(DATA, order))
    np.testing.assert_allclose(
        fitted_dispersions(other, *[ns.warp(other)] * 2), expected, atol=1e-4
    )


def test_the_batched_cross_validation_agrees_with_refitting():
    found, errors = wls(penalty=[3.0, 0.3], rule="minimum").diagnostics, []
    for site in range(12):
        rest = np.arange(12) != site
        fit = wls(DATA.select(rest), penalty=3.0)
        images = ns.warp(fit)
        placed = RBFInterpolator(DATA.coords[rest], images)(DATA.coords[[site]])
        ratios = OBSERVED[site, rest] / fitted_dispersions(fit, placed, images)
        errors.append(np.sum((ratios - 1) ** 2))
    assert found["cv_errors"][0] == pytest.approx(sum(errors), rel=0.02)
    assert found["cv_standard_errors"][0] == pytest.approx(12 * stats.sem(errors), rel=0.05)
    assert found["penalty"] == found["cv_penalties"][np.argmin(found["cv_errors"])]


@pytest.mark.parametrize(
    ("errors", "folded", "one_se", "minimum"),
    [
        ([9, 5.9, 5.5, 5, 8], [], 1, 3),
        ([9, 6.1, 7, 5, 5.5], [], 3, 3),
        ([9, 5.9, 5.5, 5, 8], [1], 2, 3),
        ([6.4, 5.9, 5.5, 1, 0], [3, 4], 0, 2),
        ([np.nan, 5.9, 5.5, 5, 8], [], 1, 3),
        ([9, 5.9, 5.5, 5, 8], [0, 1, 2, 3, 4], 0, 0),
    ],
)
def test_each_rule_chooses_among_the_unfolded_maps(errors, folded, one_se, minimum):
    spread, folded = np.array([9, 0.1, 1, 1, 9]), np.isin(np.arange(5), folded)
    table = CrossValidation(np.array(errors), spread, folded, None, None)
    assert (table.choose("one_se"), table.choose("minimum")) == (one_se, minimum)


def test_the_default_is_the_stiffest_map_within_a_standard_error():
    fit = wls(penalty=[30.0, 10.0])
    errors, spread = (fit.diagnostics[k] for k in ("cv_errors", "cv_standard_errors"))
    assert errors[1] < errors[0] < errors[1] + spread[1]
    assert fit.diagnostics["penalty"] == 30
    assert not any("affine" in note for note in fit.notes)
    band = plots.penalty_curve(fit).patches[0]
    assert (band.get_y(), band.get_height()) == pytest.approx((errors[1], spread[1]))


def test_an_unknown_rule_is_refused():
    with pytest.raises(ns.InputError, match="one_se"):
        wls(rule="least")


def test_a_folded_map_is_reported_and_is_not_chosen():
    swapped = ns.Data(DATA.coords[[9, *range(1, 9), 0, 10, 11]], DATA.values)
    loose, chosen = wls(swapped, penalty=1e-3), wls(swapped, penalty=[1e-3, 300.0])
    assert loose.diagnostics["folds"]
    assert "folds" in loose.summary()
    assert chosen.diagnostics["cv_folded"] == [False, True]
    assert chosen.diagnostics["penalty"] == 300


def test_a_third_dimension_can_only_lower_the_objective(fit):
    lifted = wls(model=ns.deformation(mean="constant", dimension=3))
    assert ns.warp(lifted).shape == (12, 3)
    assert lifted.diagnostics["objective"] <= fit.diagnostics["objective"] + 1e-6


def test_the_ozone_objective_is_below_where_envirostat_stops():
    fit = wls(ozone_anomalies(), weighted=False, anchored=True)
    assert fit.status == "ok"
    assert fit.diagnostics["objective"] <= 37.80
