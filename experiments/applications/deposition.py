"""Section 5.3: yearly nitrate concentrations, predicted at the sites with incomplete records.

The data are the paper's region and years, from a later release with other test records.
"""

from pathlib import Path

import numpy as np

import nsgp_jax as ns
from experiments import datasets, tables
from experiments.applications.errors import Tally, squared_errors


def run(folder: Path) -> None:
    """Print Table 5.4 and the overall errors."""
    (train, test), tally = datasets.split(folder, "nadp-no3"), Tally()
    gp, shp = (squared_errors(tally.fit(m(nugget="none"), train), test) for m in (ns.gp, ns.shp))
    tables.heading("Table 5.4 on nadp-no3", *tables.RATIO_COLUMNS)
    for axis, unit, median in ((0, "sites", 1.10), (1, "years", 1.19)):
        ratios = np.nanmean(gp, axis=axis) / np.nanmean(shp, axis=axis)
        tables.ratio_row(f"GP/SHP, {len(ratios)} {unit}", ratios, median)
    overall = np.nanmean(gp), np.nanmean(shp)
    print(f"\nMSPE: GP {overall[0]:.4f}, SHP {overall[1]:.4f}; ratio {np.divide(*overall):.3f}")
    tally.report()
