"""nsgp compare: the Bayes factor between two saved fits."""

from pathlib import Path
from typing import Annotated

import typer

from nsgp_jax.cli._common import AsJson, open_fit, show


def command(
    first: Annotated[Path, typer.Argument(metavar="FIT", help="A fit by the bayes method.")],
    second: Annotated[Path, typer.Argument(metavar="OTHER", help="Another, to the same data.")],
    as_json: AsJson = False,
) -> None:
    """Give the log Bayes factor of the first fit's model over the second's."""
    fits = open_fit(first), open_fit(second)
    from nsgp_jax import compare

    models = {"first": fits[0].model.describe(), "second": fits[1].model.describe()}
    show(models | compare(*fits)._asdict(), as_json)
