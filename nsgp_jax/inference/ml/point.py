"""A maximum likelihood fit on the host: penalties, standard errors and draws of the field."""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Float, PRNGKeyArray
from nsgp_jax.compiling import compiled, compiled_quickly
from nsgp_jax.core.data import Data
from nsgp_jax.core.parameters import Params
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.inference.common.optimise import finite_difference_hessian
from nsgp_jax.inference.common.result import Diagnostics, Draws, Outcome
from nsgp_jax.inference.common.runners import Runner, two_keys
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.laplace import latent
from nsgp_jax.inference.ml import huang, ml
from nsgp_jax.inference.ml.profiled import ProfileSearch
from nsgp_jax.inference.ml.searches import has_scales, maximise
from nsgp_jax.model.conditionals import is_scaled
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, log_likelihood, model_values
from nsgp_jax.progress import Progress

Recipe = Literal["laplace", "huang"]
_AGREEMENT = 0.5  # in nats


def fit_ml(
    model: Model,
    data: Data,
    problem: Problem,
    key: PRNGKeyArray,
    near: Params | None = None,
    *,
    penalty: float | None = None,
    recipe: Recipe = "laplace",
    refine: bool = True,
    standard_errors: bool = True,
) -> Outcome:
    """Maximise the likelihood.

    Args:
        penalty: For a spline, the weight of the bending energy against the deviance. By default
            it maximises the Laplace approximation to the marginal likelihood.
        recipe: "huang" follows the dissertation's own recipe for SHP (Huang 2008, section 3.3).
        refine: Whether to move on from the Laplace estimate by Monte Carlo where that is safe.
    """
    check_choice("recipe", recipe, Recipe)
    ml.check_maximum(model)
    if penalty is not None:
        if "warp_scale" not in model.declared(problem.frame) or not 0 < penalty < np.inf:
            raise InputError("a penalty must be a positive number, and needs a spline warp")
        model = model.holding(warp_scale=penalty**-0.5)
    if recipe == "huang":
        _check_recipe(model, problem)
        values = model_values(model, data)
        found, field = huang.estimate(Runner(), model, problem, values, two_keys(key)[0], 1000)
        return _described(model, problem, found, field, None)
    if has_scales(model, problem.frame):
        model = _tune_scales(model, problem)
    if not model.has_latent:
        found, search = maximise(model, data, problem, near=near)
        outcome = _described(model, problem, found, None, search)
        return _with_errors(outcome, model, problem, found, search) if standard_errors else outcome

    with Progress("maximising the likelihood"):
        best = ml.maximum(Runner(), model, problem)
        status = Status(int(best.found.status))
    if status == Status.NOT_FINITE:
        return _bare(best.found)

    def estimated() -> Outcome:
        with Progress("refining the estimate"):
            own = two_keys(key)[0] if refine else None
            found = ml.refined(Runner(), model, problem, best, own)
            return _bare(found)._replace(then=lambda: drawn(found))

    def drawn(found: ml.Estimate) -> Outcome:
        with Progress("drawing the variance field"):
            own, effort = two_keys(key)[1], latent.effort_for(model)
            field = latent.draw_field(Runner(), model, problem, found.params, own, effort)
            outcome = _described(model, problem, found, field, None)
        errors = partial(_with_errors, outcome, model, problem, found, None)
        return outcome._replace(then=errors if standard_errors else lambda: outcome)

    return Outcome({}, status, {}, then=estimated)


def _bare(found: ml.Estimate) -> Outcome:
    draws = {name: np.asarray(value)[None] for name, value in found.params.items()}
    diagnostics: Diagnostics = {
        "log_likelihood": float(found.log_likelihood),
        "evaluations": int(found.evaluations),
    }
    return Outcome(draws, Status(int(found.status)), diagnostics)


def _described(
    model: Model,
    problem: Problem,
    found: ml.Estimate,
    field: latent.FieldDraws | None,
    search: ProfileSearch | None,
) -> Outcome:
    """Add the draws of any field, and say what is on a bound."""
    outcome, notes = _bare(found), list[str]()
    draws, diagnostics = outcome.draws, outcome.diagnostics
    if outcome.status == Status.NOT_FINITE:
        return outcome
    if "warp_scale" in draws:
        diagnostics["penalty"] = float(draws["warp_scale"][0] ** -2)
    if field is not None:
        draws["latent"] = np.asarray(field.draws)
        diagnostics |= _field_diagnostics(found, jax.device_get(field), notes)
    margins = search.margins() if search else _margins(model, problem, found.params)
    at_bound = _at_bound(jax.device_get(margins))
    notes += [
        f"{name} is at the {side} end of what these data can resolve, so it has no standard error."
        for name, side in at_bound.items()
    ]
    diagnostics["at_bound"] = list(at_bound)
    return outcome._replace(notes=tuple(notes))


def _with_errors(
    outcome: Outcome,
    model: Model,
    problem: Problem,
    found: ml.Estimate,
    search: ProfileSearch | None,
) -> Outcome:
    if outcome.status == Status.NOT_FINITE:
        return outcome
    held = set(outcome.diagnostics["at_bound"])
    with Progress("finding standard errors"):
        find = (
            search.standard_errors if search else partial(_standard_errors, model, problem, found)
        )
        if (errors := find(held)) is not None:
            return outcome._replace(standard_errors=errors)
    flat = "The likelihood is flat or rough at the estimate, so there are no standard errors."
    return outcome._replace(notes=(*outcome.notes, flat))


