"""What the rest of the package may ask of the covariance of the observations."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Bool, Float, Int, PRNGKeyArray
from nsgp_jax.core.data import Data
from nsgp_jax.core.parameters import Params
from nsgp_jax.core.part import Part
from nsgp_jax.errors import InputError
from nsgp_jax.kernels.linalg import add_diagonal
from nsgp_jax.parts.covariances import Covariance, Features, take_rows
from nsgp_jax.parts.times import Time
from nsgp_jax.solvers.observations import Observations
from nsgp_jax.solvers.serial import Serial, markov

LARGE_MODELS = "the default model, or gp with a constant mean and independent times"

Function = TypeVar("Function", bound=Callable[..., Any])


def needs_matrix(function: Function) -> Function:
    """Mark a function that asks a factor for its whole matrix, and so needs a dense solver."""
    return function


class Process(NamedTuple):
    """The process at the sites, at given parameters. With each site divided by its `sd`, the
    observations are Z plus independent noise of variance `noise`, jitter included."""

    covariance: Covariance
    time: Time
    params: Params
    features: Features
    sd: Float[Array, " n"]
    noise: Float[Array, "#n"]

    def cross(self, new: Features) -> Float[Array, "n m"]:
        """Return the covariance of Z between the sites and other points."""
        return self.covariance.between(self.params, self.features, new)

    def carried(self, serial: Serial | None) -> Any:
        """Return the correlation of consecutive times, or None if they are independent."""
        return serial and self.time.between(self.params, serial.steps[:-1], serial.steps[1:])

    def at(self, rows: Int[Array, " w"]) -> "Process":
        """Return the process at some of the sites."""
        noise = self.noise if len(self.noise) == 1 else self.noise[rows]
        return self._replace(features=take_rows(self.features, rows), sd=self.sd[rows], noise=noise)

    def among(self) -> Float[Array, "n n"]:
        """Return the covariance of the standardised observations."""
        return add_diagonal(self.cross(self.features), self.noise)

    def variances(self) -> Float[Array, " n"]:
        """Return the variance of each standardised observation."""
        return self.covariance.diagonal(self.params, self.features) + self.noise


class Asked(NamedTuple):
    """Times to predict, of which some are new.

    Attributes:
        times: As numbers.
        place, known: The steps from the data's first time to each of these, and of the data's.
        sides, present: The data's rows at or before, and after, each; and whether there is one
            that matters.
    """

    times: Float[Any, " t"]
    place: Float[Any, " t"]
    sides: Int[Any, "2 t"]
    present: Bool[Any, "2 t"]
    known: Float[Any, " T"]


class Series(NamedTuple):
    """The transformed values less any site levels, with NaN in the gaps, and the gaps' index.

    `rows` are the times to predict, unless others are `asked`; a new one has the row -1.
    `at_stations` says that times are correlated and that some of the places are fitted sites.
    """

    values: Float[Any, "T n"]
    missing: Int[Any, "T g"]
    serial: Serial | None
    rows: Int[Any, " t"]
    asked: Asked | None = None
    at_stations: bool = False


def complete_series(values: Float[Any, "T n"]) -> Series:
    """Wrap values that have no gaps and independent times."""
    return Series(values, jnp.zeros((len(values), 0), int), None, jnp.arange(len(values)))


class Moments(NamedTuple):
    """The mean of Z given each table, and its variance, at the times of `Series.rows`.

    For new times under autocorrelation, `gaps` is the part of the variance that is due to gaps,
    and that part's covariance with the next time.
    """

    mean: Float[Array, "k t m"]
    variance: Float[Array, "#t m"]
    gaps: Float[Array, "2 t m"] | None = None


class Factor(eqx.Module):
    """A process, ready for its algebra. Every method can be traced.

    `tables` are stacks of times by sites, divided by `process.sd`; their gaps may hold anything.
    """

    process: Process
    plan: Any = None

    def forms(
        self, observations: Observations, mix: Float[Array, "k tables"]
    ) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
        """Return the quadratic forms between mixes of the observations' tables, and the log
        determinant, under the covariance of the values themselves."""
        raise self._lacks("likelihood")

    def condition(self, series: Series, tables: Float[Array, "k T n"], new: Features) -> Moments:
        """Krige to new points."""
        raise self._lacks("kriging")

    def leave_out(self, series: Series, tables: Float[Array, "k T n"], moved: Features) -> Moments:
        """Krige each site, as `moved` describes it, from the others."""
        raise self._lacks("leaving out")

    def sample(
        self, key: PRNGKeyArray, series: Series, new: Features, jitter: float
    ) -> tuple[Float[Array, "T n"], Float[Array, "T m"]]:
        """Draw the standardised observations and Z at new points jointly, for each time apart.
        `jitter` is added to the variance of the new points."""
        raise self._lacks("simulation")

    def levels(self, residuals: Float[Array, "T n"], missing: Int[Array, "T g"]) -> Array:
        """Estimate each site's level. Without gaps, its mean is best."""
        return jnp.nanmean(residuals, axis=0)

    def serial_levels(self, residuals: Float[Array, "T n"], series: Series) -> Float[Array, " n"]:
        """Estimate each site's level when times are correlated. Without gaps, a weighted mean is
        best, in which readings that are close in time count for less."""
        assert series.serial is not None
        weights = markov(self.process.carried(series.serial), True)[0].level
        return weights @ residuals[series.serial.rows] / jnp.sum(weights)

    def matrix(self, *, standardised: bool = False) -> Float[Array, "n n"]:
        """Return the covariance of one time's observations; see `needs_matrix`."""
        raise self._lacks("whole covariance matrix")

    def _lacks(self, what: str) -> InputError:
        return InputError(f"this solver offers no {what}; use the dense one")


