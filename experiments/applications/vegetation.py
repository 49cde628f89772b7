"""Section 5.1: the enhanced vegetation index, predicted from six days of each year.

Two 16-day MODIS series of 18 years stand in for the paper's 8-day Iowa series of 6 years.
"""

from pathlib import Path

import numpy as np

import nsgp_jax as ns
from experiments import datasets, tables
from experiments.applications.errors import Tally, squared_errors

SAMPLES, DAYS_A_YEAR, HARMONICS = 100, 6, 6


def residuals(data: ns.Data) -> ns.Data:
    """Standardise the series and take out its annual harmonics (eq. 5.1)."""
    phases = 2 * np.pi * data.coords * np.arange(1, HARMONICS + 1) / 365
    design = np.column_stack([np.ones(len(phases)), np.cos(phases), np.sin(phases)])
    values = (data.values[0] - data.values.mean()) / data.values.std()
    return data.with_values(values - design @ np.linalg.lstsq(design, values)[0])


def run(folder: Path) -> None:
    """Print Table 5.2 for each series."""
    stationary = ns.gp(correlation="spherical", nugget="none")
    shp = ns.shp(correlation="gaussian", nugget="none")
    for name in ("modis-evi-cropland", "modis-evi-forest"):
        data, tally, errors = residuals(datasets.load(folder, name)), Tally(), []
        year = data.coords[:, 0] // 365.25
        for sample in range(SAMPLES):
            rng = np.random.default_rng(sample)
            days = [np.flatnonzero(year == y) for y in np.unique(year)]
            picked = np.concatenate([rng.permutation(own)[:DAYS_A_YEAR] for own in days])
            seen = np.isin(np.arange(len(year)), picked)
            gp_fit, shp_fit = (tally.fit(model, data.select(seen)) for model in (stationary, shp))
            cases = (gp_fit, "best"), (shp_fit, "best"), (shp_fit, "linear")
            errors.append([squared_errors(f, data.select(~seen), kind).mean() for f, kind in cases])
        gp, pbp, pblup = np.transpose(errors)
        tables.heading(f"Table 5.2 on {name}", *tables.RATIO_COLUMNS)
        tables.ratio_row("GP/PBP", gp / pbp, 1.59)
        tables.ratio_row("PBLUP/PBP", pblup / pbp, 1.05)
        tables.ratio_row("GP/PBLUP", gp / pblup, 1.50)
        tally.report()
