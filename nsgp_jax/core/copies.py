"""Sites that repeat another's place and values. The likelihood takes such a pair for proof that
there is no noise, and grows without bound as the nugget shrinks."""

import copy
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from nsgp_jax.core.data import Data, History
from nsgp_jax.core.extent import strays
from nsgp_jax.core.groups import firsts, groups

_NEAR = 0.03  # in standard deviations of the coordinates, over the sites along one axis
_LOCALLY_NEAR = 0.02  # of the distance to the farthest of the places around
_AROUND = 12
_ALIKE = 1e-5  # in the values' median absolute deviation
_MOST_NEIGHBOURS = 64  # among which a site's nearest unlike one is sought
_BLOCK = 2**21  # numbers compared at once


def without_copies(data: Data) -> Data:
    """Keep the first site of each set of copies, with any values that only the others have."""
    original = _originals(data)
    kept = original == np.arange(len(original))
    if kept.all():
        return data
    merged, names, copies = copy.copy(data), data.sites.lazy_names, np.flatnonzero(~kept)
    merged.values = values = data.values.copy()
    time, which = np.nonzero(np.isnan(values[:, original[copies]]) & ~np.isnan(values[:, copies]))
    first = firsts(groups(time, original[copies[which]]))
    time, donor = time[first], copies[which[first]]
    values[time, original[donor]] = values[time, donor]
    merged.sites = data.sites.without()
    for name, (times, known) in data.sites.histories.items():
        filled = pd.DataFrame(known.T).groupby(original).transform("first").to_numpy().T
        merged.sites.histories[name] = History(times, filled)
    merged = merged.select(kept)
    pairs = zip(copies.tolist(), original[copies].tolist(), strict=True)
    merged.copies = tuple(f"{names[site]} (of {names[of]})" for site, of in pairs)
    return merged


def _originals(data: Data) -> Int[np.ndarray, " n"]:
    """Return the site that each one copies, or itself.

    Coarse values such as counts tie by chance. Their ties are kept where some pair about as close
    differs, for that pair keeps the nugget up; and between places that are only near each other,
    if the value is a common one.
    """
    pairs, own = _Pairs(data), np.arange(len(data.sites))
    original, gap = pairs.nearest_alike()
    if (near := np.flatnonzero(gap > 0)).size:
        firm = original == own
        for points in pairs.points, data.coords:
            distinct = near[~_within_rounding(points, near, original[near], firm)]
            original[distinct] = distinct
            gap[distinct] = 0
    if (original == own).all():
        return own
    while (original != (further := original[original])).any():
        original = further
    if data.covariance is not None:
        return original
    kinds = groups(*data.values)
    counts = np.bincount(kinds[original == own], minlength=len(own))
    if counts.max() <= 1:
        return original
    common = counts[kinds] > max(2, len(own) / 10)
    unlike = pairs.closest_unlike(10 * gap.max() + 2e-9)
    return np.where((unlike <= 10 * gap + 1e-9) | (common & (gap > 1e-5)), own, original)