@runtime_checkable
class Guide(Protocol):
    """Works out on the host, for a local solver, the plan that each question needs. Places are
    given in the warped plane."""

    def to(self, targets: np.ndarray) -> Any:
        """Return the plan for `condition`."""

    def among(self) -> Any:
        """Return the plan for `leave_out` and `levels`."""

    def joint(self, targets: np.ndarray) -> Any:
        """Return the plan for `sample`, and for `condition` too."""


class Solver(Part):
    """A way to factorise. Subclass it and `Factor`, and define `factor`.

    A `local` one works on neighbours. Its `plan` serves the likelihood alone, and its `guide` the
    other questions.
    """

    has_matrix: ClassVar[bool] = False
    local: ClassVar[bool] = False

    def chosen(self, data: Data, exact: str | None) -> "Solver":
        """Return the solver to fit these data with. `exact` names what needs the whole matrix."""
        if exact and not self.has_matrix:
            raise InputError(
                f"{exact} needs the whole matrix; use the dense solver, or else {LARGE_MODELS}"
            )
        return self

    def unpooled(self) -> "Solver":
        """Return a solver that does not take the readings at one place for one value of Z."""
        return self

    def order(self, data: Data) -> int:
        """Return that of the matrix that it factorises, or 0 if it has only small ones."""
        return len(data.sites) if self.has_matrix else 0

    def plan(self, coords: Float[np.ndarray, "n d"], values: Float[np.ndarray, "T n"]) -> Any:
        """Work out, once and on the host, arrays that follow from the sites and the gaps, such as
        an order or neighbours. They are not saved."""
        return None

    def guide(self, images: Float[np.ndarray, "n k"], values: Float[np.ndarray, "T n"]) -> Guide:
        """Return the guide to sites that have these images."""
        raise TypeError(f"{type(self).__name__} is local, and must define guide(images, values)")

    def factor(self, process: Process, plan: Any) -> Factor:
        """Return the factor of this process."""
        raise TypeError(f"{type(self).__name__} must define factor(process, plan)")
