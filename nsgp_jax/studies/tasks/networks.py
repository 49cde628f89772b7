"""Replicated monitoring networks, as in the simulations of Damian et al. (2001, 2003)."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.studies.config import Cell
from nsgp_jax.studies.tasks.base import Settings, Task, fit_key, stream
from nsgp_jax.studies.tasks.surfaces import per_axis

GENERATOR_KEYS = (
    "variance",
    "tau2",
    "phi_z",
    "phi_alpha",
    "nugget",
    "autocorrelation",
    "times",
    "stretches",
)
DESIGN_KEYS = ("side", "gauged", "n", "extent")


class Sample(NamedTuple):
    """Values at the gauged sites, and the truth at those and then at the ungauged ones."""

    key: Any
    coords: Any
    values: Any
    ungauged: Any
    variances: Any
    covariance: Any


class Network(NamedTuple):
    """A checked design and generator. Correlations are exponential."""

    design: str
    n: int
    side: int
    gauged: tuple[int, ...]
    extent: float
    times: int
    warp: str
    stretches: tuple[float, ...]
    variance: float
    tau2: float
    phi_z: float
    phi_alpha: float
    nugget: float
    autocorrelation: float

    def sites(self, rng: np.random.Generator) -> np.ndarray:
        """Return the n gauged sites and then any others."""
        if self.design == "random":
            return self.extent * rng.random((self.n, 2))
        index = np.indices((self.side, self.side)).reshape(2, -1).T
        order = np.argsort(~np.isin(index, self.gauged).all(axis=1), kind="stable")
        return index[order] * self.extent / (self.side - 1)

    def images(self, points: np.ndarray) -> np.ndarray:
        """Warp the points. "corner" shrinks the north-east corner, to a third along the diagonal;
        "affine" stretches along axes at 30 degrees."""
        if self.warp == "corner":
            return points * (1 - 2 / 9 * np.prod(points / self.extent, axis=1, keepdims=True))
        cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
        return points @ np.array([[cos, -sin], [sin, cos]]) * self.stretches


def read_network(cell: Cell) -> Network:
    """Check a cell's design and generator."""
    s = Settings(cell, GENERATOR_KEYS, DESIGN_KEYS)
    design, warp = s.get("design"), s.get("generator")
    check_choice("design", design, ("grid", "random"))
    check_choice("generator", warp, ("identity", "affine", "corner"))
    side = s.count("side", least=3) if design == "grid" else 0
    gauged = s.get("gauged", list(range(side)))
    if (
        not isinstance(gauged, list)
        or not set(gauged) <= set(range(side))
        or len(set(gauged)) < min(side, 3)
    ):
        raise InputError(f"gauged is {gauged}; list 3 or more rows of the grid, counting from 0")
    n = len(set(gauged)) ** 2 if design == "grid" else s.count("n", least=5)
    stretches = per_axis(s.get("stretches") if warp == "affine" else 1, "stretches", 2)
    autocorrelation, tau2 = s.number("autocorrelation", 0, low=-1), s.number("tau2", 0)
    if autocorrelation >= 1:
        raise InputError(f"autocorrelation is {autocorrelation}; give a number below 1")
    sizes = design, n, side, tuple(gauged), s.number("extent", 1.0), s.count("times", least=5)
    rates = s.number("phi_z"), s.number("phi_alpha") if tau2 else 1.0
    return Network(
        *sizes,
        warp,
        stretches,
        s.number("variance"),
        tau2,
        *rates,
        s.number("nugget", 0),
        autocorrelation,
    )


def simulate_network(cell: Cell, replicate: int) -> Sample:
    """Simulate one replicate. The variance field has mean `variance`."""
    network = read_network(cell)
    points, n, rho = network.sites(stream(cell, replicate, 3)), network.n, network.autocorrelation
    apart = cdist(*[network.images(points)] * 2)
    root = np.linalg.cholesky(np.exp(-network.phi_alpha * apart))
    alpha = root @ stream(cell, replicate, 1).standard_normal(len(points))
    variances = network.variance * np.exp(np.sqrt(network.tau2) * alpha - network.tau2 / 2)
    covariance = np.exp(-network.phi_z * apart) * np.sqrt(np.outer(variances, variances))
    covariance += network.nugget * np.eye(len(points))

    values = stream(cell, replicate, 2).standard_normal((network.times, n))
    for t in range(1, network.times if rho else 0):
        values[t] = rho * values[t - 1] + np.sqrt(1 - rho**2) * values[t]
    values = values @ np.linalg.cholesky(covariance[:n, :n]).T
    return Sample(fit_key(cell, replicate), points[:n], values, points[n:], variances, covariance)


class NetworkTask(Task):
    """A task on such networks."""

    def simulate(self, cell: Cell, replicate: int) -> Any:
        return simulate_network(cell, replicate)

    def shape(self, cell: Cell) -> Hashable:
        return read_network(cell)[:6]

    def bytes_each(self, cell: Cell) -> int:
        network = read_network(cell)
        return 80 * network.times * network.n + 20_000 * max(network.n, network.side**2) ** 2
