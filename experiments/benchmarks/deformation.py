"""Bayesian deformation with a variance field, against NumPyro and the papers' sampler.

The cost is seconds, warm-up included, for each 100 effective draws of the worst entry of the
covariance matrix. The model has site effects, without which no sampler mixes on real networks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import nsgp_jax as ns
from experiments import datasets
from experiments.benchmarks.harness import Comparison, Measurement, double_precision_jax, repeat

CHAINS, WARMUP, DRAWS, SEEDS = 2, 200, 400, 3


def network(n: int) -> ns.Data:
    """Return 31 Colorado sites or 51 ozone sites, scaled to unit radius and variance."""
    if n == 31:
        data = datasets.complete_sites(ns.load_dataset("colorado-precip"))
        data = data.with_values(np.sqrt(data.values))
    else:
        data = datasets.ozone_anomalies()
    data = data.select(np.arange(len(data.sites)) % 4 != 3)
    coords, values = data.coords - data.coords.mean(axis=0), data.values - data.values.mean(axis=0)
    return ns.Data(coords / np.sqrt(np.mean(np.sum(coords**2, axis=1))), values / values.std())


def priors() -> dict[str, Any]:
    """Return the priors that every side uses."""
    import numpyro.distributions as dist

    return {
        "sigma2": dist.LogNormal(0.0, 1.5),
        "tau2": dist.InverseGamma(2.0, 0.3),
        "phi_z": dist.LogNormal(0.0, 1.5),
        "phi_alpha": dist.LogNormal(0.7, 1.0),
        "nugget": dist.LogNormal(-2.3, 2.0),
        "site_variance_sd": dist.HalfNormal(0.5),
        "site_nugget_sd": dist.HalfNormal(1.0),
        "warp_scale": dist.HalfNormal(0.3),
    }


def covariance_function(data: ns.Data) -> Callable[[dict[str, Any]], Any]:
    """Write the model's covariance directly in JAX."""
    jnp, x = double_precision_jax().numpy, data.coords
    basis, eye = ns.kernels.principal_warps(x).basis, np.eye(len(x))

    def covariance(p: dict[str, Any]) -> Any:
        a, b = p["stretch"]
        size = jnp.sqrt(a**2 + b**2 + 1e-12)
        linear = jnp.cosh(size) * np.eye(2) + jnp.sinh(size) / size * jnp.array([[a, b], [b, -a]])
        u, v = ((x + p["warp_scale"] * basis @ p["bend"]) @ linear).T
        apart = jnp.sqrt((u[:, None] - u) ** 2 + (v[:, None] - v) ** 2 + eye) * (1 - eye)
        field = p["tau2"] * jnp.exp(-p["phi_alpha"] * apart) + p["site_variance_sd"] ** 2 * eye
        sd = jnp.sqrt(p["sigma2"]) * jnp.exp(jnp.linalg.cholesky(field) @ p["latent"] / 2)
        noise = p["nugget"] * jnp.exp(p["site_nugget_sd"] * p["site_nugget"])
        return jnp.outer(sd, sd) * jnp.exp(-p["phi_z"] * apart) + jnp.diag(noise)

    return covariance


def _per_effective_draws(data: ns.Data, sample: Callable[[int], dict], seeds: int) -> Measurement:
    from blackjax.diagnostics import effective_sample_size

    jax, upper = double_precision_jax(), np.triu_indices(len(data.sites))
    found, costs, answers = repeat(sample, seeds), [], []
    for seconds, draws in zip(found.seconds, found.answer, strict=True):
        entries = np.asarray(jax.lax.map(covariance_function(data), draws))[:, *upper]
        ess = np.asarray(effective_sample_size(entries.reshape(CHAINS, -1, entries.shape[1])))
        costs.append(100 * seconds / ess.min())
        answers.append([entries.mean(axis=0), entries.var(axis=0) / ess, ess.min(), seconds])
    return Measurement(costs, found.compiling, answers)


def _library(n: int, **options: Any) -> Measurement:
    double_precision_jax()
    data = network(n)
    model = ns.deformation(variance="field", site_effects=True, priors=priors())

    def sample(seed: int) -> dict:
        return ns.fit(model, data, seed=seed, chains=CHAINS, warmup=WARMUP, **options).draws

    return _per_effective_draws(data, sample, SEEDS)


def ours(n: int) -> Measurement:
    """Time the whole of `ns.fit`, with its diagnostics, fold check and evidence."""
    return _library(n, method="bayes", draws=DRAWS)


def metropolis(n: int) -> Measurement:
    """Run 15,000 sweeps a chain."""
    return _library(n, method="metropolis", draws=DRAWS, thin=25)


def plain_numpyro(n: int) -> Measurement:
    """Run NUTS on the non-centred model, with the likelihood taken from the scatter matrix."""
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_median

    jax, data = double_precision_jax(), network(n)
    covariance, scatter = covariance_function(data), data.values.T @ data.values
    root, times = np.linalg.cholesky(scatter), data.sample_size
    effects = {"bend": (n - 3, 2), "latent": (n,), "site_nugget": (n,)}
    laws = priors() | {name: dist.Normal().expand(shape) for name, shape in effects.items()}
    laws["stretch"] = dist.Normal(0.0, 0.5).expand((2,))

    def model() -> None:
        factor = jax.numpy.linalg.cholesky(
            covariance({k: numpyro.sample(k, v) for k, v in laws.items()})
        )
        white = jax.scipy.linalg.solve_triangular(factor, root, lower=True)
        log_det = jax.numpy.log(factor.diagonal()).sum()
        numpyro.factor("likelihood", -(times - 1) * log_det - (white**2).sum() / 2)

    sizes = {"num_warmup": WARMUP, "num_samples": DRAWS, "num_chains": CHAINS}
    kernel = NUTS(model, init_strategy=init_to_median)
    chains = MCMC(kernel, chain_method="sequential", progress_bar=False, **sizes)

    def sample(seed: int) -> dict:
        chains.run(jax.random.key(seed))
        return jax.device_get(chains.get_samples())

    return _per_effective_draws(data, sample, SEEDS)


def agree(mine: list, theirs: list) -> tuple[bool, str]:
    """Compare the posterior means of the entries, in units of their Monte Carlo error."""
    (a, error_a), (b, error_b) = (np.mean([run[:2] for run in s], axis=0) for s in (mine, theirs))
    score = np.abs(a - b) / np.sqrt(error_a / len(mine) + error_b / len(theirs))
    ess = " and ".join(f"{np.median([run[2] for run in s]):.0f}" for s in (mine, theirs))
    return score.max() < 4.5, f"within {score.max():.1f} standard errors; least ESS {ess}"


COMPARISON = Comparison(
    "Bayesian deformation: 100 effective draws",
    (31, 51),
    ours,
    {"NumPyro": plain_numpyro, "Metropolis": metropolis},
    agree,
)
