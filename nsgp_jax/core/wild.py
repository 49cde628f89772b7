"""Values that lie so far from the rest that they are probably mistakes."""

import math

import numpy as np
from jaxtyping import Bool, Float

from nsgp_jax.core.data import Data
from nsgp_jax.errors import listing

_MOST_WILD = 0.25
_GAP_IN_RANGES = 3.0
_LONGEST_STEP = 100.0
_AROUND = 8  # neighbours
_SPIKE = 7.0  # in median absolute deviations, so about 4.7 standard deviations


def wild_in_words(data: Data, far: Bool[np.ndarray, "T n"]) -> str:
    """Name the flagged values by site and time."""
    names = data.sites.lazy_names
    when = [""] if data.times is None else [f", time {time}" for time in data.times]
    places = [f"at site {names[i]}{when[t]}" for t, i in np.argwhere(far)]
    return describe_wild(data.values, far, places)


def wild_notes(data: Data) -> list[str]:
    """Return a note that names the wild values by site and time, or no note."""
    far = wild(data.values)
    if not far.any():
        return []
    return [f"{wild_in_words(data, far)}, and may dominate the fit; check the data"]


def describe_wild(values: np.ndarray, far: np.ndarray, places: list[str]) -> str:
    """Say which values are wild, given the place of each in words."""
    rest = values[~far & ~np.isnan(values)]
    found = listing((f"{v:.10g} ({at})" for v, at in zip(values[far], places, strict=True)), 3)
    subject = f"the value {found} lies" if len(places) == 1 else f"the values {found} lie"
    return f"{subject} far from the rest ({rest.min():g} to {rest.max():g})"


def wild(values: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    """Flag the values, at most a quarter of all, that a wide gap parts from the rest.

    The gap is over three times the range of the rest, and more if they take under ten distinct
    values. If the rest have one sign, it must be wide in logarithms too, which spares the long
    tail of skewed data. NaN is passed over.
    """
    known = values[~np.isnan(values)]
    if known.size < 4 or _gapless(known):
        return np.zeros(values.shape, dtype=bool)
    known = np.sort(known)
    outward = known[np.argsort(abs(known - np.median(known)), kind="stable")]
    low, high = np.minimum.accumulate(outward)[:-1], np.maximum.accumulate(outward)[:-1]
    gaps = np.maximum(outward[1:] - high, low - outward[1:])
    wide = np.flatnonzero((gaps > _GAP_IN_RANGES * (high - low)) & (high > low))
    for i in wide[wide + 1 >= (1 - _MOST_WILD) * known.size]:
        rest = outward[: i + 1]
        tame, others = len(np.unique(rest)), len(np.unique(outward[i + 1 :]))
        caution = max(1, 10 / tame)
        if (
            others <= max(1, _MOST_WILD * (tame + others))
            and gaps[i] > caution**2 * _GAP_IN_RANGES * (high[i] - low[i])
            and not _in_long_tail(outward[i + 1], rest, caution)
        ):
            return (values < low[i]) | (values > high[i])
    return np.zeros(values.shape, dtype=bool)


def spikes(
    coords: Float[np.ndarray, "n d"], values: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Return how far each value is from the median of its neighbours, if it stands out alone, and
    else zero.

    It stands out if that is many robust standard deviations, both of such departures everywhere and
    of the neighbours themselves. The second spares steep slopes and noisy regions.
    """
    from scipy.spatial import KDTree

    if len(values) <= 2 * _AROUND:
        return np.zeros(len(values))
    nearest = KDTree(coords, balanced_tree=False).query(coords, _AROUND + 1)[1]
    around = values[nearest]  # with the site itself, which cannot move a median far
    centre = np.median(around, axis=1)
    departure = values - centre
    everywhere = np.quantile(np.abs(departure), 0.6)  # a median, but for those that are the centre
    nearby = np.median(np.abs(around - centre[:, None]), axis=1)
    deviation = np.maximum(everywhere, nearby)
    stands_out = (np.abs(departure) > _SPIKE * deviation) & (nearby > 0)
    return np.where(stands_out, departure, 0)


def _gapless(known: Float[np.ndarray, " n"]) -> bool:
    """Rule out a wide gap without sorting everything: the rest span at least the middle half."""
    tame = math.ceil((1 - _MOST_WILD) * known.size)
    lower = np.partition(known, tame - 1)[:tame]
    high, low = lower[-1], np.partition(lower, known.size - tame)[known.size - tame]
    half = (high - low) / 2
    below = np.sort(np.append(known[known < low - half], low - half))
    above = np.sort(np.append(known[known > high + half], high + half))
    step = max(np.diff(below).max(initial=0), np.diff(above).max(initial=0))
    return bool(step + half < 0.9 * _GAP_IN_RANGES * (high - low))


def _in_long_tail(value: float, rest: Float[np.ndarray, " n"], caution: float) -> bool:
    sizes = rest * np.sign(value)
    if sizes.min() < 0 or abs(value) <= sizes.max() or value == 0:
        return False
    tail = np.log(sizes.max()) - np.log(np.quantile(sizes[sizes > 0], 0.2))
    reach = min(1.5 * caution * tail, np.log(caution * _LONGEST_STEP))
    return bool(np.log(abs(value) / sizes.max()) < reach)
