"""The one model: Y_t(x) = m(x) + s(x) Z_t(x) + noise, Corr(Z) = rho(|f(x) - f(x')|)."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from nsgp_jax.arrays import Array, Float, Int
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import TIME, Frame, Points
from nsgp_jax.core.parameters import Parameter, Params, Space
from nsgp_jax.core.part import Module, Part, as_part
from nsgp_jax.core.transforms import TRANSFORMS
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.model.priors import preset
from nsgp_jax.parts.correlations import Correlation, shared_form
from nsgp_jax.parts.covariances import Correlated, Covariance, Features
from nsgp_jax.parts.means import Mean
from nsgp_jax.parts.noises import Noise
from nsgp_jax.parts.times import Autoregressive, Time
from nsgp_jax.parts.variances import Variance, VarianceField, as_variance
from nsgp_jax.parts.warps import Warp
from nsgp_jax.solvers.automatic import Automatic
from nsgp_jax.solvers.base import Factor, Process, Solver

Method = Literal["wls", "ml", "bayes", "metropolis", "variational"]
Located = TypeVar("Located", Frame, Points)


class AtSites(NamedTuple):
    """The model evaluated at the sites: their images, the variance field, and the factor.

    Unless the nugget is additive, the factor depends on the field only through the sites' standard
    deviations, so draws of the field share one factorisation.
    """

    images: Float[Array, "n k"]
    loading: Float[Array, "n j"] | None
    eta: Float[Array, " n"]
    factor: Factor


class Model(Module):
    """A choice of each part, by name or as an object.

    Args:
        mean: "zero", "constant", "linear", "quadratic", "site", or a `Mean`.
        warp: "identity", "affine", "spline", "flow", "normal_cdf", or a `Warp`.
        correlation: "exponential", "gaussian", "spherical", "matern", "matern32", "matern52",
            "powered_exponential", "smoothed_nugget", "sum", "white", or a `Correlation`.
        variance: "constant", "field", a `VarianceField` or a `KnownVariance`.
        nugget: "none", "additive", "relative", "car", or a `Nugget`.
        autocorrelation: Whether consecutive times are correlated, as a first-order autoregression.
        transform: "none", "log", "log1p" or "sqrt", applied to the values.
        priors: NumPyro distributions by parameter name, or "damian" for the papers' priors.
        fixed: Values, by parameter name, to hold instead of estimating. "alpha" fixes the latent
            field at the sites.
        jitter: Added to the diagonal of each correlation matrix.
        solver: "dense" is exact; "vecchia", or a `Vecchia`, is near-linear in the sites; "auto"
            takes the faster one that the model allows.
        covariance: "blend" or a `Blend`, which build on the correlation; "car" in its place; or
            for scattered observations "metric", "gneiting" or "drift", in space and time.
        time: A part in place of `autocorrelation`, for contributors; see docs/architecture.md.
    """

    mean: Mean
    warp: Warp
    correlation: Correlation
    variance: Variance
    nugget: Noise
    autocorrelation: bool = eqx.field(static=True)
    transform: str = eqx.field(static=True)
    priors: dict[str, dist.Distribution]
    fixed: dict[str, np.ndarray]
    jitter: float = eqx.field(static=True)
    covariance: Covariance | None
    time: Time
    solver: Solver

    def __init__(
        self,
        *,
        mean: str | Mean = "constant",
        warp: str | Warp = "identity",
        correlation: str | Correlation = "exponential",
        variance: str | Variance = "constant",
        nugget: str | Noise = "additive",
        autocorrelation: bool = False,
        transform: str = "none",
        priors: str | Mapping[str, dist.Distribution] | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
        jitter: float = 1e-8,
        covariance: str | Covariance | None = None,
        time: str | Time | None = None,
        solver: str | Solver | None = "auto",
    ) -> None:
        self.mean, self.warp = as_part(Mean, mean, "mean"), as_part(Warp, warp, "warp")
        self.correlation = as_part(Correlation, correlation, "correlation")
        self.variance = as_variance(variance, self.correlation)
        self.nugget = as_part(Noise, nugget, "nugget")
        self.covariance = (
            as_part(Covariance, covariance, "covariance").built_on(self.correlation)
            if covariance
            else None
        )
        self.time = as_part(Time, time or (Autoregressive() if autocorrelation else Time()), "time")
        self.solver = as_part(Solver, solver or Automatic(), "solver")
        check_choice("transform", transform, TRANSFORMS)
        if not 0 <= jitter < 1:
            raise InputError(f"jitter is {jitter}; give a small number that is not negative")
        self.autocorrelation, self.transform, self.jitter = self.time.serial, transform, jitter
        if isinstance(priors, str):
            priors, held = preset(priors, self.warp, self.variance)
            fixed = held | dict(fixed or {})
        self.priors = dict(priors or {})
        for name, prior in self.priors.items():
            if not isinstance(prior, dist.Distribution):
                raise InputError(
                    f"the prior of {name} is not a NumPyro distribution; "
                    "to hold a parameter at a value, use fixed="
                )
        self.fixed = {k: np.asarray(v, dtype=float) for k, v in (fixed or {}).items()}

    @property
    def field(self) -> VarianceField | None:
        """The variance field, if there is one."""
        return self.variance.field

    @property
    def process(self) -> Covariance:
        """The covariance of Z."""
        return self.covariance or Correlated(correlation=self.correlation)

    @property
    def by_distance(self) -> bool:
        """Whether the covariance of Z is a function of distance in the warped plane."""
        return self.covariance is None and self.correlation.by_distance

    @property
    def parts(self) -> tuple[Part, ...]:
        """Every part, in the order of their parameters, which fixes the random streams."""
        return (
            self.variance,
            self.process,
            self.nugget,
            self.warp,
            self.mean,
            self.time,
            self.solver,
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """The covariates that the parts read, those of the mean first."""
        return (
            *self.mean.columns(),
            *(name for part in self.parts if part is not self.mean for name in part.columns()),
        )

    @property
    def default_method(self) -> Method:
        """A warp that bends is sampled, and what has no useful maximum is approximated."""
        if self.needs_averaging:
            return "variational"
        return "bayes" if self.warp.bends else "ml"

    @property
    def needed_columns(self) -> list[str]:
        """The covariates that new places must have: all but any known errors."""
        needed = [name for name in self.columns if name != TIME] + [*self.mean.changing]
        if self.nugget.errors:
            needed.remove(self.nugget.errors)
        return needed

    @property
    def timed(self) -> bool:
        """Whether the covariance reads each observation's own time."""
        return self.covariance is not None and TIME in self.covariance.columns()

    @property
    def on_lattice(self) -> bool:
        """Whether any part has fields on the lattice."""
        return any(part.on_lattice for part in self.parts)

    @property
    def needs_averaging(self) -> bool:
        """Whether it has effects that the likelihood cannot be maximised over."""
        return self.on_lattice or bool(self.nugget.df)

    @property
    def has_local_effects(self) -> bool:
        """Whether a new site's variance or nugget is random even when the parameters are known."""
        return bool(self.field or self.nugget.site_effects or self.nugget.df)

    @property
    def effects(self) -> set[str]:
        """The names of the parameters that are too many to report."""
        return {name for part in self.parts for name in part.effects}

    @property
    def has_latent(self) -> bool:
        """Whether there is an unknown variance field to integrate over."""
        return self.field is not None and "alpha" not in self.fixed

    def holding(self, **values: Any) -> "Model":
        """Return this model with more parameters fixed."""
        fixed = self.fixed | {name: np.asarray(value, float) for name, value in values.items()}
        return eqx.tree_at(
            lambda model: model.fixed, self, fixed, is_leaf=lambda x: x is self.fixed
        )

    def replacing(self, **parts: Any) -> "Model":
        """Return this model with other arguments."""
        return Model(**self.arguments() | parts)

    @property
    def planner(self) -> Solver:
        """The solver, as it should choose neighbours. Where the covariance reads covariates,
        readings at one place need not share their value of Z."""
        reads_covariates = any(name != TIME for name in self.process.columns())
        return self.solver.unpooled() if reads_covariates else self.solver

    def with_solver(self, solver: str | Solver) -> "Model":
        """Return this model under another solver."""
        return self.replacing(solver=solver)

    def bound(self, data: Data) -> "Model":
        """Return this model with what its parts must know of the kind of data."""
        mean, covariance = self.mean.bound(data), self.covariance and self.covariance.bound(data)
        same = mean is self.mean and covariance is self.covariance
        return self if same else self.replacing(mean=mean, covariance=covariance)

    def untransformed(self) -> "Model":
        """Return the model of the transformed values."""
        return self if self.transform == "none" else self.replacing(transform="none")

    def shared(self) -> "Model":
        """Return that model in a form whose compiled programs serve the default's other choices.
        Blocks take too long to run for this to matter."""
        correlation = self.correlation if self.solver.local else shared_form(self.correlation)
        if correlation is self.correlation:
            return self.untransformed()
        return self.replacing(transform="none", correlation=correlation)

    def without_effects(self) -> "Model":
        """Return the model that this one shrinks to when its random effects vanish."""
        names = "warp", "variance", "nugget", "covariance"
        parts = {name: (part := getattr(self, name)) and part.without_effects() for name in names}
        return self.replacing(**parts, priors=None)

    def own_frame(self, other: "Model", frame: Frame) -> Frame:
        """Return, from the frame of a model that reads more, just what this one would have."""
        own = [other.columns.index(name) for name in self.columns]
        kept = "time", "beta_", "applied_axes", "histor", "mean_"
        constants: Any = {k: a for k, a in frame.constants.items() if k.startswith(kept)}
        if (self.covariance and not self.timed) or not self.warp.traits.linear:
            constants = frame.constants
        return frame._replace(
            covariates=frame.covariates[:, own], constants=constants, stencil=None
        )

    def describe(self) -> str:
        """Name the parts in plain words."""
        words = [
            self.mean.describe(),
            *[f"{self.warp.describe()} warp"] * (not self.warp.traits.plain),
        ]
        varies = self.process.on_lattice and self.variance.traits.plain
        shown = self.process, *[self.variance] * (not varies), self.nugget
        words += [part.describe() for part in shown]
        words += [part.describe() for part in (self.time, self.solver) if not part.traits.plain]
        return ", ".join(words + [f"{self.transform} transform"] * (self.transform != "none"))

    def arguments(self) -> dict[str, Any]:
        """Return keywords that rebuild it, less any of the last three that are implied."""
        implied = {
            "covariance": None,
            "time": Autoregressive() if self.autocorrelation else Time(),
            "solver": Automatic(),
        }
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {k: part for k, part in given.items() if k not in implied or part != implied[k]}

    def seen_by(self, part: Part, located: Located) -> Located:
        """Return points or a frame with only the covariates that this part reads."""
        own = [self.columns.index(name) for name in part.columns()]
        return located._replace(covariates=located.covariates[:, own]) if own else located

    def declared(self, frame: Frame) -> dict[str, Parameter]:
        """Return every parameter of the parts, with its default prior."""
        each = (part.parameters(self.seen_by(part, frame)) for part in self.parts)
        return {name: parameter for own in each for name, parameter in own.items()}

    def free(self, frame: Frame) -> dict[str, Parameter]:
        """Return the parameters that are not fixed."""
        held = {*self.fixed, *(() if self.has_latent else ["latent"])}
        return {name: p for name, p in self.declared(frame).items() if name not in held}

    def posterior_space(self, frame: Frame) -> Space:
        """Return the free parameters under the user's priors."""
        free = self.free(frame)
        for name, prior in self.priors.items():
            if name in free:
                start = jnp.asarray(free[name].start)
                middle = dist.biject_to(prior.support)(jnp.zeros_like(start))
                start = jnp.where(prior.support(start), start, middle)
                free[name] = free[name]._replace(prior=prior, start=start)
        return Space(free)

    def complete(self, params: Params, frame: Frame) -> Params:
        """Add the fixed values, and the start of any parameter that is still missing."""
        known: Params = {**self.fixed, **params}
        full = {
            name: jnp.broadcast_to(known.get(name, p.start), jnp.shape(p.start)) * 1.0
            for name, p in self.declared(frame).items()
        }
        if self.field and not self.has_latent:
            eta = jnp.sqrt(full["tau2"]) * self.fixed["alpha"]
            full["latent"] = self.field.whiten(self.loading(full, frame), eta)
        return full

    def knots(self, params: Params, frame: Frame) -> Float[Array, "rank k"] | None:
        """Return the knots of a low-rank field in the warped plane."""
        if self.field is None or self.field.rank is None:
            return None
        return self.warp(params, frame, frame.constants["knots"])

    def loading(self, params: Params, frame: Frame) -> Float[Array, "n j"]:
        """Return the matrix that takes `latent` to the log variance at the sites."""
        assert self.field is not None
        images = self.warp.at_sites(params, frame)
        return self.field.loading(params, images, self.knots(params, frame), self.jitter)

    def features(self, params: Params, frame: Frame, points: Points, images: Array) -> Features:
        """Return what the covariance of Z needs to know of points that have these images."""
        return self.process.features(params, *self.for_process(frame, points, images))

    def nearness(self, params: Params, frame: Frame, points: Points) -> Float[Array, "m k"]:
        """Return the points in the space where a local solver looks for neighbours."""
        images = self.warp(params, frame, points.coords)
        seen = self.seen_by(self.process, points._replace(coords=images))
        return self.process.nearness(params, frame, seen)

    def for_process(self, frame: Frame, points: Points, images: Array) -> tuple[Frame, Points]:
        """Return the frame and some points as the covariance of Z sees them."""
        moved = frame.located(points)._replace(coords=images, unwarped=points.coords)
        return self.seen_by(self.process, frame), self.seen_by(self.process, moved)

    def noise_at(self, params: Params, frame: Frame, points: Points) -> tuple[Array, Any]:
        """Return the nugget at some points, and any known variance that adds to it."""
        points = self.seen_by(self.nugget, frame.located(points))
        nugget = self.nugget.at(params, self.seen_by(self.nugget, frame), points)
        return nugget, self.nugget.known(points)

    def log_variance(self, params: Params, points: Float[Array, "m d"]) -> Float[Array, " m"]:
        """Return log s^2 where eta is zero."""
        return jnp.log(params["sigma2"]) + self.variance.offset(points)

    def at_sites(self, params: Params, frame: Frame, eta: Array | None = None) -> AtSites:
        """Evaluate the model at the sites, at the given eta or else at that of `latent`."""
        images = self.warp.at_sites(params, frame)
        loading = self.loading(params, frame) if self.field else None
        if eta is None:
            eta = jnp.zeros(len(images)) if loading is None else loading @ params["latent"]
        process = self._process(params, frame, frame.points, images, eta)
        return AtSites(images, loading, eta, self.solver.factor(process, frame.plan))

    def at_rows(self, params: Params, frame: Frame, rows: Int[Array, " w"]) -> Process:
        """Evaluate a model without a variance field at some of the sites alone."""
        stencil = jax.tree.map(lambda a: a[rows], frame.stencil)
        points = Points(frame.coords[rows], frame.covariates[rows], rows, stencil)
        return self._process(params, frame, points, self.warp(params, frame, points.coords), 0.0)

    def _process(
        self, params: Params, frame: Frame, points: Points, images: Array, eta: Array | float
    ) -> Process:
        variance = jnp.exp(self.log_variance(params, points.coords) + eta)
        noise = jnp.add(*self.noise_at(params, frame, points))
        noise = self.jitter + (noise / variance if self.nugget.additive else noise)
        features = self.features(params, frame, points, images)
        return Process(self.process, self.time, params, features, jnp.sqrt(variance), noise)
