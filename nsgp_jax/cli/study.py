"""nsgp study: run a simulation study and print its tables."""

import logging
from pathlib import Path
from typing import Annotated

import typer

logger = logging.getLogger(__name__)


def command(
    study: Annotated[
        str,
        typer.Argument(
            metavar="NAME|FILE.toml", help="A bundled study, such as sim-1d, or a file."
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Folder for the results. A rerun resumes there.")
    ],
    replicates: Annotated[
        int | None, typer.Option(metavar="N", help="Replicates a cell, in place of the file's.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Seed, in place of the file's.")
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", help="Workers (default: one a core), or SLURM array elements."),
    ] = None,
    batch: Annotated[
        str, typer.Option(metavar="auto|map|vmap", help="auto is map on a CPU, otherwise vmap.")
    ] = "auto",
    executor: Annotated[
        str, typer.Option(metavar="local|slurm", help="Where the replicates run.")
    ] = "local",
) -> None:
    """Run a simulation study and print its tables beside the published ones."""
    from nsgp_jax.studies import run_study

    try:
        result = run_study(
            study,
            out=out,
            replicates=replicates,
            seed=seed,
            jobs=jobs,
            batch=batch,  # type: ignore[arg-type]
            executor=executor,  # type: ignore[arg-type]
        )
    except KeyboardInterrupt:
        logger.warning("interrupted; finished chunks are kept: run the same command to go on")
        raise typer.Exit(130) from None
    logger.info("wrote replicates.csv, summary.csv, report.html and study.json in %s", out)
    print(result)
