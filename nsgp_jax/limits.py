"""Size limits, checked before any memory is spent."""

from typing import NamedTuple

from nsgp_jax.errors import InputError


class Limit(NamedTuple):
    """The most of something, the bytes that `count` of it need, and what to do past it."""

    most: int
    bytes_each: int
    power: int
    remedy: str


LIMITS = {
    "sites": Limit(10_000, 96, 2, "use the vecchia solver"),
    "sites under the vecchia solver": Limit(10_000_000, 1200, 1, "fit regions separately"),
    "neighbours": Limit(4_000, 400, 2, "use fewer, or the dense solver"),
    "sites times neighbours": Limit(500_000_000, 24, 1, "use fewer neighbours"),
    "observations": Limit(
        20_000_000, 800, 1, "fit a shorter period, or pass a covariance matrix and its sample size"
    ),
    "grid points": Limit(25_000_000, 96, 1, "use a coarser grid, or predict it in tiles"),
    "predictions": Limit(200_000_000, 56, 1, "predict fewer times or fewer points in one call"),
    "replicates": Limit(1_000_000, 20_000, 1, "run several studies with different seeds"),
    "jointly simulated points": Limit(10_000, 64, 2, "simulate on a coarser grid"),
    "points simulated by blocks": Limit(10_000_000, 1200, 1, "simulate on a coarser grid"),
    "values times the most gaps at a time": Limit(
        100_000_000,
        100,
        1,
        "drop the sparsest sites or times, fit a shorter period, or fit without autocorrelation",
    ),
}


def check_limit(what: str, count: int) -> None:
    """Refuse a count past its limit, saying what it would need and what to do instead."""
    limit = LIMITS[what]
    if count > limit.most:
        gigabytes = limit.bytes_each * count**limit.power / 1e9
        raise InputError(
            f"{count:,} {what} is past the limit of {limit.most:,}: it would need about "
            f"{gigabytes:,.1f} GB of memory. Instead, {limit.remedy}."
        )
