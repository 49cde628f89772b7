"""The geometry of a map's view: the degrees that it covers, its graticule and its scale."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyproj
from jaxtyping import Float
from matplotlib.ticker import MaxNLocator

from nsgp_jax.core.projection import metres_per_unit, on_sphere, parse_crs

Points = Float[np.ndarray, "m 2"]

_EARTH = pyproj.Geod(ellps="WGS84")
_ALONG = np.linspace(0, 1, 361)


class View(NamedTuple):
    """The part of a projection, or of the sphere's chart, between two corners."""

    crs: str
    low: Float[np.ndarray, " 2"]
    high: Float[np.ndarray, " 2"]

    def at(self, across: float | np.ndarray, up: float | np.ndarray) -> Points:
        """Return the points at these fractions of the width and the height."""
        fractions = np.stack(np.broadcast_arrays(across, up), axis=-1).reshape(-1, 2)
        return self.low + fractions * (self.high - self.low)

    def shows(self, points: Points) -> np.ndarray:
        """Say which points are in view."""
        return (abs(2 * points - self.low - self.high) <= abs(self.high - self.low)).all(axis=1)

    def degrees(self, points: Points) -> Points:
        """Return longitudes and latitudes, with NaN for what is off the globe."""
        if on_sphere(self.crs):
            return np.where(abs(points[:, 1:]) <= 90, points, np.nan)
        return _transform(self.crs, points * 1000 / metres_per_unit(self.crs), "INVERSE")

    def place(self, lonlat: Points) -> Points:
        """Return the places on the map of some longitudes and latitudes."""
        if not on_sphere(self.crs):
            return _transform(self.crs, lonlat, "FORWARD") * metres_per_unit(self.crs) / 1000
        return np.column_stack([_near(lonlat[:, 0], self.at(0.5, 0.5)[0, 0]), lonlat[:, 1]])

    def trace(self, lonlat: Points) -> Points:
        """Place lines of short steps, and break them with NaN where they leap the map's cut."""
        points, leap = self.place(lonlat), 90 if on_sphere(self.crs) else 2_000
        leaps = np.flatnonzero(np.hypot(*np.diff(points, axis=0).T) > leap)
        return np.insert(points, leaps + 1, np.nan, axis=0)

    def window(self) -> Float[np.ndarray, "2 2"] | None:
        """Return the south-west and north-east corners in degrees, if the globe is in view."""
        found = self.degrees(self.at(*np.meshgrid(_ALONG[::9], _ALONG[::9])))
        if np.isnan(middle := self.degrees(self.at(0.5, 0.5))[0, 0]):
            return None
        found[:, 0] = _near(found[:, 0], middle)
        window = np.array([np.nanmin(found, axis=0), np.nanmax(found, axis=0)])
        poles = self.shows(self.place(np.array([[middle, -90], [middle, 90]])))
        window[poles, 1] = np.array([-90, 90])[poles]
        if poles.any() or np.ptp(window[:, 0]) > 340:
            window[:, 0] = middle - 180, middle + 180
        return window

    def ground(self, across: float, up: float) -> float:
        """Return the kilometres on the ground that a unit of x covers at a point of the view."""
        ends = self.at(across + np.array([-1e-4, 1e-4]), up)
        return _EARTH.inv(*self.degrees(ends).ravel())[2] / 1000 / np.ptp(ends[:, 0])

    def crossings(self, edge: int, family: int, levels: np.ndarray) -> dict[float, float]:
        """Return where the meridians (`family` 0) or parallels (1) at these levels meet the bottom
        (`edge` 0) or the left (1), each with its level."""
        points = self.at(0, _ALONG) if edge else self.at(_ALONG, 0)
        if on_sphere(self.crs):  # whose edge may lie beyond a pole
            points[:, 1 - edge] = 0
        beyond = _near(self.degrees(points)[:, family] - levels[:, None], 0)
        before, after = beyond[:, :-1], beyond[:, 1:]
        met = (before * after <= 0) & (before != after) & (abs(after - before) < 90)
        level, step = np.nonzero(met)
        steps = step + before[met] / (before - after)[met]
        places = np.interp(steps, np.arange(len(points)), points[:, edge])
        return dict(zip(places.tolist(), levels[level].tolist(), strict=True))


def round_degrees(low: float, high: float) -> Float[np.ndarray, " k"]:
    """Return up to about seven round angles between two."""
    steps = [1, 2, 3, 6, 10] if high - low > 70 else [1, 2, 5, 10]
    levels = np.round(MaxNLocator(7, steps=steps).tick_values(low, high), 9)
    return levels[(low <= levels) & (levels <= high)]


def graticule(
    window: Float[np.ndarray, "2 2"], meridians: np.ndarray, parallels: np.ndarray
) -> Points:
    """Return these lines across a window, in degrees, with NaN between them."""
    lon, lat = (window[0] + np.append(_ALONG, np.nan)[:, None] * np.ptp(window, axis=0)).T
    lines = [(level + 0 * lat, lat) for level in meridians]
    return np.hstack(lines + [(lon, level + 0 * lon) for level in parallels]).T


def degree_label(angle: float, family: int) -> str:
    """Write a longitude (`family` 0) or a latitude (1), as in 87.5°W."""
    angle = round(float(_near(angle, 0)), 7)
    side = "" if angle % 180 == 0 else ("WE", "SN")[family][angle > 0]
    return f"{abs(angle):.10g}°{side}"


def _near(lon: float | np.ndarray, middle: float) -> np.ndarray:
    return lon - 360 * np.round((lon - middle) / 360)


def _transform(crs: str, points: Points, direction: str) -> Points:
    first, second = points.T.tolist()  # pyproj takes an array of one for a scalar
    found = np.transpose(_transformer(crs).transform(first, second, direction=direction))
    return np.where(np.isfinite(found), found, np.nan)


@lru_cache
def _transformer(crs: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs("EPSG:4326", parse_crs(crs), always_xy=True)
