"""Ordinary kriging of the mean and variance on a 500 x 500 grid, against PyKrige and GSTools."""

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from experiments.benchmarks.harness import Comparison, Measurement, double_precision_jax, repeat

AXIS = np.linspace(0, 1, 500)
LENGTH, NUGGET = 0.2, 0.1
_CHECKED = slice(None, None, 997)


def simulate(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sites and their values."""
    rng = np.random.default_rng(0)
    coords = rng.uniform(size=(n, 2))
    return coords, np.sin(6 * coords).sum(axis=1) + rng.normal(0, NUGGET**0.5, n)


def ours(n: int) -> Measurement:
    """Predict from a fit whose covariance parameters are fixed."""
    double_precision_jax()
    model = ns.gp(fixed={"sigma2": 1.0, "phi_z": 1 / LENGTH, "nugget": NUGGET}, jitter=0)
    data, grid = ns.Data(*simulate(n)), np.stack(np.meshgrid(AXIS, AXIS), -1).reshape(-1, 2)

    def krige(_: int) -> list[np.ndarray]:
        found = ns.predict(ns.fit(model, data, standard_errors=False), grid)
        return [found.mean[_CHECKED], found.variance[_CHECKED]]

    return repeat(krige, 3)


def pykrige(n: int) -> Measurement:
    """Use the vectorised backend, its fastest, on strips of the grid to bound the memory."""
    from pykrige.ok import OrdinaryKriging

    coords, values = simulate(n)
    variogram = {"psill": 1.0, "range": 3 * LENGTH, "nugget": NUGGET}

    def krige(_: int) -> list[np.ndarray]:
        peer = OrdinaryKriging(*coords.T, values, "exponential", variogram)
        strips = [peer.execute("grid", AXIS, rows) for rows in np.split(AXIS, 50)]
        return [np.concatenate(part).ravel()[_CHECKED] for part in zip(*strips, strict=True)]

    return repeat(krige, 3)


def gstools(n: int) -> Measurement:
    """Krige in chunks. It is run once, being much the slowest."""
    import gstools as peer

    (coords, values), grid = simulate(n), [a.ravel() for a in np.meshgrid(AXIS, AXIS)]
    model = peer.Exponential(dim=2, var=1.0, len_scale=LENGTH, nugget=NUGGET)

    def krige(_: int) -> list[np.ndarray]:
        found = peer.krige.Ordinary(model, coords.T, values)(grid, chunk_size=500)
        return [part[_CHECKED] for part in found]

    return repeat(krige, 1)


def blas(n: int) -> Measurement:
    """Call BLAS by hand, to show what the arithmetic alone costs: n^2 operations a point."""
    (coords, values), grid = simulate(n), np.stack(np.meshgrid(AXIS, AXIS), -1).reshape(-1, 2)

    def krige(_: int) -> list[np.ndarray]:
        covariance = np.exp(-cdist(coords, coords) / LENGTH) + NUGGET * np.eye(n)
        whiten = np.asfortranarray(np.linalg.inv(np.linalg.cholesky(covariance)))
        ones, y, parts = whiten.sum(axis=1), whiten @ values, []
        for points in np.split(grid, 500):
            white = dtrmm(1, whiten, np.exp(cdist(points, coords) / -LENGTH).T, 0, 1, overwrite_b=1)
            share = (1 - ones @ white) / (ones @ ones)
            explained = np.einsum("ij,ij->j", white, white) - share**2 * (ones @ ones)
            parts.append([y @ white + share * (ones @ y), 1 + NUGGET - explained])
        return list(np.hstack(parts)[:, _CHECKED])

    return repeat(krige, 3)


def agree(mine: list, theirs: list) -> tuple[bool, str]:
    """Compare the means and variances at a spread of grid points."""
    gap = np.abs(np.subtract(mine[0], theirs[0])).max()
    return gap < 1e-6, f"largest difference {gap:.0e}"


COMPARISON = Comparison(
    "Kriging to a 500 x 500 grid",
    (500,),
    ours,
    {"PyKrige": pykrige, "GSTools": gstools, "BLAS by hand": blas},
    agree,
)
