"""nsgp design: choose new sites."""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from nsgp_jax.cli._common import At, GridSize, SavedFit, Seed, open_places
from nsgp_jax.cli._reading import with_site_reading
from nsgp_jax.cli._times import rows_or_places

logger = logging.getLogger(__name__)


@with_site_reading
def command(
    fit_file: SavedFit,
    *,
    count: Annotated[int, typer.Option(metavar="N", help="How many sites to add.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write: .csv, .nc or .gpkg.")],
    at: At = None,
    grid: GridSize = None,
    strategy: Annotated[
        str,
        typer.Option(
            metavar="greedy|variance|conditional",
            help="Lower the total variance most; or draw in proportion to the prediction variance, "
            "or to its value given the variance field.",
        ),
    ] = "greedy",
    seed: Seed = 0,
    reading: dict[str, Any],
) -> None:
    """Choose new sites among candidate places or grid points, best first."""
    fit, sites, where = open_places(fit_file, out, at, grid, reading)
    import numpy as np

    from nsgp_jax import design
    from nsgp_jax.io.write import write_predictions

    sites, _ = rows_or_places(fit, sites, where, None)
    chosen = design(fit, sites, count=count, strategy=strategy, seed=seed)  # type: ignore[arg-type]
    write_predictions(
        out, sites.select(chosen), None, {"order": np.arange(count) + 1}, data=fit.data
    )
    logger.info("wrote %s", out)
