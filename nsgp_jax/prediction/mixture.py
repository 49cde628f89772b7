"""Mixtures of Gaussians on the transformed scale, and what they imply in the data's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri, log_ndtr, logsumexp, ndtr, ndtri

from nsgp_jax.core.transforms import TRANSFORMS, clipped_moments
from nsgp_jax.model.model import Model
from nsgp_jax.prediction.conditional import Law

Table = Float[np.ndarray, "T m"]
Bounds = Float[np.ndarray, "2 T m"]


class Mixture(NamedTuple):
    """Components along the first axis. `latent_variances` leave out the noise.

    If `piled`, and always under a square root, the mass below zero lies at zero.
    """

    weights: Float[np.ndarray, " J"]
    means: Float[np.ndarray, "J T m"]
    variances: Float[np.ndarray, "J #T m"]
    latent_variances: Float[np.ndarray, "J #T m"]
    transform: str
    piled: bool = False

    @property
    def floor(self) -> float:
        """The least value, on the transformed scale."""
        return 0.0 if self.piled or self.transform == "sqrt" else -np.inf

    def select(self, mask: Bool[np.ndarray, "T m"]) -> "Mixture":
        """Return the marked entries, as one row."""
        means, variances, latent = (
            np.broadcast_to(a, self.means.shape)[:, None, mask]
            for a in (self.means, self.variances, self.latent_variances)
        )
        return self._replace(means=means, variances=variances, latent_variances=latent)

    def log_densities(self, values: Table) -> Float[np.ndarray, "J T m"]:
        """Return each component's log density; where mass is piled at zero, that of the mass."""
        transform, sds = TRANSFORMS[self.transform], np.sqrt(self.variances)
        with np.errstate(all="ignore"):
            z = (transform.forward(values) - self.means) / sds
            logs = -(z**2) / 2 - np.log(sds * np.sqrt(2 * np.pi)) + transform.log_slope(values)
            if self.floor == 0:
                logs = np.where(values == 0, log_ndtr(z), np.where(values < 0, -np.inf, logs))
        return np.where(np.isnan(logs) & ~np.isnan(values), -np.inf, logs)

    def log_density(self, values: Table) -> Table:
        """Return the log density."""
        return logsumexp(self.log_densities(values) + np.log(self.weights)[:, None, None], axis=0)

    def cdf(self, values: Table) -> Table:
        """Return the distribution function."""
        with np.errstate(all="ignore"):
            z = TRANSFORMS[self.transform].forward(values)
        return self._cdf(np.where((z >= self.floor) | np.isnan(values), z, -np.inf))

    def quantile(self, q: float) -> Table:
        """Return a quantile."""
        with np.errstate(over="ignore"):
            return TRANSFORMS[self.transform].inverse(np.maximum(self._quantile(q), self.floor))

    def _quantile(self, q: float) -> Table:
        """Solve for a quantile by Newton's method on the probit scale, kept inside a bracket."""
        sds, goal = np.sqrt(self.variances), ndtri(q)
        own = self.means + sds * goal
        low, high = own.min(axis=0), own.max(axis=0)
        centre, spread = self._location_and_scale()
        z = np.clip(centre + spread * goal, low, high)
        close = 1e-9 * np.exp(self._mean(np.log(sds)))  # a few vast components do not sway this
        for _ in range(100 if len(self.weights) > 1 else 0):
            scores = (z - self.means) / sds
            probit = ndtri(np.clip(self._mean(ndtr(scores)), 1e-300, 1 - 1e-16))
            low, high = np.where(probit < goal, z, low), np.where(probit < goal, high, z)
            with np.errstate(all="ignore"):
                step = (
                    (goal - probit)
                    * np.exp(-(probit**2) / 2)
                    / self._mean(np.exp(-(scores**2) / 2) / sds)
                )
            inside = (z + step >= low) & (z + step <= high)
            z = np.where(inside, z + step, (low + high) / 2)
            if np.all(inside & (np.abs(probit - goal) < 1e-4) | (high - low < close)):
                break
        return z

    def crps(self, values: Table, bounds: Bounds | None = None) -> Table:
        """Integrate (F - step)^2 on each side of the value, with nodes crowded where F moves.

        With `bounds`, F is that of the distribution clipped to them.
        """
        transform, sds = TRANSFORMS[self.transform], np.sqrt(self.variances)
        if len(sds) == 1 and self.transform == "none" and bounds is None:
            z = (values - self.means[0]) / sds[0]
            return sds[0] * (
                z * (2 * ndtr(z) - 1) + (2**0.5 * np.exp(-(z**2) / 2) - 1) / np.pi**0.5
            )
        centre, spread = self._location_and_scale()
        low, high = (self.means - 7 * sds).min(axis=0), (self.means + 7 * sds).max(axis=0)
        least, most = self._edges(bounds)
        low, high = np.clip(low, least, most), np.clip(high, least, most)
        if bounds is not None:  # the tails may set the mean and variance
            lower, upper = self._quantile(0.25), self._quantile(0.75)
            centre, spread = (lower + upper) / 2, np.maximum(upper - lower, sds.min(axis=0))
        nearest = np.clip(values, transform.inverse(low), transform.inverse(high))
        with np.errstate(all="ignore"):
            split = np.clip(transform.forward(nearest), low, high)
        total = np.abs(values - nearest)
        edges = [np.arcsinh((edge - centre) / spread) for edge in (low, split, high)]
        for side in (0, 1):
            half = (edges[side + 1] - edges[side]) / 2
            for node, weight in zip(*np.polynomial.legendre.leggauss(24), strict=True):
                u = edges[side] + half * (1 + node)
                z = centre + spread * np.sinh(u)
                with np.errstate(all="ignore"):
                    stretch = (
                        spread * np.cosh(u) * np.exp(-transform.log_slope(transform.inverse(z)))
                    )
                total = total + weight * half * stretch * (self._cdf(z) - side) ** 2
        return total

    def moments(self, bounds: Bounds | None = None) -> tuple[Table, Table, Table]:
        """Return the mean and variance of an observation, and the variance without its noise.

        With `bounds`, they are those of the distribution clipped to them.
        """

        def pooled(variances: np.ndarray) -> tuple[Table, Table]:
            if bounds is None and (self.transform == "sqrt" or not self.piled):
                parts = TRANSFORMS[self.transform].moments(self.means, variances)
            else:
                parts = clipped_moments(self.transform, self.means, variances, *self._edges(bounds))
            return pool(self.weights, *parts)

        return *pooled(self.variances), pooled(self.latent_variances)[1]

    def _edges(self, bounds: Bounds | None) -> np.ndarray:
        """Return the ends of the support, on the transformed scale."""
        if bounds is None:
            return np.array([self.floor, np.inf])
        with np.errstate(all="ignore"):
            return np.fmax(TRANSFORMS[self.transform].forward(bounds), self.floor)

    def _mean(self, values: np.ndarray) -> Table:
        return np.tensordot(self.weights, values, 1)

    def _cdf(self, z: Table) -> Table:
        return self._mean(ndtr((z - self.means) / np.sqrt(self.variances)))

    def _location_and_scale(self) -> tuple[Table, Table]:
        mean, variance = pool(self.weights, self.means, self.variances)
        return mean, np.sqrt(variance)


