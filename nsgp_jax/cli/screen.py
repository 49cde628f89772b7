"""nsgp screen: test whether the variance is the same at every site."""

from typing import Annotated, Any

import typer

from nsgp_jax.cli._common import AsJson, Observations, Seed, show, start_jax
from nsgp_jax.cli._reading import with_reading


@with_reading
def command(
    observations: Observations,
    *,
    transform: Annotated[str, typer.Option(metavar="T", help="none, log, log1p or sqrt.")] = "none",
    alpha: Annotated[float, typer.Option(metavar="A", help="The share expected outside.")] = 0.05,
    seed: Seed = 0,
    as_json: AsJson = False,
    reading: dict[str, Any],
) -> None:
    """Test whether the variance in time is the same at every site."""
    start_jax()
    from nsgp_jax import read_data, screen

    found = screen(read_data(observations, **reading), transform=transform, alpha=alpha, seed=seed)
    figures = {
        "sites": len(found.sites),
        "lower": found.lower,
        "upper": found.upper,
        "outside": int(found.outside.sum()),
        "expected_outside": found.alpha * len(found.sites),
        "autocorrelation": found.autocorrelation,
        "p_value": found.p_value,
    }
    each = list(zip(found.sites, found.ratios.tolist(), found.outside.tolist(), strict=True))
    if as_json:
        show(
            figures | {"ratios": [{"site": s, "ratio": r, "outside": o} for s, r, o in each]}, True
        )
        return
    width = max(len(site) for site in ("site", *found.sites))
    print(f"{'site':<{width}}  ratio")
    for site, ratio, outside in each:
        print(f"{site:<{width}}  {ratio:.3f}{'  outside' * outside}")
    print()
    show(figures, False)
    differs = found.p_value <= alpha
    print(
        "The variance differs between sites."
        if differs
        else "One variance is consistent with these data."
    )
