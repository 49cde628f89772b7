import dataclasses

import numpy as np
import pytest
from scipy.spatial import KDTree

import nsgp_jax as ns
from nsgp_jax.fitting.holdouts import hold_out
from nsgp_jax.fitting.scale import choose_transform
from nsgp_jax.fitting.stacking import Entry, stack

import samples


@pytest.mark.parametrize("n", [10, 200, 20_000])
def test_holdouts_are_sites_and_patches_and_ignore_the_order_of_rows(n):
    coords = np.random.default_rng(0).uniform(size=(n, 2))
    coords[1] = coords[0]
    folds, in_patch = holdout = hold_out(coords, 0)
    assert folds.sum(axis=0).max() == 1
    assert holdout.sites.all() == (n < 1000)
    np.testing.assert_array_equal(folds[:, 0], folds[:, 1])
    np.testing.assert_array_equal(hold_out(coords[::-1], 0).folds[:, ::-1], folds)
    if n > 1000:
        apart = KDTree(coords[~folds[0]]).query(coords[folds[0]])[0]
        assert apart[in_patch].mean() > 2.5 * apart[~in_patch].mean()


def test_a_member_that_fails_in_its_full_fit_gives_up_its_weight():
    data, rng = samples.surface(), np.random.default_rng(0)
    fits = [samples.stand_in(ns.gp(), data, {"sigma2": [value]}) for value in (1, 2)]
    entries = [Entry(fit, *rng.normal(size=(2, 30))) for fit in fits]

    def finish(kept):
        broken = dataclasses.replace(fits[0], status="not_finite")
        return [broken if fit is fits[0] else fit for _, fit in kept]

    found = stack(entries, hold_out(data.coords, 0), [], finish)
    assert [(weight, member.status) for weight, member in found.members] == [(1, "ok")]
    assert "failed in its full fit" in found.notes[-1]


X = np.linspace(0, 1, 120)
SMOOTH = np.sin(9 * X) + np.random.default_rng(0).normal(0, 0.3, 120)


def test_a_transform_is_chosen_only_where_it_is_allowed_and_helps():
    def chosen(values):
        return choose_transform(ns.gp(), ns.Data(X, values), hold_out(X[:, None], 0), 0)[0]

    assert chosen(1.0 * (SMOOTH > 0.5)) == "none"
    assert chosen(np.floor(np.exp(2 + 2.5 * SMOOTH))) != "none"
    assert [chosen(values) for values in (SMOOTH, 4 - SMOOTH.clip(0) ** 2, 300 + SMOOTH)] == 3 * [
        "none"
    ]


def test_the_default_copes_with_tied_counts_and_says_what_it_did():
    x = np.linspace(0, 1, 40)
    counts = np.where(x < 0.5, 0, np.random.default_rng(0).poisson(10, 40) ** 2)
    fit = ns.fit(ns.Auto(correlation="exponential"), ns.Data(x, counts), checkpoint="unused")
    assert "in whole patches" in fit.notes[0]
    assert sum(row["weight"] for row in fit.diagnostics["candidates"]) == pytest.approx(1)
    assert "sigma2" in ns.to_arviz(fit).posterior
    assert ns.plots.trace(fit).get_lines()
    between = ns.predict(fit, (x[1:] + x[:-1])[:, None] / 2)
    assert np.abs(between.mean).max() < counts.max()
    assert between.variance[30] > 5 * between.variance[8]