def _within_rounding(
    points: Float[np.ndarray, "n d"],
    sites: Int[np.ndarray, " k"],
    others: Int[np.ndarray, " k"],
    firm: Bool[np.ndarray, " n"],
) -> Bool[np.ndarray, " k"]:
    """Return whether each pair is far closer together than to the `firm` sites around it, which
    copy none. The spread of the whole survey cannot tell that if it is made of clusters."""
    from scipy.spatial import KDTree

    places = points[firm][firsts(groups(*points[firm].T))]
    rank = int(np.clip(len(places) // 2 + 1, 3, _AROUND))
    around = KDTree(places, balanced_tree=False).query(points[sites], [rank])[0][:, 0]
    return np.linalg.norm(points[sites] - points[others], axis=1) <= _LOCALLY_NEAR * around


class _Pairs:
    """Searches among the pairs of sites that are within rounding of each other."""

    def __init__(self, data: Data) -> None:
        coords, values = data.coords, data.values[~np.isnan(data.values)]
        bulk = coords[~strays(coords)]
        spread = np.maximum(bulk.std(axis=0), 1e-9 * np.abs(bulk).max(axis=0))
        self.data = data
        self.points = (coords - bulk.mean(axis=0)) / np.where(spread > 0, spread, 1)
        self.reach = _NEAR / len(coords) ** (1 / coords.shape[1])
        self.tolerance = _ALIKE * np.median(abs(values - np.median(values))) if values.size else 0.0
        silent = np.isnan(data.values).all(axis=0) & (data.covariance is None)
        times = data.sites.times  # Sites that differ in their own time are never copies.
        self.moments = np.zeros(len(coords), dtype=int) if times is None else groups(times)
        self.reporting = np.flatnonzero(~silent)

    def nearest_alike(self) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """Return each site's nearest earlier one that agrees with it, or itself, and the gap."""
        nearest, gap = np.arange(len(self.points)), np.zeros(len(self.points))
        bands = self._bands()
        sites = self._crowded(self.reporting, self.reach, bands)
        if self.data.covariance is None and sites.size:
            twins = groups(*self.points[sites].T, *self.data.values[:, sites], self.moments[sites])
            nearest[sites] = sites[firsts(twins)][twins]
            sites = self._crowded(sites[firsts(twins)], self.reach, bands)
        search = _Search(np.column_stack([self.points, bands]), sites, len(self.data.values))
        for block, others, apart in search.rounds(self.reach, len(sites)):
            alike = self._compare(block[:, None], others)[0] & (others < block[:, None])
            distances = np.where(alike, apart, np.inf)
            least = distances.min(axis=1)
            found = np.isfinite(least)
            tied = np.where(distances == least[:, None], others, len(nearest))
            nearest[block[found]], gap[block[found]] = tied.min(axis=1)[found], least[found]
            search.again(block[apart[:, -1] < np.nextafter(least, np.inf)])
        return nearest, gap

    def closest_unlike(self, within: float) -> float:
        """Return the least distance between sites that disagree, if it is `within`."""
        within = min(within, self.reach)
        sites = self._crowded(self.reporting, within, np.zeros(len(self.points)))
        place = groups(*self.points[sites].T)
        if self._compare(sites, sites[firsts(place)][place])[1].any():
            return 0.0
        sites = sites[firsts(groups(place, *self.data.values[:, sites]))]
        search, least = _Search(self.points, sites, len(self.data.values)), np.inf
        for block, others, apart in search.rounds(within, _MOST_NEIGHBOURS):
            least = apart[self._compare(block[:, None], others)[1]].min(initial=least)
            search.again(block[apart[:, -1] < least])
        return float(least)

    def _bands(self) -> Float[np.ndarray, " n"]:
        """Number the sites so that those which agree share a number, by a time with no gap."""
        bands = np.zeros(len(self.points))
        values = self.data.values[:, self.reporting]
        for row in values[~np.isnan(values).any(axis=1)][:1]:
            order = np.argsort(row)
            bands[self.reporting[order[1:]]] = np.cumsum(np.diff(row[order]) > self.tolerance)
        return groups(bands, self.moments).astype(float) if self.moments.any() else bands

    def _crowded(
        self, sites: Int[np.ndarray, " k"], within: float, bands: Float[np.ndarray, " n"]
    ) -> Int[np.ndarray, " m"]:
        """Drop sites that have no other of their band `within`, as seen along one oblique line."""
        slant = np.sqrt([2.0, 3.0, 5.0][: self.points.shape[1]])
        along = self.points @ (slant / np.linalg.norm(slant))
        keys = (along + bands * (np.ptp(along) + 1))[sites]
        order = np.argsort(keys)
        close = np.diff(keys[order]) <= within + 1e-14 * abs(keys).max(initial=1)
        crowded = np.zeros(len(sites), dtype=bool)
        crowded[order[1:][close]] = crowded[order[:-1][close]] = True
        return sites[crowded]

    def _compare(
        self, sites: Int[np.ndarray, "..."], others: Int[np.ndarray, "*shape"]
    ) -> tuple[Bool[np.ndarray, "*shape"], Bool[np.ndarray, "*shape"]]:
        """Return which pairs agree whenever both report, and which disagree."""
        if (covariance := self.data.covariance) is not None:
            total = covariance[sites, sites] + covariance[others, others]
            same = total - 2 * covariance[sites, others] <= _ALIKE**2 * total
            return same, ~same
        differences = np.abs(self.data.values[:, others] - self.data.values[:, sites])
        unlike = (differences > self.tolerance).any(axis=0)
        return ~unlike & ~np.isnan(differences).all(axis=0), unlike


class _Search:
    """The nearest neighbours among some sites, and more of them for the sites that ask again."""

    def __init__(self, points: Float[np.ndarray, "n d"], sites: np.ndarray, times: int) -> None:
        self.points, self.sites, self.times = points, sites, times
        self.waiting = [sites]

    def again(self, sites: Int[np.ndarray, " k"]) -> None:
        """Give these sites four times as many neighbours in the next round."""
        self.waiting.append(sites)

    def rounds(self, within: float, most: int) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield sites, their neighbours and the distances, which are infinite past `within`."""
        if len(self.sites) < 2:
            return
        from scipy.spatial import KDTree

        tree, count = KDTree(self.points[self.sites], balanced_tree=False), 1
        most = min(most, len(self.sites))
        while count < most and (sites := np.concatenate(self.waiting)).size:
            count, self.waiting = min(4 * count, most), []
            step = max(1, _BLOCK // (count * (self.times + self.points.shape[1])))
            for block in np.split(sites, range(step, len(sites), step)):
                apart, found = tree.query(self.points[block], count, distance_upper_bound=within)
                yield block, self.sites[np.minimum(found, len(self.sites) - 1)], apart
