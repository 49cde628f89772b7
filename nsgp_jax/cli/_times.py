"""Whether the rows of --at are wanted at their own times, or at those of --time."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nsgp_jax.core.data import Sites
    from nsgp_jax.inference.common.result import Fit
    from nsgp_jax.io.grid import Grid


def rows_or_places(
    fit: "Fit", sites: "Sites", where: "Sites | Grid", times: list[str] | None
) -> "tuple[Sites, Sites | Grid]":
    """Return the sites to answer for, and their layout. After a fit to a network, a table with a
    time column gives a site for each row, unless other `times` are asked for."""
    from nsgp_jax.prediction.rows import rows_of_histories, without_row_times
    from nsgp_jax.prediction.when import asked_times, has_row_times

    if where is not sites:
        return sites, where
    if not times:
        sites = rows_of_histories(fit, sites)
    if has_row_times(fit, sites) and times:
        sites = without_row_times(sites)
    elif has_row_times(fit, sites):
        sites.times = asked_times(fit, sites.times)  # so that whole numbers are written as such
    return sites, sites
