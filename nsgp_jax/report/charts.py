"""Where points go on the page: as they are, or from the sphere to longitude and latitude."""

from typing import Any

import numpy as np
from jaxtyping import Float

from nsgp_jax.core import projection
from nsgp_jax.core.data import Sites
from nsgp_jax.report.places import mesh


def chart(own: Sites, points: Float[np.ndarray, "m d"] | None = None) -> Float[np.ndarray, "m k"]:
    """Return the places on a map of the sites `own` of some points, or of those sites.

    Longitudes run on through the sites' span, and the cut lies opposite its middle.
    """
    if not projection.on_sphere(own.crs):
        return own.coords if points is None else points
    known = (
        projection.unproject(own.coords, projection.SPHERE) if own.lonlat is None else own.lonlat
    )
    lon, lat = (known if points is None else projection.unproject(points, projection.SPHERE)).T
    middle = np.mean(projection.longitude_span(known))
    return np.column_stack([lon - 360 * np.round((lon - middle) / 360), lat])


def sites_at(own: Sites, points: Float[np.ndarray, "m k"]) -> Sites:
    """Return the sites at these places on a map of the sites `own`."""
    if projection.on_sphere(own.crs):
        lonlat = np.column_stack([projection.wrapped(points[:, 0], None), points[:, 1]])
        return Sites(lonlat=lonlat, crs=own.crs)
    return Sites(points, crs=own.crs)


def chart_mesh(own: Sites, size: int) -> tuple[Sites, Float[np.ndarray, "*size k"]]:
    """Return a `mesh` over a map of the sites, as sites and as places on that map."""
    points = mesh(chart(own), size)
    if projection.on_sphere(own.crs):
        low, high = points[0, 0], points[-1, -1]
        middle = (low[0] + high[0]) / 2
        low, high = np.maximum(low, [middle - 180, -90]), np.minimum(high, [middle + 180, 90])
        points = np.stack(np.meshgrid(*np.linspace(low, high, size).T, indexing="ij"), axis=-1)
    return sites_at(own, points.reshape(-1, points.shape[-1])), points


def chart_centre(own: Sites, centre: Float[Any, " d"]) -> Float[np.ndarray, " k"]:
    """Return the place of the sites' centre. On the sphere, that is under ground."""
    return chart(own).mean(axis=0) if projection.on_sphere(own.crs) else np.asarray(centre)
