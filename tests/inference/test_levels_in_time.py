"""Site levels beside a covariate that differs far more between sites than in time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import nsgp_jax as ns

import samples

RNG = np.random.default_rng(0)
COORDS = RNG.uniform(size=(20, 2))
ROOT = np.linalg.cholesky(np.exp(-cdist(COORDS, COORDS) / 0.3) + 0.2 * np.eye(20))
PEOPLE = 100 * RNG.normal(size=20) + 0.1 * RNG.normal(size=(60, 20))
VALUES = 0.01 * PEOPLE + RNG.normal(size=(60, 20)) @ ROOT.T
MODEL = ns.gp(mean=ns.Mean("site", covariates=["people"]))


@pytest.mark.parametrize("options", [{}, {"method": "variational", "steps": 200}])
def test_a_slope_that_is_poorly_known_does_not_blur_the_stations_own_levels(options, tmp_path):
    data = ns.Data(COORDS, VALUES[:40], covariates={"people": PEOPLE[:40]})
    fit = ns.fit(MODEL, data, **options)
    later = ns.Data(
        COORDS, VALUES[40:], times=np.arange(40, 60), covariates={"people": PEOPLE[40:]}
    )
    prediction = ns.predict(fit, later, times=later.times)
    assert_allclose(fit.levels, data.values.mean(axis=0), atol=1e-8)
    assert np.mean((prediction.mean - later.values) ** 2) == pytest.approx(1.2, rel=0.3)
    assert prediction.variance.mean() == pytest.approx(1.2, rel=0.3)
    samples.assert_survives_saving(fit, tmp_path)


def test_a_new_site_gets_the_effect_of_its_own_covariate_once():
    people = PEOPLE + 50 * np.random.default_rng(1).normal(size=PEOPLE.shape)
    data = ns.Data(COORDS, VALUES - 0.01 * PEOPLE + people, covariates={"people": people})
    scores = ns.score(ns.fit(MODEL, data.select(slice(15))), data.select(slice(15, None)))
    assert scores.rmse < 1.2
    assert scores.coverage95 > 0.85
