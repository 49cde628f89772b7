"""Section 7 of Damian et al. (2003): fit 31 sites, and predict the variance at 8 more.

The paper's French precipitation is not available. The square root of Colorado's November and
December totals, which also number 108, stands in for it.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import nsgp_jax as ns
from experiments import datasets, tables

MODELS = {
    "constant variance (2001)": ns.deformation(transform="sqrt"),
    "variance field (2003)": ns.deformation(variance="field", transform="sqrt"),
    "with site effects": ns.deformation(variance="field", site_effects=True, transform="sqrt"),
}


def variances(fit: ns.Fit, data: ns.Data) -> np.ndarray:
    """Return the mean, lower and upper limit of each site's variance, nugget included."""
    found = ns.covariance(fit, data)
    return np.array([np.diag(matrix) for matrix in (found.mean, found.lower, found.upper)])


def draw(fit: ns.Fit, parts: dict[str, ns.Data], path: Path) -> None:
    """Draw the paper's figures 11, 13 and 14."""
    figure, (plane, scatter, field) = plt.subplots(1, 3, figsize=(15, 4.5), layout="compressed")
    ns.plots.deformed_plane(fit, plane)
    ns.plots.variance_map(fit, field)
    for label, data in parts.items():
        mean, *limits = variances(fit, data)
        sample = np.sqrt(data.values).var(axis=0, ddof=1)
        scatter.errorbar(sample, mean, np.abs(limits - mean), fmt="o", label=label)
    scatter.axline((0, 0), slope=1, color="grey")
    scatter.set(xlabel="Sample variance (mm)", ylabel="Estimated variance (mm)")
    scatter.legend()
    figure.savefig(path)


def main() -> None:
    """Print the screen, the Bayes factors and the errors at the held-out sites."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, help="also draw the 2003 model's fit to this file")
    figure = parser.parse_args().figure
    data = datasets.complete_sites(ns.load_dataset("colorado-precip"))
    order = np.random.default_rng(0).permutation(len(data.sites))
    train, test = data.select(order[:31]), data.select(order[31:39])

    screen = ns.screen(train, transform="sqrt")
    interval = f"({screen.lower:.3f}, {screen.upper:.3f})"
    print(f"Screen: {screen.outside.sum()} of 31 outside {interval}; p = {screen.p_value:.3f}")
    columns = "Log Bayes factor", "Variance RMSE", "Inside the interval", "Log score", "Coverage"
    tables.heading("Eight held-out sites", "Model", "Status", "Least ESS", *columns)
    fits, sample = [], np.sqrt(test.values).var(axis=0, ddof=1)
    for label, model in MODELS.items():
        fits.append(fit := ns.fit(model, train))
        factor, scores = ns.compare(fit, fits[0]), ns.score(fit, test)
        mean, lower, upper = variances(fit, test)
        tables.row(
            *(label, fit.status, round(fit.diagnostics["ess_bulk"])),
            f"{factor.log_bayes_factor:.1f} ± {factor.standard_error:.1f}" * (len(fits) > 1),
            f"{np.sqrt(np.mean((mean - sample) ** 2)):.2f}",
            f"{np.sum((lower <= sample) & (sample <= upper))} of 8",
            *(scores.log_score, scores.coverage95),
        )
    if figure:
        draw(fits[1], {"fitted": train, "held out": test}, figure)


if __name__ == "__main__":
    tables.run(main)
