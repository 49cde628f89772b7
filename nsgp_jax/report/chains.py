"""Figures of one parameter's draws: its trace and its distribution."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.mcmc.convergence import reported
from nsgp_jax.report import drawing
from nsgp_jax.report.drawing import BLUE, RED, axes
from nsgp_jax.report.draws import member_with
from nsgp_jax.report.page import colour, plain_label


def is_sampled(fit: Fit) -> bool:
    """Whether the draws are Markov chains."""
    return "chains" in fit.diagnostics


def _has_posterior(fit: Fit) -> bool:
    return is_sampled(fit) or fit.method == "variational"


def scalar_draws(fit: Fit) -> dict[str, Float[np.ndarray, " K"]]:
    """Return the posterior or bootstrap draws of each number that is not a random effect."""
    draws, found = fit.bootstrap or fit.draws, {}
    for name in reported(fit.model, fit.frame):
        values = draws[name]
        if len(values) > 1 and values.ndim == 1:
            found[name] = values
        elif len(values) > 1:
            found |= {f"{name}[{i}]": a for i, a in enumerate(values.reshape(len(values), -1).T)}
    return found


def _chosen(fit: Fit, parameter: str | None) -> tuple[str, Float[np.ndarray, " K"]]:
    found = scalar_draws(fit)
    if not found:
        raise InputError("every parameter of this fit is fixed, apart from its random effects")
    parameter = parameter or next(iter(found))
    check_choice("parameter", parameter, found)
    if not np.isfinite(found[parameter]).all():
        raise InputError(f"the draws of {parameter} are not finite")
    return plain_label(parameter), found[parameter]


def trace(fit: Fit, ax: Axes | None = None, *, parameter: str | None = None) -> Axes:
    """Draw each chain's draws of a parameter in order (Damian et al. 2001, figure 2). Those of a
    variational fit count as one chain.

    Args:
        parameter: A name such as "phi_z" or "beta[0]"; by default the first.
    """
    member = member_with(fit, _has_posterior, "this fit has no chains; fit by bayes or metropolis")
    label, values = _chosen(member, parameter)
    ax = axes(ax)
    for number, chain in enumerate(values.reshape(member.diagnostics.get("chains", 1), -1)):
        ax.plot(chain, color=colour(number), linewidth=0.6, alpha=0.8, label=f"chain {number + 1}")
    ax.set(xlabel="draw after warm-up", ylabel=label)
    return ax


def posterior(fit: Fit, ax: Axes | None = None, *, parameter: str | None = None) -> Axes:
    """Draw a histogram of a parameter's posterior or bootstrap draws, and their 95% interval
    (Damian et al. 2001, figure 2).

    Args:
        parameter: A name such as "phi_z" or "beta[0]"; by default the first.
    """
    member = member_with(
        fit,
        lambda member: _has_posterior(member) or member.bootstrap,
        "this fit is a point estimate; fit by bayes or metropolis, or by wls with a bootstrap",
    )
    label, values = _chosen(member, parameter)
    ax, bins = axes(ax), int(np.clip(len(values) ** 0.5, 5, 40))
    ax.hist(values, bins, density=True, color=BLUE, alpha=0.7)
    limits = np.quantile(values, [0.025, 0.975])
    ax.plot(limits, [0, 0], color=RED, linewidth=4, clip_on=False, zorder=4, label="95% interval")
    ax.set(xlabel=label, ylabel="bootstrap density" if member.bootstrap else "posterior density")
    ax.locator_params(axis="x", nbins=5)
    drawing.legend(ax, loc="upper right")
    return ax
