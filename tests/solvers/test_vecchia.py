"""With every neighbour the block solver is the dense one; with few it is close."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import nsgp_jax as ns
from nsgp_jax.compiling import compiled_quickly
from nsgp_jax.model.problem import log_likelihood, prepare
from nsgp_jax.prediction.leave_one_out import left_out_probabilities
from nsgp_jax.solvers import automatic

import samples

N = 37
EVERY = ns.Vecchia(neighbours=N)


def scattered(n, times=1, gaps=0.0, seed=0, stretch=1.0):
    """A draw with an exponential correlation of range 0.3, at sites of which two coincide."""
    rng = np.random.default_rng(seed)
    coords = rng.uniform(size=(n, 2))
    coords[1] = coords[0]
    covariance = np.exp(-cdist(*[coords * [stretch, 1 / stretch]] * 2) / 0.3) + 0.05 * np.eye(n)
    values = 6 + rng.multivariate_normal(np.zeros(n), covariance, times, method="cholesky")
    values[rng.uniform(size=values.shape) < gaps] = np.nan
    return ns.Data(coords, values if times > 1 else values[0], covariates={"h": rng.normal(size=n)})


CASES = {
    "covariates": (
        {"mean": ns.Mean("linear", covariates=["h"]), "transform": "log", "warp": "affine"},
        {},
    ),
    "gaps": ({"correlation": "matern32", "nugget": "relative"}, {"times": 5, "gaps": 0.2}),
    "levels": ({"mean": "site"}, {"times": 6, "gaps": 0.1}),
    "times": ({"mean": "site", "autocorrelation": True}, {"times": 4}),
    "complete": (
        {"mean": "site", "correlation": ns.Weighted(origin=(0, 0), reach=2)},
        {"times": 4},
    ),
}


@pytest.mark.parametrize(("parts", "design"), CASES.values(), ids=CASES)
def test_with_every_neighbour_the_likelihood_and_its_gradient_are_exact(x64, parts, design):
    data, found = scattered(N, **design), []
    for solver in ("dense", EVERY):
        model = ns.Model(solver=solver, **parts)
        problem = prepare(model, data)
        params = compiled_quickly(lambda m, f: m.complete({}, f))(model, problem.frame)
        both = jax.value_and_grad(log_likelihood, argnums=2)
        found.append(compiled_quickly(both)(model, problem, found[0][1] if found else params))
        found[-1] = found[-1], params
    for dense, blocks in zip(*(jax.tree.leaves(one[0]) for one in found), strict=True):
        np.testing.assert_allclose(blocks, dense, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("case", ["covariates", "levels"])
def test_with_every_neighbour_the_fit_and_its_predictions_are_the_dense_ones(case):
    # Under a stretch, so few sites give the likelihood several maxima.
    parts, data = CASES[case][0] | {"warp": "identity"}, scattered(N, **CASES[case][1])
    dense, blocks = (ns.fit(ns.Model(solver=s, **parts), data) for s in ("dense", EVERY))
    assert blocks.status == "ok"
    assert "approximate" in blocks.summary()
    assert "approximate" not in dense.summary()
    assert set(blocks.standard_errors) == set(dense.standard_errors)
    for name, error in dense.standard_errors.items():
        np.testing.assert_allclose((blocks.params[name] - dense.params[name]) / error, 0, atol=0.01)
        np.testing.assert_allclose(blocks.standard_errors[name], error, rtol=0.1)
    if dense.levels is not None:
        np.testing.assert_allclose(blocks.levels, dense.levels, atol=1e-4)

    same = dataclasses.replace(dense, model=blocks.model)
    rng = np.random.default_rng(1)
    coords = np.vstack([rng.uniform(-1, 2, (30, 2)), data.coords[5:8]])
    at = ns.Sites(coords, covariates={"h": rng.normal(size=33)})
    for name in ("mean", "variance", "latent_variance"):
        ours, exact = (getattr(ns.predict(fit, at), name) for fit in (same, dense))
        np.testing.assert_allclose(ours, exact, rtol=1e-8)
    np.testing.assert_allclose(*map(left_out_probabilities, (same, dense)), atol=1e-8)
    if case == "covariates":
        for strategy in ("greedy", "conditional"):
            chosen = [ns.design(fit, at, count=4, strategy=strategy) for fit in (same, dense)]
            np.testing.assert_array_equal(*chosen)


@pytest.mark.parametrize(("n", "d"), [(5, 1), (16, 2), (17, 3), (700, 2)])
def test_each_point_is_in_one_block_and_leans_only_on_earlier_ones(n, d):
    coords = np.random.default_rng(n).integers(12, size=(n, d)) * 1.0
    blocks, seen = ns.Vecchia(neighbours=20).blocks(coords), {-1}
    for row in blocks:
        assert set(row[:-16]) <= seen
        assert len(set(row[row >= 0])) == np.sum(row >= 0)
        assert set(row[-16:]) & seen <= {-1}
        seen |= set(row[-16:])
    assert seen == set(range(-1, n))


def test_the_kernel_is_a_density_and_works_under_jit_vmap_and_grad(x64):
    data = scattered(60)
    coords, values = jnp.asarray(data.coords), data.values[0] - 6

    def matrix(phi, i):
        return jnp.exp(-phi * ns.kernels.distances(coords[i])) + 0.05 * jnp.eye(len(i))

    def density(phi, values, blocks):
        return ns.kernels.vecchia_log_likelihood(values, lambda i: matrix(phi, i), blocks)

    def exact(phi):
        return multivariate_normal.logpdf(values, cov=matrix(phi, np.arange(60)))

    both = jax.jit(jax.vmap(jax.value_and_grad(density), (0, None, None)))
    phis = np.array([2.0, 4.0])
    found, slopes = both(phis, values, ns.Vecchia(neighbours=60).blocks(data.coords))
    np.testing.assert_allclose(found, [exact(phi) for phi in phis], rtol=1e-10)
    np.testing.assert_allclose(
        slopes, [(exact(p + 1e-5) - exact(p - 1e-5)) / 2e-5 for p in phis], 1e-6
    )

    few = ns.Vecchia(neighbours=5).blocks(data.coords)
    precision = -jax.jit(jax.hessian(density, 1))(2.0, values, few)
    implied = multivariate_normal.logpdf(values, cov=np.linalg.inv(precision))
    assert density(2.0, values, few) == pytest.approx(implied, rel=1e-9)
    assert abs(implied - exact(2.0)) > 1e-3
    assert jax.export.export(both, platforms=["cuda"])(phis, values, few).platforms == ("cuda",)


@pytest.fixture(scope="module")
def holed():
    """1,200 sites and a fit to them; and 300 more, half of them in a hole."""
    data = scattered(1500, stretch=1.5)
    order = np.argsort(np.linalg.norm(data.coords - 0.5, axis=1))
    held = np.append(order[:150], order[150::9])
    train = data.select(np.setdiff1d(order, held))
    return ns.fit(ns.gp(anisotropic=True), train), data.select(held)


def test_the_default_neighbours_predict_as_exact_kriging_does(holed):
    fit, test = holed
    assert (fit.status, fit.model.solver) == ("ok", ns.Vecchia())
    assert abs(fit.params["anisotropy_ratio"] - 2.25) < 3 * fit.standard_errors["anisotropy_ratio"]
    dense = dataclasses.replace(fit, model=fit.model.with_solver("dense"))
    ours, exact = ns.predict(fit, test), ns.predict(dense, test)
    assert np.mean((ours.mean - exact.mean) ** 2 / exact.variance) < 0.005
    np.testing.assert_allclose(ours.variance, exact.variance, rtol=0.03)


def test_a_target_does_not_depend_on_the_others_nor_a_fit_on_the_order_of_rows(holed, tmp_path):
    fit, test = holed
    crowd = np.vstack([test.coords, np.random.default_rng(0).uniform(size=(5000, 2))])
    alone = ns.predict(fit, test)
    np.testing.assert_allclose(ns.predict(fit, crowd).mean[:300], alone.mean, rtol=1e-12)
    again = ns.fit(ns.gp(anisotropic=True), fit.data.select(np.arange(1200)[::-1]))
    assert again.diagnostics["log_likelihood"] == pytest.approx(
        fit.diagnostics["log_likelihood"], abs=1e-6
    )
    np.testing.assert_allclose(ns.predict(again, test).mean, alone.mean, rtol=1e-6)
    samples.assert_survives_saving(fit, tmp_path)
    assert ns.load(tmp_path / "fit.nc", model=ns.gp(anisotropic=True)).model.solver.local


def test_simulations_have_the_moments_of_kriging(holed):
    fit = dataclasses.replace(holed[0], model=holed[0].model.with_solver(ns.Vecchia(neighbours=24)))
    at = np.array([[0.5, 0.5], [0.52, 0.5], [0.1, 0.9]])
    draws, law = ns.simulate(fit, at, draws=400), ns.predict(fit, at)
    scores = (draws - law.mean) / law.latent_variance**0.5
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.17)
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.12)
    assert np.corrcoef(scores.T)[0, 1] > 0.5 > abs(np.corrcoef(scores.T)[0, 2]) + 0.3


def test_a_search_that_starts_on_a_sample_ends_at_the_maximum():
    """On a line the exponential process is Markov, so it has an exact likelihood at any size."""
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(0.5, 1.5, 9000))
    carried, values = np.exp(-0.1 * np.diff(x)), rng.normal(size=9000)
    for i, share in enumerate(carried):
        values[i + 1] = share * values[i] + np.sqrt(1 - share**2) * values[i + 1]

    def exact(phi):
        carried = np.exp(-phi * np.diff(x))
        left = np.append(1, 1 - carried**2)
        scale = np.mean(np.append(values[0], values[1:] - carried * values[:-1]) ** 2 / left)
        return -np.sum(np.log(2 * np.pi * scale * left) + 1) / 2

    fit = ns.fit(ns.gp(mean="zero", nugget="none"), ns.Data(x, values))
    assert fit.diagnostics["log_likelihood"] == pytest.approx(exact(fit.params["phi_z"]), abs=0.01)
    assert exact(fit.params["phi_z"]) > max(map(exact, np.linspace(0.08, 0.12, 41))) - 0.02


def test_what_needs_the_whole_matrix_is_refused_with_the_alternative():
    rng = np.random.default_rng(0)
    large = ns.Data(rng.uniform(size=(30_000, 2)), rng.normal(size=30_000))
    for model in (ns.shp(), ns.deformation(mean="constant")):
        with pytest.raises(ns.InputError, match=r"whole matrix.*30,000 sites.*default model"):
            ns.fit(model, large)
    with pytest.raises(ns.InputError, match=r"past the limit.*vecchia"):
        ns.fit(ns.gp(solver="dense"), large)
    with pytest.raises(ns.InputError, match="neighbours is past the limit"):
        ns.fit(ns.gp(solver=ns.Vecchia(neighbours=20_000)), large)
    with pytest.raises(ns.InputError, match="kfold or blocks"):
        ns.cross_validate(ns.gp(), large, scheme="sites")
    gappy = scattered(N, times=5, gaps=0.2)
    with pytest.raises(ns.InputError, match=r"autocorrelation with gaps.*dense"):
        ns.fit(ns.gp(solver="vecchia", autocorrelation=True), gappy)
    with pytest.raises(ns.InputError, match=r"least squares.*dense"):
        ns.fit(ns.gp(solver="vecchia"), gappy, method="wls")
    with pytest.raises(ns.InputError, match="whole number"):
        ns.Vecchia(neighbours=0)


def test_auto_keeps_the_dense_solver_where_it_is_faster_or_needed():
    solver, most = automatic.Automatic(), automatic.MOST_DENSE
    few, many = (ns.Data(np.arange(n), np.arange(n)) for n in (most, most + 1))
    assert solver.chosen(few, None).has_matrix
    assert solver.chosen(many, "a spline").has_matrix
    assert solver.chosen(many, None) == ns.Vecchia()
