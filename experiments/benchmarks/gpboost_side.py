"""GPBoost from the files to the scores: python gpboost_side.py TRAIN TEST.

It has an exponential correlation, a constant mean by generalised least squares, its default
L-BFGS, and its default 20 neighbours to fit and 40 to predict.
"""

import json
import os
import sys

import gpboost
import numpy as np
import pandas as pd
from scipy.special import ndtr

RADIUS = 6371.0


def coordinates(table: pd.DataFrame, train: pd.DataFrame) -> np.ndarray:
    """Return kilometres on a plane for a region, and in three dimensions for the globe."""
    if "x" in table:
        return table[["x", "y"]].to_numpy()
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy()).T
    if np.ptp(train["lon"]) < 180:
        return RADIUS * np.column_stack([lon * np.cos(np.radians(train["lat"].mean())), lat])
    return RADIUS * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def main() -> None:
    """Print the scores as JSON."""
    train, test = (pd.read_csv(path) for path in sys.argv[1:3])
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    model = gpboost.GPModel(
        gp_coords=coordinates(train, train),
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=cores,
    )
    model.fit(y=train["value"].to_numpy(), X=np.ones((len(train), 1)))
    model.set_prediction_data(num_neighbors_pred=40)
    found = model.predict(
        gp_coords_pred=coordinates(test, train), X_pred=np.ones((len(test), 1)), predict_var=True
    )
    error, sd = test["value"].to_numpy() - found["mu"], np.sqrt(found["var"])
    z = error / sd
    log_density = -(z**2 + np.log(2 * np.pi)) / 2
    scores = {
        "rmse": np.sqrt(np.mean(error**2)),
        "log_score": np.mean(np.log(sd) - log_density),
        "crps": np.mean(sd * (z * (2 * ndtr(z) - 1) + 2 * np.exp(log_density) - np.pi**-0.5)),
        "coverage95": np.mean(np.abs(z) < 1.959964),
    }
    print(json.dumps(scores))


if __name__ == "__main__":
    main()
