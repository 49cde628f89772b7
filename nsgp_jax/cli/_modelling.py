"""The flags that choose a model and a method, declared once for `fit` and `cv`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from nsgp_jax.cli._flags import Command, Flag, with_flags
from nsgp_jax.errors import InputError, check_choice

if TYPE_CHECKING:
    from nsgp_jax.fitting.auto import Auto
    from nsgp_jax.model.model import Model

_SHARED: dict[str, Flag] = {
    "correlation": (
        str,
        "C",
        "exponential, gaussian, spherical, matern, matern32, matern52, "
        "powered_exponential, smoothed_nugget, white, or sum for two scales.",
    ),
    "nugget": (str, "none|additive|relative", "The kind of noise."),
    "transform": (str, "none|log|log1p|sqrt", "Model the values on this scale. auto chooses one."),
    "errors": (str, "COLUMN", "A column of known standard errors, which add to the nugget."),
    "autocorrelation": (bool, "", "Let consecutive times be correlated."),
    "solver": (str, "auto|dense|vecchia", "Exact, or by blocks. auto takes the faster."),
    "neighbours": (int, "N", "Use the vecchia solver with this many neighbours; 48 by default."),
}
_MEAN: dict[str, Flag] = {
    "mean": (str, "KIND", "zero, constant, linear, quadratic, or site for one level a site."),
    "covariate": (list[str], "COLUMN", "A column of the sites to regress on. May be repeated."),
    "harmonics": (int, "N", "Seasonal sine and cosine pairs in the mean."),
    "period": (float, "P", "Their period, in days for dates. 365.25 by default."),
    "trend": (bool, "", "A straight line in time."),
    "regions": (int, "N", "Let the trend and the harmonics vary smoothly over this many regions."),
}
_OWN: dict[str, Flag] = {
    "anisotropic": (bool, "", "gp, shp, convolution: geometric anisotropy."),
    "variance": (str, "constant|field", "deformation: the model of 2001, or of 2003."),
    "site_effects": (bool, "", "shp, deformation: each site's own variance and nugget."),
    "rank": (int, "N", "shp: knots of the variance field. deformation: principal warps kept."),
    "dimension": (int, "N", "deformation: dimensions of the warped space."),
    "warp": (str, "spline|flow", "deformation: the papers' spline, or a map that cannot fold."),
    "varying": (
        list[str],
        "NAME",
        "convolution: variance, range, anisotropy or nugget; all by default. May be repeated.",
    ),
    "varying_with": (list[str], "COLUMN", "convolution: a column that they may depend on."),
    "space_time": (
        str,
        "metric|gneiting|drift",
        "gp, shp, convolution: use each observation's own time.",
    ),
    "student": (float, "DF", "Student-t noise with these degrees of freedom, such as 4."),
    "priors": (str, "damian", "Use the priors of Damian et al."),
}
_OWNERS = {
    "auto": (),
    "gp": ("anisotropic", "space_time", "priors", "student"),
    "shp": ("anisotropic", "space_time", "site_effects", "rank", "priors", "student"),
    "deformation": ("variance", "site_effects", "rank", "dimension", "priors", "warp"),
    "convolution": ("anisotropic", "space_time", "varying", "varying_with", "student"),
}
_OPTIONS: dict[str, Flag] = {
    "penalty": (
        list[float],
        "LAMBDA",
        "wls, ml: the bending penalty. For wls, repeat it to give candidates.",
    ),
    "rule": (
        str,
        "one_se|minimum",
        "wls: choose the penalty by the one-standard-error rule, or by the least error.",
    ),
    "unweighted": (bool, "", "wls: plain least squares."),
    "anchored": (bool, "", "wls: fix the scale by the first two sites, as EnviroStat does."),
    "optimiser": (
        str,
        "joint|alternating",
        "wls: move the variogram and the map together, or in turn.",
    ),
    "start": (str, "geographic|mds", "wls: the first map."),
    "bootstrap": (int, "N", "wls: resamples behind the intervals and predictions."),
    "recipe": (str, "laplace|huang", "ml: our recipe for SHP, or the dissertation's."),
    "chains": (int, "N", "bayes, metropolis: chains."),
    "warmup": (int, "N", "bayes, metropolis: warm-up draws of each chain."),
    "draws": (int, "N", "bayes, metropolis: draws kept from each chain."),
    "steps": (int, "N", "variational: steps of the optimiser."),
}
_FLAGS: dict[str, Flag] = {
    "model": (
        str,
        "auto|gp|shp|deformation|convolution",
        "auto, the default, stacks what suits the data.",
    ),
    "method": (
        str,
        "wls|ml|bayes|metropolis|variational",
        "By default bayes for deformation, variational for convolution, and otherwise ml.",
    ),
    **_SHARED,
    **_MEAN,
    **_OWN,
    **_OPTIONS,
}


class Choice(NamedTuple):
    """A model, the covariates to read for it, and the keywords for `fit`."""

    model: "Model | Auto"
    covariates: tuple[str, ...]
    options: dict[str, Any]


def with_modelling(command: Command) -> Command:
    """Replace a command's `modelling` argument by flags, for `choose`."""
    return with_flags(command, "modelling", _FLAGS)


