"""Laplace's method about the centre of mass of a skewed density, in place of its mode.

With smooth correlations and dense sites, the posterior of the log variance lies along a thin
ridge. The ridge is highest where it is narrowest, so its mode is far from its mass, and Laplace's
approximation there is too low, jumps between modes and has poles. Counting the width,

    log p(y) ~ max over v of  log p(y | A v) - |v|^2 / 2 - log|I + A' K(A v) A| / 2,

with K the Gauss-Newton curvature. This is the variational bound of a Gaussian density, expanded to
second order. As a maximum it is continuous in the parameters, and needs no derivative of v.
"""

from typing import NamedTuple

import jax

from nsgp_jax.arrays import Array, Float
from nsgp_jax.kernels.laplace import Conditional, whitened_precision
from nsgp_jax.kernels.linalg import cholesky, invert, invert_lower


class WithVolume(NamedTuple):
    """A likelihood plus the log volume of the Gaussian density about each point."""

    likelihood: Conditional
    loading: Float[Array, "n j"]

    def log_density(self, eta: Float[Array, " n"]) -> Float[Array, ""]:
        return self.likelihood.log_density(eta) - invert(self._precision(eta))[1] / 2

    def gradient(self, eta: Float[Array, " n"]) -> Float[Array, " n"]:
        root = self._root(eta)
        pull_back = jax.vjp(lambda eta: self.safe_curvature(eta), eta)[1]
        return self.likelihood.gradient(eta) - pull_back(root.T @ root)[0] / 2

    def curvature(self, eta: Float[Array, " n"]) -> Float[Array, "n n"]:
        own = self.likelihood.volume_curvature(eta, self._root(eta))
        return self.likelihood.curvature(eta) + own

    def safe_curvature(self, eta: Float[Array, " n"]) -> Float[Array, "n n"]:
        return self.likelihood.safe_curvature(eta)

    def _precision(self, eta: Array) -> Float[Array, "j j"]:
        return whitened_precision(self.safe_curvature(eta), self.loading)

    def _root(self, eta: Array) -> Float[Array, "j n"]:
        """Return W such that W'W is the covariance of eta."""
        return invert_lower(cholesky(self._precision(eta))) @ self.loading.T
