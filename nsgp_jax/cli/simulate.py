"""nsgp simulate: write realisations of a saved fit."""

import logging
from typing import Annotated, Any

import typer

from nsgp_jax.cli._common import At, GridSize, Out, SavedFit, Seed, Times, open_places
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
    draws: Annotated[int, typer.Option(metavar="N", help="The number of realisations.")] = 1,
    unconditional: Annotated[
        bool, typer.Option("--unconditional", help="Ignore the observed values.")
    ] = False,
    noise: Annotated[bool, typer.Option("--noise", help="Add the nugget.")] = False,
    seed: Seed = 0,
    reading: dict[str, Any],
) -> None:
    """Simulate the process at places or on a grid, as draw_1, draw_2, ..."""
    fit, sites, where = open_places(fit_file, out, at, grid, reading)
    from nsgp_jax import simulate
    from nsgp_jax.io.write import write_predictions
    from nsgp_jax.prediction.when import asked_times, has_row_times

    sites, where = rows_or_places(fit, sites, where, time)
    values = simulate(
        fit,
        sites,
        times=time or None,
        draws=draws,
        conditional=not unconditional,
        noise=noise,
        seed=seed,
    )
    columns = {f"draw_{i + 1}": draw for i, draw in enumerate(values)}
    times = None if has_row_times(fit, sites) else asked_times(fit, time or None)
    write_predictions(out, where, times, columns, {"seed": seed, "status": fit.status}, fit.data)
    logger.info("wrote %s", out)
