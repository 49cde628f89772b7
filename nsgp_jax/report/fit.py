"""A fit's HTML report: what was fitted, whether to trust it, and what it shows."""

import logging
import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, TypeVar

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsgp_jax.atomic import check_destination
from nsgp_jax.core.projection import on_sphere
from nsgp_jax.errors import FitError, InputError
from nsgp_jax.evaluate.screening import screen
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import (
    METHOD_NAMES,
    Fit,
    diagnostic_figures,
    estimate_captions,
    estimate_table,
)
from nsgp_jax.prediction.structure import site_effects
from nsgp_jax.progress import stage
from nsgp_jax.report import chains, checks, maps, page, plots, verdict
from nsgp_jax.report.drawing import MOST_NAMES, note_sample, samples_noted
from nsgp_jax.report.draws import check_fit, is_warped, variance_varies, warped_member
from nsgp_jax.report.moments import is_timed, time_captions
from nsgp_jax.report.places import is_crowded, sample

logger = logging.getLogger(__name__)

Result = TypeVar("Result")
Panel = Callable[..., Any]  # called with ax=

_MOST_TRACES = 6
_SCREENED_IN_A_CROWD = 1_000
_DISPERSIONS = "Each dot is a pair of sites; the lower it lies, the more alike their records are."


@stage("writing the report")
@on_host()
def write_report(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write one self-contained HTML page about a fit, even one that failed.

    Args:
        fit: A fitted model.
        path: The file, which is replaced if it exists.

    Raises:
        InputError: `fit` is not a fit, or `path` is no place for a file.
        OSError: The file could not be written.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> fitted = ns.fit(ns.gp(), ns.Data(x, np.sin(x)))
        >>> ns.write_report(fitted, "sine.html")
    """
    check_fit(fit)
    check_destination(path)
    with rc_context({"font.size": 9, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the text has the names too
        page.write_page(path, "Report on a spatial fit", _blocks(fit))


def _blocks(fit: Fit) -> Iterator[str]:
    logger.info("checking the fit")
    needed = _if_possible(lambda: checks.needed_levels(fit))
    effects = _if_possible(lambda: site_effects(fit))
    found = verdict.findings(fit, needed, effects)
    yield page.banner(*verdict.overall(found))
    yield page.heading("What was fitted")
    yield page.facts(_facts(fit))
    yield page.heading("Whether to trust it")
    yield page.checklist(found)

    logger.info("drawing")
    panels: list[tuple[Panel, str]] = []
    if needed is not None:
        text = (
            "Calibration: a curve below the diagonal means that intervals are too narrow. The "
            "parameters are not refitted, which flatters a little; nsgp cv refits them."
        )
        panels.append((partial(checks.draw_calibration, needed), text))
    if effects is not None:
        text = "Site effects: a faulty station tends to have a nugget far above the grey band."
        panels.append((partial(checks.draw_site_effects, fit, effects), text))
    yield _figure(panels)
    yield page.heading("What it shows")
    if fit.status == "not_finite":
        yield page.paragraph("Nothing can be drawn from a fit that ended as not_finite.")
    else:
        yield from map(_figure, _results(fit))
    yield page.heading("Estimates")
    yield from _estimates(fit)
    if fit.notes:
        yield page.heading("Notes from the fit")
        yield page.bullets(fit.notes)


def _if_possible(work: Callable[[], Result]) -> Result | None:
    try:
        return work()
    except (InputError, FitError):
        return None


def _facts(fit: Fit) -> dict[str, str]:
    facts, times = {"Data": fit.data.describe()}, time_captions(fit.data.times)
    if measured := " in ".join(filter(None, [fit.data.name, fit.data.units])):
        facts["Values"] = measured
    if times:
        facts["Times"] = f"{times[0]} to {times[-1]}"
    if on_sphere(fit.data.sites.crs):
        facts["Coordinates"] = "on the sphere, with distances along chords in kilometres"
    elif fit.data.sites.crs:
        facts["Coordinates"] = f"projected by {fit.data.sites.crs}, and given in kilometres"
    if len(fit.members) > 1:
        facts["Blend"] = (
            f"Predictions mix {len(fit.members)} models, weighted by how well each predicts "
            "sites that are left out."
        )
    for title, member in _titled(fit):
        facts[title] = (
            f"{_in_words(member)} Its parts: {member.model.describe()}. "
            f"Fitted by {METHOD_NAMES[member.method]}."
        )
    return facts


def _titled(fit: Fit) -> list[tuple[str, Fit]]:
    if len(fit.members) == 1:
        return [("Model", fit.members[0][1])]
    return [(f"Model {i} ({w:.0%})", member) for i, (w, member) in enumerate(fit.members, 1)]


def _in_words(fit: Fit) -> str:
    model = fit.model
    reach = (model.covariance or model.correlation).traits.words or model.warp.traits.words
    reach = reach or "Correlation depends on distance in a warped plane"
    variance = "varies" if variance_varies(fit) else "is the same everywhere"
    return f"{reach}, and the variance {variance}."


def _results(fit: Fit) -> Iterator[list[tuple[Panel, str]]]:
    """Yield each row of figures, with the words that explain each."""
    predicted = cache(lambda: maps.predicted_surface(fit))
    variances = cache(lambda: maps.variance_surface(fit))
    heaviest, which = fit.members[0][1], ", in model 1." if len(fit.members) > 1 else "."
    where = " It is drawn at the sites, where the covariates are known."
    dots = "" if is_crowded(fit.data.sites) else " Dots are the sites."
    if dots and is_timed(fit):
        dots = " Dots are the observations in the twentieth of the record about this time."
    yield [
        (
            lambda ax: maps.draw_surface(predicted(), ax),
            "The prediction, in the data's own units."
            + (where if fit.model.mean.covariates else dots)
            + " This is the latest of the times with the fewest gaps." * fit.data.replicated,
        ),
        (
            lambda ax: maps.draw_surface(predicted(), ax, show="sd"),
            "A new observation should lie within about two standard deviations of it.",
        ),
    ]
    yield [
        (
            lambda ax: maps.draw_surface(variances(), ax),
            "How much the process varies about its mean, apart from noise.",
        ),
        (
            lambda ax: maps.draw_surface(variances(), ax, show="sd"),
            "Differences smaller than this uncertainty mean little.",
        ),
    ]
    yield [
        (partial(plots.field_map, fit), "Correlation reaches further where the range is larger."),
        (
            partial(plots.local_ellipses, fit),
            "Places along an ellipse are equally like its centre.",
        ),
    ]
    yield [
        (
            partial(plots.field_map, fit, field="anisotropy"),
            "The longest local range over the shortest.",
        ),
        (partial(plots.field_map, fit, field="nugget"), "The size of the noise."),
    ]
    if any(is_warped(member) for _, member in fit.members):
        yield from _warp_results(fit)
    else:
        yield [(partial(plots.dispersion_cloud, fit), _DISPERSIONS)]
    yield [
        (
            partial(plots.correlation_curves, heaviest),
            "How alike two places are at each distance, apart from noise" + which,
        ),
        (
            partial(_draw_screen, fit),
            "Many sites outside the grey band suggest that the variance is not constant; "
            "nsgp screen tests that.",
        ),
    ]
    yield [
        (
            partial(plots.kriging_weights, heaviest),
            "How much each site counts in the prediction at the centre of the network" + which,
        ),
        (partial(plots.sample_paths, fit), "Five paths that the process could have taken.")
        if fit.data.coords.shape[1] == 1
        else (
            partial(plots.correlation_contours, heaviest),
            "Each contour encloses the places that are most like its cross.",
        ),
    ]
    yield [
        (
            partial(plots.penalty_curve, fit),
            "A larger penalty gives a stiffer map. By default the stiffest one in the band is "
            "chosen, unless it folds.",
        ),
        (
            partial(plots.objective_surface, fit),
            "The criterion as the starred site moves; several hollows warn of local minima.",
        ),
    ]


def _draw_screen(fit: Fit, ax: Axes) -> None:
    data = fit.data
    if is_crowded(data.sites):
        data = data.select(sample(data.coords, _SCREENED_IN_A_CROWD))
    plots.variance_screen(screen(data, transform=fit.model.transform, simulations=1), ax)
    note_sample(ax, len(data.sites), len(fit.data.sites))


def _warp_results(fit: Fit) -> Iterator[list[tuple[Panel, str]]]:
    member, named = warped_member(fit), len(fit.data.sites) <= MOST_NAMES
    whose = "".join(f" of model {i}" for i, (_, m) in enumerate(fit.stack, 1) if m is member)
    yield [
        (partial(plots.geographic_plane, fit, names=named), "The sites as they lie."),
        (
            partial(plots.deformed_plane, fit, names=named),
            f"The warp{whose} moves sites that behave alike together. Where it stretches, "
            "correlation falls quickly.",
        ),
    ]
    yield [
        (partial(plots.dispersion_cloud, member), _DISPERSIONS),
        (
            partial(plots.dispersion_cloud, member, deformed=True),
            "A useful warp gathers the dots closer to one curve.",
        ),
    ]
    if not member.model.warp.traits.linear:
        yield [
            (
                partial(plots.biorthogonal_grid, fit),
                "Correlation falls fastest along the thick curves.",
            ),
            (
                partial(plots.principal_axes, fit),
                "The same directions at some sites. Faint lines, if any, are other draws: a wide "
                "fan means that the direction is not known.",
            ),
        ]


def _estimates(fit: Fit) -> Iterator[str]:
    for title, member in _titled(fit):
        yield page.subheading(title) if len(fit.members) > 1 else ""
        yield page.table(*estimate_table(member))
        yield from map(page.paragraph, estimate_captions(member))
        figures = (f"{name} = {value}" for name, value in diagnostic_figures(member).items())
        yield page.folded("Diagnostics", "\n".join(figures))
        if chains.is_sampled(member):
            panels: list[tuple[Panel, str]] = [
                (partial(draw, member, parameter=name), "")
                for name in list(chains.scalar_draws(member))[:_MOST_TRACES]
                for draw in (plots.trace, plots.posterior)
            ]
            caption = "Traces and posteriors of the main parameters. The chains should overlap."
            yield _figure(panels, caption, height=1.5)
    used = {name for _, member in fit.members for name in member.params}
    yield page.subheading("What the parameters mean")
    parts = [part for _, member in fit.members for part in member.model.parts]
    yield page.facts({k: text for part in parts for k, text in part.meanings.items() if k in used})


def _figure(panels: Sequence[tuple[Panel, str]], caption: str = "", height: float = 4.0) -> str:
    """Draw the panels that apply to the fit, two to a row, above their words."""
    if not panels:
        return ""
    rows, words, failures = math.ceil(len(panels) / 2), [caption], []
    figure = Figure(figsize=(10, height * rows), layout="constrained")
    figure.get_layout_engine().set(wspace=0.1)  # type: ignore[union-attr, call-arg]
    cells = figure.add_gridspec(rows, 2)
    for draw, text in panels:
        ax = figure.add_subplot(cells[len(figure.axes)])
        try:
            draw(ax=ax)
            words += [text, *(f"It shows {noted}." for noted in samples_noted(ax))]
        except (InputError, FitError) as error:
            ax.remove()
            failures += [f"A figure could not be drawn: {error}."] * isinstance(error, FitError)
    problems = "".join(map(page.paragraph, dict.fromkeys(failures)))
    if not figure.axes:
        return problems
    description = "; ".join(ax.get_title() for ax in figure.axes if ax.get_title()) or caption
    return page.embed_figure(figure, description, " ".join(words).strip(), crop=True) + problems
