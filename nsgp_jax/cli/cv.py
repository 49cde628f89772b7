"""nsgp cv: cross-validate a model by leaving out sites."""

from typing import Annotated, Any

import typer

from nsgp_jax.cli._common import AsJson, Observations, Seed, show, start_jax
from nsgp_jax.cli._modelling import choose, with_modelling
from nsgp_jax.cli._reading import with_reading
from nsgp_jax.errors import FitError, listing


@with_reading
@with_modelling
def command(
    observations: Observations,
    *,
    scheme: Annotated[
        str,
        typer.Option(
            metavar="kfold|sites|blocks", help="Random folds, one site at a time, or regions."
        ),
    ] = "kfold",
    folds: Annotated[int, typer.Option(metavar="N", help="The number of folds or regions.")] = 5,
    seed: Seed = 0,
    as_json: AsJson = False,
    modelling: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Refit without each fold of sites, and score the predictions there."""
    start_jax()
    from nsgp_jax import cross_validate, read_data

    model, covariates, options = choose(modelling)
    data = read_data(observations, covariates=covariates, **reading)
    found = cross_validate(model, data, scheme=scheme, folds=folds, seed=seed, **options)  # type: ignore[arg-type]
    failed = [f"{i + 1} ({status})" for i, status in enumerate(found.statuses) if status != "ok"]
    show(found.scores._asdict() | {"folds": len(found.statuses), "failed": len(failed)}, as_json)
    if failed:
        raise FitError(f"fold {listing(failed)} did not end ok; the scores include it")
