"""nsgp score: score a saved fit on held-out observations."""

from typing import Any

from nsgp_jax.cli._common import AsJson, Observations, SavedFit, open_fit, show
from nsgp_jax.cli._reading import with_reading


@with_reading
def command(
    fit_file: SavedFit,
    observations: Observations,
    *,
    as_json: AsJson = False,
    reading: dict[str, Any],
) -> None:
    """Score a fit on held-out observations: RMSE, log score, CRPS and 95% coverage."""
    fit = open_fit(fit_file)
    from nsgp_jax import read_data, score

    show(score(fit, read_data(observations, like=fit, **reading))._asdict(), as_json)
