"""Thin-plate splines: the warp, its bending energy and its principal warps.

The basis is r^2 log r^2 in the plane (Damian et al. 2001, section 3.2), r^3 on a line and -r in
space: in each case the one that minimises the integrated squared second derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, Float, namespace
from nsgp_jax.kernels.correlations import (
    as_points,
    coincide,
    differences,
    distances,
    squared_distances,
    sum_of_squares,
)
from nsgp_jax.kernels.derivatives import moving_zero, opaque_ones
from nsgp_jax.kernels.linalg import invert
from nsgp_jax.kernels.shapes import check_shapes


class PrincipalWarps(NamedTuple):
    """Displacements of the sites with unit bending energy, smoothest first, and the eigenvalues
    of the bending-energy matrix that go with them."""

    basis: Float[Array, "n r"]
    energies: Float[Array, " r"]


class Spline(NamedTuple):
    """A solved spline. Call it on points."""

    centre: Float[Array, " d"]
    radius: Float[Array, ""]
    knots: Float[Array, "n d"]
    radial: Float[Array, "n k"]
    affine: Float[Array, "d+1 k"]

    def __call__(self, points: Float[Array, "m *axes"]) -> Float[Array, "m k"]:
        points = as_points(points)
        check_shapes(sites=(self.knots, "n d"), points=(points, "m d"))
        scaled = (points - self.centre) / self.radius
        return _radial_basis(scaled, self.knots) @ self.radial + _affine_basis(scaled) @ self.affine


def centre_and_radius(sites: Float[Array, "n d"]) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """Return the centroid and the root mean squared distance from it."""
    centre = sites.mean(axis=0)
    return centre, namespace(sites).sqrt(((sites - centre) ** 2).sum(axis=1).mean())


def solve_spline(sites: Float[Array, "n *d"], images: Float[Array, "rows *k"]) -> Spline:
    """Find the spline of least bending energy that takes the sites to their images."""
    sites, images = _sites_and_images(sites, images)
    centre, radius = centre_and_radius(sites)
    knots = (sites - centre) / radius
    polynomial = _affine_basis(knots)
    extra = polynomial.shape[1]
    zeros = jnp.zeros((extra, extra), jnp.result_type(knots))
    system = jnp.block([[_basis_among(knots), polynomial], [polynomial.T, zeros]])
    solution = jnp.linalg.solve(system, jnp.pad(images, ((0, extra), (0, 0))))
    return Spline(centre, radius, knots, solution[:-extra], solution[-extra:])


def tps_warp(
    sites: Float[Array, "n d"], images: Float[Array, "n k"], points: Float[Array, "m d"]
) -> Float[Array, "m k"]:
    """Evaluate at `points` the thin-plate spline that takes `sites` to `images`.

    It is f(x) = a + A x + sum_i w_i U(|x - s_i|), with U(r) = r^2 log r^2 in the plane, r^3 on a
    line and -r in space, and weights w that are orthogonal to every affine function of the sites.

    Args:
        sites: The sites' coordinates.
        images: Where the spline takes each site.
        points: Where to evaluate it.

    Returns:
        The image of each point.

    Example:
        >>> square = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> found = ns.kernels.tps_warp(square, 2 * square, jnp.array([[0.25, 0.75]]))
        >>> print(np.array_str(found, precision=2))
        [[0.5 1.5]]
    """
    return solve_spline(sites, images)(points)


def bending_energy_matrix(sites: Float[Array, "n d"]) -> Float[Array, "n n"]:
    """Return B such that tr(Y'BY) is the bending energy of the spline with images Y.

    Args:
        sites: The sites' coordinates.

    Returns:
        The n by n block of the inverse of [[U, P], [P', 0]], where U holds the radial basis between
        the sites and P has the rows (1, s_i).

    Example:
        >>> square = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> print(np.array_str(ns.kernels.bending_energy_matrix(square)[0], precision=2))
        [ 0.18 -0.18 -0.18  0.18]
    """
    null, kernel = _bending_space(sites)
    return null @ invert(kernel)[0] @ null.T


def bending_energy(sites: Float[Array, "n *d"], images: Float[Array, "n *k"]) -> Float[Array, ""]:
    """Return tr(Y'BY), which is zero for an affine map.

    Args:
        sites: The sites' coordinates.
        images: Y, where the spline takes each site.

    Returns:
        The energy, with B from `bending_energy_matrix`.

    Example:
        >>> square = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> print(f"{ns.kernels.bending_energy(square, square.at[3, 0].add(1)):.3f}")
        0.180
    """
    sites, images = _sites_and_images(sites, images)
    null, kernel = _bending_space(sites)
    bends = null.T @ images
    return jnp.sum(bends * (invert(kernel)[0] @ bends))


def principal_warps(sites: Float[Array, "n d"], *, rank: int | None = None) -> PrincipalWarps:
    """Return the eigenvectors of B scaled to unit energy: all n - d - 1, or the smoothest few.

    Args:
        sites: The sites' coordinates.
        rank: How many to keep; all by default.

    Returns:
        The `basis`, a column for each warp, and the eigenvalues as `energies`.

    Example:
        >>> square = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> print(f"{ns.kernels.principal_warps(square).energies[0]:.3f}")
        0.721
    """
    null, kernel = _bending_space(sites)
    values, vectors = jnp.linalg.eigh(kernel)
    values, vectors = jnp.maximum(values[::-1][:rank], 0), vectors[:, ::-1][:, :rank]
    return PrincipalWarps(null @ vectors * jnp.sqrt(values), 1 / values)


def _bending_space(sites: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis of the non-affine displacements, and the kernel within it."""
    sites = as_points(sites)
    centre, radius = centre_and_radius(sites)
    knots, dimension = (sites - centre) / radius, sites.shape[1]
    null = _complement(_affine_basis(knots))
    return null, null.T @ _basis_among(knots) @ null * radius ** (4 - dimension)


@jax.custom_jvp
def _complement(columns: Float[Array, "n p"]) -> Float[Array, "n r"]:
    """Return an orthonormal basis N of all that is orthogonal to the columns P."""
    return jnp.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


@_complement.defjvp
def _complement_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dN = -P (P'P)^-1 dP' N keeps P'N = 0 and N'N = I, which is all that a result depends on.
    jax 0.9 cannot differentiate a complete QR factorisation."""
    (columns,), (change,) = primals, tangents
    null = _complement(columns)
    return null, -columns @ jnp.linalg.solve(columns.T @ columns, change.T @ null)


def _radial_basis(points: Array, knots: Array) -> Array:
    """Return U between each point and each knot.

    In the plane its second derivative falls to minus infinity at a knot. So there it is written as
    -(c r)^2, with a c whose square overflows.
    """
    if knots.shape[1] != 2:
        return distances(points, knots) ** 3 if knots.shape[1] == 1 else -distances(points, knots)
    points, knots = jnp.asarray(points), jnp.asarray(knots)
    apart = differences(points * opaque_ones(points), knots * opaque_ones(knots))
    squared = sum_of_squares(apart)
    at_knot = coincide(points, squared)
    steep = jnp.where(at_knot, float(jnp.finfo(squared.dtype).max) ** 0.75, jnp.zeros_like(squared))
    pole = sum_of_squares([steep * moving_zero(difference) for difference in apart])
    return squared * jnp.log(jnp.where(at_knot, 1, squared)) - pole


def _basis_among(knots: Array) -> Array:
    """Return U between the knots. However a knot moves, U is zero from it to itself."""
    if knots.shape[1] != 2:
        return _radial_basis(knots, knots)
    squared = squared_distances(knots, knots)
    return squared * jnp.log(jnp.where(squared == 0, 1, squared))


def _affine_basis(points: Array) -> Array:
    return jnp.pad(points, ((0, 0), (1, 0)), constant_values=1)


def _sites_and_images(sites: Array, images: Array) -> tuple[Array, Array]:
    sites, images = as_points(sites), as_points(images)
    check_shapes(sites=(sites, "n d"), images=(images, "n k"))
    return sites, images
