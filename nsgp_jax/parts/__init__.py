"""The parts of a model. Each registers itself when its module is imported."""

from nsgp_jax.parts import correlations, means, noises, times, variances, warps  # noqa: F401
