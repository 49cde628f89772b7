"""The designs and generators of Huang (2008, chapter 4)."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from nsgp_jax.core.frame import site_frame
from nsgp_jax.core.part import named
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.kernels.linalg import symmetric_root
from nsgp_jax.limits import check_limit
from nsgp_jax.parts.correlations import Correlation, Weighted
from nsgp_jax.parts.warps import NormalCdf
from nsgp_jax.studies.config import Cell
from nsgp_jax.studies.tasks.base import Settings, fit_key, stream

GENERATOR_KEYS = (
    *("sigma2", "tau2", "phi", "phi_alpha", "phi_z", "correlation", "times", "jitter"),
    *("cdf_linear", "cdf_centre", "cdf_width", "origin", "phi_near", "sigma2_near"),
)
DESIGN_KEYS = ("points", "extent", "n")


class Sample(NamedTuple):
    """One realisation, split into what is observed and what is to be predicted."""

    key: Any
    coords: Any
    values: Any
    alpha: Any
    new_coords: Any
    new_values: Any
    truth: dict[str, Any]


class Surface(NamedTuple):
    """A checked design and generator."""

    design: str
    points: int
    extent: float
    n: int
    times: int
    generator: str
    correlation: str
    jitter: float
    parameters: tuple[tuple[str, float | tuple[float, ...]], ...]

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return 1 if self.design == "regular" else 2

    def grid(self) -> np.ndarray:
        """Return the points at which the truth is simulated."""
        axes = [np.linspace(0, self.extent, self.points)] * self.dimension
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.dimension)

    def weighted(self, origin: tuple[float, ...]) -> Weighted:
        """Return the weighted model about this origin."""
        reach = np.linalg.norm(self.grid() - origin, axis=1).max()
        return Weighted(origin=origin, reach=reach, base=named(Correlation)[self.correlation])


def per_axis(given: Any, name: str, dimension: int) -> tuple[float, ...]:
    """Return a setting that has a number for each axis."""
    numbers: list = given if isinstance(given, list) else [given] * dimension
    if len(numbers) != dimension or not all(isinstance(x, int | float) for x in numbers):
        raise InputError(f"{name} is {given!r}; give a list of {dimension} numbers")
    return tuple(float(x) for x in numbers)


def read_surface(cell: Cell) -> Surface:
    """Check a cell's design and generator."""
    s = Settings(cell, GENERATOR_KEYS, DESIGN_KEYS)
    design, generator = s.get("design"), s.get("generator")
    check_choice("design", design, ("regular", "clustered"))
    check_choice("generator", generator, ("shp", "gp", "deformation", "weighted"))
    correlation = s.get("correlation", "gaussian")
    families = ("exponential", "gaussian", "spherical", "matern32", "matern52")
    check_choice("correlation", correlation, families)

    dimension = 1 if design == "regular" else 2
    points = s.count("points", least=6 if dimension == 1 else 9)
    n = s.count("n", least=5 if dimension == 1 else 16)
    check_limit("jointly simulated points", points**dimension)
    if n >= points**dimension:
        raise InputError(f"n = {n} leaves none of the {points**dimension} points to predict")

    scalars = {
        "shp": ["phi_z", "phi_alpha", "tau2"],
        "weighted": ["phi", "phi_near", "sigma2_near"],
    }
    vectors = {"deformation": ["cdf_linear", "cdf_centre", "cdf_width"], "weighted": ["origin"]}
    parameters: tuple = (
        *((name, s.number(name)) for name in ["sigma2", *scalars.get(generator, ["phi"])]),
        *((name, per_axis(s.get(name), name, dimension)) for name in vectors.get(generator, [])),
    )
    sizes = design, points, s.number("extent"), n, s.count("times", 1)
    return Surface(*sizes, generator, correlation, s.number("jitter", 1e-8), parameters)


@functools.lru_cache(maxsize=2)
def _roots(surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    """Return the square roots of the covariance of Z and of the correlation of alpha."""
    p = {name: jnp.asarray(value) for name, value in surface.parameters}
    grid, family = jnp.asarray(surface.grid()), named(Correlation)[surface.correlation]

    def root(correlation: Correlation, params: dict, points: jnp.ndarray = grid) -> np.ndarray:
        return np.asarray(symmetric_root(correlation.between(params, points, points)))

    if surface.generator == "shp":
        return root(family, {"phi": p["phi_z"]}), root(family, {"phi": p["phi_alpha"]})
    if surface.generator == "weighted":
        blend = surface.weighted(tuple(p["origin"].tolist()))
        z = root(blend, p | {"ratio": p["sigma2_near"] / p["sigma2"]})
    elif surface.generator == "deformation":
        frame = site_frame(grid, jnp.zeros((len(grid), 0)))
        z = root(family, p, NormalCdf(domain=(0, surface.extent))(p, frame, grid))
    else:
        z = root(family, p)
    return z, np.zeros_like(z)


def observed(surface: Surface, rng: np.random.Generator) -> np.ndarray:
    """Pick the observed points.

    The clustered design (section 4.1.2) takes four centres, three of the eight neighbours of
    each, and the rest at random; a larger n adds to the same points.
    """
    side = surface.points
    if surface.design == "regular":
        return np.rint(np.linspace(0, side - 1, surface.n)).astype(int)
    ring = [i * side + j for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]
    quarters = round((side - 1) / 4), round(3 * (side - 1) / 4)
    centres = [i * side + j for i in quarters for j in quarters]
    clusters = np.ravel([[c, *(c + rng.choice(ring, 3, replace=False))] for c in centres])
    rest = rng.permutation(np.setdiff1d(np.arange(side**2), clusters))
    return np.concatenate([clusters, rest])[: surface.n]


def simulate_surface(cell: Cell, replicate: int) -> Sample:
    """Simulate one replicate."""
    surface = read_surface(cell)
    (root_z, root_alpha), grid, p = _roots(surface), surface.grid(), dict(surface.parameters)
    alpha = root_alpha @ stream(cell, replicate, 1).standard_normal(len(grid))
    z = stream(cell, replicate, 2).standard_normal((surface.times, len(grid))) @ root_z
    values = np.sqrt(p["sigma2"]) * np.exp(np.sqrt(p.get("tau2", 0)) * alpha / 2) * z
    seen = observed(surface, stream(cell, replicate, 3))
    rest = np.setdiff1d(np.arange(len(grid)), seen)
    truth = {name: np.asarray(value) for name, value in p.items()} | {"beta": np.zeros(1)}
    known = grid[seen], values[:, seen], alpha[seen]
    return Sample(fit_key(cell, replicate), *known, grid[rest], values[:, rest], truth)
