"""Noise, which belongs to an observation and not to a distance of zero."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, cast, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.network import repeated_sites
from nsgp_jax.core.parameters import Parameter, Params, log_normal, random_effects
from nsgp_jax.core.part import Part, as_names, register
from nsgp_jax.errors import InputError, check_choice, listing
from nsgp_jax.parts import fields

Kind = Literal["none", "additive", "relative"]


class Noise(Part):
    """Independent Gaussian noise. Subclass it and define `at`."""

    site_effects = False
    df = cast(float | None, None)
    errors = cast(str | None, None)

    @property
    def additive(self) -> bool:
        """Whether the nugget is a variance, and not a ratio to that of the process."""
        return True

    @property
    def scaled(self) -> tuple[str, ...] | None:
        """The parameters to multiply, along with sigma2, to multiply the whole covariance; None if
        there are none that would."""
        return None

    def at(self, params: Params, frame: Frame, points: Points) -> Float[Array, "#m"]:
        """Return the nugget at some points; at a new site, without that site's own factors."""
        raise TypeError(f"{type(self).__name__} must define at(params, frame, points)")

    def as_field(self, covariates: Sequence[str]) -> "Noise":
        """Return the same noise with a nugget that varies, if it can."""
        return self

    def known(self, points: Points) -> Any:
        """Return any variance that is known, and adds to the nugget."""
        return 0.0

    def spread(self, params: Params) -> Float[Array, ""]:
        """Return the standard deviation of a new site's log nugget."""
        return jnp.zeros(())

    def variance(self, nugget: Any, process_variance: Any) -> Any:
        """Turn a nugget into a noise variance."""
        return nugget if self.additive else nugget * process_variance


class Nugget(Noise):
    """Independent noise.

    Args:
        kind: "none"; "additive", where `nugget` is a variance; or "relative", where it is the
            ratio of the noise variance to the local variance of the process.
        site_effects: Give each site's log nugget an independent effect.
        varying: Let the log nugget vary as a field, which may depend on these `covariates`.
        df: Make the noise of a single realisation Student's t, with these degrees of freedom.
            `nugget` is then its squared scale.
        errors: The covariate that holds each site's known standard error, whose square is added.
            It is taken for zero at new sites that lack it.
    """

    kind: Kind = eqx.field(static=True, default="additive")
    site_effects: bool = eqx.field(static=True, default=False, kw_only=True)
    varying: bool = eqx.field(static=True, default=False, kw_only=True)
    covariates: tuple[str, ...] = eqx.field(
        static=True, default=(), kw_only=True, converter=as_names
    )
    df: float | None = eqx.field(static=True, default=None, kw_only=True)
    errors: str | None = eqx.field(static=True, default=None, kw_only=True)

    effects = ("site_nugget", "noise_factor", *fields.effect_names("noise"))
    implied = ("varying", "covariates", "df", "errors")
    meanings = {
        "nugget": "variance of the noise; if relative, its ratio to that of the process",
        "site_nugget_sd": "spread of the sites' own log nuggets",
        "nugget_spread": "how much the log nugget varies from place to place",
    }

    def __check_init__(self) -> None:
        check_choice("nugget", self.kind, Kind)
        if self.site_effects and self.kind == "none":
            raise InputError("site effects on the nugget need an additive or relative nugget")
        if (self.varying or self.df) and self.kind == "none":
            raise InputError("noise that varies or has heavy tails needs a nugget; give one")
        if self.covariates and not self.varying:
            raise InputError("the nugget's covariates need varying=True")
        if self.df is not None and not 2 < self.df < float("inf"):
            raise InputError(f"df is {self.df}; give more than 2, so that the noise has a variance")
        if self.errors and self.kind == "relative":
            raise InputError("known errors add to a variance; give an additive nugget, or none")

    @property
    def additive(self) -> bool:
        return self.kind == "additive" or bool(self.errors)

    @property
    def scaled(self) -> tuple[str, ...] | None:
        return None if self.errors else ("nugget",) * self.additive

    @property
    def on_lattice(self) -> bool:
        return self.varying

    def without_effects(self) -> Noise:
        return Nugget(self.kind, errors=self.errors)

    def as_field(self, covariates: Sequence[str]) -> Noise:
        if self.kind == "none" or self.varying:
            return self
        return dataclasses.replace(self, varying=True, covariates=as_names(covariates))

    def columns(self) -> tuple[str, ...]:
        return (*self.covariates, *filter(None, [self.errors]))

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        if self.kind == "none":
            return {}
        unit, n = frame.variance if self.additive else 1.0, len(frame.coords)
        declared = {"nugget": log_normal(0.1 * unit, 2.0, (1e-8 * unit, 1e4 * unit))}
        if self.site_effects:
            declared["site_nugget_sd"] = Parameter(dist.HalfNormal(1.0), 0.5, (1e-3, 5.0))
            declared["site_nugget"] = random_effects((n,), "site_nugget_sd")
        if self.varying:
            declared |= fields.declare("noise", {"nugget": 1}, frame, len(self.covariates))
        if self.df:
            prior = dist.InverseGamma(self.df / 2, self.df / 2)
            declared["noise_factor"] = Parameter(prior, np.broadcast_to(1.0, n))
        return declared

    def check(self, data: Data) -> None:
        fields.check_covariates(self.covariates, data)
        exact = np.ones(len(data.sites), bool)
        if self.errors:
            if (negative := data.sites.covariates[self.errors] < 0).any():
                raise InputError(
                    f"the standard error {self.errors!r} is negative at site "
                    f"{listing(data.sites.select(negative).names)}; correct it"
                )
            exact = data.sites.covariates[self.errors] == 0
        noiseless = self.kind == "none" and exact.any()
        if noiseless and (repeats := repeated_sites(data.sites.select(exact))):
            raise InputError(
                f"locations are repeated (sites {listing(repeats)}) but the model has no nugget; "
                "use an additive or relative nugget, or average the repeats"
            )
        if self.df and data.sample_size > 1:
            raise InputError(
                "Student-t noise is for a single realisation; for replicates, give the nugget "
                "site effects"
            )

    def describe(self) -> str:
        words = ["varying"] * self.varying + ["no" if self.kind == "none" else self.kind, "nugget"]
        words += [f"by {' and '.join(self.covariates)}"] * bool(self.covariates)
        words += ["with site effects"] * self.site_effects
        words += [f"of Student's t with {self.df:g} degrees of freedom"] if self.df else []
        return " ".join(words + [f"and the known errors {self.errors}"] * bool(self.errors))

    def at(self, params: Params, frame: Frame, points: Points) -> Float[Array, "#m"]:
        effects = points.take(params["site_nugget"], 0) if self.site_effects else jnp.zeros(1)
        level = jnp.zeros(()) if self.kind == "none" else params["nugget"]
        level = level * jnp.exp(self.spread(params) * effects)
        if self.varying:
            count = len(self.covariates)
            found = fields.evaluate("noise", {"nugget": 1}, params, frame, points, count)
            level = level * jnp.exp(found["nugget"][:, 0])
        return level * points.take(params["noise_factor"], 1) if self.df else level

    def known(self, points: Points) -> Any:
        return points.covariates[:, -1] ** 2 if self.errors else 0.0

    def spread(self, params: Params) -> Float[Array, ""]:
        return params["site_nugget_sd"] if self.site_effects else jnp.zeros(())


register(Nugget, key="nugget", names={kind: Nugget(kind) for kind in get_args(Kind)})
