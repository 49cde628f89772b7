"""The parts of a model. Each registers itself when its module is imported."""

from nsgp_jax.parts import (  # noqa: F401
    areal,
    convolutions,
    correlations,
    flows,
    means,
    noises,
    spacetime,
    sums,
    times,
    variances,
    warps,
)
