"""Figures. Each function draws on `ax`, or on a new pyplot figure, and returns the axes.

A figure that does not apply to a fit raises `InputError` with the reason.
"""

from nsgp_jax.report.chains import posterior, trace
from nsgp_jax.report.checks import calibration, site_effects, variance_screen
from nsgp_jax.report.dependence import correlation_contours, correlation_curves, dispersion_cloud
from nsgp_jax.report.fields import field_map, local_ellipses
from nsgp_jax.report.least_squares import objective_surface, penalty_curve
from nsgp_jax.report.maps import kriging_weights, prediction_map, sample_paths, variance_map
from nsgp_jax.report.planes import (
    biorthogonal_grid,
    deformed_plane,
    geographic_plane,
    principal_axes,
)
from nsgp_jax.report.replicates import boxes

__all__ = [
    "biorthogonal_grid",
    "boxes",
    "calibration",
    "correlation_contours",
    "correlation_curves",
    "deformed_plane",
    "dispersion_cloud",
    "field_map",
    "geographic_plane",
    "kriging_weights",
    "local_ellipses",
    "objective_surface",
    "penalty_curve",
    "posterior",
    "prediction_map",
    "principal_axes",
    "sample_paths",
    "site_effects",
    "trace",
    "variance_map",
    "variance_screen",
]
