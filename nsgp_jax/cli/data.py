"""nsgp data: list the bundled data sets, or copy one out."""

from pathlib import Path
from typing import Annotated

import typer

from nsgp_jax.errors import InputError


def command(
    name: Annotated[str | None, typer.Argument(help="midwest-ozone or colorado-precip.")] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write observations.csv, sites.csv and CREDIT.txt here."),
    ] = None,
) -> None:
    """List the bundled data sets with their credit, or copy one into a folder."""
    from nsgp_jax.io.datasets import NAMES, dataset_credit, export_dataset

    if out is None:
        print("\n".join(map(dataset_credit, NAMES if name is None else [name])), end="")
        typer.echo(f"\nTo get the files: nsgp data {name or 'NAME'} --out DIR", err=True)
    elif name is None:
        raise InputError(f"name the data set to write: {' or '.join(NAMES)}")
    else:
        print(*export_dataset(name, out), sep="\n")
