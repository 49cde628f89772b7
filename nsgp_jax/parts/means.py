"""The mean: a regression on the sites, and on time."""

import dataclasses
import itertools
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from nsgp_jax.arrays import Array, Bool, Float, namespace
from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import TIME, Frame, Points
from nsgp_jax.core.parameters import Parameter, Params
from nsgp_jax.core.part import Part, as_names, register
from nsgp_jax.core.projection import on_sphere
from nsgp_jax.errors import InputError, check_choice

_DEGREES = {"zero": -1, "site": -1, "constant": 0, "linear": 1, "quadratic": 2}
_MOST_REGIONS = 32

Levels = tuple[tuple[str, tuple[str, ...]], ...]


class Mean(Part):
    """The mean of the process.

    Coordinates, covariates and time are centred on the data, so the intercept is the level at the
    centre of the data, which a fit's summary gives, and each slope is in the user's units. On the
    sphere the coordinates are Cartesian, so a linear mean is a spherical harmonic of degree 1.

    Args:
        kind: "zero", "constant", "linear", "quadratic", or "site": one level a site, integrated
            out under a flat prior (Damian et al. 2003, eq. 5) and kriged to new sites.
        covariates: Names of the data's covariates to regress on. They may vary in time. A category
            has a coefficient for each level but the first.
        harmonics: The number of sine and cosine pairs (Huang 2008, eq. 5.1). They run along time,
            or along the coordinate of a single one-dimensional series.
        period: Their period: in days when the times are dates, and else in the times' own unit.
        trend: Add a straight line in time; its slope is per day when the times are dates.
        regions: Let the coefficients of the trend and the harmonics vary smoothly in space, as a
            blend of this many regions' own.
        changing, levels, own_times: What `fit` finds in the data: the covariates that vary in
            time, the levels of each category, and whether each site has its own time.
    """

    kind: str = eqx.field(static=True)
    covariates: tuple[str, ...] = eqx.field(static=True)
    harmonics: int = eqx.field(static=True)
    period: float = eqx.field(static=True)
    trend: bool = eqx.field(static=True)
    regions: int | None = eqx.field(static=True)
    changing: tuple[str, ...] = eqx.field(static=True)
    levels: Levels = eqx.field(static=True)
    own_times: bool = eqx.field(static=True)

    implied = ("trend", "regions", "changing", "levels", "own_times")
    meanings = {"beta": "coefficients of the mean"}

    def __init__(
        self,
        kind: str = "constant",
        *,
        covariates: Sequence[str] = (),
        harmonics: int = 0,
        period: float = 365.25,
        trend: bool = False,
        regions: int | None = None,
        changing: Sequence[str] = (),
        levels: Sequence[Any] = (),
        own_times: bool = False,
    ) -> None:
        check_choice("mean", kind, _DEGREES)
        if harmonics < 0 or not 0 < period < np.inf:
            raise InputError("harmonics must be 0 or more, and their period positive")
        if regions is not None:
            if not isinstance(regions, Integral) or not 2 <= regions <= _MOST_REGIONS:
                raise InputError(f"regions is {regions}; give a whole number from 2 to 32")
            if not (trend or harmonics):
                raise InputError(
                    "regions let a trend or harmonics vary in space; give one of those"
                )
        self.kind, self.harmonics, self.period = kind, int(harmonics), float(period)
        self.covariates, self.changing = as_names(covariates), tuple(changing)
        self.trend, self.regions = bool(trend), regions and int(regions)
        self.levels = tuple((name, tuple(map(str, labels))) for name, labels in levels)
        self.own_times = own_times

    @property
    def in_time(self) -> bool:
        """Whether it has a trend or harmonics."""
        return bool(self.trend or self.harmonics)

    def bound(self, data: Data) -> "Mean":
        sites, names = data.sites, (*self.covariates, *self.changing)
        if not (names or self.in_time):
            return self
        levels, series = [], data.coords.shape[1] == 1  # a series has harmonics along itself
        for name in filter(sites.categories.__contains__, names):
            seen, labels = set(sites.covariates[name]), sites.categories[name]
            levels.append((name, tuple(label * (i in seen) for i, label in enumerate(labels))))
        return dataclasses.replace(
            self,
            covariates=tuple(name for name in names if name not in sites.histories),
            changing=tuple(name for name in names if name in sites.histories),
            levels=tuple(levels),
            own_times=sites.times is not None and (self.trend or (self.in_time and not series)),
        )

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        start, unit = frame.constants["beta_start"], frame.constants["beta_unit"]
        beta = Parameter(dist.Normal(start, 5 * unit), start, unit=unit / 3)
        return {"beta": beta} if len(start) else {}

    def columns(self) -> tuple[str, ...]:
        return (*self.covariates, *[TIME] * self.own_times)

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
        if self.harmonics and times == 1 and data.coords.shape[1] > 1 and not self.own_times:
            raise InputError("harmonics need times or a one-dimensional series; remove them")
        if (self.trend or self.regions) and times == 1 and not self.own_times:
            raise InputError("a trend in time, or regions, need times; add a time column")
        if self.in_time and times > 1 and np.asarray(data.times).dtype.kind not in "Miuf":
            what = "harmonics need" if self.harmonics else "a trend needs"
            raise InputError(f"{what} times that are dates or numbers, and these are text")
        if 2 * (self.regions or 0) > (n := len(data.sites)):
            raise InputError(f"{self.regions} regions are too many for {n} sites; give {n // 2}")

    def describe(self) -> str:
        words = ["a level for each site" if self.kind == "site" else f"{self.kind} mean"]
        words += [f"covariate {name}" for name in (*self.covariates, *self.changing)]
        if self.harmonics:
            plural = "s" if self.harmonics > 1 else ""
            words.append(f"{self.harmonics} harmonic{plural} of period {self.period:.6g}")
        if self.trend:
            words.append("a trend")
        return ", ".join(words) + f" varying over {self.regions} regions" * bool(self.regions)

    def centred(self, frame: Frame, seen: Bool[Array, "T n"]) -> Frame:
        """Under site levels, add the average of each term in time over the observations.

        Taking it out makes a level the site's mean over the record, which is known whatever the
        coefficients are. Otherwise it would be the value where every term is zero. For part of a
        cycle, or a covariate that changes little within a site, that is a wild extrapolation
        whose error only the coefficients' own error cancels.
        """
        if self.kind != "site":
            return frame
        if self.changing:
            departures = frame.constants["histories"] - frame.constants["history_means"]
            totals = (departures * seen.T[..., None]).sum(axis=1)
            frame = frame.with_constants(history_by_site=totals / seen.sum(axis=0)[:, None])
        if self.in_time:
            times = frame.constants["times"]
            terms = namespace(times, seen).stack(self._along(frame, times))
            frame = frame.with_constants(mean_in_time=terms @ seen.sum(axis=1) / seen.sum())
        return frame

    def within_levels(self, params: Params, frame: Frame) -> Float[np.ndarray, "#n"]:
        """Return the part of each fitted site's level that is due to the covariates in time. A new
        site gets that part from its own covariates, so it is not carried there with the rest."""
        by_site: Any = frame.constants.get("history_by_site")
        if by_site is None:
            return np.zeros(1)
        return by_site @ params["beta"][-len(self.changing) :]

    def at(
        self, params: Params, frame: Frame, points: Points, times: Array | None = None
    ) -> Float[Array, "T m"]:
        """Return the regression mean as a table of times by points."""
        return jnp.tensordot(params.get("beta", jnp.zeros(0)), self.design(frame, points, times), 1)

    def design(
        self, frame: Frame, points: Points, times: Array | None = None
    ) -> Float[Array, "p T m"]:
        """Return each column of the design as a table of times by points. The `times`, which the
        points' history must share, are by default the data's."""
        times = frame.constants["times"] if times is None else times
        tables = [column[None] for column in self._in_space(frame, points)]
        tables += self._in_time(frame, points, times)
        xp, shape = namespace(times, points.coords, *tables), (len(times), len(points.coords))
        return (
            xp.stack([xp.broadcast_to(a, shape) for a in tables])
            if tables
            else xp.zeros((0, *shape))
        )

    def time_columns(self, frame: Frame) -> Float[Array, "T r"]:
        """Return series that, with a constant, span the design at every site."""
        times = frame.constants["times"]
        columns = [times[:, None][:, :0], *self._along(frame, times[:, None])]
        if self.changing:
            columns += list(frame.constants["histories"])
        return namespace(*columns).concatenate(columns, axis=1)

    def without_waves(self, frame: Frame, values: np.ndarray) -> np.ndarray:
        """Take the least-squares terms that vary in time out of a table of values."""
        if not (self.in_time or self.changing) or len(values) == 1:
            return values
        first, beta = len(self._in_space(frame, frame.points)), frame.constants["beta_start"]
        return values - np.tensordot(beta[first:], self.design(frame, frame.points)[first:], 1)

    def labels(self, d: int) -> list[str]:
        """Name the coefficients."""
        terms = ["*".join("xyz"[axis] for axis in axes) or "intercept" for axes in self._terms(d)]
        for name in () if self.kind == "site" else self.covariates:
            levels = self._contrasts(name)
            terms += [name] if levels is None else [f"{name}={label}" for _, label in levels]
        timed = [f"{wave}{k + 1}" for wave in ("cos", "sin") for k in range(self.harmonics)]
        timed += ["trend"] * self.trend
        local = [f"{name}:{k + 1}" for name in timed for k in range(1, self.regions or 1)]
        return [*terms, *timed, *local, *self.changing]

    def base_level(self, name: str) -> str | None:
        """Return the level of a category that has no coefficient, if there is one."""
        present = [label for label in dict(self.levels)[name] if label]
        return present[0] if len(self._contrasts(name) or ()) < len(present) else None

    def _in_space(self, frame: Frame, points: Points) -> list[Array]:
        centred, d = points.coords - frame.centre, points.coords.shape[1]
        columns = [centred[:, list(axes)].prod(axis=1) for axes in self._terms(d)]
        for i, name in enumerate(() if self.kind == "site" else self.covariates):
            own, levels = points.covariates[:, i], self._contrasts(name)
            if levels is None:
                columns.append(own - frame.covariates[:, i].mean())
            columns += [(own == code) * 1.0 for code, _ in levels or ()]
        return columns

    def _in_time(self, frame: Frame, points: Points, times: Array) -> list[Array]:
        clock = times[:, None] if len(frame.constants["times"]) > 1 else points.coords[:, 0][None]
        if self.own_times:
            clock = points.covariates[:, len(self.covariates)][None]
        tables = self._along(frame, clock)
        averages = frame.constants.get("mean_in_time")
        if averages is not None:
            tables = [table - average for table, average in zip(tables, averages, strict=True)]
        if self.regions:
            shares = _shares(frame, points.coords)[1:] - frame.constants["mean_shares"][1:, None]
            tables += [table * share for table in tables for share in shares]
        if self.changing:
            departures = (points.history - frame.constants["history_means"]).T
            by_site: Any = frame.constants.get("history_by_site")
            if by_site is not None:
                departures = [
                    table - points.take(average, 0.0)
                    for table, average in zip(departures, by_site.T, strict=True)
                ]
            tables += list(departures)
        return tables

    def _along(self, frame: Frame, clock: Array) -> list[Array]:
        xp = namespace(clock)
        phases = [2 * np.pi * (k + 1) / self.period * clock for k in range(self.harmonics)]
        waves = [wave(phase) for wave in (xp.cos, xp.sin) for phase in phases]
        return [*waves, clock - frame.constants["time_centre"]] if self.trend else waves

    def _contrasts(self, name: str) -> list[tuple[int, str]] | None:
        """Return the code and the label of each level that has a coefficient, if it is a category.
        A level that the data lack has no label."""
        if (labels := dict(self.levels).get(name)) is None:
            return None
        present = [(code, str(label)) for code, label in enumerate(labels) if label]
        first = next(other for other in self.covariates if other in dict(self.levels))
        return present if self.kind == "zero" and name == first else present[1:]

    def _terms(self, d: int) -> list[tuple[int, ...]]:
        degrees = range(_DEGREES[self.kind] + 1)
        return [t for k in degrees for t in itertools.combinations_with_replacement(range(d), k)]


def _shares(frame: Frame, coords: Float[Array, "m d"]) -> Float[Array, "k m"]:
    """Return each region's weight at some places. They sum to 1, so nothing is extrapolated."""
    centres, width = frame.constants["mean_centres"], frame.constants["mean_width"]
    xp = namespace(coords, centres)
    apart = ((centres[:, None] - coords) ** 2).sum(axis=-1) / (2 * width)
    weights = xp.exp(apart.min(axis=0) - apart)
    return weights / weights.sum(axis=0)


def with_regions(frame: Frame, centres: Float[Array, "k d"], width: Float[Array, ""]) -> Frame:
    """Add the constants of a mean's regions."""
    frame = frame.with_constants(mean_centres=centres, mean_width=width)
    return frame.with_constants(mean_shares=_shares(frame, frame.coords).mean(axis=1))


register(Mean, key="mean", names={kind: Mean(kind) for kind in _DEGREES})
