"""Section 5.2: precipitation at 160 stations, with 20 added to a sample of 30 by their variance.

A random 160 of the North American stations stand in for the paper's Chinese ones. Three bands of
longitude, with the paper's counts of 20, 44 and 96 from west to east, stand in for its regions.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

import nsgp_jax as ns
from experiments import datasets, tables
from experiments.applications.errors import Tally, squared_errors

SAMPLES, STATIONS, ADDED = 300, 160, 20
REGIONS, REGION_ENDS, FROM_EACH = ("West", "Middle", "East"), (20, 64), (5, 10, 15)
MODELS = {"GP": ns.gp(nugget="none"), "SHP": ns.shp(nugget="none"), "Nugget": ns.gp()}
# The model behind each choice of 20, and its strategy. "Full" is not in the paper: it draws by
# SHP's whole prediction variance (eq. 3.22), where the others use eqs. 3.23 and 3.18.
SAMPLERS = {"GP": ("GP", "conditional"), "SHP": ("SHP", "conditional"), "Full": ("SHP", "variance")}
# The last two stand beside the published medians for eq. 3.18.
PUBLISHED = {
    "GP30/SHP30": 1.06,
    "GP-GP50/GP-SHP50": 1.02,
    "SHP-GP50/SHP-SHP50": 1.02,
    "GP-GP50/SHP-GP50": 1.25,
    "GP-SHP50/SHP-SHP50": 1.28,
    "GP-GP50/Full-GP50": 1.25,
    "GP-SHP50/Full-SHP50": 1.28,
}

Errors = dict[str, Float[np.ndarray, " stations"]]


def regions(data: ns.Data) -> list[Int[np.ndarray, " n"]]:
    """Return the stations of each band, from west to east."""
    return np.split(np.argsort(data.sites.lonlat[:, 0]), REGION_ENDS)


def one_sample(data: ns.Data, sample: int, tally: Tally) -> Errors:
    """Return each station's squared error, or NaN if it was fitted, under the paper's labels:
    "SHP-GP50" is a GP fitted to SHP's sample."""
    rng, errors = np.random.default_rng(sample), {}
    first = np.concatenate(
        [rng.permutation(r)[:k] for r, k in zip(regions(data), FROM_EACH, strict=True)]
    )

    def fit(label: str, model: str, seen: np.ndarray) -> ns.Fit:
        unseen = np.setdiff1d(np.arange(STATIONS), seen)
        found, errors[label] = (
            tally.fit(MODELS[model], data.select(seen)),
            np.full(STATIONS, np.nan),
        )
        errors[label][unseen] = squared_errors(found, data.select(unseen)).ravel()
        return found

    guides = {model: fit(f"{model}30", model, first) for model in MODELS}
    rest = np.setdiff1d(np.arange(STATIONS), first)
    for sampler, (guide, strategy) in SAMPLERS.items():
        added = ns.design(
            guides[guide], data.select(rest), count=ADDED, strategy=strategy, seed=sample
        )
        for model in MODELS:
            fit(f"{sampler}-{model}50", model, np.append(first, rest[added]))
    return errors


def mspe(errors: list[Errors], label: str, stations: np.ndarray) -> Float[np.ndarray, " samples"]:
    """Return each sample's mean error over those of the stations that it did not fit. A sample
    that fitted them all has none."""
    table = np.array([own[label][stations] for own in errors])
    return np.nanmean(table[~np.isnan(table).all(axis=1)], axis=1)


def print_tables(data: ns.Data, errors: list[Errors]) -> None:
    """Print Table 5.3, and the quartiles of the boxes of Figure 5.5."""
    tables.heading("Table 5.3 on north-american-rainfall", *tables.RATIO_COLUMNS)
    for label, median in PUBLISHED.items():
        above, below = (mspe(errors, part, np.arange(STATIONS)) for part in label.split("/"))
        tables.ratio_row(label, above / below, median)

    title = "Figure 5.5 on north-american-rainfall: quartiles of the MSPE, in thousands"
    tables.heading(title, "Region", "Sample", "Mean stations", "GP", "SHP", "GP with a nugget")
    samples = {"30": "{}30"} | {f"50, by {name}": f"{name}-{{}}50" for name in SAMPLERS}
    for region, stations in zip(REGIONS, regions(data), strict=True):
        for sample, label in samples.items():
            fitted = np.mean([np.isnan(own[label.format("GP")][stations]).sum() for own in errors])
            boxes = (
                np.quantile(mspe(errors, label.format(model), stations), [0.25, 0.5, 0.75]) / 1000
                for model in MODELS
            )
            cells = ("{:.0f}, **{:.0f}**, {:.0f}".format(*box) for box in boxes)
            tables.row(region, sample, f"{fitted:.1f}", *cells)


def run(folder: Path) -> None:
    """Draw the samples, and print the tables."""
    data, tally = datasets.load(folder, "north-american-rainfall"), Tally()
    data = data.select(np.random.default_rng(0).permutation(len(data.sites))[:STATIONS])
    print_tables(data, [one_sample(data, sample, tally) for sample in range(SAMPLES)])
    tally.report()
