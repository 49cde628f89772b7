"""The mean: a regression on the sites, plus harmonics in time."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from nsgp_jax.arrays import Array, Float, namespace
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.parameters import Parameter, Params
from nsgp_jax.core.part import Part, register
from nsgp_jax.core.projection import on_sphere
from nsgp_jax.errors import InputError, check_choice

_DEGREES = {"zero": -1, "site": -1, "constant": 0, "linear": 1, "quadratic": 2}


class Mean(Part):
    """The mean of the process.

    Coordinates and covariates are centred on the sites, so the intercept is the level at the
    centre of the network and each slope is in the user's units. On the sphere the coordinates are
    Cartesian, so a linear mean is a spherical harmonic of degree 1.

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

    meanings = {"beta": "coefficients of the mean"}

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

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        start, unit = frame.constants["beta_start"], frame.constants["beta_unit"]
        return (
            {"beta": Parameter(dist.Normal(start, 5 * unit), start, unit=unit / 3)}
            if len(start)
            else {}
        )

    def columns(self) -> tuple[str, ...]:
        return self.covariates

    def check(self, data: Data) -> None:
        times, count = data.sample_size, np.sum(~np.isnan(data.values))
        sparse = data.covariance is None and count < 2 * len(data.sites)
        if self.kind == "site" and (times < 3 or sparse):
            raise InputError(
                "a level for each site needs replicates at 3 or more times, and there are "
                f"{times}; add a time column, or choose a constant mean"
            )
        if self.kind == "quadratic" and on_sphere(data.sites.crs):
            raise InputError(
                "the terms of a quadratic mean are collinear on the sphere; choose a linear mean, "
                "with a covariate such as the square of the latitude"
            )
        if self.harmonics and times == 1 and data.coords.shape[1] > 1:
            raise InputError("harmonics need times or a one-dimensional series; remove them")
        if self.harmonics and times > 1 and np.asarray(data.times).dtype.kind not in "Miuf":
            raise InputError("harmonics need times that are dates or numbers, and these are text")

    def describe(self) -> str:
        words = ["a level for each site" if self.kind == "site" else f"{self.kind} mean"]
        words += [f"covariate {name}" for name in self.covariates]
        return ", ".join(words + [f"{self.harmonics} harmonics"] * bool(self.harmonics))

    def at(self, params: Params, frame: Frame, points: Points) -> Float[Array, "T m"]:
        """Return the regression mean as a table of times by points."""
        return jnp.tensordot(params.get("beta", jnp.zeros(0)), self.design(frame, points), 1)

    def design(self, frame: Frame, points: Points) -> Float[Array, "p T m"]:
        """Return each column of the design as a table of times by points."""
        in_space, in_time = self._site_design(frame, points).T, self.time_design(frame).T
        shape = (in_time.shape[1], len(points.coords))
        tables = in_space[:, None, :], in_time[:, :, None]
        xp = namespace(*tables)
        return xp.concatenate([xp.broadcast_to(a, (len(a), *shape)) for a in tables])

    def without_waves(self, frame: Frame, values: np.ndarray) -> np.ndarray:
        """Take the least-squares harmonics in time out of a table of values."""
        if not self.harmonics:
            return values
        waves = np.asarray(self.time_design(frame))
        return values - (waves @ frame.constants["beta_start"][-waves.shape[1] :])[:, None]

    def _site_design(self, frame: Frame, where: Points) -> Float[Array, "m p"]:
        points, own = where.coords, slice(len(self.covariates))
        xp = namespace(centred := points - frame.centre, where.covariates, frame.covariates)
        columns = [xp.prod(centred[:, list(axes)], axis=1) for axes in self._terms(points.shape[1])]
        if self.kind != "site":
            columns += list((where.covariates - xp.mean(frame.covariates, axis=0))[:, own].T)
        if len(frame.constants["times"]) == 1:
            columns += list(self._waves(points[:, 0]).T)
        return xp.stack(columns, axis=1) if columns else xp.zeros((len(points), 0))

    def time_design(self, frame: Frame) -> Float[Array, "T q"]:
        """Return the columns that vary between times."""
        times = frame.constants["times"]
        return self._waves(times) if len(times) > 1 else np.zeros((len(times), 0))

    def labels(self, d: int) -> list[str]:
        """Name the coefficients."""
        terms = ["*".join("xyz"[axis] for axis in axes) or "intercept" for axes in self._terms(d)]
        waves = [f"{wave}{k + 1}" for wave in ("cos", "sin") for k in range(self.harmonics)]
        return [*terms, *(() if self.kind == "site" else self.covariates), *waves]

    def _terms(self, d: int) -> list[tuple[int, ...]]:
        degrees = range(_DEGREES[self.kind] + 1)
        return [t for k in degrees for t in itertools.combinations_with_replacement(range(d), k)]

    def _waves(self, times: Array) -> Array:
        xp = namespace(times)
        phase = 2 * np.pi / self.period * xp.outer(times, np.arange(1, self.harmonics + 1))
        return xp.hstack([xp.cos(phase), xp.sin(phase)])


register(Mean, key="mean", names={kind: Mean(kind) for kind in _DEGREES})