def _field_diagnostics(
    found: ml.Estimate, field: latent.FieldDraws, notes: list[str]
) -> Diagnostics:
    """Name the likelihood for what it is. Sound importance weights check an approximation, and
    replace one that is far off; without them, a note says that nothing vouches for it."""
    name = "monte_carlo" if found.refined else "centred_laplace" if found.centred else "laplace"
    value, ess, tail = float(found.log_likelihood), float(field.ess), float(field.pareto_k)
    if not field.trusted:
        notes.append(
            f"The importance weights collapsed (effective size {ess:.0f}, Pareto k {tail:.2f}), so "
            "the log likelihood cannot be trusted to a nat. For one that can, use "
            "ns.annealed_likelihood."
        )
    elif abs(float(field.log_likelihood) - value) > _AGREEMENT:
        name, value = "monte_carlo", float(field.log_likelihood)
    return {
        "log_likelihood": value,
        "likelihood": name,
        "importance_ess": ess,
        "pareto_k": tail,
        "field_sampler": "hamiltonian" if field.sampled else "importance",
    }


def _check_recipe(model: Model, problem: Problem) -> None:
    field = model.field
    plain = field and model.has_latent and field.rank is None and not field.site_effects
    plain = plain and {"phi_z", "phi_alpha"} <= set(model.declared(problem.frame))
    if not (
        plain and model.covariance is None and is_scaled(model) and problem.observations.is_complete
    ):
        raise InputError(
            "Huang's recipe is for a full-rank SHP with no additive nugget, site effects or gaps; "
            "use the default recipe"
        )


@compiled
def _hessian(model: Model, problem: Problem, params: Params, centred: bool) -> Float[Array, "d d"]:
    """Return the Hessian of minus the penalised log likelihood, with nothing profiled out."""
    space = ml.search_space(model, problem.frame, profiled=False)

    def loss(x: Array) -> Array:
        if model.has_latent:
            warm = ml.warm_at(model, problem, params)
            return ml.objective(model, problem, centred=centred)(x, warm)[0]
        return space.penalty(x) - log_likelihood(model, problem, params | space.constrain(x))

    step = 1e-2 if model.has_latent else 1e-3
    return finite_difference_hessian(jax.grad(loss), space.unconstrain(params), step)


def _tune_scales(model: Model, problem: Problem) -> Model:
    """Hold the scale of each block of effects where the marginal likelihood is highest.

    There the squared length of the standardised effects equals their effective number.
    """
    free = model.free(problem.frame)
    blocks = {name: p.scale for name, p in free.items() if p.scale and p.scale in free}
    model = model.holding(**{scale: free[scale].start for scale in blocks.values()})
    for _ in range(8 if blocks else 0):
        found = ml.estimate(Runner(), model, problem)
        params = found.params
        hessian = np.asarray(_hessian(model, problem, params, bool(found.centred)))
        if not np.isfinite(hessian).all():
            break
        slices, factors = ml.search_space(model, problem.frame, profiled=False).slices, {}
        for name, scale in blocks.items():
            curvature = np.maximum(np.linalg.eigvalsh(hessian[slices[name], slices[name]]), 1)
            effective = max(np.sum(1 - 1 / curvature), 1e-6)
            factors[scale] = np.clip(np.sqrt(np.sum(np.square(params[name])) / effective), 0.2, 5)
        if max(abs(np.log(factor)) for factor in factors.values()) < 0.05:
            break
        model = model.holding(
            **{
                k: np.clip(model.fixed[k] * f, *free[k].bounds or (0, np.inf))
                for k, f in factors.items()
            }
        )
    return model


@compiled_quickly
def _margins(model: Model, problem: Problem, params: Params) -> dict[str, Array]:
    """Return how far inside its lower and its upper bound each parameter is."""
    space = ml.search_space(model, problem.frame)
    x, (lower, upper) = ml.position(model, problem.frame, params), space.box()
    return {
        k: jnp.stack([(x - lower)[s].min(), (upper - x)[s].min()]) for k, s in space.slices.items()
    }


def _at_bound(margins: dict[str, np.ndarray]) -> dict[str, str]:
    """Name the parameters on a bound. A variance that has faded to nothing counts as one."""
    fading = {"nugget": 6.0, "tau2": 2.0, "site_variance_sd": 1.0}
    return {
        name: "lower" if low < high else "upper"
        for name, (low, high) in margins.items()
        if low < fading.get(name, 0.01) or high < 0.01
    }


@compiled_quickly
def _sensitivities(model: Model, problem: Problem, params: Params) -> Params:
    space = ml.search_space(model, problem.frame, profiled=False)

    def reported(x: Array) -> Params:
        free = space.constrain(x)
        own = {name: value for name, value in free.items() if not space.parameters[name].scale}
        return own | model.warp.derived(params | free, problem.frame)

    return jax.jacfwd(reported)(space.unconstrain(params))


def _standard_errors(
    model: Model, problem: Problem, found: ml.Estimate, at_bound: set[str]
) -> Draws | None:
    """Invert the observed information, holding any parameter that is on a bound. Return None
    where it is not positive."""
    space = ml.search_space(model, problem.frame, profiled=False)
    inside = np.array(
        [i for k, s in space.slices.items() if k not in at_bound for i in range(space.size)[s]]
    )
    if not inside.size:
        return {}
    hessian = np.asarray(_hessian(model, problem, found.params, bool(found.centred)))
    hessian = hessian[np.ix_(inside, inside)]
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
        return None
    root = np.linalg.cholesky(np.linalg.inv(hessian))
    slopes = jax.device_get(_sensitivities(model, problem, found.params))
    errors = {k: np.linalg.norm(slope[..., inside] @ root, axis=-1) for k, slope in slopes.items()}
    return {name: np.asarray(error) for name, error in errors.items() if np.all(error > 0)}
