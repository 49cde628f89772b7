"""Long statistical checks of the samplers."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from blackjax.diagnostics import effective_sample_size
from scipy import stats

import nsgp_jax as ns
from nsgp_jax import kernels
from nsgp_jax.compiling import compiled
from nsgp_jax.inference.mcmc import convergence, sampling
from nsgp_jax.inference.mcmc.hamiltonian import Hamiltonian
from nsgp_jax.model.problem import build_problem

import samples

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800), pytest.mark.usefixtures("x64")]

# The default priors look at the data's variance, so calibration needs priors that do not.
BASE = {"sigma2": dist.LogNormal(0.0, 0.7), "phi_z": dist.LogNormal(0.5, 0.5)}
BASE["nugget"] = dist.LogNormal(-2.0, 0.5)
FIELD = BASE | {"tau2": dist.Gamma(3.0, 3.0), "phi_alpha": dist.LogNormal(0.5, 0.5)}
MEAN = {"beta": dist.Normal(0.0, 1.0)}
CALIBRATED = {
    "2001": (ns.deformation(priors=BASE), 7, 20),
    "2003": (ns.deformation(variance="field", priors=FIELD), 7, 20),
    "shp": (ns.shp(priors=FIELD | MEAN), 12, 1),
    "low-rank additive shp": (ns.shp(rank=4, nugget="additive", priors=FIELD | MEAN), 12, 1),
}


@compiled
def ranks(model, coords, times, key):
    """Draw parameters from the prior and data from them, and rank them among 19 posterior draws."""
    keys = jax.random.split(key, 3)

    def problem_of(values):
        problem = build_problem(model, coords, values)
        problem.frame.constants["knots"] = coords[::3]
        return problem

    frame = problem_of(jax.random.normal(key, (times, len(coords)))).frame
    free = model.posterior_space(frame).parameters
    truth = {
        name: p.prior.sample(jax.random.fold_in(keys[0], i), np.shape(p.start))
        for i, (name, p) in enumerate(free.items())
    }
    covariance = model.at_sites(truth, frame).factor.matrix()
    values = truth.get("beta", 0) + kernels.simulate_gaussian(keys[1], covariance, shape=(times,))
    draws, _ = sampling.sample(
        Hamiltonian(), model, problem_of(values), keys[2], chains=1, warmup=125, draws=100
    )
    thinned = {name: a[0, 9::5] for name, a in draws.items()}
    watched = jax.vmap(lambda params: convergence.monitored(model, frame, params))(thinned)
    return (watched < convergence.monitored(model, frame, truth)).sum(axis=0)


@pytest.mark.parametrize("name", CALIBRATED)
def test_simulation_based_calibration(name):
    model, n, times = CALIBRATED[name]
    coords, keys = samples.network().coords[:n], jax.random.split(jax.random.key(0), 300)
    found = np.array([ranks(model, coords, times, key) for key in keys])
    shape = [stats.chisquare(np.bincount(column // 2, minlength=10)).pvalue for column in found.T]
    shift = 2 * stats.norm.sf(np.abs(found.mean(axis=0) - 9.5) / np.sqrt(399 / 12 / len(found)))
    tests = len(shape) + len(shift)
    print(f"{name}: least of {tests} p-values is {min(*shape, *shift):.4f}")
    assert min(*shape, *shift) > 0.01 / tests


def test_nuts_and_the_papers_sampler_agree_whatever_the_order_and_frame_of_the_sites():
    data, order = samples.network(spread=1.0).select(slice(7)), [3, 6, 0, 5, 1, 4, 2]
    priors = {"sigma2": dist.LogNormal(0.0, 1.0), "tau2": dist.InverseGamma(3.0, 1.0)}
    model = ns.deformation(variance="field", priors=priors)

    def summarise(fit, index):
        shared, varying = fit.thinned(len(fit.weights))
        draws = jax.vmap(lambda own: model.at_sites(shared | own, fit.frame).factor.matrix())(
            varying
        )
        entries = draws[:, *np.ix_(index, index)].reshape(len(draws), -1)
        draws = np.column_stack([entries, np.log(varying["tau2"]), np.log(varying["nugget"])])
        ess = effective_sample_size(draws.reshape(4, -1, draws.shape[1]))
        assert fit.status == "ok"
        return draws.mean(axis=0), draws.std(axis=0), draws.var(axis=0) / ess

    mean, sd, error = summarise(ns.fit(model, data, draws=1000), order)
    for other in (
        summarise(ns.fit(model, data, method="metropolis", draws=1000, thin=100), order),
        summarise(ns.fit(model, samples.moved(data, order), draws=1000, seed=1), np.arange(7)),
    ):
        scores = np.abs(other[0] - mean) / np.sqrt(other[2] + error)
        print(f"largest difference: {scores.max():.2f} standard errors")
        assert scores.max() < 4
        np.testing.assert_allclose(other[1], sd, rtol=0.2)


def test_the_bayes_factor_finds_a_varying_variance_only_where_there_is_one():
    def log_factor(spread):
        data = samples.network(times=200, spread=spread)
        fits = (ns.fit(ns.deformation(variance=kind), data) for kind in ("field", "constant"))
        return ns.compare(*fits).log_bayes_factor

    assert log_factor(1.0) > np.log(150)
    assert log_factor(0.0) < 0


@pytest.mark.parametrize(("phi_alpha", "phi_z"), [(40, 80), (80, 40)])
def test_the_annealed_likelihood_agrees_with_a_much_longer_run(phi_alpha, phi_z):
    x = np.linspace(0, 2, 30)
    r = (kernels.gaussian(kernels.distances(x), phi) for phi in (phi_z, phi_alpha))
    simulate = jax.vmap(lambda key, r=tuple(r): kernels.simulate_shp(key, *r, 0.2, 4.0).values)
    for values in simulate(jax.random.split(jax.random.key(0), 4)):
        model = ns.shp(correlation="gaussian", nugget="none")
        fit = ns.fit(model, ns.Data(x, values), standard_errors=False)
        short, long = ns.annealed_likelihood(fit), ns.annealed_likelihood(fit, stages=2000, seed=1)
        print(short, long, fit.diagnostics["importance_ess"])
        assert abs(short.value - long.value) < min(3 * short.standard_error, 0.2)
