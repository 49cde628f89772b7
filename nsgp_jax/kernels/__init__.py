"""Pure functions, arrays in and arrays out, that work under `jit`, `vmap` and `grad`.

They follow the dtype of their inputs, and raise nothing on a numerical failure. Shapes that do not
fit together raise `InputError`, and a derivative that is not available raises `TypeError`.
"""

from nsgp_jax.kernels.correlations import (
    distances,
    exponential,
    gaussian,
    matern,
    powered_exponential,
    spherical,
)
from nsgp_jax.kernels.geometry import biorthogonal_grid, folds, principal_axes, tps_jacobian
from nsgp_jax.kernels.importance import effective_sample_size, pareto_k
from nsgp_jax.kernels.kriging import ordinary_kriging, simple_kriging, universal_kriging
from nsgp_jax.kernels.linalg import gaussian_log_likelihood
from nsgp_jax.kernels.screen import chi2_quantile, variance_screen, variance_screen_p_value
from nsgp_jax.kernels.shp import (
    conditional_scale,
    shp_correlation,
    shp_importance_density,
    shp_log_likelihood,
    shp_moments,
    simulate_gaussian,
    simulate_shp,
)
from nsgp_jax.kernels.splines import (
    bending_energy,
    bending_energy_matrix,
    principal_warps,
    tps_warp,
)
from nsgp_jax.kernels.vecchia import vecchia_log_likelihood

__all__ = [
    "bending_energy",
    "bending_energy_matrix",
    "biorthogonal_grid",
    "chi2_quantile",
    "conditional_scale",
    "distances",
    "effective_sample_size",
    "exponential",
    "folds",
    "gaussian",
    "gaussian_log_likelihood",
    "matern",
    "ordinary_kriging",
    "pareto_k",
    "powered_exponential",
    "principal_axes",
    "principal_warps",
    "shp_correlation",
    "shp_importance_density",
    "shp_log_likelihood",
    "shp_moments",
    "simple_kriging",
    "simulate_gaussian",
    "simulate_shp",
    "spherical",
    "tps_jacobian",
    "tps_warp",
    "universal_kriging",
    "variance_screen",
    "variance_screen_p_value",
    "vecchia_log_likelihood",
]