def pool(
    weights: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of a mixture from those of its components."""
    mean = np.tensordot(weights, means, 1)
    return mean, np.tensordot(weights, variances, 1) + np.tensordot(weights, (means - mean) ** 2, 1)


def normal_scores(draws: int, each: int) -> Float[np.ndarray, "2 each draws 1"]:
    """Return two standard normal scores for each node of each draw, from a stratified lattice."""
    count = draws * each
    rank = np.argsort(np.argsort(np.arange(draws) * (np.sqrt(5) - 1) / 2 % 1))
    first = np.arange(each)[:, None] * draws + rank
    second = np.argsort(np.argsort(np.arange(count) * np.sqrt(2) % 1))[first]
    scores = ndtri((np.stack([first, second]) + 0.5) / count)
    return scores[..., None] / max(scores[0].std(), 1e-300)


def mixture_of(model: Model, law: Law, each: int, level_freedom: float | None = None) -> Mixture:
    """Expand each draw's law into `each` Gaussians over the unknown local variance and nugget.

    With `level_freedom`, a new site's level is Student's t, and is the more uncertain the larger
    the site's nugget. The components run over the draws first.
    """
    local, (draws, times, points) = law.local, law.z_mean.shape
    first, second = normal_scores(draws, each)
    variance = np.exp(local.log_variance + np.sqrt(local.log_variance_spread) * first)[..., None, :]
    nugget = (local.nugget * np.exp(np.sqrt(local.log_nugget_spread) * second))[..., None, :]
    if df := model.nugget.df:
        nugget = nugget * (df / chdtri(df, ndtr(second)))[..., None, :]
    latent = variance * law.z_variance + law.trend_variance
    if level_freedom and second.size > 1:
        factors = 1 / chdtri(level_freedom, ndtr(second))
        latent = latent + (factors / factors.mean() - 1)[..., None] * law.level_variance
    noise = model.nugget.variance(nugget, variance) + max(model.jitter, 1e-16) * variance
    share = 1 if law.noise_share is None else law.noise_share
    total = latent + share * (noise + local.known[..., None, :])
    means = (law.trend + np.sqrt(variance) * law.z_mean).reshape(-1, times, points)
    total, latent = (np.reshape(a, (len(means), -1, points)) for a in (total, latent))
    return Mixture(np.full(len(means), 1 / len(means)), means, total, latent, model.transform)


def combine(parts: Sequence[tuple[float, Mixture]]) -> Mixture:
    """Mix mixtures."""
    if len(parts) == 1:
        return parts[0][1]
    weights = np.concatenate([weight * part.weights for weight, part in parts])
    means, variances, latent = (
        np.concatenate(
            [np.broadcast_to(getattr(part, name), part.means.shape) for _, part in parts]
        )
        for name in ("means", "variances", "latent_variances")
    )
    return Mixture(weights, means, variances, latent, parts[0][1].transform)
