"""The nonstationary covariances and the flow, whatever their parameters."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from nsgp_jax.compiling import compiled_quickly
from nsgp_jax.core import lattice
from nsgp_jax.kernels.convolution import local_kernels, overlap
from nsgp_jax.model.problem import prepare

RNG = np.random.default_rng(0)
GLOBE = np.column_stack([RNG.uniform(-180, 180, 30), RNG.uniform(-90, 90, 30)])
PLACES = {d: RNG.uniform(size=(30, d)) for d in (1, 2, 3)} | {"sphere": ns.project(GLOBE, "sphere")}
CASES = {
    "line": (ns.convolution(correlation="gaussian"), 1),
    "plane": (ns.convolution(correlation=ns.Sum(short="matern32"), covariates=["h"]), 2),
    "space": (ns.convolution(correlation="matern52", warp="affine"), 3),
    "sphere": (ns.convolution(), "sphere"),
    "sum": (ns.gp(correlation=ns.Sum(short="gaussian", long="spherical")), 2),
    "blend": (ns.Model(covariance=ns.Blend(regions=3), correlation="matern32"), 2),
    "one region": (ns.Model(covariance=ns.Blend(regions=1)), 2),
    "car": (ns.Model(covariance="car"), 2),
}


@compiled_quickly
def matrix(model, frame, x):
    params = model.complete(model.posterior_space(frame).constrain(x), frame)
    process = model.at_sites(params, frame).factor.process
    return params, process.cross(process.features), process.variances() - process.noise


@functools.cache
def case(name):
    model, coords = CASES[name][0], PLACES[CASES[name][1]]
    with jax.enable_x64(True):
        frame = prepare(model, ns.Data(coords, coords[:, 0], covariates={"h": coords[:, -1]})).frame
        space = model.posterior_space(frame)
        return model, frame, space, np.asarray(space.unconstrain({}))


@pytest.mark.parametrize("name", CASES)
@given(st.integers(0, 10**6), st.floats(0.1, 1.5))
def test_every_covariance_is_positive_definite(name, seed, size):
    model, frame, _, start = case(name)
    x = start + size * np.random.default_rng(seed).normal(size=len(start))
    with jax.enable_x64(True):
        _, found, diagonal = jax.device_get(matrix(model, frame, x))
    np.testing.assert_allclose(np.diag(found), diagonal, rtol=1e-6, atol=1e-9)
    scaled = found / np.sqrt(np.outer(diagonal, diagonal))
    np.testing.assert_allclose(scaled, scaled.T, atol=1e-9)
    assert np.linalg.eigvalsh(scaled)[0] > -1e-8


@pytest.mark.parametrize("name", ["line", "plane", "space", "sphere", "one region"])
def test_with_constant_fields_it_is_the_stationary_one(name, x64):
    model, frame, _, start = case(name)
    params, found, _ = matrix(model, frame, start)
    own = {k.removesuffix("_z"): a for k, a in params.items()}
    stationary = model.correlation(own, jnp.asarray(cdist(frame.coords, frame.coords)))
    np.testing.assert_allclose(found, stationary, atol=1e-10)


def test_a_sum_has_its_two_scales(x64):
    params, d = {"phi": 5.0, "phi_long": 0.5, "odds_long": 3.0}, np.linspace(0, 2, 7)
    expected = np.exp(-5 * d**2) / 4 + 3 * np.exp(-0.5 * d) / 4
    np.testing.assert_allclose(ns.Sum(short="gaussian")(params, d), expected)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_overlap_is_that_of_gaussian_kernels(d, x64):
    """The convolution of two normal densities is the normal density of the summed covariances."""
    rng = np.random.default_rng(d)
    points, roots = rng.normal(size=(4, d)), rng.normal(size=(4, d, d + 2))
    kernels = local_kernels(points, roots @ roots.mT, np.ones(4))
    factor, distance = overlap(kernels, kernels)
    shared = np.array(
        [
            [
                stats.multivariate_normal.pdf(x - y, cov=(a @ a.T + b @ b.T) / 4)
                for y, b in zip(points, roots, strict=True)
            ]
            for x, a in zip(points, roots, strict=True)
        ]
    )
    expected = shared / np.sqrt(np.outer(np.diag(shared), np.diag(shared)))
    np.testing.assert_allclose(factor * np.exp(-(distance**2)), expected, rtol=1e-9)


def test_on_a_grid_the_autoregression_leans_on_four_neighbours(x64):
    model, coords = CASES["car"][0], np.indices((6, 5)).reshape(2, -1).T * 0.1
    frame = prepare(model, ns.Data(coords, coords[:, 0])).frame
    adjacent = np.isclose(cdist(coords, coords), 0.1)
    precision = np.linalg.pinv(matrix(model, frame, np.zeros(3))[1], rcond=1e-9)
    np.testing.assert_allclose(precision, np.diag(adjacent.sum(axis=1)) - adjacent, atol=1e-8)


def test_a_field_is_continuous_and_keeps_only_the_nodes_near_sites(x64):
    along = np.linspace(0, 1, 2000)
    constants = lattice.build(np.column_stack([along, along]))
    levels, known = len(constants["lattice_levels"]), len(constants["lattice_nodes"])
    assert known <= 1024 < 4 ** (levels - 1)
    on_track = lattice.stencil(constants, np.column_stack([along, along]))
    assert on_track.nodes.max() < known
    nodes, weights = lattice.stencil(constants, np.linspace([-0.5, 0.9], [1.5, 0.1], 40_000))
    np.testing.assert_allclose(weights.sum(axis=2), 1, atol=1e-6)
    field = np.sum(weights * RNG.normal(size=known + levels)[nodes], axis=(1, 2))
    assert np.abs(np.diff(field)).max() < 0.03 * field.std()


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_flow_cannot_fold(d, x64):
    model = ns.Model(warp="flow")
    frame = prepare(model, ns.Data(PLACES[d], PLACES[d][:, 0])).frame
    slopes = compiled_quickly(lambda p, x: model.warp.jacobians(model.complete(p, frame), frame, x))
    for seed, scale in enumerate([0.3, 3.0, 300.0]):
        rng = np.random.default_rng(seed)
        params = {"bend": rng.normal(size=(30, d)), "warp_scale": np.array(scale)}
        volumes = np.linalg.det(slopes(params, rng.uniform(-0.2, 1.2, (3000, d))))
        assert 0 < volumes.min() < 0.7 < 1.4 < volumes.max()


REFUSED = {
    "not valid with the spherical": lambda d: ns.fit(ns.convolution(correlation="spherical"), d),
    "too many effects": lambda d: ns.fit(ns.convolution(), d, method="ml"),
    "unknown varying quantity": lambda d: ns.convolution(varying=["mean"]),
    "a line has no anisotropy": lambda d: ns.fit(ns.convolution(varying="anisotropy"), d),
    "the same at every site": lambda d: ns.fit(ns.convolution(covariates=["flat"]), d),
    "'flat' is negative": lambda d: ns.fit(ns.gp(nugget=ns.Nugget(errors="flat")), d),
    "allow no transform": lambda d: ns.fit(ns.Auto(errors="flat", transform="sqrt"), d),
    "df is 2": lambda d: ns.Nugget(df=2),
    "for a single realisation": lambda d: ns.fit(
        ns.gp(nugget=ns.Nugget(df=4)), ns.Data(d.coords, RNG.normal(size=(3, 30)))
    ),
    "regions is 0": lambda d: ns.Blend(regions=0),
    "two plain functions": lambda d: ns.Sum(short="sum"),
    "papers' own models": lambda d: ns.fit(ns.gp(warp="flow"), d, method="metropolis"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_makes_no_sense_is_refused(message):
    with pytest.raises(ns.InputError, match=message):
        REFUSED[message](ns.Data(PLACES[1], PLACES[1][:, 0], covariates={"flat": -np.ones(30)}))
