"""nsgp report: write an HTML page about a saved fit."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from nsgp_jax.cli._common import SavedFit, check_output, open_fit

logger = logging.getLogger(__name__)


def command(
    fit_file: SavedFit,
    *,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Where to write; by default beside the fit."),
    ] = None,
) -> None:
    """Write one HTML page: what was fitted, whether to trust it, and what it shows."""
    fit = open_fit(fit_file)
    out = out or fit_file.with_suffix(".html")
    check_output(out, fit_file)
    from nsgp_jax import write_report

    write_report(fit, out)
    logger.info("wrote %s", out)
