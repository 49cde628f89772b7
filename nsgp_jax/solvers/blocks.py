"""The algebra of the block-Vecchia solver: the dense solver's, on one neighbourhood at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from nsgp_jax.arrays import Array, Bool, Float, Int, PRNGKeyArray
from nsgp_jax.kernels.linalg import cholesky, cut_off
from nsgp_jax.kernels.vecchia import BLOCK, conditional_gram, solve_lower, sum_over_blocks
from nsgp_jax.parts.covariances import Features, take_rows
from nsgp_jax.solvers.base import Factor, Moments, Process, Series
from nsgp_jax.solvers.dense import DenseFactor
from nsgp_jax.solvers.observations import Observations


class Plan(eqx.Module):
    """Which points go together. Each question reads its own fields.

    Attributes:
        blocks: Those of the likelihood, or of a simulation; see `kernels/vecchia.py`.
        absent: The gaps of the times that have any.
        sites, targets, count: The first `count` rows of `targets` are each kriged from that row of
            `sites`. The other rows are there so that one compiled program serves any targets.
        gaps: The most values that any row of sites lacks at one time.
    """

    blocks: Int[Any, "b w"] | None = None
    absent: Bool[Any, "g n"] | None = None
    sites: Int[Any, "rows v"] | None = None
    targets: Int[Any, "rows j"] | None = None
    count: Int[Any, ""] | None = None
    gaps: int = eqx.field(static=True, default=0)


def _listed(absent: Bool[Array, "T w"], most: int) -> Int[Array, "T most"]:
    """List each time's gaps, as `gaps.missing_index` does."""
    width = absent.shape[1]
    return jnp.sort(jnp.where(absent, jnp.arange(width), width), axis=1)[:, :most]


def block_forms(
    process: Process,
    observations: Observations,
    plan: Plan,
    mix: Float[Array, "k q"],
    index: Int[Array, " w"],
) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """Return one block's share of `Factor.forms`, given the process at the points of its index."""
    seen, kept = observations, (index >= 0) & (observations.counts[index] > 0)
    own, levels = jnp.sum(kept[-BLOCK:]), seen.site_means * jnp.log(seen.times)
    if seen.is_complete:
        tables = jnp.tensordot(mix, seen.complete[..., index], 1) * (kept / process.sd)
        forms, log_det = conditional_gram(cut_off(process.among(), kept), tables)
        log_det += 2 * jnp.sum((kept * jnp.log(process.sd))[-BLOCK:])
        return forms, (seen.times - seen.site_means) * log_det + own * levels

    # Gaps, levels and times tie a site's values together, so divide two whole likelihoods.
    assert plan.absent is not None
    matrix = process.among() * jnp.outer(process.sd, process.sd)

    def of_first(width: int) -> tuple[Array, Array]:
        rows, real = index[:width], kept[:width]
        part = dataclasses.replace(
            seen,
            complete=seen.complete[..., rows] * real,
            gappy=seen.gappy[..., rows] * real,
            missing=_listed(plan.absent[:, rows] & real, plan.gaps),  # type: ignore[index]
            counts=seen.counts[rows] * real,
        )
        return part.forms(matrix[:width, :width], mix, process.carried(seen.serial))

    whole, given = of_first(len(index)), of_first(len(index) - BLOCK)
    padding = 0 if seen.serial else (BLOCK - own) * levels
    return whole[0] - given[0], whole[1] - given[1] - padding


