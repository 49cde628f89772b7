"""Cross-validation scores what it can when a fold holds all of a category."""

import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax.evaluate.cross_validation import assign_folds

RNG = np.random.default_rng(0)
COORDS = RNG.uniform(size=(30, 2))
VALUES = np.sin(4 * COORDS[:, 0]) + 0.1 * RNG.normal(size=30)
FOLD = assign_folds(COORDS, "kfold", 3, 0)
MODEL = ns.gp(mean=ns.Mean(covariates=["rock"]))


@pytest.mark.parametrize("labels", [("shale", "tuff"), (0.0, 1.0)], ids=["category", "indicator"])
def test_sites_of_a_level_that_the_fit_lacks_are_named_and_left_out(labels, caplog):
    rare = np.isin(np.arange(30), np.flatnonzero(FOLD == 1)[:2])
    data = ns.Data(COORDS, VALUES, covariates={"rock": np.array(labels)[rare * 1]})
    result = ns.cross_validate(MODEL, data, folds=3)
    assert result.scores.n == 28
    np.testing.assert_array_equal(np.isnan(result.pit[0]), rare)
    assert f"2 of 30 sites ({', '.join(data.select(rare).sites.names)})" in caplog.text

    plain = ns.score(ns.fit(ns.gp(), data.select(FOLD != 1)), data.select((FOLD == 1) & ~rare))
    assert result.fold_scores[1] == pytest.approx(plain)


def test_a_fold_may_have_nothing_to_score_but_not_every_fold():
    rock = np.array(["shale", "tuff", "chalk"])
    data = ns.Data(COORDS, VALUES, covariates={"rock": rock[FOLD % 2]})
    result = ns.cross_validate(MODEL, data, folds=3)
    assert [scores.n for scores in result.fold_scores] == [10, 0, 10]
    with pytest.raises(ns.InputError, match="every held-out site"):
        ns.cross_validate(MODEL, ns.Data(COORDS, VALUES, covariates={"rock": rock[FOLD]}), folds=3)


def test_a_late_station_of_a_new_level_is_not_forecast(caplog):
    values = np.random.default_rng(1).normal(size=(12, 6))
    values[:8, 5] = np.nan
    data = ns.Data(COORDS[:6], values, covariates={"rock": ["shale"] * 5 + ["tuff"]})
    assert ns.cross_validate(MODEL, data, scheme="rolling", folds=1).scores.n == 6 * 5
    assert "1 of 6 sites (6)" in caplog.text
