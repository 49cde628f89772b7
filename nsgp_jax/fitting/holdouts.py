"""Which sites the default holds out: single ones, which test short distances, and whole patches,
which test long ones."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

MOST_ALONE = 24
"""With no more places than this, each is held out by itself."""
_FOLDS = 5
_MOST_PATCHES = 256
_LEAST_PATCH = 4
_MOST_SINGLES = 2000  # in a fold; each costs as much to predict as many do in a patch
_ENOUGH = 1000  # held-out sites


class Holdout(NamedTuple):
    """The sites of each fold; and for the sites that are in any, whether as part of a patch."""

    folds: Bool[np.ndarray, "k n"]
    in_patch: Bool[np.ndarray, " m"]

    @property
    def sites(self) -> Bool[np.ndarray, " n"]:
        """Those that are in any fold."""
        return self.folds.sum(axis=0) > 0

    def keeping(self, levels: Float[np.ndarray, " n"]) -> "Holdout":
        """Hold out no level of a category whole, since a refit could not estimate it."""
        folds = self.folds & np.array([np.isin(levels, levels[~fold]) for fold in self.folds])
        return Holdout(folds[folds.any(axis=1)], self.in_patch[folds.any(axis=0)[self.sites]])

    def describe(self) -> str:
        """Count them, in words."""
        patches = self.in_patch.sum()
        alone = f"{len(self.in_patch) - patches:,} sites held out singly"
        return alone + f" and {patches:,} in whole patches" * bool(patches)


def hold_out(coords: Float[np.ndarray, "n d"], seed: int) -> Holdout:
    """Cut the places into compact patches, and deal half of those to the folds whole, and the
    rest a place at a time. Large data need only the first folds. Repeats of a place stay together.
    """
    places, place = np.unique(coords, axis=0, return_inverse=True)
    n, place, rng = len(places), place.ravel(), np.random.default_rng(seed)
    if n <= MOST_ALONE:
        return Holdout(place == np.arange(n)[:, None], np.zeros(len(place), bool))
    count = int(np.clip(2 ** int(np.log2(n / _LEAST_PATCH)), 2 * _FOLDS, _MOST_PATCHES))
    patch = np.empty(n, int)
    patch[KDTree(places, leafsize=1).indices] = np.arange(n) * count // n
    runs = np.tile(np.arange(2 * _FOLDS), (-(-count // (2 * _FOLDS)), 1))
    fold = rng.permuted(runs, axis=1).ravel()[patch]
    alone = fold >= _FOLDS
    fold[alone] = rng.permutation(np.arange(alone.sum()) % _FOLDS)
    fold[np.flatnonzero(alone)[rng.permutation(alone.sum())[_FOLDS * _MOST_SINGLES :]]] = -1
    folds = fold[place] == np.arange(min(_FOLDS, -(-_FOLDS * _ENOUGH // n)))[:, None]
    return Holdout(folds, ~alone[place][folds.any(axis=0)])
