"""Whether chains can be trusted, judged on the parameters and on entries of the covariance."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from blackjax import diagnostics

from nsgp_jax.arrays import Array, Bool, Float, Int
from nsgp_jax.compiling import compiled_quickly
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.inference.common.status import Status
from nsgp_jax.model.model import Model
from nsgp_jax.parts.covariances import take_rows

MAX_RHAT = 1.05
MIN_ESS = 100
MAX_DIVERGENT = 0.02


class Convergence(NamedTuple):
    """Rank-normalised R-hat and effective sample sizes of each monitored quantity."""

    rhat: Float[Array, " q"]
    ess_bulk: Float[Array, " q"]
    ess_tail: Float[Array, " q"]
    status: Int[Array, ""]


def monitored(model: Model, frame: Frame, params: Params) -> Float[Array, " q"]:
    """Return the free parameters other than random effects, then up to 40 variances and 40
    covariances. Effects are judged through those, since only the covariance is identified."""
    n = len(frame.coords)
    sites = np.unique(np.linspace(0, n - 1, 40).astype(int))
    others = (sites + 1 + np.arange(len(sites)) ** 2 % (n - 1)) % n
    process = model.at_sites(params, frame).factor.process
    a, b = (take_rows(process.features, index) for index in (sites, others))
    pairs, sd = jnp.diagonal(model.process.between(params, a, b)), process.sd
    own = [params[name].ravel() for name in reported(model, frame)]
    return jnp.concatenate(
        [*own, (process.variances() * sd**2)[sites], pairs * (sd[sites] * sd[others])]
    )


def reported(model: Model, frame: Frame) -> list[str]:
    """Return the names of the free parameters that are not random effects."""
    effects = model.effects
    return [name for name, p in model.free(frame).items() if name not in effects and not p.scale]


@compiled_quickly
def judge(values: Float[Array, "c k q"], divergent: Bool[Array, "c k"]) -> Convergence:
    """Return the diagnostics and the status that follows from them."""
    rhat = diagnostics.rhat(values)
    bulk, tail = diagnostics.ess_bulk(values), diagnostics.ess_tail(values)
    # A covariance beyond the range of a compact correlation is zero in almost every draw.
    idle = jnp.mean(values == 0, axis=(0, 1)) > 0.05
    rhat, bulk, tail = (
        jnp.where(idle, 1, rhat),
        *jnp.where(idle, divergent.size, jnp.stack([bulk, tail])),
    )
    mixed = jnp.all(rhat <= MAX_RHAT) & jnp.all(bulk >= MIN_ESS)
    status = jnp.where(jnp.mean(divergent) > MAX_DIVERGENT, Status.DIVERGENT, Status.OK)
    status = jnp.where(mixed, status, Status.UNCONVERGED)
    return Convergence(
        rhat, bulk, tail, jnp.where(jnp.isfinite(values).all(), status, Status.NOT_FINITE)
    )
