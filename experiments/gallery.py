"""Draw every figure into a folder, with overview.png, the picture in the README.

    python experiments/gallery.py FOLDER [--fit ozone.nc]

Without a saved default fit of midwest-ozone, making one takes most of the time.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import nsgp_jax as ns
from nsgp_jax import kernels, plots

EPISODE = "1987-06-18"


def overview(ozone: ns.Fit, path: Path) -> None:
    """Draw the warp, the variance and one day's prediction."""
    figure, row = plt.subplots(1, 3, figsize=(14, 4.2), layout="compressed")
    plots.deformed_plane(ozone, row[0]).set_title("Midwest ozone: the deformed plane")
    plots.variance_map(ozone, row[1])
    plots.prediction_map(ozone, row[2], time=EPISODE).set_title(f"Prediction for {EPISODE}")
    figure.get_layout_engine().set(wspace=0.03)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def huang_chapter_2() -> Figure:
    """Draw SHP's paths and its unconditional correlation from given parameters, as in Huang
    (2008, figures 2.4 and 2.8)."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    x = np.linspace(0, 2, 200)
    apart = np.abs(x[:, None] - x)
    with jax.enable_x64(True):
        r_z = kernels.gaussian(apart, 100.0)
        for phi, dashes in ((30.0, "-"), (90.0, "--")):
            alpha, z = (
                kernels.simulate_gaussian(jax.random.key(seed), r)
                for seed, r in enumerate([kernels.gaussian(apart, phi), r_z])
            )
            left.plot(x, 0.2**0.5 * np.exp(alpha) * z, dashes, label=rf"$\phi_\alpha$ = {phi:g}")
        h = x / 2
        for tau2, dashes in ((0.0, "-"), (1.0, "--"), (4.0, ":")):
            rho = kernels.shp_correlation(kernels.gaussian(h, 5), kernels.gaussian(h, 200), tau2)
            right.plot(h, rho, dashes, label=rf"$\tau^2$ = {tau2:g}")
    left.set(xlabel="x", ylabel="value", title=r"Paths with $\tau^2$ = 4")
    right.set(xlabel="distance", ylabel="correlation", title="Unconditional correlation")
    left.legend()
    right.legend()
    return figure


def figures(ozone: ns.Fit) -> dict[str, Callable]:
    """Return a function that draws each figure."""
    data = ozone.data
    squares = ns.fit(ns.deformation(), data.select(slice(None, None, 10)), method="wls")
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 2, 20))
    values = np.sin(9 * x) * np.exp(x) + rng.normal(0, 0.3, len(x))
    line = ns.fit(ns.shp(correlation="gaussian"), ns.Data(x, values))
    months = {
        m: data.values[data.times.astype("M8[M]") == np.datetime64(m)].ravel()
        for m in ("1987-06", "1987-07", "1987-08")
    }
    of_ozone = [
        plots.geographic_plane,
        plots.deformed_plane,
        plots.biorthogonal_grid,
        plots.principal_axes,
        plots.correlation_contours,
        plots.correlation_curves,
        plots.dispersion_cloud,
        plots.variance_map,
        plots.kriging_weights,
        plots.site_effects,
        plots.calibration,
        plots.trace,
        plots.posterior,
    ]
    return {draw.__name__: partial(draw, ozone) for draw in of_ozone} | {
        "correlation_contours_deformed": partial(plots.correlation_contours, ozone, deformed=True),
        "dispersion_cloud_deformed": partial(plots.dispersion_cloud, ozone, deformed=True),
        "variance_map_sd": partial(plots.variance_map, ozone, show="sd"),
        "prediction_map": partial(plots.prediction_map, ozone, time=EPISODE),
        "prediction_map_sd": partial(plots.prediction_map, ozone, time=EPISODE, show="sd"),
        "variance_screen": partial(plots.variance_screen, ns.screen(data)),
        "penalty_curve": partial(plots.penalty_curve, squares),
        "objective_surface": partial(plots.objective_surface, squares, penalty=0),
        "sample_paths": partial(plots.sample_paths, line),
        "boxes": lambda: plots.boxes(months, plt.subplots(subplot_kw={"xlabel": "ozone (ppb)"})[1]),
        "huang_chapter_2": huang_chapter_2,
    }


def main() -> None:
    """Fit what the figures need, and save each as a PNG."""
    parser = argparse.ArgumentParser(description="Draw every figure into a folder.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--fit", type=Path, help="a saved default fit of midwest-ozone")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    saved = arguments.fit
    ozone = ns.load(saved) if saved else ns.fit(None, ns.load_dataset("midwest-ozone"))
    overview(ozone, arguments.folder / "overview.png")
    for name, draw in figures(ozone).items():
        draw()
        plt.savefig(arguments.folder / f"{name}.png", dpi=100)
        plt.close()


if __name__ == "__main__":
    main()
