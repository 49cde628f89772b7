"""How well the Bayesian deformation models recover the truth (Damian et al. 2001, section 4;
2003, section 6)."""

from typing import Any

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array
from nsgp_jax.core.frame import new_points
from nsgp_jax.core.parameters import Params
from nsgp_jax.errors import check_choice
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.inference.mcmc import convergence, sampling
from nsgp_jax.inference.mcmc.hamiltonian import Hamiltonian
from nsgp_jax.inference.mcmc.metropolis import Metropolis
from nsgp_jax.model.families import deformation
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import build_problem
from nsgp_jax.prediction.structure import local_at
from nsgp_jax.solvers.base import needs_matrix
from nsgp_jax.studies import schema
from nsgp_jax.studies.config import Cell
from nsgp_jax.studies.tasks.base import Results
from nsgp_jax.studies.tasks.networks import NetworkTask, Sample, read_network

_SIZES = {"chains": 2, "warmup": 200, "draws": 400, "thin": 40}


def _configuration(name: str, options: dict[str, Any], lockstep: bool) -> tuple:
    parts = ("variance", "nugget", "priors")
    schema.check_keys(options, ["method", *parts, *_SIZES], f"[methods.{name}]")
    check_choice("method", options.get("method", "bayes"), ("bayes", "metropolis"))
    *sizes, thin = (schema.as_integer(options.get(k, v), k, 1) for k, v in _SIZES.items())
    sampler = Metropolis(thin) if options.get("method") == "metropolis" else Hamiltonian(lockstep)
    return sampler, deformation(**{k: options[k] for k in parts if k in options}), *sizes


def _covered(draws: Array, truth: Array) -> Array:
    lower, upper = jnp.quantile(draws, jnp.array([0.025, 0.975]), axis=0)
    return (lower <= truth) & (truth <= upper)


def _recover(configuration: tuple[sampling.Sampler, Model, int, int, int], sample: Sample) -> dict:
    sampler, model, chains, warmup, draws = configuration
    problem, n = build_problem(model, sample.coords, sample.values), len(sample.coords)
    frame, (chain_key, field_key) = problem.frame, jax.random.split(sample.key)
    params, divergent = sampling.sample(
        sampler, model, problem, chain_key, chains=chains, warmup=warmup, draws=draws
    )
    params = {name: a.reshape(-1, *a.shape[2:]) for name, a in params.items()}
    targets = new_points(jnp.vstack([sample.coords, sample.ungauged]))

    @needs_matrix
    def describe(draw: Params) -> tuple:
        local = local_at(model, frame, draw, targets)
        return (
            convergence.monitored(model, frame, draw),
            model.at_sites(draw, frame).factor.matrix(),
            local,
        )

    watched, covariances, local = jax.lax.map(describe, params)
    verdict = convergence.judge(watched.reshape(*divergent.shape, -1), divergent)
    truth, pairs = sample.covariance[:n, :n], jnp.triu_indices(n)
    metrics = {
        "status": verdict.status,
        "rhat": verdict.rhat.max(),
        "ess": verdict.ess_bulk.min(),
        "covariance_coverage": _covered(covariances, truth)[pairs].mean(),
        "covariance_rmse": jnp.sqrt(jnp.mean((covariances.mean(axis=0) - truth)[pairs] ** 2)),
        "sample_rmse": jnp.sqrt(jnp.mean((jnp.cov(sample.values.T) - truth)[pairs] ** 2)),
        "anisotropy_ratio_hat": jnp.exp(2 * jnp.linalg.norm(params["stretch"].mean(axis=0))),
    }
    metrics |= {
        f"{k}_hat": jnp.median(params[k])
        for k in ("sigma2", "phi_z", "tau2", "phi_alpha")
        if k in params
    }
    if model.field:
        noise = jax.random.normal(field_key, local.log_variance.shape)
        variances = jnp.exp(local.log_variance + jnp.sqrt(local.log_variance_spread) * noise)
        covered = _covered(variances, sample.variances)
        metrics["gauged_coverage"] = covered[:n].mean()
        if len(sample.ungauged):
            metrics["ungauged_coverage"] = covered[n:].mean()
            error = local.moment(2).mean(axis=0) - sample.variances  # the mean is that of eq. 21
            metrics["ungauged_rmse"] = jnp.sqrt(jnp.mean(error[n:] ** 2))
    return metrics


class PosteriorTask(NetworkTask):
    """Estimates, errors, and the coverage of 95% intervals."""

    def check(self, cell: Cell) -> None:
        read_network(cell)
        for name, options in cell.methods.items():
            _configuration(name, options, False)

    def analyse(self, runner: Runner, cell: Cell, sample: Sample) -> Results:
        return {
            name: runner.call(_recover, _configuration(name, options, runner.lockstep), sample)
            for name, options in cell.methods.items()
        }


TASK = PosteriorTask()
