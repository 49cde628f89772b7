"""Figures that check the data and the fit: the variance screen, site effects and calibration."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from nsgp_jax.core.transforms import piles_at_zero
from nsgp_jax.errors import InputError
from nsgp_jax.evaluate.screening import Screen
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.prediction import structure
from nsgp_jax.prediction.leave_one_out import checked_times, left_out_probabilities
from nsgp_jax.report import drawing
from nsgp_jax.report.drawing import BLUE, ORANGE, RED, axes
from nsgp_jax.report.draws import check_fit, member_with
from nsgp_jax.report.places import MANY_SITES, sample

_MOST_NAMED = 2


def variance_screen(screen: Screen, ax: Axes | None = None) -> Axes:
    """Draw the result of `screen`: each site's variance over the average, against the interval
    that a constant variance implies (Damian et al. 2003, eq. 10 and figure 2)."""
    if not isinstance(screen, Screen):
        raise InputError(f"the screen is a {type(screen).__name__}; give the result of ns.screen")
    ax, order = axes(ax), np.argsort(screen.ratios)
    points = np.column_stack([np.arange(len(order)) + 1, screen.ratios[order]])
    outside, area = screen.outside[order], drawing.marker_area(len(order))
    expected = f"{1 - screen.alpha:.0%} interval if constant"
    ax.axhspan(screen.lower, screen.upper, color="0.9", label=expected)
    drawing.mark_sites(ax, points[~outside], c=BLUE, s=area, label=f"{np.sum(~outside)} inside")
    label = f"{outside.sum()} outside"
    drawing.mark_sites(ax, points[outside], c=RED, s=area, marker="^", label=label)
    ax.set(yscale="log", xlabel="sites, in order of variance", ylabel="variance over the average")
    ax.set(title="Variance screen")
    ends = [end for end in (0, -1) if outside[end]]
    drawing.name_points(ax, points[ends], [screen.sites[i] for i in order[ends]])
    drawing.plain_log_ticks(ax.yaxis)
    drawing.legend(ax, loc="upper left")
    return ax


@on_host()
def site_effects(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the factors by which each site's variance and nugget exceed what its place implies,
    with 95% intervals. Unusual sites are ringed, and the most extreme are named."""
    member = member_with(
        fit,
        lambda member: structure.has_site_effects(member.model),
        "this model has no site effects; fit one with site_effects=True",
    )
    return draw_site_effects(member, structure.site_effects(member), ax)


def draw_site_effects(fit: Fit, effects: structure.SiteEffects, ax: Axes | None = None) -> Axes:
    """Draw site effects that are already worked out."""
    ax, names = axes(ax), fit.data.sites.names
    x, extreme = np.arange(len(names)) + 1, np.ones(len(names))
    shown = sample(fit.data.coords, MANY_SITES)
    drawing.note_sample(ax, len(shown), len(names))
    ax.axhspan(0.5, 2, color="0.92", label="within a factor of 2")
    series = [("variance", effects.variance, BLUE, "o"), ("nugget", effects.nugget, ORANGE, "s")]
    for shift, (label, found, colour, marker) in zip((-0.15, 0.15), series, strict=True):
        if np.allclose(found.mean, 1):
            continue
        dots = np.column_stack([x + shift, found.mean])[shown]
        limits = found.lower[shown], found.upper[shown]
        ax.vlines(dots[:, 0], *limits, color=colour, linewidth=0.7, alpha=0.5)
        drawing.mark_sites(ax, dots, c=colour, marker=marker, label=label)
        extreme = np.where(abs(np.log(found.mean)) > abs(np.log(extreme)), found.mean, extreme)
    ax.set(yscale="log", xlabel="sites, in the order of the data", ylabel="factor")
    ax.set(title="Site effects")
    points = np.column_stack([x, extreme])
    if effects.unusual.any():
        ring = {"c": "none", "edgecolors": "black", "linewidths": 0.8, "s": 60}
        drawing.mark_sites(ax, points[effects.unusual], label="unusual", **ring)
    order = np.argsort(extreme)
    named = [i for i in {order[0], *order[-_MOST_NAMED:]} if not 0.5 < extreme[i] < 2]
    drawing.name_points(ax, points[named], [names[i] for i in named])
    ax.margins(y=0.15)
    drawing.plain_log_ticks(ax.yaxis)
    drawing.legend(ax, ncols=4, loc="lower center", columnspacing=0.8, handletextpad=0.3)
    return ax


def needed_levels(fit: Fit) -> Float[np.ndarray, "t n"]:
    """Return the level of the narrowest central interval, given the other sites, that holds each
    observation. They are uniform if the fit is calibrated, and NaN in the gaps."""
    check_fit(fit)
    if fit.data.covariance is not None:
        raise InputError("this fit saw only a covariance matrix, so it has no values to check")
    found, values = left_out_probabilities(fit), fit.data.values[checked_times(fit)]
    if piles_at_zero(fit.model.transform, fit.data.values):  # a zero stands for all that mass
        found *= np.where(values == 0, np.random.default_rng(0).random(values.shape), 1)
    return np.where(np.isnan(values), np.nan, np.abs(2 * found - 1))


@on_host()
def calibration(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw how often intervals hold the observations when each site is predicted from the others.

    Below the diagonal they are too narrow. The parameters are not refitted.
    """
    return draw_calibration(needed_levels(fit), ax)


def draw_calibration(needed: Float[np.ndarray, "t n"], ax: Axes | None = None) -> Axes:
    """Draw the coverage that follows from `needed_levels`."""
    ax, stated, seen = axes(ax), np.arange(101), np.sort(needed[~np.isnan(needed)])
    held = 100 * np.searchsorted(seen, stated / 100, side="right") / len(seen)
    ax.plot([0, 100], [0, 100], "--", color="0.4", label="ideal")
    ax.plot(stated, held, color=BLUE, linewidth=2, label=f"{len(seen):,} observations")
    ax.set(xlabel="stated level of the interval (%)", ylabel="observations inside it (%)")
    ax.set(xlim=(0, 100), ylim=(0, 100), title="Calibration at left-out sites")
    drawing.legend(ax, loc="upper left")
    return ax
