"""The model inside a researcher's own JAX code.

These follow JAX's precision setting. Turn on `jax_enable_x64`: single precision is rarely enough
for a covariance matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from nsgp_jax.arrays import Array, Float, Int, PRNGKeyArray
from nsgp_jax.blas import one_blas_thread
from nsgp_jax.compiling import compiled
from nsgp_jax.core.data import Data
from nsgp_jax.core.parameters import Params
from nsgp_jax.errors import InputError
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.runners import Lockstep, Runner, lanes_for, random_key, resolve_batch
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.laplace import knots
from nsgp_jax.inference.mcmc import target
from nsgp_jax.inference.ml import ml
from nsgp_jax.kernels.derivatives import not_differentiable
from nsgp_jax.kernels.shapes import check_shapes, shape_of
from nsgp_jax.lazy import outside_any_trace
from nsgp_jax.model.checks import check_is_model, checked_problem
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, build_problem, log_likelihood
from nsgp_jax.runtime import Batch


class Posterior(NamedTuple):
    """A log density over one unconstrained vector, a place to start, and the way back to the
    parameters. The coordinates are scaled to be near standard normal."""

    log_density: Callable[[Float[Array, " d"]], Float[Array, ""]]
    position: Float[Array, " d"]
    constrain: Callable[[Float[Array, " d"]], Params]


class BatchFit(NamedTuple):
    """Maximum likelihood estimates, with a leading axis of data sets. `status` is 0 where the fit
    is ok, and `labels()` names it."""

    params: Params
    log_likelihood: Float[Array, " R"]
    status: Int[Array, " R"]

    def labels(self) -> list[str]:
        """Return each fit's status by name."""
        return [Status(code).label for code in self.status.tolist()]


def _prepared_problem(model: Model, data: Data) -> tuple[Model, Problem]:
    with on_host():
        model, _, problem = checked_problem(model, data)
        if knots.needs_knots(model):
            problem = Runner().call(knots.choose_knots, model, problem, random_key(0))
    return model, jax.device_get(problem)


def posterior(model: Model, data: Data) -> Posterior:
    """Return the log posterior density, for a BlackJAX sampler or an optimiser of your choice.

    Args:
        model: The model.
        data: The observations.

    Returns:
        The `log_density` of one unconstrained vector, a `position` to start from, and `constrain`,
        which turns such a vector into parameters.

    Raises:
        InputError: The model cannot be fitted to these data.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> model = ns.gp(mean="zero", fixed={"phi_z": 0.3, "nugget": 0.01})
        >>> target = ns.posterior(model, ns.Data(x, np.sin(x)))
        >>> target.position.shape
        (1,)
    """
    with outside_any_trace():
        from nsgp_jax.inference.mcmc.hamiltonian import Hamiltonian

    model, problem = _prepared_problem(model, data)
    with on_host():
        start = compiled(Hamiltonian.start)
        shared, _ = jax.device_get(start(Hamiltonian(), model, problem, random_key(0), 1))

    def evaluate(z: Array) -> tuple[Array, Params]:
        check_shapes(position=(shared.mode, "d"), z=(z, "d"))
        local, transport = jax.tree.map(jnp.asarray, (problem, shared.transport))
        return target.evaluate(model, local, transport, shared.mode + shared.root @ z)

    log_volume = float(np.linalg.slogdet(shared.root)[1])
    return Posterior(
        lambda z: evaluate(z)[0] + log_volume, jnp.zeros(len(shared.mode)), lambda z: evaluate(z)[1]
    )


def numpyro_model(model: Model, data: Data) -> Callable[[], Params]:
    """Return a NumPyro model with a sample site for each free parameter. It returns them all.

    Args:
        model: The model.
        data: The observations.

    Returns:
        A function of no arguments, for NumPyro's samplers.

    Raises:
        InputError: The model cannot be fitted to these data.

    Example:
        >>> from numpyro import handlers
        >>> x = np.linspace(0, 6, 12)
        >>> model = ns.gp(mean="zero", fixed={"phi_z": 0.3, "nugget": 0.01})
        >>> program = ns.numpyro_model(model, ns.Data(x, np.sin(x)))
        >>> list(handlers.trace(handlers.seed(program, 0)).get_trace())
        ['sigma2', 'likelihood']
    """
    model, problem = _prepared_problem(model, data)

    def program() -> Params:
        local = jax.tree.map(jnp.asarray, problem)
        drawn = {
            name: numpyro.sample(name, p.prior.expand(jnp.shape(p.start)).to_event())
            for name, p in model.posterior_space(local.frame).parameters.items()
        }
        params = model.complete(drawn, local.frame)
        numpyro.factor("likelihood", log_likelihood(model, local, params))
        return params

    return program