class BlockFactor(Factor):
    """Its cost and memory are linear in the sites."""

    def forms(
        self, observations: Observations, mix: Float[Array, "k tables"]
    ) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
        return sum_over_blocks(
            lambda index: block_forms(self.process.at(index), observations, self.plan, mix, index),
            self.plan.blocks,
        )

    def condition(self, series: Series, tables: Float[Array, "k T n"], new: Features) -> Moments:
        values, tables = series.values[series.rows], tables[:, series.rows]

        def krige(sites: Array, targets: Array) -> Moments:
            near, at, known = self.process.at(sites), take_rows(new, targets), tables[..., sites]
            if self.plan.gaps:
                return DenseFactor(near).condition(self._series(values[:, sites]), known, at)
            cross = near.covariance.between(near.params, at, near.features)
            rows = jnp.concatenate([cross, known.reshape(-1, len(sites))])
            cross, white = jnp.split(solve_lower(cholesky(near.among()), rows), [len(cross)])
            left = near.covariance.diagonal(near.params, at) - jnp.sum(cross**2, axis=1)
            return Moments(white.reshape(known.shape) @ cross.T, jnp.maximum(left, 0)[None])

        return self._gathered(krige, len(jax.tree.leaves(new)[0]))

    def leave_out(self, series: Series, tables: Float[Array, "k T n"], moved: Features) -> Moments:
        values, tables = series.values[series.rows], tables[:, series.rows]

        def krige(sites: Array, _: Array) -> Moments:
            factor, known = DenseFactor(self.process.at(sites)), self._series(values[:, sites])
            found = factor.leave_out(known, tables[..., sites], take_rows(moved, sites))
            return found if self.plan.gaps else found._replace(variance=found.variance[:1])

        return self._gathered(krige, values.shape[1])

    def levels(self, residuals: Float[Array, "T n"], missing: Int[Array, "T g"]) -> Array:
        """By generalised least squares within each neighbourhood."""
        if not missing.size:
            return super().levels(residuals, missing)

        def estimate(sites: Array, _: Array) -> Array:
            near = self._series(residuals[:, sites])
            return DenseFactor(self.process.at(sites)).levels(near.values, near.missing)

        return self._gathered(estimate, residuals.shape[1])

    def sample(
        self, key: PRNGKeyArray, series: Series, new: Features, jitter: float
    ) -> tuple[Float[Array, "T n"], Float[Array, "T m"]]:
        (times, n), m, process = series.values.shape, len(jax.tree.leaves(new)[0]), self.process
        both = process._replace(
            features=jax.tree.map(lambda *rows: jnp.concatenate(rows), process.features, new),
            sd=jnp.ones(n + m),
            noise=jnp.append(jnp.broadcast_to(process.noise, n), jnp.full(m, jitter)),
        )

        def draw(z: Array, index: Array) -> tuple[Array, None]:
            """A point holds its shock until it is drawn. The last column stands for padding."""
            root = cholesky(cut_off(both.at(index).among(), index >= 0))
            white = solve_lower(root, z[index].T).at[:, -BLOCK:].set(z[index[-BLOCK:]].T)
            return z.at[index[-BLOCK:]].set(root[-BLOCK:] @ white.T), None

        z = jax.lax.scan(draw, jax.random.normal(key, (n + m + 1, times)), self.plan.blocks)[0].T
        return z[:, :n], z[:, n:-1]

    def _series(self, values: Float[Array, "t w"]) -> Series:
        missing = _listed(jnp.isnan(values), self.plan.gaps)
        return Series(values, missing, None, jnp.arange(len(values)))

    def _gathered(self, work: Callable[[Array, Array], Any], count: int) -> Any:
        """Put together the answers of each row of the plan. They end in an axis of points, and
        those of the row's targets come first."""
        sites, targets = jnp.asarray(self.plan.sites), jnp.asarray(self.plan.targets)
        work = jax.jit(work)

        def put(row: Array, found: Any) -> Any:
            return jax.tree.map(
                lambda whole, part: whole.at[..., targets[row]].set(
                    part[..., : targets.shape[1]], mode="drop"
                ),
                found,
                work(sites[row], targets[row]),
            )

        shapes = jax.eval_shape(work, sites[0], targets[0])
        blank = jax.tree.map(lambda a: jnp.zeros((*a.shape[:-1], count), a.dtype), shapes)
        return jax.lax.fori_loop(0, self.plan.count, put, blank)
