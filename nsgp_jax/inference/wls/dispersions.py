"""Penalised least squares on dispersions (Sampson and Guttorp, as in Meiring's slides).

Everything here can be traced.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from nsgp_jax import kernels
from nsgp_jax.arrays import Array, Bool, Float, Int
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params, Space
from nsgp_jax.inference.common import optimise
from nsgp_jax.inference.common.status import Status
from nsgp_jax.model.model import Model
from nsgp_jax.solvers.base import needs_matrix

Rule = Literal["one_se", "minimum"]


class Dispersions(NamedTuple):
    """2 (1 - r) for each pair of sites, and 1 for the pairs that count."""

    values: Float[Array, "n n"]
    used: Float[Array, "n n"]


class Solution(NamedTuple):
    """Where a search ended."""

    params: Params
    objective: Float[Array, ""]
    status: Int[Array, ""]


class CrossValidation(NamedTuple):
    """For each penalty: the leave-one-site-out error, its standard error over the sites, and the
    fit to all sites. The penalties run from the largest down."""

    errors: Float[Array, " l"]
    standard_errors: Float[Array, " l"]
    folded: Bool[Array, " l"]
    solutions: Solution
    unfinished: Int[Array, " l"]

    def choose(self, rule: Rule) -> Int[Array, ""]:
        """Return the unfolded map with the least error, or by "one_se" the stiffest unfolded one
        within a standard error of that. If all fold, return the stiffest."""
        errors = jnp.where(self.folded | jnp.isnan(self.errors), jnp.inf, self.errors)
        least = jnp.argmin(errors)
        if rule == "minimum":
            return least
        return jnp.argmax(errors <= errors[least] + self.standard_errors[least])


def sample_dispersions(values: Float[Array, "T n"]) -> Dispersions:
    """Correlate each pair of sites over the times that both observed: at least four."""
    seen = ~jnp.isnan(values) * 1.0
    x = jnp.where(seen > 0, values - jnp.nanmean(values, axis=0), 0)
    counts, sums = seen.T @ seen, x.T @ seen
    squares = (x**2).T @ seen - sums**2 / jnp.maximum(counts, 1)
    cross = x.T @ x - sums * sums.T / jnp.maximum(counts, 1)
    used = (counts > 3) & (squares * squares.T > 0) & ~jnp.eye(len(counts), dtype=bool)
    correlation = cross / jnp.sqrt(jnp.where(used, squares * squares.T, 1))
    return Dispersions(jnp.where(used, 2 * (1 - correlation), 0), used * 1.0)


class Criterion(eqx.Module):
    """The sum over pairs of squared errors, plus a penalty times the bending energy.

    Args:
        weighted: Divide each error by the fitted dispersion, as the slides do.
        anchored: Measure the energy at the scale that keeps the first two sites' distance, as
            EnviroStat does, rather than the one that keeps areas.
        alternating: Take turns between the variogram and the map, rather than moving both.
    """

    model: Model
    frame: Frame
    weighted: bool = eqx.field(static=True, default=True)
    anchored: bool = eqx.field(static=True, default=False)
    alternating: bool = eqx.field(static=True, default=False)

    def start(self) -> Params:
        """Return the geographic map. `bend` is the displacement itself: its scale is held at 1."""
        start = self.model.complete({}, self.frame)
        if "bend" in start:
            start |= {"bend": start["warp_scale"] * start["bend"], "warp_scale": jnp.ones(())}
        return start

    @needs_matrix
    def errors(
        self, params: Params, observed: Dispersions, *, left_out: bool = False
    ) -> Float[Array, "n n"]:
        """Return each pair's squared error; with `left_out`, each row's site is put where the
        spline through the others takes it."""
        sites = self.model.at_sites(params, self.frame)
        core = sites.factor.matrix(standardised=True)
        sd = jnp.sqrt(jnp.diagonal(core))
        if left_out:
            core = self.model.process.between(
                params, self.model.warp.left_out(params, self.frame), sites.images
            )
        return self._misfit(core / jnp.outer(sd, sd), observed)

    def _misfit(self, correlations: Array, observed: Dispersions) -> Array:
        fitted = jnp.where(observed.used > 0, 2 * (1 - correlations), 1)
        return observed.used * ((observed.values - fitted) / (fitted if self.weighted else 1)) ** 2

    def energy(self, params: Params) -> Float[Array, ""]:
        """Return tr(Y'BY), with the coordinates in units of the sites' radius. In the plane the
        units make no difference."""
        warp, coords = self.model.warp, self.frame.coords
        if not warp.bends:
            return jnp.zeros(())
        bend, d = params["warp_scale"] * params["bend"], coords.shape[1]
        energy = jnp.sum((bend[:, :d] @ warp.matrix(params, self.frame)) ** 2) + jnp.sum(
            bend[:, d:] ** 2
        )
        if self.anchored:
            images = warp.at_sites(params, self.frame)
            energy *= jnp.sum((coords[0] - coords[1]) ** 2) / jnp.sum((images[0] - images[1]) ** 2)
        return energy

    def value(self, params: Params, observed: Dispersions, penalty: Array) -> Float[Array, ""]:
        """Return the criterion."""
        return jnp.sum(self.errors(params, observed)) / 2 + penalty * self.energy(params)

    def with_site_moved(
        self,
        params: Params,
        observed: Dispersions,
        penalty: Array,
        site: Array,
        positions: Float[Array, "m 2"],
    ) -> Float[Array, " m"]:
        """Return the criterion with one site's image at each position, and the others held."""
        sites, x = self.model.at_sites(params, self.frame), self.frame.coords - self.frame.centre
        errors, process = self.errors(params, observed), sites.factor.process
        correlations = process.cross(positions).T / process.variances()[site]
        own = self._misfit(correlations, Dispersions(observed.values[site], observed.used[site]))
        bending, regression = kernels.bending_energy_matrix(x), jnp.linalg.pinv(x)

        def energy(position: Array) -> Array:
            """A moved site has no `bend`, so this is `energy` from the images themselves."""
            images = sites.images.at[site].set(position)
            area = jnp.abs(jnp.linalg.det(regression @ images))
            anchor = jnp.sum((images[0] - images[1]) ** 2) / jnp.sum((x[0] - x[1]) ** 2)
            return jnp.sum(images * (bending @ images)) / (anchor if self.anchored else area)

        others = jnp.sum(errors) / 2 - jnp.sum(errors[site])
        return others + own.sum(axis=1) + penalty * jax.vmap(energy)(positions)

    def solve(
        self,
        observed: Dispersions,
        penalty: Array,
        start: Params,
        *,
        tolerance: float = 1e-10,
        hold_map: bool = False,
    ) -> Solution:
        """Minimise from a start; with `hold_map`, over the variogram alone."""
        space = self._space(penalty)
        of_map = (
            space.ravel({k: k in self.model.warp.parameters(self.frame) for k in space.parameters})
            > 0
        )
        turns = self.alternating and not hold_map

        def turn(
            carry: tuple[optimise.Search, Array, Array],
        ) -> tuple[optimise.Search, Array, Array]:
            last, _, count = carry
            held = of_map == (count % 2 == 0) if turns else of_map & hold_map

            def loss(x: Array, _: None) -> tuple[Array, optimise.Evaluation]:
                x = jnp.where(held, last.x, x)
                value = self.value(start | space.constrain(x), observed, penalty) + space.penalty(x)
                return value, optimise.Evaluation(None)

            limit = 200 if turns else 5000
            found = optimise.minimise(
                loss,
                optimise.begin(last.x),
                tolerance=tolerance,
                max_evaluations=limit,
                max_step=1.0,
            )
            return found, last.value - found.value, count + 1

        def unfinished(carry: tuple[optimise.Search, Array, Array]) -> Array:
            _, fall, count = carry
            return (count == 0) | turns & ((count < 3) | (fall > 100 * tolerance)) & (count < 2000)

        first = optimise.begin(space.unconstrain(start)), jnp.array(jnp.inf), jnp.array(0)
        found, _, count = jax.lax.while_loop(unfinished, turn, first)
        params = start | space.constrain(found.x)
        status = jnp.where(count < 2000, found.status, Status.ITERATION_LIMIT)
        return Solution(params, self.value(params, observed, penalty), status)

    def cross_validate(
        self,
        observed: Dispersions,
        penalties: Array,
        start: Params,
        hull: Array,
        lanes: int | None = None,
    ) -> CrossValidation:
        """Refit without each site, for each penalty from the largest down, in one batch.

        Dropping a site's pairs leaves only the penalty to place it, and that puts it where the
        spline through the other sites would. So every refit has the same shape.
        """
        n, basis = len(observed.values), self.frame.constants["warp_basis"]

        def descend(warm: Params, penalty: Array) -> tuple[Params, tuple[Solution, Array]]:
            solution = self.solve(observed, penalty, warm, tolerance=1e-7)
            folded = kernels.folds(self.model.warp.jacobians(solution.params, self.frame, hull))
            return solution.params, (solution, folded)

        solutions, folded = jax.lax.scan(descend, start, penalties)[1]

        def leave_out(job: Array) -> tuple[Array, Array]:
            which, site = job // n, job % n
            kept = jnp.arange(n) != site
            rest = observed._replace(used=observed.used * jnp.outer(kept, kept))
            warm = jax.tree.map(lambda a: a[which], solutions.params)
            # Start with the site already there, or the search would remember where it was.
            own = basis[site] / jnp.sum(basis**2, axis=0)
            warm["bend"] -= jnp.outer(own, own @ warm["bend"]) / (own @ own)
            found = self.solve(rest, penalties[which], warm, tolerance=1e-6)
            return jnp.sum(
                self.errors(found.params, observed, left_out=True)[site]
            ), found.status != Status.OK

        errors, failed = jax.lax.map(leave_out, jnp.arange(len(penalties) * n), batch_size=lanes)
        errors, failed = errors.reshape(-1, n), failed.reshape(-1, n)
        spread = n**0.5 * errors.std(1, ddof=1)
        return CrossValidation(errors.sum(1), spread, folded, solutions, failed.sum(1))

    def _space(self, penalty: Array) -> Space:
        skip = ("sigma2", "beta", "warp_scale")
        free = {k: p for k, p in self.model.free(self.frame).items() if k not in skip}
        if "bend" in free:  # steps along each principal warp that change the criterion alike
            reach = jnp.sum((self.frame.constants["warp_basis"] / self.frame.radius) ** 2, axis=0)
            stiffness = penalty + len(self.frame.coords) * (0.5 if self.weighted else 0.1) * reach
            unit = jnp.sqrt(len(self.frame.coords) / stiffness)[:, None]
            free["bend"] = free["bend"]._replace(unit=unit, penalty=0.0)
        return Space(free)
