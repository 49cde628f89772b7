"""The algebra of the block-Vecchia solver: the dense solver's, on one neighbourhood at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from nsgp_jax.arrays import Array, Bool, Float, Int, PRNGKeyArray
from nsgp_jax.kernels.linalg import cholesky, cut_off
from nsgp_jax.kernels.vecchia import BLOCK, conditional_gram, solve_lower, sum_over_blocks
from nsgp_jax.parts.covariances import Features, take_rows
from nsgp_jax.solvers.base import Factor, Moments, Process, Series
from nsgp_jax.solvers.dense import DenseFactor
from nsgp_jax.solvers.observations import Observations
from nsgp_jax.solvers.pools import pooled

_BLOCKS_TRIED = 24


class Plan(eqx.Module):
    """Which points go together. Each question reads its own fields.

    Attributes:
        blocks: Those of the likelihood, or of a simulation; see `kernels/vecchia.py`.
        absent: The gaps of the times that have any.
        sites, targets, count: The first `count` rows of `targets` are each kriged from that row of
            `sites`. The other rows are there so that one compiled program serves any targets.
        gaps: The most values that any row of sites lacks at one time.
        leader: If readings are pooled, the site that holds each one's pool; see `pools.py`. The
            other fields then list leaders alone.
    """

    blocks: Int[Any, "b w"] | None = None
    absent: Bool[Any, "g n"] | None = None
    sites: Int[Any, "rows v"] | None = None
    targets: Int[Any, "rows j"] | None = None
    count: Int[Any, ""] | None = None
    gaps: int = eqx.field(static=True, default=0)
    leader: Int[Any, " all_sites"] | None = None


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


def pooled_term(
    process: Process, observations: Observations, plan: Plan, mix: Float[Array, "k q"]
) -> Callable[[Array], tuple[Array, Array]]:
    """Return `block_forms` as a function of the index alone, for a plan that pools readings, given
    the process at every site. The blocks share out the terms from within the pools."""
    assert plan.leader is not None
    seen = observations.counts > 0
    tables = jnp.tensordot(mix, observations.complete, 1) / process.sd
    pools = pooled(process, tables, plan.leader, seen)
    within_log_det = pools.log_det + 2 * jnp.sum(seen * jnp.log(process.sd))
    count = jnp.sum(seen & (plan.leader == jnp.arange(len(seen))))

    def term(index: Array) -> tuple[Array, Array]:
        kept = (index >= 0) & seen[index]
        matrix = cut_off(pools.process.at(index).among(), kept)
        forms, log_det = conditional_gram(matrix, pools.tables[..., index] * kept)
        share = jnp.sum(kept[-BLOCK:]) / count
        return forms + share * pools.forms, log_det + share * within_log_det

    return term


class BlockFactor(Factor):
    """Its cost and memory are linear in the sites."""

    def forms(
        self, observations: Observations, mix: Float[Array, "k tables"]
    ) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
        if self.plan.leader is not None:
            term = pooled_term(self.process, observations, self.plan, mix)
            return sum_over_blocks(term, self.plan.blocks)
        return sum_over_blocks(
            lambda index: block_forms(self.process.at(index), observations, self.plan, mix, index),
            self.plan.blocks,
        )

    def condition(self, series: Series, tables: Float[Array, "k T n"], new: Features) -> Moments:
        values = series.values[series.rows]
        process, tables = self._pooled(tables[:, series.rows])

        def krige(sites: Array, targets: Array) -> Moments:
            near, at, known = process.at(sites), take_rows(new, targets), tables[..., sites]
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
        times, n = series.values.shape
        m = len(jax.tree.leaves(new)[0])
        both = self._with_new(new, jitter)

        def draw(z: Array, index: Array) -> tuple[Array, None]:
            """A point holds its shock until it is drawn. The last column stands for padding."""
            root = cholesky(cut_off(both.at(index).among(), index >= 0))
            white = solve_lower(root, z[index].T).at[:, -BLOCK:].set(z[index[-BLOCK:]].T)
            return z.at[index[-BLOCK:]].set(root[-BLOCK:] @ white.T), None

        z = jax.lax.scan(draw, jax.random.normal(key, (n + m + 1, times)), self.plan.blocks)[0].T
        # A pool's readings all take the value of their mean, which is all that kriging reads.
        at_sites = z[:, :n] if self.plan.leader is None else z[:, self.plan.leader]
        return at_sites, z[:, n:-1]

    def screening_loss(self, new: Features, jitter: float) -> Float[Array, ""]:
        """Return the most that a point of `sample` would gain in log conditional variance if the
        farther half of its neighbours were dropped, among blocks of every level."""
        both = self._with_new(new, jitter)
        count, width = self.plan.blocks.shape
        rows = np.unique(np.geomspace(1, count, _BLOCKS_TRIED).astype(int) - 1)
        seat = np.arange(width)
        nearer = (seat < (width - BLOCK) // 2) | (seat >= width - BLOCK)

        def loss(index: Array) -> Array:
            matrix = both.at(index).among()
            real = index >= 0
            roots = jax.vmap(lambda kept: cholesky(cut_off(matrix, kept)))(
                jnp.stack([real & nearer, real])
            )
            log_sds = jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)[:, -BLOCK:])
            # A block with seats to spare has every earlier point, and is exact.
            return jnp.where(real.all(), 2 * jnp.mean(log_sds[0] - log_sds[1]), 0)

        return jnp.max(jax.lax.map(loss, self.plan.blocks[rows]))

    def _with_new(self, new: Features, jitter: float) -> Process:
        """Return the standardised process at the sites, and then at the new points."""
        n = len(self.process.sd)
        m = len(jax.tree.leaves(new)[0])
        process = self._pooled(jnp.zeros((0, 0, n)))[0]
        return process._replace(
            features=jax.tree.map(lambda *rows: jnp.concatenate(rows), process.features, new),
            sd=jnp.ones(n + m),
            noise=jnp.append(jnp.broadcast_to(process.noise, n), jnp.full(m, jitter)),
        )

    def _pooled(self, tables: Float[Array, "k t n"]) -> tuple[Process, Float[Array, "k t n"]]:
        """Pool the readings, if the plan does. A site with no value is in no other's pool."""
        if self.plan.leader is None:
            return self.process, tables
        everyone = jnp.ones(len(self.plan.leader), bool)
        return pooled(self.process, tables, self.plan.leader, everyone)[:2]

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
