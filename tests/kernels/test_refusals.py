"""Shapes that do not fit are refused, and a matrix that is no covariance gives NaN."""

import inspect
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsgp_jax as ns

pytestmark = pytest.mark.usefixtures("x64")

# As users have them, without the tests' own check of the annotations.
k = SimpleNamespace(
    **{name: inspect.unwrap(getattr(ns.kernels, name)) for name in ns.kernels.__all__}
)

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
SITES, Y = RNG.uniform(size=(6, 2)), RNG.normal(size=6)
COLUMN, C, CROSS = Y[:, None], np.eye(6), np.full((6, 3), 0.1)
INDEFINITE = np.array([[1.0, 2.0], [2.0, 1.0]])
X = np.linspace(0, 2, 60)


def by_blocks(values, blocks):
    return k.vecchia_log_likelihood(
        values, lambda i: jnp.exp(-3 * jnp.abs(jnp.asarray(X)[i, None] - jnp.asarray(X)[i])), blocks
    )


@pytest.mark.parametrize(
    ("name", "arguments", "culprit"),
    [
        ("distances", (SITES, SITES[0]), "2 and 1 coordinates"),
        ("gaussian_log_likelihood", (COLUMN, C), r"residuals has shape \(6, 1\).* n = 6"),
        ("gaussian_log_likelihood", (np.ones(12), C), "residuals"),
        ("gaussian_log_likelihood", (Y, CROSS), "covariance"),
        ("gaussian_log_likelihood", (Y, np.ones(6)), "covariance"),
        ("simple_kriging", (COLUMN, C, CROSS, 1.0), "residuals"),
        ("simple_kriging", (Y, C, CROSS.T, 1.0), "cross"),
        ("simple_kriging", (Y, C, CROSS, np.ones((3, 1))), "variance"),
        ("simple_kriging", (Y, C, CROSS, np.eye(3)), "variance"),
        ("ordinary_kriging", (Y, C, CROSS[:, 0], 1.0), "cross"),
        ("universal_kriging", (COLUMN, C, CROSS, 1.0, SITES, SITES[:3]), "values"),
        ("universal_kriging", (Y, C, CROSS, 1.0, SITES, SITES[:3, :1]), "new_design"),
        ("simulate_gaussian", (KEY, np.stack([C] * 6)), "covariance"),
        ("simulate_shp", (KEY, C, np.eye(1), 1.0, 1.0), "r_alpha"),
        ("simulate_shp", (KEY, C, C, COLUMN**2, 1.0), "sigma2"),
        ("simulate_shp", (KEY, C, C, 1.0, COLUMN**2), "tau2"),
        ("shp_log_likelihood", (KEY, COLUMN, C, C, 1.0, 1.0), "residuals"),
        ("shp_log_likelihood", (KEY, Y, C, C, Y**2, 1.0), "sigma2.*one number"),
        ("shp_importance_density", (Y, C, C, 1.0, Y**2), "tau2"),
        ("effective_sample_size", (COLUMN,), "log_weights"),
        ("pareto_k", (np.ones((100, 1)),), "log_weights"),
        ("tps_warp", (SITES, SITES, SITES[0]), "points"),
        ("tps_warp", (SITES, SITES.T, SITES), "images"),
        ("tps_jacobian", (SITES, SITES, SITES[0]), "points"),
        ("bending_energy", (SITES, SITES[:5]), "images"),
        ("biorthogonal_grid", (SITES, SITES, SITES[0], 0.1), "starts"),
        ("principal_axes", (Y,), "jacobians"),
        ("folds", (Y,), "jacobians"),
        ("variance_screen", (Y,), "z has"),
        ("variance_screen_p_value", (KEY, Y), "z has"),
        (
            "vecchia_log_likelihood",
            (Y, lambda i: 1.0 * i, ns.Vecchia().blocks(SITES)),
            "covariance",
        ),
        ("vecchia_log_likelihood", (Y, lambda i: C, np.arange(6)[None]), "at least 16"),
    ],
)
def test_shapes_that_do_not_fit_are_refused(name, arguments, culprit):
    with pytest.raises(ns.InputError, match=culprit):
        jax.jit(lambda: getattr(k, name)(*arguments))()


def test_replicates_may_lie_along_several_axes():
    values, covariance = RNG.normal(size=(2, 3, 6)), C + 0.5
    each = [k.gaussian_log_likelihood(row, covariance) for row in values.reshape(6, 6)]
    assert k.gaussian_log_likelihood(values, covariance) == pytest.approx(sum(each))


@pytest.mark.parametrize(("values", "sites"), [(60, 40), (60, 48), (40, 60), (60, 59)])
def test_blocks_of_another_number_of_sites_are_refused_or_give_nan(values, sites):
    arguments = np.sin(X[:values]), ns.Vecchia().blocks(X[:sites])
    with pytest.raises(ns.InputError, match=f"blocks are of {sites} sites"):
        by_blocks(*arguments)
    assert np.isnan(jax.jit(by_blocks)(*arguments))


@pytest.mark.parametrize("in_order", [False, True])
def test_some_of_the_blocks_are_a_minibatch(in_order):
    blocks, traced = ns.Vecchia(neighbours=8).blocks(X), jax.jit(by_blocks)
    if in_order:  # the sites are numbered as the blocks take them
        own = blocks[:, -16:][blocks[:, -16:] >= 0]
        blocks = np.where(blocks >= 0, np.argsort(own)[blocks], -1)
    parts = traced(np.sin(X), blocks[:2]), traced(np.sin(X), blocks[2:])
    assert sum(parts) == pytest.approx(by_blocks(np.sin(X), blocks))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_only_an_indefinite_covariance_draws_nan(dtype, scale):
    def draws(matrix):
        return jax.jit(k.simulate_gaussian)(KEY, (scale * matrix).astype(dtype))

    smooth = np.exp(-((X[:, None] - X) ** 2))
    rough = np.exp(-np.abs(X[:, None] - X))
    conditional = rough - rough[:, ::5] @ np.linalg.solve(rough[::5, ::5], rough[::5])
    for singular in smooth, conditional, 0 * smooth:
        assert np.isfinite(draws(singular)).all()
    for indefinite in (
        INDEFINITE,
        -np.eye(2),
        np.diag([1, -0.01]),
        np.where(smooth > 0.5, smooth, 0),
    ):
        assert np.isnan(draws(indefinite)).all()


def test_an_indefinite_covariance_is_nan_in_every_kernel():
    y, good = np.ones(2), np.eye(2)
    assert np.isnan(k.gaussian_log_likelihood(y, INDEFINITE))
    assert np.isnan(k.simple_kriging(y, INDEFINITE, good, 1.0).mean).all()
    for pair in (INDEFINITE, good), (good, INDEFINITE):
        assert np.isnan(k.simulate_shp(KEY, *pair, 1.0, 1.0).values).all()
        assert np.isnan(jax.jit(k.shp_log_likelihood)(KEY, y, *pair, 1.0, 1.0).value)
    # The second point is more like the sites than any covariance allows.
    found = k.simple_kriging(y, good, np.array([[1.0, 0.9], [0.0, 0.9]]), 1.0).variance
    np.testing.assert_array_equal(found, [0, np.nan])


def test_kriging_a_nearly_singular_covariance_gives_no_nan_and_no_negative_variance():
    sites, new = X[::3], np.linspace(-1, 3, 400)
    covariance = k.gaussian(k.distances(sites), 5.0) + 1e-14 * np.eye(20)
    found = k.simple_kriging(
        np.sin(sites), covariance, k.gaussian(k.distances(sites, new), 5.0), 1.0
    )
    assert (found.variance >= 0).all()
