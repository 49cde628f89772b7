"""nsgp cv: cross-validate a model by leaving out sites, or the future."""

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
            metavar="kfold|sites|blocks|rolling",
            help="Random folds, one site at a time, regions, or forecasts from rolling origins.",
        ),
    ] = "kfold",
    folds: Annotated[int, typer.Option(metavar="N", help="The number of folds or regions.")] = 5,
    horizon: Annotated[int, typer.Option(metavar="N", help="rolling: how many times ahead.")] = 1,
    seed: Seed = 0,
    as_json: AsJson = False,
    modelling: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Refit without each fold of sites or of times, and score the predictions there."""
    start_jax()
    from nsgp_jax import cross_validate, read_data

    model, covariates, options = choose(modelling, reading.get("categorical", ()))
    data = read_data(observations, covariates=covariates, **reading)
    options |= {"scheme": scheme, "folds": folds, "horizon": horizon}
    found = cross_validate(model, data, seed=seed, **options)
    failed = [f"{i + 1} ({status})" for i, status in enumerate(found.statuses) if status != "ok"]
    show(found.scores._asdict() | {"folds": len(found.statuses), "failed": len(failed)}, as_json)
    if failed:
        raise FitError(f"fold {listing(failed)} did not end ok; the scores include it")
