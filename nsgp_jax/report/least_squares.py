"""Figures of a least-squares fit, after Meiring's slides: its penalty and its objective."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm

from nsgp_jax.arrays import Array
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.errors import InputError
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.wls.dispersions import Criterion
from nsgp_jax.model.model import Model
from nsgp_jax.prediction.structure import warp
from nsgp_jax.report import drawing
from nsgp_jax.report.dependence import observed_dispersions
from nsgp_jax.report.drawing import BLUE, RED, axes
from nsgp_jax.report.draws import each_draw, member_with
from nsgp_jax.report.page import plain_label
from nsgp_jax.report.places import check_plane, mesh, site_indices


def penalty_curve(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the error at left-out sites for each candidate penalty, marking maps that fold and
    the band of one standard error above the least."""
    found = member_with(
        fit,
        lambda member: "cv_errors" in member.diagnostics,
        "this fit did not choose a penalty by cross-validation; fit a spline by wls",
    ).diagnostics
    penalties, errors = np.array(found["cv_penalties"]), np.array(found["cv_errors"])
    folded = np.array(found["cv_folded"])
    ax = axes(ax)
    ax.semilogx(penalties, errors, "o-", color=BLUE)
    if "cv_standard_errors" in found and (usable := ~folded & np.isfinite(errors)).any():
        least = np.argmin(np.where(usable, errors, np.inf))
        band = errors[least], errors[least] + found["cv_standard_errors"][least]
        ax.axhspan(*band, color=BLUE, alpha=0.15, linewidth=0, label="within one standard error")
    if folded.any():
        ax.plot(penalties[folded], errors[folded], "X", color=RED, markersize=10, label="map folds")
    ax.axvline(found["penalty"], color="0.3", linestyle="--", label="chosen")
    ax.set(xlabel="penalty λ", ylabel="squared error at left-out sites")
    ax.set(title="Choice of the penalty")
    drawing.legend(ax)
    return ax


def _criterion_when_moved(
    model: Model, frame: Frame, params: Params, form: tuple, *moved: Any
) -> Array:
    return Criterion(model, frame, *form).with_site_moved(params, *moved)


@on_host()
def objective_surface(
    fit: Fit, ax: Axes | None = None, *, site: str | None = None, penalty: float | None = None
) -> Axes:
    """Draw the criterion as one site moves over the deformed plane and the others stay.

    Each colour covers an equal area, so that local minima show.

    Args:
        site: Its name; by default the most central one.
        penalty: Lambda; by default the fit's own.
    """
    member = member_with(
        fit,
        lambda member: member.method == "wls" and member.model.warp.bends,
        "the objective surface belongs to a spline fitted by wls",
    )
    own, found = member.data.sites, member.diagnostics
    check_plane(own, "the objective surface")
    images, index = warp(member), site_indices(own, site, 1)[0]
    if images.shape[1] != 2:
        raise InputError(f"the objective surface needs a warp into 2-D, not {images.shape[1]}-D")
    weight = found["penalty"] if penalty is None else penalty
    if not 0 <= weight < np.inf:
        raise InputError(f"the penalty is {penalty}; give a number that is not negative")
    grid = mesh(images, 70)
    moved = np.asarray(weight, float), np.asarray(index), grid.reshape(-1, 2)
    form = bool(found["weighted"]), bool(found["anchored"])
    (surface,) = each_draw(
        member, _criterion_when_moved, form, observed_dispersions(member), *moved
    )

    ax = axes(ax)
    levels = np.unique(np.quantile(surface[np.isfinite(surface)], np.linspace(0, 1, 16)[:-1]))
    filled = ax.contourf(
        grid[..., 0],
        grid[..., 1],
        surface.reshape(grid.shape[:2]),
        levels,
        norm=BoundaryNorm(levels, 256, extend="max"),
        cmap="cividis",
        extend="max",
    )
    drawing.mark_sites(ax, images, c="white", edgecolors="black", linewidths=0.4)
    drawing.mark_sites(ax, images[[index]], c=RED, marker="*", s=160)
    drawing.colour_bar(ax, filled, "criterion")
    title = f"Objective for site {plain_label(own.names[index])}, λ = {weight:.3g}"
    drawing.label_plane(ax, own, title, deformed=True)
    return ax
