import numpy as np
from scipy import stats

import nsgp_jax as ns
from nsgp_jax.fitting.stacking import stacking_weights


def test_stacking_recovers_the_weights_of_a_mixture():
    rng = np.random.default_rng(0)
    y = rng.normal(3 * (rng.random(5000) < 0.3))
    weights = stacking_weights(stats.norm([[0], [3], [9]]).logpdf(y))
    np.testing.assert_allclose(weights, [0.7, 0.3, 0], atol=0.02)


def test_the_default_gives_up_slow_chains_and_holds_a_field_that_runs_away(monkeypatch):
    monkeypatch.setattr("nsgp_jax.inference.mcmc.bayes._PATIENCE", 0)
    x = np.linspace(0, 1, 40)
    counts = np.where(x < 0.5, 0, np.random.default_rng(0).poisson(10, 40) ** 2)
    fit = ns.fit(ns.Auto(correlation="exponential"), ns.Data(x, counts))
    assert "The chains would take too long" in " ".join(fit.notes)
    assert "tau2 held at 4" in " ".join(fit.notes)
    between = ns.predict(fit, (x[1:] + x[:-1])[:, None] / 2)
    assert np.abs(between.mean).max() < counts.max()
    assert between.variance[30] > 10 * between.variance[8]
