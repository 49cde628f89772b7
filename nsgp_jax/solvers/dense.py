"""The exact solver: one n x n matrix serves every time and every pattern of gaps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, Float, Int, PRNGKeyArray
from nsgp_jax.core.data import Data
from nsgp_jax.core.part import register
from nsgp_jax.kernels.linalg import add_diagonal, cholesky, invert, invert_lower, whitened_norms
from nsgp_jax.limits import check_limit
from nsgp_jax.parts.covariances import Features, take_rows
from nsgp_jax.solvers import gaps, serial
from nsgp_jax.solvers.base import Factor, Moments, Process, Series, Solver
from nsgp_jax.solvers.observations import Observations

_TILE = 128


class DenseFactor(Factor):
    """Nothing is factorised until it is asked for, so each question costs only what it needs."""

    def matrix(self, *, standardised: bool = False) -> Float[Array, "n n"]:
        process = self.process
        core = process.among()
        return core if standardised else core * jnp.outer(process.sd, process.sd)

    def forms(
        self, observations: Observations, mix: Float[Array, "k tables"]
    ) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
        return observations.forms(self.matrix(), mix, self.process.carried(observations.serial))

    def condition(self, series: Series, tables: Float[Array, "k T n"], new: Features) -> Moments:
        process, whiten = self.process, invert_lower(cholesky(self.matrix(standardised=True)))
        norms = whitened_norms(whiten)
        if series.missing.size:
            precision = whiten.T @ whiten
            filled = self._fill(series, precision, tables)
            tables = filled.tables
        solved = tables[:, series.rows] @ whiten.T @ whiten

        def krige(new: Features) -> Moments:
            cross = process.cross(new)
            variance = (process.covariance.diagonal(process.params, new) - norms(cross))[None]
            if not series.missing.size:
                return Moments(solved @ cross, variance)

            def at_gaps(rows: Array) -> Array:
                return gaps.rows_at_gaps(precision @ cross, series.missing[rows])

            now = at_gaps(series.rows)
            added = jnp.sum(now * (filled.covariance[series.rows] @ now), axis=1)
            if series.asked is None or filled.onward is None:
                return Moments(solved @ cross, variance + added)
            assert series.serial is not None
            in_order = series.serial.rows
            following = jnp.roll(in_order, -1)[jnp.argsort(in_order)[series.rows]]
            onward = jnp.sum(now * (filled.onward[series.rows] @ at_gaps(following)), axis=1)
            return Moments(solved @ cross, variance + added, jnp.stack([added, onward]))

        found = _in_tiles(krige, new, len(whiten))
        return found._replace(variance=jnp.maximum(found.variance, 0))

    def leave_out(self, series: Series, tables: Float[Array, "k T n"], moved: Features) -> Moments:
        """With Q the precision of a time, that of all sites but i is Q - q_i q_i' / Q_ii."""
        (covariance, _, params, features, sd, _), rows = self.process, series.rows
        cross = covariance.between(params, moved, features) * (1 - jnp.eye(len(sd)))
        precision, missing = invert(self.matrix(standardised=True))[0], series.missing[rows]
        tables = jnp.where(jnp.isnan(series.values[rows]), 0, tables[:, rows])
        solved = gaps.fill_independent(precision, tables, missing).tables @ precision

        lost, reach = gaps.downdates(precision, missing), cross @ precision
        lost_cross = lost @ cross.T
        own = jnp.maximum(jnp.diagonal(precision) - jnp.sum(lost**2, axis=1), 1e-12)
        mixed = jnp.diagonal(reach) - jnp.sum(lost_cross * lost, axis=1)
        explained = jnp.sum(reach * cross, axis=1) - jnp.sum(lost_cross**2, axis=1) - mixed**2 / own
        variance = jnp.maximum(covariance.diagonal(params, moved) - explained, 0)
        return Moments(solved @ cross.T - mixed / own * solved, variance)

    def sample(
        self, key: PRNGKeyArray, series: Series, new: Features, jitter: float
    ) -> tuple[Float[Array, "T n"], Float[Array, "T m"]]:
        process, (times, n) = self.process, series.values.shape
        cross, among = process.cross(new), process.covariance.between(process.params, new, new)
        core, among = self.matrix(standardised=True), add_diagonal(among, jitter)
        root = cholesky(jnp.block([[core, cross], [cross.T, among]]))
        z = jax.random.normal(key, (times, len(root))) @ root.T
        return z[:, :n], z[:, n:]

    def levels(self, residuals: Float[Array, "T n"], missing: Int[Array, "T g"]) -> Array:
        """By generalised least squares."""
        means = super().levels(residuals, missing)
        if not missing.size:
            return means
        precision = jnp.linalg.inv(self.matrix())
        filled = gaps.fill_independent(precision, jnp.nan_to_num(residuals - means)[None], missing)
        lost = gaps.downdates(precision, missing).reshape(-1, len(means))
        pull = precision @ filled.tables[0].sum(axis=0)
        return means + jnp.linalg.solve(len(residuals) * precision - lost.T @ lost, pull)

    def serial_levels(self, residuals: Float[Array, "T n"], series: Series) -> Float[Array, " n"]:
        if not series.missing.size:
            return super().serial_levels(residuals, series)
        assert series.serial is not None
        means, carried = jnp.nanmean(residuals, axis=0), self.process.carried(series.serial)
        table = jnp.nan_to_num(residuals - means)
        return means + serial.serial_levels(self.matrix(), carried, table, series.serial)

    def _fill(self, series: Series, precision: Array, tables: Array) -> gaps.Filled:
        """Put conditional means in the gaps."""
        tables = jnp.where(jnp.isnan(series.values), 0, tables)
        if series.serial is None:
            return gaps.fill_independent(precision, tables, series.missing)
        carried = self.process.carried(series.serial)
        return serial.fill_serial(precision, carried, tables, series.missing, series.serial)


def _in_tiles(work: Callable[[Features], Any], new: Features, sites: int) -> Any:
    """Return work(new), whose arrays end in an axis of points. On a CPU, a few points at a time
    keep their correlations with many sites in the cache."""
    count = len(jax.tree.leaves(new)[0])
    if sites <= _TILE or count <= 8 * _TILE or jax.default_backend() != "cpu":
        return work(new)
    index = jnp.minimum(jnp.arange(count + -count % _TILE), count - 1).reshape(-1, _TILE)
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1)[..., :count],
        jax.lax.map(work, take_rows(new, index)),
    )


class Dense(Solver):
    """Exact, at a cost that grows with the cube of the sites."""

    has_matrix = True

    def check(self, data: Data) -> None:
        check_limit("sites", len(data.sites))

    def factor(self, process: Process, plan: Any) -> Factor:
        return DenseFactor(process)


register(Dense, key="dense", names={"dense": Dense()}, plain=True)
