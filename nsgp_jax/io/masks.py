"""Polygons that say where to predict."""

import os
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nsgp_jax.core import declared
from nsgp_jax.core.data import Sites
from nsgp_jax.errors import InputError
from nsgp_jax.io.gis import need
from nsgp_jax.io.sources import load_features


class Mask(NamedTuple):
    """The union of a file's polygons, in its own coordinate system."""

    name: str
    shape: Any
    crs: str | None

    def inside(self, points: Float[np.ndarray, "n 2"], crs: str | None) -> Bool[np.ndarray, " n"]:
        """Return which points are within it or on its edge, and refuse if none is."""
        if crs is not None and self.crs is not None:
            points = declared.convert(points, crs, self.crs)
        shapely, (x, y) = need("shapely", "--mask"), points.T
        turns = (0, -360, 360) if crs is not None and declared.in_degrees(self.crs) else (0,)
        inside = np.any([shapely.intersects_xy(self.shape, x + turn, y) for turn in turns], axis=0)
        if not inside.any():
            raise InputError(
                f"none of the places is inside {self.name}; check that it covers them, and that "
                "it declares the right coordinate system"
            )
        return inside

    def holds(self, sites: Sites) -> Bool[np.ndarray, " n"]:
        """Return which sites are within it."""
        if sites.lonlat is None:
            if sites.coords.shape[1] < 2:
                raise InputError(
                    "a mask is a polygon, and the fit has one coordinate; leave it out"
                )
            return self.inside(sites.coords[:, :2], sites.source_crs)
        if self.crs is None:
            raise InputError(f"{self.name} declares no coordinate system; assign it one")
        return self.inside(sites.lonlat, declared.WGS84)


def read_mask(path: str | os.PathLike[str], layer: str | None = None) -> Mask:
    """Read the polygons of a GeoPackage, shapefile, GeoParquet or GeoJSON file."""
    name, shapely = os.fspath(path), need("shapely", "--mask")
    features = load_features(name, "Polygon", layer, "--mask-layer")
    shapes = None if features is None else features.geometries
    try:
        if isinstance(shapes, list):
            shapes = np.array([shapely.geometry.shape(s) for s in shapes if s], dtype=object)
    except (
        shapely.errors.ShapelyError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
    ) as error:
        raise InputError(f"{name}: a polygon is broken ({error}); correct it") from None
    if (
        features is None
        or shapes is None
        or not (areas := shapely.get_dimensions(shapes) == 2).any()
    ):
        raise InputError(
            f"{name} has no polygon; give --mask a GeoPackage, shapefile or GeoJSON of some"
        )
    shape = shapely.union_all(shapely.make_valid(shapes[areas]))
    shapely.prepare(shape)
    return Mask(name, shape, features.crs)
