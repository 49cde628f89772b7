"""nsgp predict: write predictions from a saved fit."""

import logging
from typing import Any

from nsgp_jax.cli._common import At, GridSize, Out, SavedFit, Times, open_places
from nsgp_jax.cli._reading import with_site_reading
from nsgp_jax.cli._times import rows_or_places

logger = logging.getLogger(__name__)


@with_site_reading
def command(
    fit_file: SavedFit,
    *,
    out: Out,
    at: At = None,
    grid: GridSize = None,
    time: Times = None,
    reading: dict[str, Any],
) -> None:
    """Predict at places or on a grid: mean, sd, sd_latent, q025, q975, median and far."""
    fit, sites, where = open_places(fit_file, out, at, grid, reading)
    from nsgp_jax.io.write import write_pieces
    from nsgp_jax.prediction.pieces import Pieces

    sites, where = rows_or_places(fit, sites, where, time)
    pieces = Pieces(fit, sites, time or None)
    models = "; ".join(member.model.describe() for _, member in fit.members)
    write_pieces(
        out, where, pieces.times, pieces, {"model": models, "status": fit.status}, fit.data
    )
    logger.info("wrote %s", out)
