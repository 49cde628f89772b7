"""The papers' sampler (Damian et al. 2001, section 3.3; 2003, sections 4.3 and 6).

A sweep updates the covariance parameters by gamma proposals, the configuration by a spatially
correlated Gaussian proposal, the site variances by gamma proposals, and the variance field's
hyperparameters, by Gibbs steps where their priors are conjugate. The papers tune their proposals
by hand; here the warm-up does it. They fix two sites; here a proposed displacement is projected
onto the warp's own parameters, which already fix translation, rotation and scale.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.linalg import cho_solve

from nsgp_jax import kernels
from nsgp_jax.arrays import Array, Float, PRNGKeyArray
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params, Space
from nsgp_jax.inference.common.optimise import select_tree
from nsgp_jax.inference.common.profile import starting_point
from nsgp_jax.inference.mcmc.sampling import SEGMENT, Trace
from nsgp_jax.kernels.linalg import add_diagonal, cholesky
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, log_likelihood
from nsgp_jax.parts.warps import stretch_basis

_ACCEPTANCE = 0.25


class Chain(NamedTuple):
    """A position in centred coordinates, its log likelihood and log prior, and each block's
    proposal size. The slot of `latent` holds the log variances; those of other effects hold the
    effects times their scale."""

    x: Float[Array, " d"]
    likelihood: Float[Array, ""]
    prior: Float[Array, ""]
    log_sizes: Float[Array, " blocks"]
    age: Float[Array, ""]


class Metropolis(eqx.Module):
    """Keeps one sweep in every `thin`."""

    thin: int = eqx.field(static=True, default=40)

    def start(
        self, model: Model, problem: Problem, key: PRNGKeyArray, chains: int
    ) -> tuple[Float[Array, "d m"], Chain]:
        """Start near the geographic configuration. The shared state turns standard normal noise
        into a proposed change of configuration."""
        space = model.posterior_space(problem.frame)
        start = starting_point(model, problem)
        start = {
            k: start[k]
            for k in ("sigma2", "phi_z", "nugget")
            if k not in model.priors and k in start
        }
        x = space.unconstrain(start)
        if model.has_latent:
            level = jnp.log(model.complete(space.constrain(x), problem.frame)["sigma2"])
            x = x.at[space.slices["latent"]].set(level)
        effects = _mask(space, [k for k, p in space.parameters.items() if p.scale])
        x = x + jnp.where(effects, 0.01, 0.1) * jax.random.normal(key, (chains, space.size))

        def chain(x: Array) -> Chain:
            sizes = jnp.full(len(_blocks(model, space)), -3.0)
            return Chain(
                x,
                _likelihood(model, problem, x),
                _prior(model, problem.frame, x),
                sizes,
                jnp.zeros(()),
            )

        return _configuration_moves(model, problem.frame, space), jax.lax.map(chain, x)

    def advance(
        self,
        model: Model,
        problem: Problem,
        moves: Array,
        chain: Chain,
        key: PRNGKeyArray,
        adapt: Array,
    ) -> tuple[Chain, Trace]:
        """Run one segment."""
        space = model.posterior_space(problem.frame)
        blocks = _blocks(model, space)

        def update(chain: Chain, key: PRNGKeyArray, index: int) -> Chain:
            (kind, names), size = blocks[index], jnp.exp(chain.log_sizes[index])
            propose, decide = jax.random.split(key)
            if kind == "configuration":
                x, hastings = (
                    chain.x + size * moves @ jax.random.normal(propose, moves.shape[1:]),
                    jnp.zeros(()),
                )
            else:
                where = jnp.concatenate([jnp.arange(space.size)[space.slices[k]] for k in names])
                change, hastings = _gamma_step(propose, size**-2, len(where))
                x = chain.x.at[where].add(change)
            likelihood = chain.likelihood if kind == "hyper" else _likelihood(model, problem, x)
            proposed = chain._replace(
                x=x, likelihood=likelihood, prior=_prior(model, problem.frame, x)
            )
            log_ratio = likelihood + proposed.prior - chain.likelihood - chain.prior + hastings
            chance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))
            chain = select_tree(jax.random.uniform(decide) < chance, proposed, chain)
            tuned = chain.log_sizes.at[index].add(
                adapt * (chance - _ACCEPTANCE) / (9 + chain.age) ** 0.5
            )
            return chain._replace(log_sizes=jnp.minimum(tuned, 0))

        def sweep(chain: Chain, key: PRNGKeyArray) -> tuple[Chain, None]:
            keys = jax.random.split(key, len(blocks) + 1)
            for index in range(len(blocks)):
                chain = update(chain, keys[index], index)
            if _conjugate(model, space):
                x = _gibbs(model, problem.frame, chain.x, keys[-1])
                chain = chain._replace(x=x, prior=_prior(model, problem.frame, x))
            return chain._replace(age=chain.age + 1), None

        def draw(chain: Chain, key: PRNGKeyArray) -> tuple[Chain, Trace]:
            chain = jax.lax.scan(sweep, chain, jax.random.split(key, self.thin))[0]
            cost = jnp.array(self.thin * len(blocks))
            return chain, Trace(chain.x, jnp.zeros(0), jnp.array(False), cost)

        return jax.lax.scan(draw, chain, jax.random.split(key, SEGMENT))

    def retune(self, moves: Array, chains: Chain, trace: Trace, left: Array) -> tuple[Array, Chain]:
        """Each chain tunes itself as it goes."""
        return moves, chains

    def evaluate(
        self, model: Model, problem: Problem, moves: Array, x: Array
    ) -> tuple[Array, Params]:
        """Return the log posterior density and the parameters at a position."""
        params, eta = _unpack(model, problem.frame, x)
        if model.field and eta is not None:
            params["latent"] = model.field.whiten(model.loading(params, problem.frame), eta)
        return _likelihood(model, problem, x) + _prior(model, problem.frame, x), params


def _gamma_step(key: PRNGKeyArray, shape: Array, count: int) -> tuple[Array, Array]:
    """Return the logs of gamma factors with mean 1, and the log Hastings ratio."""
    change = jax.random.loggamma(key, shape, (count,)) - jnp.log(shape)
    return change, 2 * shape * jnp.sum(jnp.sinh(change) - change)


def _mask(space: Space, names: list[str]) -> Array:
    return space.ravel({name: name in names for name in space.parameters}) > 0


def _conjugate(model: Model, space: Space) -> list[str]:
    """Return the hyperparameters that have a Gibbs step."""
    if not (model.field and model.has_latent):
        return []
    wanted: dict[str, type] = {"sigma2": dist.LogNormal}
    if not model.field.site_effects:
        wanted["tau2"] = dist.InverseGamma
    priors = {name: parameter.prior for name, parameter in space.parameters.items()}
    return [name for name, family in wanted.items() if type(priors.get(name)) is family]


def _blocks(model: Model, space: Space) -> list[tuple[str, list[str]]]:
    """Group the parameters. A "hyper" block does not enter the likelihood."""
    left = [name for name in space.parameters if name not in _conjugate(model, space)]
    hyper = {"tau2", "site_variance_sd", *(p.scale for p in space.parameters.values())}
    hyper |= {name for name in left if name.endswith("_alpha") or name == "sigma2"}
    if not model.has_latent:
        hyper = {p.scale for p in space.parameters.values()}
    configuration = [name for name in left if name in ("stretch", "bend")]
    alone = [name for name in left if name in ("latent", "site_nugget", "beta")]
    together = [name for name in left if name not in {*hyper, *configuration, *alone}]
    blocks = [("gamma", together), ("configuration", configuration)]
    blocks += [("gamma", [name]) for name in alone] + [("hyper", [k]) for k in left if k in hyper]
    return [(kind, names) for kind, names in blocks if names]


def _configuration_moves(model: Model, frame: Frame, space: Space) -> Float[Array, "d m"]:
    n, d = frame.coords.shape
    columns = jnp.shape(space.parameters["bend"].start)[1] if "bend" in space.parameters else d
    unit = (frame.coords - frame.centre) / frame.radius
    together = cholesky(add_diagonal(kernels.exponential(kernels.distances(unit), 1.0), 1e-8))

    def project(noise: Array) -> Array:
        displacement = together @ noise.reshape(n, columns)
        change = dict.fromkeys(space.parameters, jnp.zeros(()))
        linear = jnp.linalg.pinv(unit) @ displacement[:, :d]
        change["stretch"] = jnp.tensordot(stretch_basis(d), linear, 2) / 2
        if "bend" in space.parameters:
            change["bend"] = (
                jnp.linalg.pinv(frame.constants["warp_basis"] / frame.radius) @ displacement
            )
        return space.ravel(change)

    return jax.vmap(project, out_axes=1)(jnp.eye(n * columns))


def _unpack(model: Model, frame: Frame, x: Array) -> tuple[Params, Array | None]:
    space = model.posterior_space(frame)
    params = model.complete(space.constrain(x), frame)
    params |= {k: params[k] / params[p.scale] for k, p in space.parameters.items() if p.scale}
    return params, params["latent"] - jnp.log(params["sigma2"]) if model.has_latent else None


def _likelihood(model: Model, problem: Problem, x: Array) -> Array:
    return log_likelihood(model, problem, *_unpack(model, problem.frame, x))


def _prior(model: Model, frame: Frame, x: Array) -> Array:
    space, (params, eta) = model.posterior_space(frame), _unpack(model, frame, x)
    total = space.log_jacobian(x)
    total -= sum(
        params[k].size * jnp.log(params[p.scale]) for k, p in space.parameters.items() if p.scale
    )
    if model.field and eta is not None:
        loading = model.loading(params, frame)
        params["latent"] = model.field.whiten(loading, eta)
        total -= jnp.sum(jnp.log(jnp.diagonal(loading)))
    return total + space.log_prior(params)


def _gibbs(model: Model, frame: Frame, x: Array, key: PRNGKeyArray) -> Array:
    """Draw the mean of the log variances, then their variance, from the full conditionals."""
    space, (params, _) = model.posterior_space(frame), _unpack(model, frame, x)
    factor, (first, second) = (model.loading(params, frame), True), jax.random.split(key)
    logs, mean = params["latent"], jnp.log(params["sigma2"])
    if "sigma2" in _conjugate(model, space):
        prior, weights = space.parameters["sigma2"].prior, cho_solve(factor, jnp.ones_like(logs))
        precision = weights.sum() + prior.scale**-2
        mean = (weights @ logs + prior.loc * prior.scale**-2) / precision
        mean += jax.random.normal(first) / jnp.sqrt(precision)
        x = x.at[space.slices["sigma2"]].set(mean)
    if "tau2" in _conjugate(model, space):
        prior = space.parameters["tau2"].prior
        rate = prior.rate + params["tau2"] * (logs - mean) @ cho_solve(factor, logs - mean) / 2
        gamma = jax.random.gamma(second, prior.concentration + len(logs) / 2)
        x = x.at[space.slices["tau2"]].set(jnp.log(rate / gamma))
    return x