def _fit(
    runner: Runner, model: Model, coords: Array, values: Array, key: Array, *, refine: bool
) -> BatchFit:
    problem = runner.call(build_problem, model, coords, values)
    if knots.needs_knots(model):
        problem = runner.call(knots.choose_knots, model, problem, key)
    found = ml.estimate(runner, model, problem, key if refine else None)
    return BatchFit(found.params, found.log_likelihood, found.status)


def fit_batch(
    model: Model,
    coords: Float[Array, "*R n d"] | Float[Array, " n"],
    values: Float[Array, "R *T n"],
    *,
    key: PRNGKeyArray | None = None,
    batch: Batch = "auto",
) -> BatchFit:
    """Fit many complete data sets by maximum likelihood in one compiled call.

    A data set that cannot be fitted, one with a NaN included, gets a status and spoils no other.
    The call can be traced, but not differentiated.

    Args:
        model: The model of every data set.
        coords: Shared by the data sets, (n,) or (n, d), or each one's own, (R, n, d).
        values: (R, n) or (R, T, n), already transformed.
        key: If given, a Laplace estimate is refined by Monte Carlo where that can be trusted.
        batch: "map" fits them in turn, which is fastest on a CPU; "vmap" in lockstep.

    Returns:
        The `params`, `log_likelihood` and `status`, each with a first axis of data sets.

    Raises:
        InputError: The shapes do not match, or the model has a transform, covariates or the block
            solver.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> values = np.stack([np.sin(x), np.full(12, np.nan)])
        >>> model = ns.gp(mean="zero", fixed={"nugget": 0.01})
        >>> jax.jit(lambda v: ns.fit_batch(model, x, v))(values).labels()
        ['ok', 'not_finite']
    """
    check_is_model(model)
    _check_batch(model, shape_of(coords), shape_of(values))
    with one_blas_thread():
        return jax.block_until_ready(_fit_batch(model, coords, values, key, batch))


def _check_batch(model: Model, coords: tuple[int, ...], values: tuple[int, ...]) -> None:
    """Refuse a model that `fit_batch` cannot take, or these shapes."""
    points = coords if len(coords) == 1 else coords[:-1]
    shared_or_own = values[-1:], (1, *values[-1:]), values[:1] + values[-1:]
    if len(values) not in (2, 3) or points not in shared_or_own:
        raise InputError(
            f"values {values} do not match coords {coords}; give values (R, n) or (R, T, n), and "
            "coords (n,), (n, d) or (R, n, d)"
        )
    ml.check_maximum(model)
    if model.transform != "none" or model.columns:
        raise InputError(
            "fit_batch takes no transform or covariates; apply them first, or use ns.fit"
        )
    if model.solver.local:
        raise InputError("fit_batch needs the dense solver; use that, or else ns.fit")


@compiled
def _fit_batch(
    model: Model, coords: Any, values: Any, key: PRNGKeyArray | None, batch: Batch
) -> BatchFit:
    reason = "fit_batch cannot be differentiated; pass its inputs through jax.lax.stop_gradient"
    coords, values = not_differentiable(
        reason, (jnp.asarray(coords) * 1.0, jnp.asarray(values) * 1.0)
    )
    coords = coords[:, None] if coords.ndim == 1 else coords
    count, (n, d) = len(values), coords.shape[-2:]
    keys = jax.random.split(jax.random.key(0) if key is None else key, count)
    each = jnp.broadcast_to(coords, (count, n, d)), values.reshape(count, -1, n), keys
    fit = partial(_fit, refine=key is not None)
    if resolve_batch(batch) == "vmap":
        return fit(Lockstep(lanes_for(count, 800 * n * (n + 100))), model, *each)
    return jax.lax.map(lambda one: fit(Runner(), model, *one), each)
