"""Whether to trust a fit, in plain words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nsgp_jax.errors import listing
from nsgp_jax.inference.common.outliers import discounted
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.common.status import ADVICE
from nsgp_jax.inference.mcmc.convergence import MAX_DIVERGENT, MAX_RHAT, MIN_ESS
from nsgp_jax.prediction.structure import SiteEffects, has_site_effects

_MAX_PARETO_K = 0.7
_MAX_FOLD_PROBABILITY = 0.05


class Finding(NamedTuple):
    """One check: its name, "good", "caution" or "bad", and what it found."""

    check: str
    grade: str
    text: str


def findings(
    fit: Fit, needed: Float[np.ndarray, "t n"] | None, effects: SiteEffects | None
) -> list[Finding]:
    """Run every check that applies.

    Args:
        needed: The result of `needed_levels`, if the fit allows it.
    """
    if fit.status == "ok":
        found = [Finding("Status", "good", "The fit ended normally.")]
    else:
        advice = ADVICE.get(fit.status, "see the notes")
        found = [Finding("Status", "bad", f"The fit ended as {fit.status}: {advice}.")]
    for number, (_, member) in enumerate(fit.members, 1):
        suffix = f" (model {number})" * (len(fit.members) > 1)
        found += [f._replace(check=f.check + suffix) for f in _of_method(member)]
    if needed is None:
        text = "The intervals could not be checked against observations at left-out sites."
        found.append(Finding("Calibration", "caution", text))
    else:
        found.append(_coverage(needed))
    if needed is not None or effects is not None:
        found.append(_unusual_sites(fit, needed, effects))
    return found


def overall(found: list[Finding]) -> tuple[str, str]:
    """Return the worst grade, and a sentence that sums the findings up."""
    openings = {"bad": "Do not rely on this fit yet", "caution": "Use this fit with care"}
    for grade, opening in openings.items():
        if checks := [finding.check.lower() for finding in found if finding.grade == grade]:
            return grade, f"{opening}. The reasons are below, under {', '.join(checks)}."
    return "good", "This fit passes every check below."


def _of_method(fit: Fit) -> Iterator[Finding]:
    found = fit.diagnostics
    if "rhat" in found:
        mixed = found["rhat"] <= MAX_RHAT and found["ess_bulk"] >= MIN_ESS
        yield Finding(
            "Chains",
            "good" if mixed else "bad",
            f"The chains {'agree' if mixed else 'have not settled; run them for longer'}. The "
            f"largest R-hat is {found['rhat']:.3f} (at most {MAX_RHAT} is wanted), and the "
            f"smallest effective sample size is {found['ess_bulk']:.0f} (at least {MIN_ESS}).",
        )
    if fit.method == "bayes":
        count, total = found["divergences"], found["chains"] * found["draws"]
        grade = "bad" if count > MAX_DIVERGENT * total else "caution" if count else "good"
        text = f"{count:,} of {total:,} draws diverged."
        harm = f" The sampler may miss part of the posterior; up to {MAX_DIVERGENT:.0%} is allowed."
        yield Finding("Divergences", grade, text + harm * bool(count))
    if "pareto_k" in found:
        yield _importance(fit)
    if fit.model.nugget.df:
        yield Finding("Wild values", "good", discounted(fit, 20) or "No value is discounted.")
    if fit.model.warp.traits.can_fold and "folds" in found:
        chance = found.get("fold_probability", float(found["folds"]))
        draws = f" in {chance:.0%} of the draws" * ("fold_probability" in found)
        if chance > _MAX_FOLD_PROBABILITY:
            text = f"The map folds among the sites{draws}, so distant places can look alike."
            yield Finding("Folds", "caution", text)
        else:
            rare = f"The map folds among the sites{draws} only."
            yield Finding("Folds", "good", rare if chance else "The map does not fold.")
    if bound := found.get("at_bound"):
        text = f"At the end of what these data can resolve: {listing(bound)}. "
        yield Finding("Bounds", "caution", text + "A simpler model may do as well.")
    elif bound is not None:
        yield Finding("Bounds", "good", "No estimate lies on a bound.")
    if count := found.get("bootstrap_unfinished", 0):
        text = f"{count} of the refits behind the intervals did not finish."
        yield Finding("Bootstrap", "caution", text)


def _importance(fit: Fit) -> Finding:
    found = fit.diagnostics
    text = (
        f"The importance weights have Pareto k {found['pareto_k']:.2f} (below {_MAX_PARETO_K} is "
        f"wanted) and an effective sample size of {found['importance_ess']:.0f}."
    )
    if found["field_sampler"] == "hamiltonian":
        text += " So the variance field was drawn by a Markov chain instead."
    if found["likelihood"] != "monte_carlo":
        text += " The estimates rest on Laplace's approximation."
    grade = "good" if found["pareto_k"] < _MAX_PARETO_K else "caution"
    return Finding("Variance field", grade, text)


def _coverage(needed: Float[np.ndarray, "t n"]) -> Finding:
    """Allow for chance as if each site were one observation, since its times are alike."""
    seen = needed[~np.isnan(needed)]
    half, most = np.mean(seen <= 0.5), np.mean(seen <= 0.95)
    chance = 2 / np.sqrt(needed.shape[1])
    text = (
        f"With each site predicted from the others, 95% intervals hold {most:.1%} of "
        f"{len(seen):,} observations, and 50% intervals hold {half:.1%}."
    )
    if most < 0.95 - max(0.02, chance * np.sqrt(0.95 * 0.05)):
        grade = "bad" if most < 0.75 else "caution"
        return Finding("Calibration", grade, f"{text} They are too narrow.")
    if half > 0.5 + max(0.1, chance * 0.5):
        return Finding("Calibration", "caution", f"{text} They are wider than most sites need.")
    return Finding("Calibration", "good", text)


def _unusual_sites(
    fit: Fit, needed: Float[np.ndarray, "t n"] | None, effects: SiteEffects | None
) -> Finding:
    names, sentences = np.array(fit.data.sites.names), []
    if effects is not None and effects.unusual.any():
        factors = np.log([effects.variance.mean, effects.nugget.mean])
        order = np.argsort(-np.abs(factors).max(axis=0))
        sentences.append(
            "Variance or noise is clearly more than twice, or less than half, what the place "
            f"implies at {listing(names[order][effects.unusual[order]])}."
        )
    if needed is not None:
        counts, misses = np.sum(~np.isnan(needed), axis=0), np.sum(needed > 0.95, axis=0)
        often = (counts >= 10) & (misses > 0.4 * counts)
        far = (counts < 10) & np.any(needed > 1 - 0.01 / counts.sum(), axis=0)
        if (often | far).any():
            sentences.append(f"The other sites predict {listing(names[often | far])} badly.")
    if not sentences:
        return Finding("Unusual sites", "good", "No site stands out from the others.")
    text = " ".join([*sentences, "Check their records."])
    if sum(weight for weight, one in fit.members if has_site_effects(one.model)) > 0.5:
        return Finding("Unusual sites", "good", f"{text} The fit allows for them by site effects.")
    return Finding("Unusual sites", "caution", text)
