"""nsgp fit: fit a model and save it."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from nsgp_jax.cli._common import Observations, Seed, check_output, start_jax
from nsgp_jax.cli._modelling import choose, with_modelling
from nsgp_jax.cli._reading import with_reading
from nsgp_jax.cluster import join
from nsgp_jax.errors import FitError, InputError

logger = logging.getLogger(__name__)


@with_reading
@with_modelling
def command(
    observations: Observations,
    *,
    out: Annotated[Path, typer.Option(metavar="FIT", help="Where to save the fit (NetCDF).")],
    seed: Seed = 0,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Share a large fit among several processes.")
    ] = False,
    modelling: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Fit a model to observations, save it and print its summary."""
    check_output(out, observations, reading.get("sites"))
    start_jax()
    first = True
    if distributed:
        named = modelling.get("model") == "gp" and "student" not in modelling
        if not named or modelling.get("method", "ml") != "ml":
            raise InputError("--distributed shares a maximum likelihood fit; give --model gp")
        first = join()
    from nsgp_jax import fit, read_data, save

    model, covariates, options = choose(modelling, reading.get("categorical", ()))
    data = read_data(observations, covariates=covariates, **reading)
    checkpoint = out.with_name(f"{out.name}.checkpoint")
    if options.get("method", model.default_method) in ("bayes", "metropolis"):
        options["checkpoint"] = checkpoint

    logger.info("fitting %s", data.describe())
    result = fit(model, data, seed=seed, **options)
    if not first:
        return
    if result.status == "not_finite":
        print(result.summary())
        raise FitError("the fit ended as not_finite, and nothing was saved")
    # A fit that cannot be trusted is kept, but never in place of an earlier one.
    failed = result.status != "ok"
    path = out.with_suffix(f".{result.status}{out.suffix}") if failed and out.exists() else out
    try:
        save(result, path)
    finally:  # if the disk is full, the summary is all that is left of the work
        print(result.summary(), flush=True)
    if failed:
        raise FitError(f"the fit ended as {result.status}; it is saved in {path} for inspection")
    for saved in checkpoint.glob("chains-*.npz"):
        saved.unlink()
    with suppress(OSError):
        checkpoint.rmdir()
    logger.info("wrote %s", path)