def choose(flags: dict[str, Any], categories: Sequence[str] = ()) -> Choice:
    """Build the model that the flags describe. Columns named as categories are covariates."""
    from nsgp_jax.fitting.auto import Auto
    from nsgp_jax.model import families
    from nsgp_jax.parts.means import Mean
    from nsgp_jax.parts.noises import Nugget
    from nsgp_jax.parts.spacetime import Form
    from nsgp_jax.solvers.vecchia import Vecchia

    name = flags.get("model", "auto")
    check_choice("model", name, _OWNERS)
    if stray := [flag for flag in _OWN if flag in flags and flag not in _OWNERS[name]]:
        owners = " or ".join(model for model, own in _OWNERS.items() if stray[0] in own)
        raise InputError(f"--{stray[0].replace('_', '-')} needs --model {owners}")

    parts = {flag: flags[flag] for flag in (*_SHARED, *_OWN) if flag in flags}
    if "neighbours" in parts:
        if parts.get("solver") not in (None, "auto", "vecchia"):
            raise InputError("--neighbours needs --solver vecchia")
        parts["solver"] = Vecchia(neighbours=parts.pop("neighbours"))
    terms: dict[str, Any] = {flag: flags[flag] for flag in list(_MEAN)[2:] if flag in flags}
    terms["covariates"] = covariates = tuple(
        dict.fromkeys([*flags.get("covariate", ()), *categories])
    )
    covariates += (*parts.get("varying_with", ()), *filter(None, [parts.get("errors")]))
    options = {flag: flags[flag] for flag in ("method", *_OPTIONS) if flag in flags}
    if options.pop("unweighted", False):
        options["weighted"] = False
    if len(options.get("penalty", ())) == 1:
        options["penalty"] = options["penalty"][0]
    if name == "auto":
        return Choice(Auto(mean=flags.get("mean"), **terms, **parts), covariates, options)
    if parts.pop("anisotropic", False):
        parts["warp"] = "affine"
    if form := parts.pop("space_time", None):
        check_choice("space-time form", form, ["metric"] if name == "convolution" else Form)
        parts |= {"timed": True} if name == "convolution" else {"covariance": form}
    if "varying_with" in parts:
        parts["covariates"] = parts.pop("varying_with")
    if "errors" in parts or "student" in parts:
        kind = parts.get("nugget", "additive")
        own = {"errors": parts.pop("errors", None), "df": parts.pop("student", None)}
        parts["nugget"] = Nugget(kind, site_effects=parts.get("site_effects", False), **own)
    mean = Mean(flags.get("mean", "site" if name == "deformation" else "constant"), **terms)
    family: Callable[..., Model] = getattr(families, name)
    return Choice(family(mean=mean, **parts), covariates, options)
