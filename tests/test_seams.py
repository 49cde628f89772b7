"""A new solver, covariance, warp, noise or time part is one class and one registration."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import nsgp_jax as ns
from nsgp_jax.core.parameters import log_normal
from nsgp_jax.core.part import register
from nsgp_jax.parts.covariances import Covariance
from nsgp_jax.parts.noises import Noise
from nsgp_jax.parts.times import Markov
from nsgp_jax.solvers.base import Factor, Moments, Solver

import oracles
import samples


class NearestFactor(Factor):
    """The sites are independent of each other, and a new point leans on its nearest one."""

    def forms(self, observations, mix):
        variances = self.process.variances() * self.process.sd**2
        white = jnp.tensordot(mix, observations.complete, 1) / jnp.sqrt(variances)
        return jnp.einsum("atn,btn->ab", white, white), observations.counts @ jnp.log(variances)

    def condition(self, series, tables, new):
        return self._krige(series, tables, self.process.cross(new))

    def leave_out(self, series, tables, moved):
        return self._krige(series, tables, self.process.cross(moved) * self.plan["others"])

    def sample(self, key, series, new, jitter):
        (times, n), spread = series.values.shape, jnp.sqrt(self.process.variances())
        z = jax.random.normal(key, (times, n + len(new)))
        given = self.condition(series, (spread * z[:, :n])[None], new)
        return spread * z[:, :n], given.mean[0] + jnp.sqrt(given.variance) * z[:, n:]

    def _krige(self, series, tables, cross):
        nearest, shared = cross.argmax(axis=0), cross.max(axis=0)
        weights = shared / self.process.variances()[nearest]
        return Moments(weights * tables[:, series.rows][..., nearest], 1 - (weights * shared)[None])


class Nearest(Solver):
    def plan(self, coords, values):
        return {"others": ~np.eye(len(coords), dtype=bool)}

    def factor(self, process, plan):
        return NearestFactor(process, plan)


register(Nearest, key="toy_solver", names={"nearest": Nearest()})


class WithHeight(Covariance):
    """Height counts as a third coordinate."""

    meanings = {"reach": "a length"}

    def columns(self):
        return ("height",)

    def parameters(self, frame):
        return {"reach": log_normal(frame.radius, 1.0, (frame.spacing, 100 * frame.radius))}

    def features(self, params, frame, points):
        return {"plane": points.coords, "height": points.covariates[:, 0]}

    def between(self, params, a, b):
        apart = ns.kernels.distances(a["plane"], b["plane"])
        return jnp.exp(-apart / params["reach"] - jnp.abs(a["height"][:, None] - b["height"]))


register(WithHeight, key="toy_covariance", names={"height": WithHeight()})


class Shear(ns.Warp):
    def parameters(self, frame):
        return {"shear": ns.Parameter(dist.Normal(0.0, 0.5), 0.0, unit=0.2)}

    def __call__(self, params, frame, points):
        return points.at[:, 0].add(params["shear"] * jnp.sin(points[:, 1]))


register(Shear, key="toy_warp", names={"shear": Shear()}, can_fold=False)


class KnownErrors(Noise):
    def columns(self):
        return ("error",)

    def at(self, params, frame, points):
        return points.covariates[:, 0] ** 2


register(KnownErrors, key="toy_noise", names={"known": KnownErrors()})


class Fading(Markov):
    def parameters(self, frame):
        return {"memory": log_normal(0.5, 1.0, (0.05, 50.0))}

    def carried(self, params, steps):
        return jnp.exp(-steps / params["memory"])


register(Fading, key="toy_time", names={"fading": Fading()})

NETWORK = samples.network(times=8)
X, Y = NETWORK.coords.T
COLUMNS = {"tilt": X * Y, "height": X**2, "error": 0.2 + X / 4}
DATA = ns.Data(NETWORK.coords, NETWORK.values, covariates=COLUMNS)
MEAN = ns.Mean(covariates=["tilt"])


def joint_covariance(choice, p):
    """That of all the observations, written out from each toy's definition."""
    plane = np.column_stack([X + p.get("shear", 0) * np.sin(Y), Y])
    rho = oracles.exponential(plane, plane, p.get("phi_z") or 1 / p["reach"])
    rho *= np.exp(-np.abs(X[:, None] ** 2 - X**2)) if "covariance" in choice else 1
    rho = np.eye(12) if "solver" in choice else rho
    sites = p["sigma2"] * rho + np.eye(12) * p.get("nugget", COLUMNS["error"] ** 2)
    lags = np.abs(np.arange(8)[:, None] - np.arange(8))
    return np.kron(np.exp(-lags / p.get("memory", 1e-9)), sites)


@pytest.mark.parametrize(
    "choice",
    [
        {"solver": "nearest", "fixed": {"phi_z": 1.5, "nugget": 0.3}},
        {"covariance": "height"},
        {"warp": "shear"},
        {"nugget": "known"},
        {"time": "fading"},
    ],
    ids=lambda choice: next(iter(choice)),
)
def test_a_toy_part_works_with_every_verb(choice, tmp_path):
    model = ns.Model(mean=MEAN, **choice)
    fit = ns.fit(model, DATA, standard_errors=False)
    mean = fit.params["beta"][0] + fit.params["beta"][1] * (X * Y - np.mean(X * Y))
    law = stats.multivariate_normal(np.tile(mean, 8), joint_covariance(choice, fit.params))
    assert fit.status == "ok"
    assert fit.diagnostics["log_likelihood"] == pytest.approx(law.logpdf(DATA.values.ravel()))

    new = ns.Sites([[0.4, 0.3]], covariates={name: [0.3] for name in COLUMNS})
    found, paths = ns.predict(fit, new), ns.simulate(fit, new, draws=2000, noise=True)
    np.testing.assert_allclose(paths.mean(axis=0), found.mean, atol=0.08)
    np.testing.assert_allclose(paths.var(axis=0), found.variance, rtol=0.15)
    scores = ns.cross_validate(model, DATA, folds=2, standard_errors=False).scores
    assert scores.rmse < DATA.values.std()

    ns.save(fit, tmp_path / "fit.nc")
    loaded = ns.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(ns.predict(loaded, new).mean, found.mean)
    ns.write_report(loaded, tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert next(iter(choice.values())) in model.describe()
    assert model.describe() in page
    assert "95% intervals hold" in page
    assert "could not be drawn" not in page


@pytest.mark.parametrize("model", [ns.shp, ns.deformation])
def test_a_part_that_needs_the_matrix_is_refused_by_a_solver_without_one(model):
    with pytest.raises(ns.InputError, match="needs the whole matrix"):
        ns.fit(model(solver="nearest"), DATA)


def test_a_key_belongs_to_one_class():
    with pytest.raises(ValueError, match="already belongs to Dense"):
        register(Nearest, key="dense")
