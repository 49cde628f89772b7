"""Random fields on the lattice of `core/lattice.py`, by which a part varies from place to place.

A field's `spread` is its standard deviation, and is shared out among the levels and any covariates.
Both are learned, so the field is as smooth as the data say, and vanishes if they want none.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.lattice import node_count
from nsgp_jax.core.parameters import Parameter, Params, random_effects
from nsgp_jax.errors import InputError

Widths = Mapping[str, int]
"""The fields by name, each with its number of components."""

_SPREADS = {"variance": 1.5, "range": 0.7, "anisotropy": 0.4, "nugget": 2.0}
_UNEVEN = 1.5  # the prior standard deviation of a level's log share
_FARTHEST = 4.0  # a covariate is not extrapolated beyond this many standard deviations


def effect_names(prefix: str) -> tuple[str, ...]:
    """Name the parameters that are too many to report."""
    return f"{prefix}_shares", f"{prefix}_nodes", f"{prefix}_slopes"


def declare(prefix: str, widths: Widths, frame: Frame, covariates: int) -> dict[str, Parameter]:
    """Declare the parameters of some fields."""
    (shares, nodes, slopes), total = effect_names(prefix), sum(widths.values())
    sources = len(frame.constants["lattice_levels"]) + covariates
    declared = {
        f"{name}_spread": Parameter(dist.HalfNormal(_SPREADS[name]), _SPREADS[name] / 3)
        for name in widths
    }
    declared[shares] = random_effects((sources, len(widths)), None)
    declared[nodes] = random_effects((node_count(frame.constants), total), None)
    return declared | ({slopes: random_effects((covariates, total), None)} if covariates else {})


def evaluate(
    prefix: str, widths: Widths, params: Params, frame: Frame, points: Points, covariates: int
) -> dict[str, Float[Array, "m components"]]:
    """Return each field at some points, which have their stencil. It depends on the first few of
    their covariates."""
    assert points.stencil is not None
    (shares, nodes, slopes), counts = effect_names(prefix), list(widths.values())
    index, weights = points.stencil
    at_nodes = jnp.asarray(params[nodes])
    sources = jnp.sum(weights[..., None] * at_nodes[index], axis=2)
    if covariates:
        known = frame.covariates[:, :covariates]
        scores = (points.covariates[:, :covariates] - known.mean(axis=0)) / known.std(axis=0)
        linear = jnp.clip(scores, -_FARTHEST, _FARTHEST)[..., None] * params[slopes]
        sources = jnp.concatenate([sources, linear], axis=1)
    spreads = jnp.stack([params[f"{name}_spread"] for name in widths])
    scales = spreads * jnp.exp(jax.nn.log_softmax(_UNEVEN * params[shares], axis=0) / 2)
    total = jnp.sum(sources * jnp.repeat(scales, np.array(counts), axis=1), axis=1)
    return dict(zip(widths, jnp.split(total, np.cumsum(counts)[:-1], axis=1), strict=True))


def check_covariates(names: tuple[str, ...], data: Data) -> None:
    """Refuse a covariate that cannot tell places apart."""
    for name in names:
        if name in data.sites.categories:
            raise InputError(f"the covariate {name!r} is a category; only the mean can use one")
        if not np.ptp(data.sites.covariates[name]):
            raise InputError(f"the covariate {name!r} is the same at every site; leave it out")
