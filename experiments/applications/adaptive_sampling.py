"""Section 5.2: precipitation at 160 stations, with 20 added to a sample of 30 by their variance.

A random 160 of the North American stations stand in for the paper's Chinese ones. Three bands of
longitude, with the paper's counts of 20, 44 and 96 from west to east, stand in for its regions.
"""

from pathlib import Path

import numpy as np

import nsgp_jax as ns
from experiments import datasets, tables
from experiments.applications.errors import Tally, squared_errors

SAMPLES, STATIONS, ADDED = 300, 160, 20
REGION_ENDS, FROM_EACH = (20, 64), (5, 10, 15)
PUBLISHED = {
    "GP30/SHP30": 1.06,
    "GP-GP50/GP-SHP50": 1.02,
    "SHP-GP50/SHP-SHP50": 1.02,
    "GP-GP50/SHP-GP50": 1.25,
    "GP-SHP50/SHP-SHP50": 1.28,
}


def one_sample(data: ns.Data, sample: int, tally: Tally) -> dict[str, float]:
    """Return the errors under the paper's labels: "SHP-GP50" is a GP fitted to SHP's sample."""
    rng, models = np.random.default_rng(sample), {"GP": ns.gp, "SHP": ns.shp}
    regions = np.split(np.argsort(data.sites.lonlat[:, 0]), REGION_ENDS)
    first = np.concatenate(
        [rng.permutation(r)[:k] for r, k in zip(regions, FROM_EACH, strict=True)]
    )
    errors = {}

    def fit(label: str, model: str, seen: np.ndarray) -> tuple[ns.Fit, np.ndarray]:
        rest = np.setdiff1d(np.arange(STATIONS), seen)
        found = tally.fit(models[model](nugget="none"), data.select(seen))
        errors[label] = squared_errors(found, data.select(rest)).mean()
        return found, rest

    for sampler in models:
        guide, rest = fit(f"{sampler}30", sampler, first)
        added = ns.design(guide, data.select(rest), count=ADDED, strategy="variance", seed=sample)
        for model in models:
            fit(f"{sampler}-{model}50", model, np.append(first, rest[added]))
    return errors


def run(folder: Path) -> None:
    """Print Table 5.3."""
    data, tally = datasets.load(folder, "north-american-rainfall"), Tally()
    data = data.select(np.random.default_rng(0).permutation(len(data.sites))[:STATIONS])
    errors = [one_sample(data, sample, tally) for sample in range(SAMPLES)]
    tables.heading("Table 5.3 on north-american-rainfall", *tables.RATIO_COLUMNS)
    for label, median in PUBLISHED.items():
        above, below = label.split("/")
        tables.ratio_row(label, np.array([own[above] / own[below] for own in errors]), median)
    tally.report()
