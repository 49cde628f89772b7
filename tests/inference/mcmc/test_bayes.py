import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import nsgp_jax as ns
from nsgp_jax.inference.mcmc import bayes, checkpoint

import oracles
import samples

DATA = samples.surface()
PRIORS = {"sigma2": dist.LogNormal(0.0, 1.0), "phi_z": dist.Exponential(0.3)}
MODEL = ns.gp(mean="zero", nugget="relative", fixed={"nugget": 0.15}, priors=PRIORS)


@pytest.fixture(scope="module")
def exact():
    """The log evidence, and the posterior means and deviations of the logs, on a grid."""
    a, b, y = np.linspace(-4, 5, 200)[:, None], np.linspace(-8, 4, 200), DATA.values[0]
    cores = [
        oracles.exponential(DATA.coords, DATA.coords, np.exp(x)) + 0.15 * np.eye(30) for x in b
    ]
    forms = np.array([y @ np.linalg.solve(core, y) for core in cores])
    logs = -(forms / np.exp(a) + np.linalg.slogdet(cores)[1] + 30 * (a + np.log(2 * np.pi))) / 2
    logs += stats.norm.logpdf(a) + stats.expon(scale=1 / 0.3).logpdf(np.exp(b)) + b
    weights = special.softmax(logs)
    means = np.array([np.sum(weights * x) for x in (a, b)])
    sds = np.sqrt([np.sum(weights * x**2) for x in (a, b)] - means**2)
    return special.logsumexp(logs) + np.log(9 * 12 / 199**2), means, sds


@pytest.fixture(scope="module")
def nuts():
    return ns.fit(MODEL, DATA, method="bayes", draws=500)


@pytest.fixture(scope="module")
def metropolis():
    return ns.fit(MODEL, DATA, method="metropolis", draws=500, thin=10)


@pytest.mark.parametrize("method", ["nuts", "metropolis"])
def test_the_posterior_agrees_with_quadrature(method, exact, request, tmp_path):
    fit = request.getfixturevalue(method)
    logs = np.log([fit.draws["sigma2"], fit.draws["phi_z"]])
    assert fit.status == "ok"
    assert np.all(
        np.abs(logs.mean(1) - exact[1]) < 4 * exact[2] / fit.diagnostics["ess_bulk"] ** 0.5
    )
    np.testing.assert_allclose(logs.std(axis=1), exact[2], rtol=0.12)
    samples.assert_survives_saving(fit, tmp_path)


def test_the_evidence_agrees_with_quadrature(nuts, exact):
    assert nuts.diagnostics["log_evidence"] == pytest.approx(exact[0], abs=0.05)
    assert 0 < nuts.diagnostics["log_evidence_se"] < 0.03


def test_bayes_factors_need_two_sampled_fits_to_the_same_data(nuts, metropolis):
    assert "no difference" in ns.compare(nuts, ns.fit(MODEL, DATA, method="bayes", seed=1)).verdict
    with pytest.raises(ns.InputError, match="no evidence"):
        ns.compare(nuts, metropolis)
    with pytest.raises(ns.InputError, match="different data"):
        ns.compare(nuts, ns.fit(MODEL, samples.surface(seed=1), method="bayes"))


def test_short_chains_say_that_they_have_not_converged():
    fit = ns.fit(MODEL, DATA, method="metropolis", warmup=1, draws=10, thin=1)
    assert fit.status == "unconverged"
    assert "do not agree" in fit.summary()


def test_draws_go_to_arviz_by_chain(nuts):
    np.testing.assert_array_equal(
        ns.to_arviz(nuts).posterior["phi_z"][1], nuts.draws["phi_z"][500:1000]
    )


@pytest.mark.parametrize("damaged", [False, True])
def test_an_interrupted_run_resumes_to_the_same_draws(nuts, damaged, tmp_path, monkeypatch):
    segment, calls = bayes.Chains._segment, []

    def counted(self, run):
        calls.append(run.segments)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return segment(self, run)

    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN", 0)
    monkeypatch.setattr(bayes.Chains, "_segment", counted)
    with pytest.raises(KeyboardInterrupt):
        ns.fit(MODEL, DATA, method="bayes", draws=500, checkpoint=tmp_path)
    if damaged:
        [saved] = tmp_path.iterdir()
        saved.write_bytes(saved.read_bytes()[:-200])
    resumed = ns.fit(MODEL, DATA, method="bayes", draws=500, checkpoint=tmp_path)
    assert calls[12] == (0 if damaged else 11)
    np.testing.assert_equal(resumed.draws, nuts.draws)
