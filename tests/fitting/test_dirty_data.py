"""The default on data as surveys have them."""

import dataclasses

import numpy as np
import pytest

import nsgp_jax as ns
from experiments.hard_data import KINDS, against_kriging, hard_set
from nsgp_jax.fitting.holdouts import hold_out
from nsgp_jax.fitting.safeguard import safeguard_from
from nsgp_jax.fitting.scale import choose_transform
from nsgp_jax.fitting.stacking import Entry, entry_for, stack
from nsgp_jax.fitting.vetting import unused_covariates, without_wild_values

COORDS = np.random.default_rng(0).uniform(size=(120, 2))
VALUES = np.sin(5 * COORDS[:, 0]) + np.random.default_rng(1).normal(0, 0.2, 120)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("kind", KINDS)
def test_the_default_is_never_much_worse_than_kriging(kind, seed):
    outcome = against_kriging(*hard_set(kind, seed))
    assert outcome.status == "ok"
    assert outcome.rmse_ratio < 1.3
    assert outcome.quantile_ratio < 10


@pytest.mark.parametrize("size", [60, -9999, 1e30])
def test_scattered_wild_values_are_set_aside_and_named(size, caplog):
    values = VALUES.copy()
    values[[3, 50]] = size
    tame, (note,) = without_wild_values(ns.Data(COORDS, values), [])
    np.testing.assert_array_equal(tame.values[0], np.delete(VALUES, [3, 50]))
    assert f"{size:.10g} (at site {ns.Data(COORDS, values).sites.names[3]})" in note
    assert note in caplog.text


def test_a_wild_reading_costs_its_station_nothing_else():
    values = np.random.default_rng(0).normal(size=(30, 12))
    values[7, 2] = 500
    tame, _ = without_wild_values(ns.Data(COORDS[:12], values), [])
    np.testing.assert_array_equal(tame.values, np.where(values == 500, np.nan, values))


def test_a_plume_and_a_class_of_high_values_are_kept():
    plume = np.argsort(np.linalg.norm(COORDS - 0.5, axis=1))[:3]
    data = ns.Data(COORDS, VALUES + 100 * np.isin(np.arange(120), plume))
    assert without_wild_values(data, []) == (data, [])
    ore = np.arange(120) < 4
    data = ns.Data(COORDS, VALUES + 100 * ore, covariates={"rock": np.where(ore, "ore", "shale")})
    assert without_wild_values(data, ["rock"]) == (data, [])
    assert len(without_wild_values(data, [])[0].sites) == 116


def test_covariates_that_go_unused_are_named_with_the_way_to_use_them():
    data = ns.Data(COORDS, VALUES, covariates={"slope": COORDS[:, 0], "se": COORDS[:, 1]})
    (note,) = unused_covariates(data, ["se"])
    assert "ns.Auto(covariates=['slope'])" in note
    assert "'se'" not in note
    assert not unused_covariates(data, ["se", "slope"])


def test_values_that_are_all_0_or_1_get_a_note():
    for values, noted in ((VALUES > 0, True), (2.0 * (VALUES > 0), False)):
        notes = ns.fit(ns.gp(), ns.Data(COORDS, 1.0 * values)).notes
        assert any("all 0 or 1" in note for note in notes) == noted


def test_a_member_that_strays_between_the_sites_is_left_out_whatever_its_held_out_scores():
    data = ns.Data(COORDS, VALUES)
    holdout = hold_out(COORDS, 0)
    kriging = entry_for(ns.fit(ns.gp(), data), holdout, 0)
    safeguard = safeguard_from(kriging.fit, kriging.errors, holdout, 0)
    draws = kriging.fit.draws
    for changed in (
        {"beta": draws["beta"] + 3, "phi_z": 100 * draws["phi_z"]},  # the means
        {"sigma2": 1e4 * draws["sigma2"], "nugget": 1e4 * draws["nugget"]},  # the tails alone
    ):
        fit = dataclasses.replace(kriging.fit, draws=draws | changed)
        entries = [kriging, Entry(fit, kriging.logs + 1, kriging.errors)]
        stacked = stack(entries, holdout, [], lambda kept: [fit for _, fit in kept], safeguard)
        assert stacked.members == ((1.0, kriging.fit),)
        assert any("strays too far" in note for note in stacked.notes)


@pytest.mark.parametrize("error", [np.inf, np.nan, 1e200])
def test_a_candidate_whose_held_out_error_overflows_is_left_out(error):
    holdout = hold_out(COORDS, 0)
    kriging = entry_for(ns.fit(ns.gp(), ns.Data(COORDS, VALUES)), holdout, 0)
    broken = kriging._replace(errors=np.append(error, kriging.errors[1:]))
    stacked = stack([broken, kriging], holdout, [], lambda kept: [fit for _, fit in kept])
    assert len(stacked.members) == 1
    assert "overflow" in stacked.notes[-1]


def test_a_logarithm_that_would_overshoot_the_peaks_of_mostly_zero_data_is_passed_over():
    train, _ = hard_set("zeros", 129)  # log1p has the least CRPS, and 1.5 times kriging's RMSE
    choice = choose_transform(ns.gp(), train, hold_out(train.coords, 0), 0)
    assert choice.transform == "sqrt"


def test_a_refit_survives_a_fold_that_holds_out_nearly_all_that_is_not_zero():
    train, _ = hard_set("zeros", 132)  # the quasi-Newton matrix becomes singular to rounding
    for transform in ("none", "sqrt", "log1p"):
        fit = ns.fit(ns.gp(transform=transform), train)
        assert entry_for(fit, hold_out(train.coords, 0), 0).usable


def test_student_t_noise_discounts_outliers_that_a_gaussian_fit_takes_for_a_short_range():
    train, test = hard_set("outliers", 106)
    clean = train.select(np.arange(len(train.sites)) >= 4)
    robust = ns.score(ns.fit(ns.gp(nugget=ns.Nugget(df=4)), train), test).rmse
    assert robust < 1.1 * ns.score(ns.fit(ns.gp(), clean), test).rmse
