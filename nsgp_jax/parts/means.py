"""The mean: a regression on the sites, plus harmonics in time."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from nsgp_jax.core.frame import Frame
from nsgp_jax.errors import InputError, check_choice

_DEGREES = {"zero": -1, "site": -1, "constant": 0, "linear": 1, "quadratic": 2}


class Mean(eqx.Module):
    """The mean of the process.

    Coordinates and covariates are centred on the sites, so the intercept is the level at the
    centre of the network and each slope is in the user's units.

    Args:
        kind: "zero", "constant", "linear", "quadratic", or "site": one level a site, integrated
            out under a flat prior (Damian et al. 2003, eq. 5) and kriged to new sites.
        covariates: Names of the data's covariates to regress on.
        harmonics: The number of sine and cosine pairs (Huang 2008, eq. 5.1). They run along time,
            or along the coordinate of a single one-dimensional series.
        period: Their period; in days when the times are dates.
    """

    kind: str = eqx.field(static=True)
    covariates: tuple[str, ...] = eqx.field(static=True)
    harmonics: int = eqx.field(static=True)
    period: float = eqx.field(static=True)

    def __init__(
        self,
        kind: str = "constant",
        *,
        covariates: Sequence[str] = (),
        harmonics: int = 0,
        period: float = 365.25,
    ) -> None:
        check_choice("mean", kind, _DEGREES)
        if harmonics < 0 or not period > 0:
            raise InputError("harmonics must be 0 or more, and their period positive")
        self.kind, self.harmonics, self.period = kind, int(harmonics), float(period)
        self.covariates = (covariates,) if isinstance(covariates, str) else tuple(covariates)

    def site_design(
        self, frame: Frame, points: Float[Array, "m d"], covariates: Float[Array, "m c"]
    ) -> Float[Array, "m p"]:
        """Return the columns that vary between sites."""
        centred = points - frame.centre
        columns = [
            jnp.prod(centred[:, list(axes)], axis=1) for axes in self._terms(points.shape[1])
        ]
        if self.kind != "site":
            columns += list((covariates - jnp.mean(frame.covariates, axis=0)).T)
        if len(frame.constants["times"]) == 1:
            columns += list(self._waves(points[:, 0]).T)
        return jnp.stack(columns, axis=1) if columns else jnp.zeros((len(points), 0))

    def time_design(self, frame: Frame) -> Float[Array, "T q"]:
        """Return the columns that vary between times."""
        times = frame.constants["times"]
        return self._waves(times) if len(times) > 1 else jnp.zeros((len(times), 0))

    def labels(self, d: int) -> list[str]:
        """Name the coefficients."""
        terms = ["*".join("xyz"[axis] for axis in axes) or "intercept" for axes in self._terms(d)]
        waves = [f"{wave}{k + 1}" for wave in ("cos", "sin") for k in range(self.harmonics)]
        return [*terms, *(() if self.kind == "site" else self.covariates), *waves]

    def _terms(self, d: int) -> list[tuple[int, ...]]:
        degrees = range(_DEGREES[self.kind] + 1)
        return [t for k in degrees for t in itertools.combinations_with_replacement(range(d), k)]

    def _waves(self, times: Array) -> Array:
        phase = 2 * jnp.pi / self.period * jnp.outer(times, jnp.arange(1, self.harmonics + 1))
        return jnp.hstack([jnp.cos(phase), jnp.sin(phase)])
