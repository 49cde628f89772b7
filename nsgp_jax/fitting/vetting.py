"""What the default does about the data before it fits: wild values, and covariates left unused."""

import logging
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree
from scipy.special import chdtrc

from nsgp_jax.core.data import Data
from nsgp_jax.core.wild import wild, wild_in_words
from nsgp_jax.errors import listing

_NEIGHBOURS = 16
_SIGNIFICANCE = 0.05
_LEAST_KEPT = 10  # values

logger = logging.getLogger(__name__)


def without_wild_values(data: Data, covariates: Sequence[str]) -> tuple[Data, list[str]]:
    """Set aside the wild values, unless they lie together, and say so.

    Heavy-tailed noise could discount them, but they would still set the scale of every prior and
    decide the transform. Those that cluster in space or along a covariate of the mean, as a plume
    or a class of soil does, are signal.
    """
    far = wild(data.values)
    if not far.any() or np.sum(~np.isnan(data.values) & ~far) < _LEAST_KEPT:
        return data, []
    columns = [data.sites.covariates[name] for name in covariates if name in data.sites.covariates]
    spaces = [data.coords, *(column[:, None] for column in columns)]
    if any(_lie_together(far, ~np.isnan(data.values), space) for space in spaces):
        return data, []
    words = wild_in_words(data, far)
    note = (
        f"{words[0].upper()}{words[1:]}, with nothing like that nearby. The default leaves such "
        "values out as likely mistakes. Check them; a named model, such as gp, keeps them."
    )
    logger.warning("%s", note)
    tame = data.with_values(np.where(far, np.nan, data.values))
    tame = tame.select(~np.isnan(tame.values).all(axis=0))
    tame.copies = data.copies
    return tame, [note]


def _lie_together(
    far: Bool[np.ndarray, "T n"], seen: Bool[np.ndarray, "T n"], points: Float[np.ndarray, "n d"]
) -> bool:
    """Whether wild values are nearer to others of the same time than chance would put them.

    Were they scattered at random, each site being wild with chance c, one of a site's r nearest
    neighbours would be wild with chance 1 - (1 - c)^r. These are combined by Fisher's method,
    counting each as half, since a pair is met from both ends.
    """
    time, site = np.nonzero(far)
    ranks = np.arange(1, min(_NEIGHBOURS + 1, len(points)) + 1)
    nearest = KDTree(points).query(points[site], ranks)[1]
    reporting = seen[time[:, None], nearest] & (nearest != site[:, None])
    is_wild = far[time[:, None], nearest] & reporting
    if not is_wild.any():
        return False
    rank = np.where(is_wild, np.cumsum(reporting, axis=1), np.inf).min(axis=1)
    chance = (far.sum() - 1) / (seen.sum() - 1)
    p_values = 1 - (1 - chance) ** rank
    return bool(chdtrc(len(site), -np.log(p_values).sum()) < _SIGNIFICANCE)


def unused_covariates(data: Data, used: Sequence[str | None]) -> list[str]:
    """Return a note on the covariates that the data carry and the default was not told of."""
    unused = [name for name in (*data.sites.covariates, *data.sites.histories) if name not in used]
    if not unused:
        return []
    note = (
        f"The covariate {listing(map(repr, unused))} is not used, since the places to predict "
        f"would need it too. To put it in the mean, fit ns.Auto(covariates=[{unused[0]!r}]), or "
        "give --covariate."
    )
    logger.warning("%s", note)
    return [note]
