"""A fit as text."""

import textwrap

import numpy as np

from nsgp_jax.inference.common.result import Fit

METHOD_NAMES = {
    "ml": "maximum likelihood",
    "wls": "penalised least squares",
    "bayes": "Hamiltonian Monte Carlo",
    "metropolis": "Metropolis-Hastings",
}


def estimate_table(fit: Fit) -> tuple[list[str], list[list[str]]]:
    """Return a header and a row for each estimate, with whatever uncertainty the method gives."""
    intervals, errors = fit.intervals(), fit.standard_errors
    header = ["parameter", "estimate", *["std. error"] * bool(errors)]
    header += ["2.5%", "97.5%"] * bool(intervals)
    rows = []
    for name, value in fit.params.items():
        if name == "stretch" and "anisotropy_ratio" in fit.params:
            continue
        labels = [name] if np.ndim(value) == 0 else [f"{name}[{i}]" for i in range(np.size(value))]
        terms = fit.model.mean.labels(fit.data.coords.shape[1])
        if name == "beta" and len(terms) == len(labels):
            labels = [f"beta[{term}]" for term in terms]
        columns = [value, *[errors.get(name)] * bool(errors)]
        columns += list(intervals.get(name, [None, None])) * bool(intervals)
        for i, label in enumerate(labels):
            cells = ["" if column is None else f"{np.ravel(column)[i]:.4g}" for column in columns]
            rows.append([label + " (fixed)" * (name in fit.model.fixed), *cells])
    return header, rows


def diagnostic_figures(fit: Fit) -> dict[str, str]:
    """Return the diagnostics that are single values, as text."""
    return {
        name: f"{value:.6g}" if isinstance(value, float) else str(value)
        for name, value in fit.diagnostics.items()
        if not isinstance(value, list | dict)
    }


def summarise(fit: Fit) -> str:
    """Describe each member of the fit, then give the notes."""
    lines = [f"Status: {fit.status}", f"Data: {fit.data.describe()}"]
    for weight, member in fit.members:
        share = f" (weight {weight:.2f})" if len(fit.members) > 1 else ""
        lines += ["", *textwrap.wrap(f"Model{share}: {member.model.describe()}", 100)]
        lines.append(f"Method: {METHOD_NAMES[member.method]}")
        header, rows = estimate_table(member)
        width = max(len(row[0]) for row in [header, *rows])
        for label, *cells in [header, *rows]:
            lines.append(f"  {label:<{width}}{''.join(f'{cell:>12}' for cell in cells)}".rstrip())
        figures = (f"{name}={value}" for name, value in diagnostic_figures(member).items())
        lines += textwrap.wrap(", ".join(figures), 100, initial_indent="  ", subsequent_indent="  ")
    if fit.notes:
        lines.append("")
    for note in fit.notes:
        lines += textwrap.wrap(note, 100, initial_indent="- ", subsequent_indent="  ")
    return "\n".join(lines)
