"""The exact Gaussian likelihood of the data, given the covariance of one time."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Float, Int
from nsgp_jax.kernels.linalg import cut_off, gram, invert
from nsgp_jax.kernels.shp import ScaledGaussian
from nsgp_jax.solvers import gaps
from nsgp_jax.solvers.serial import Serial, serial_forms


class Observations(eqx.Module):
    """The values and the mean's design, stacked as q = 1 + p tables of times by sites.

    Attributes:
        complete: Rows with the same scatter as the complete times. There are at most about n, so
            the cost of the likelihood does not grow with T.
        gappy: The other times, with zeros in the gaps. Under autocorrelation, every time that has
            a value, from the earliest to the latest.
        counts: The number of observations at each site, less one if its level is integrated out.
            A site whose count is zero says nothing of the others, and is cut off from them.
        serial: Under autocorrelation, the times of `gappy`.
    """

    complete: Float[Array, "q r n"]
    gappy: Float[Array, "q g n"]
    missing: Int[Array, "g m"]
    times: Float[Array, ""]
    counts: Float[Array, " n"]
    serial: Serial | None
    site_means: bool = eqx.field(static=True)

    @property
    def is_complete(self) -> bool:
        """Whether the times are independent and have no gaps."""
        return self.gappy.shape[1] == 0

    def without(self, sites: Any) -> "Observations":
        """Return these observations less those of some sites, in arrays of the same shapes."""
        kept = np.ones(len(self.counts), bool)
        kept[sites] = False
        return dataclasses.replace(
            self, complete=self.complete * kept, gappy=self.gappy * kept, counts=self.counts * kept
        )

    def forms(
        self, covariance: Float[Array, "n n"], mix: Float[Array, "k q"], carried: Array | None
    ) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
        """Return the quadratic forms between mixes of the tables, and the log determinant."""
        n, dof, kept = len(covariance), self.times - self.site_means, self.counts > 0
        covariance = cut_off(covariance, kept)
        complete, gappy = jnp.tensordot(mix, self.complete, 1), jnp.tensordot(mix, self.gappy, 1)
        if self.is_complete:
            forms, log_det = gram(covariance, complete)
            return forms, dof * log_det + self.site_means * n * jnp.log(self.times)

        if self.serial is not None and carried is not None:
            return serial_forms(covariance, carried, gappy, self.serial, kept, self.site_means)

        precision, log_det = invert(covariance)
        filled = gaps.fill_independent(precision, gappy, self.missing)
        forms = _pair(complete @ precision, complete) + _pair(filled.solved, filled.tables)
        total = self.times * log_det + filled.log_det
        if not self.site_means:
            return forms, total
        # The levels have precision Q (T S - C) Q, where C sums the gaps' conditional covariances.
        index = self.missing[:, :, None], self.missing[:, None, :]
        middle, middle_log_det = invert(
            (self.times * covariance).at[index].add(-filled.covariance, mode="drop")
        )
        sums = jnp.sum(filled.tables - gappy, axis=1)  # the tables themselves sum to zero
        return forms - sums @ middle @ sums.T, total + middle_log_det - 2 * log_det

    def log_likelihood(
        self, forms: Float[Array, "1 1"], log_det: Float[Array, ""]
    ) -> Float[Array, ""]:
        """Return the log likelihood of the residuals that have this form."""
        return -(forms[0, 0] + log_det + jnp.sum(self.counts) * jnp.log(2 * jnp.pi)) / 2

    def scaled(self, covariance: Float[Array, "n n"], mix: Float[Array, " q"]) -> ScaledGaussian:
        """Return the likelihood of independent times as a function of each site's scale."""
        complete, gappy = jnp.tensordot(mix, self.complete, 1), jnp.tensordot(mix, self.gappy, 1)
        precision, log_det = invert(cut_off(covariance, self.counts > 0))
        quadratic = precision * (complete.T @ complete + gappy.T @ gappy)
        if self.is_complete:
            log_det = (self.times - self.site_means) * log_det
            log_det += self.site_means * len(covariance) * jnp.log(self.times)
        else:
            log_det = self.forms(covariance, mix[None], None)[1]
            lost = gaps.downdates(precision, self.missing)
            weighted = (lost * gappy[:, None]).reshape(-1, len(covariance))
            quadratic -= weighted.T @ weighted
            if self.site_means:
                lost = lost.reshape(weighted.shape)
                levels, pull = invert(self.times * precision - lost.T @ lost)[0], lost.T @ weighted
                quadratic -= pull.T @ levels @ pull
        constant = -(log_det + jnp.sum(self.counts) * jnp.log(2 * jnp.pi)) / 2
        return ScaledGaussian(quadratic, self.counts, constant)


def _pair(a: Float[Array, "k r n"], b: Float[Array, "k r n"]) -> Float[Array, "k k"]:
    return jnp.tensordot(a, b, ((1, 2), (1, 2)))
