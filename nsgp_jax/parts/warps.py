"""The warp: the map from the geographic plane to the one where correlation is isotropic."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import expm
from jax.scipy.special import ndtr

from nsgp_jax import kernels
from nsgp_jax.arrays import Array, Float
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.network import repeated_sites, spans_space
from nsgp_jax.core.parameters import Parameter, Params, log_normal, random_effects
from nsgp_jax.core.part import Part, register
from nsgp_jax.errors import InputError, listing


class Warp(Part):
    """The identity. Subclass it, and define `parameters` and `__call__`, to use your own.

    One that `bends` has effects `bend`, with a scale `warp_scale`. One that also
    `interpolates` is the spline through the sites' images, which move along `warp_basis`.
    """

    bends: ClassVar[bool] = False
    interpolates: ClassVar[bool] = False

    def __call__(
        self, params: Params, frame: Frame, points: Float[Array, "m d"]
    ) -> Float[Array, "m k"]:
        """Return the image of each point, in the units of the coordinates."""
        return in_axes(frame, points)

    def jacobians(self, params: Params, frame: Frame, points: Array) -> Float[Array, "m k d"]:
        """Return the derivative at each point."""
        tangents = jnp.eye(points.shape[1])[:, None, :] * jnp.ones_like(points)
        along = jax.vmap(lambda t: jax.jvp(lambda x: self(params, frame, x), (points,), (t,))[1])
        return jnp.moveaxis(along(tangents), 0, -1)

    def matrix(self, params: Params, frame: Frame) -> Float[Array, "d d"]:
        """Return the matrix of the linear part."""
        return jnp.eye(frame.coords.shape[1])

    def at_sites(self, params: Params, frame: Frame) -> Float[Array, "n k"]:
        """Return the images of the sites."""
        return self(params, frame, frame.coords)

    def left_out(self, params: Params, frame: Frame) -> Float[Array, "n k"]:
        """Return where each site would go if only the others were known."""
        return self.at_sites(params, frame)

    def derived(self, params: Params, frame: Frame) -> Params:
        """Return quantities to report beside the parameters."""
        return {}


class Affine(Warp):
    """Geometric anisotropy: the exponential of a symmetric traceless matrix.

    That keeps areas and adds no rotation, so phi holds the scale and the prior favours no
    direction. If the frame holds standard `axes`, it acts on the points in those.
    """

    meanings = {
        "anisotropy_ratio": "longest range of correlation over the shortest",
        "anisotropy_angle": "direction of the longest range, in degrees anticlockwise "
        "from x or east",
    }

    def check(self, data: Data) -> None:
        if not spans_space(data.sites):
            flat = "collinear" if data.coords.shape[1] == 2 else "coplanar"
            raise InputError(
                f"the sites ({listing(data.sites.names)}) are {flat}, so a warp of the whole space "
                "is undetermined; give fewer coordinates, such as the distance along the line"
            )

    def __call__(self, params: Params, frame: Frame, points: Array) -> Array:
        return self._stretched(params, frame, in_axes(frame, points))

    def without_effects(self) -> Warp:
        return Affine() if self.bends else self

    def _stretched(self, params: Params, frame: Frame, points: Array) -> Array:
        centre = in_axes(frame, frame.centre)
        return centre + (points - centre) @ self.matrix(params, frame)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        size = len(stretch_basis(frame.coords.shape[1]))
        stretch = Parameter(dist.Normal(0.0, 0.5), np.zeros(size), (-2.5, 2.5))
        return {"stretch": stretch} if size else {}

    def matrix(self, params: Params, frame: Frame) -> Float[Array, "d d"]:
        d = frame.coords.shape[1]
        return jnp.ones((1, 1)) if d == 1 else _exponential(params["stretch"], d)

    def derived(self, params: Params, frame: Frame) -> Params:
        axes = frame.constants.get("axes", frame.constants.get("applied_axes"))
        own = {} if axes is None else {"stretch": total_stretch(axes, params["stretch"])}
        if frame.coords.shape[1] != 2:
            return own
        a, b = (params | own)["stretch"]
        return own | {
            "anisotropy_ratio": jnp.exp(2 * jnp.hypot(a, b)),
            "anisotropy_angle": jnp.degrees(jnp.arctan2(b, a)) / 2 + 90,
        }


class ThinPlate(Affine):
    """A thin-plate spline, f(x) = (x + warp_scale * B bend) A, over the principal warps B.

    With standard normal `bend` this is the bending-energy prior of Damian et al. (2001,
    section 3.2), with translation, rotation and scale fixed without singling out any site.

    Args:
        rank: Keep only this many of the smoothest warps.
        dimension: That of the warped space, if more than the coordinates have.
    """

    rank: int | None = eqx.field(static=True, default=None, kw_only=True)
    dimension: int | None = eqx.field(static=True, default=None, kw_only=True)

    bends = True
    interpolates = True
    effects = ("bend",)
    meanings = {"warp_scale": "how far the map bends"} | Affine.meanings

    def check(self, data: Data) -> None:
        if repeats := repeated_sites(data.sites):
            raise InputError(
                f"a spline cannot have repeated locations (sites {listing(repeats)}); "
                "average or drop the repeats, or use an affine warp"
            )
        super().check(data)
        if (self.dimension or np.inf) < (d := data.coords.shape[1]):
            raise InputError(f"the warp's dimension must be at least {d}, that of the coordinates")

    def __check_init__(self) -> None:
        for name, value in (("rank", self.rank), ("dimension", self.dimension)):
            if value is not None and value < 1:
                raise InputError(f"the spline's {name} is {value}; give 1 or more")

    def __call__(self, params: Params, frame: Frame, points: Array) -> Array:
        sites, images = in_axes(frame, frame.coords), self.at_sites(params, frame)
        return kernels.tps_warp(sites, images, in_axes(frame, points))

    def constants(self, frame: Frame) -> dict[str, Array]:
        unit = (frame.coords - frame.centre) / frame.radius
        basis = kernels.principal_warps(unit, rank=self.rank).basis
        return {"warp_basis": frame.radius * basis}

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        d, warps = frame.coords.shape[1], frame.constants["warp_basis"].shape[1]
        bend = random_effects((warps, self.dimension or d), "warp_scale")
        # A flat start is a saddle for the extra dimensions, so they begin slightly bent.
        bend = bend._replace(start=0.5 * jnp.eye(warps, self.dimension or d, k=d))
        scale = Parameter(dist.HalfNormal(0.3), 0.15, (1e-3, 3.0))
        return super().parameters(frame) | {"warp_scale": scale, "bend": bend}

    def at_sites(self, params: Params, frame: Frame) -> Array:
        d = frame.coords.shape[1]
        bent = frame.constants["warp_basis"] @ (params["warp_scale"] * params["bend"])
        plane = self._stretched(params, frame, in_axes(frame, frame.coords) + bent[:, :d])
        return jnp.concatenate([plane, bent[:, d:]], axis=1)

    def left_out(self, params: Params, frame: Frame) -> Array:
        energy = kernels.bending_energy_matrix(in_axes(frame, frame.coords))
        images = self.at_sites(params, frame)
        return images - energy @ (images - images.mean(axis=0)) / jnp.diagonal(energy)[:, None]


class NormalCdf(Warp):
    """Each coordinate u in [0, 1] goes to p u + (1 - p) Phi((u - mu) / s) (Huang 2008, eq. 4.3).

    Args:
        domain: The interval that is scaled to [0, 1] on every axis; the sites' own by default.
    """

    domain: tuple[float, float] | None = eqx.field(static=True, default=None, kw_only=True)

    def __call__(self, params: Params, frame: Frame, points: Array) -> Array:
        low, high = self.domain or (frame.coords.min(axis=0), frame.coords.max(axis=0))
        u, linear = (points - low) / (high - low), params["cdf_linear"]
        step = ndtr((u - params["cdf_centre"]) / params["cdf_width"])
        return low + (high - low) * (linear * u + (1 - linear) * step)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        ones = jnp.ones(frame.coords.shape[1])
        return {
            "cdf_linear": Parameter(dist.Uniform(0.0, 1.0), 0.8 * ones, (0.01, 0.999)),
            "cdf_centre": Parameter(dist.Uniform(0.0, 1.0), 0.5 * ones, (0.01, 0.99)),
            "cdf_width": log_normal(0.25 * ones, 0.7, (0.03, 2.0)),
        }


def stretch_basis(d: int) -> Float[np.ndarray, "b d d"]:
    """Return an orthogonal basis of the symmetric traceless matrices, each of squared norm 2."""
    eye = np.eye(d)
    diagonal = [
        np.diag(eye[:k].sum(axis=0) - k * eye[k]) * np.sqrt(2 / (k * (k + 1))) for k in range(1, d)
    ]
    shears = [
        np.outer(eye[i], eye[j]) + np.outer(eye[j], eye[i]) for i in range(d) for j in range(i)
    ]
    return np.reshape(diagonal + shears, (-1, d, d))


def total_stretch(axes: Float[Array, "d d"], stretch: Float[Array, " b"]) -> Float[Array, " b"]:
    """Return the one stretch that gives the distances of a change of axes and then this one."""
    matrix = axes @ _exponential(stretch, len(axes))
    directions, factors, _ = jnp.linalg.svd(matrix, full_matrices=False)
    logs = jnp.log(factors[:-1])
    logs = jnp.append(
        logs, -jnp.sum(logs)
    )  # areas are kept, and the least factor is the least exact
    return jnp.tensordot(stretch_basis(len(axes)), directions * logs @ directions.T, 2) / 2


def _exponential(stretch: Array, d: int) -> Float[Array, "d d"]:
    generator = jnp.tensordot(stretch, stretch_basis(d), 1)
    if d > 2:
        return expm(generator)
    size = jnp.sqrt(jnp.sum(stretch**2) + 1e-12)
    return jnp.cosh(size) * jnp.eye(2) + jnp.sinh(size) / size * generator


def in_axes(frame: Frame, points: Array) -> Array:
    """Return the points in the axes in which the warp was fitted."""
    axes = frame.constants.get("axes")
    return points if axes is None else (points - frame.centre) @ axes


_RIGID = {"linear": True, "can_fold": False}
register(
    Warp,
    key="identity",
    names={"identity": Warp()},
    plain=True,
    words="Correlation depends on distance alone",
    **_RIGID,
)
register(
    Affine,
    key="affine",
    names={"affine": Affine()},
    unit_free=True,
    words="Correlation reaches further in one direction than in another",
    **_RIGID,
)
register(
    ThinPlate,
    key="thin_plate",
    names={"spline": ThinPlate()},
    unit_free=True,
    needs_matrix=True,
    words="The reach and the direction of correlation change from place to place",
)
register(NormalCdf, key="normal_cdf", names={"normal_cdf": NormalCdf()}, can_fold=False)
