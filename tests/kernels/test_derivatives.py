"""Every public kernel's first and second derivatives, in each mode, against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats
from scipy.special import gamma, kv

import nsgp_jax as ns
from nsgp_jax import kernels as k

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
SITES, NEW = RNG.uniform(size=(7, 2)), RNG.uniform(size=(3, 2))
IMAGES, Y = SITES + 0.1 * RNG.normal(size=(7, 2)), 2 * RNG.normal(size=7)
LINE, SERIES = np.sort(RNG.uniform(0, 2, 40)), RNG.normal(size=(12, 4))
WEIGHTS, JACOBIANS = RNG.normal(size=200), RNG.normal(size=(3, 3, 2))
SPACE = RNG.uniform(size=(8, 3))
KEY = jax.random.key(7)

SMOOTH = {  # each correlation, and the variance of its process's slope when phi is 1.3
    "gaussian": (k.gaussian, 2 * 1.3),
    "power 2": (lambda d, phi: k.powered_exponential(d, phi, 2.0), 2 * 1.3),
    **{
        f"matern {nu}": (lambda d, phi, nu=nu: k.matern(d, phi, nu), 2 * nu * 1.3**2 / (nu - 1))
        for nu in (1.1, 1.5, 2.0, 2.5, 7.0)
    },
}
ROUGH = {
    "exponential": k.exponential,
    "spherical": k.spherical,
    "power 0.6": lambda d, phi: k.powered_exponential(d, phi, 0.6),
    "power 1": lambda d, phi: k.powered_exponential(d, phi, 1.0),
    **{f"matern {nu}": lambda d, phi, nu=nu: k.matern(d, phi, nu) for nu in (0.3, 0.5, 0.7, 1.0)},
}
MODES = [(outer, inner) for outer in (jax.jacfwd, jax.jacrev) for inner in (jax.jacfwd, jax.jacrev)]


def system(phi, new):
    """Return the covariance of the sites, and that between them and the new points."""
    return k.matern(k.distances(SITES), phi, 2.5), k.matern(k.distances(SITES, new), phi, 2.5)


def shp(y, phi_z, phi_alpha, sigma2, tau2):
    d = k.distances(SITES)
    return y, k.exponential(d, phi_z), k.exponential(d, phi_alpha), sigma2, tau2


def by_blocks(y, phi):
    matrix, blocks = k.exponential(k.distances(LINE), phi), ns.Vecchia(neighbours=5).blocks(LINE)
    return k.vecchia_log_likelihood(y, lambda i: matrix[i[:, None], i], blocks)


def among(family):
    """The diagonal stays at zero distance as the sites move."""
    return lambda x, *parameters: family(k.distances(x), *parameters)


def design(points):
    return jnp.pad(points, ((0, 0), (1, 0)), constant_values=1)


SHP = Y, 6.0, 1.0, 1.0, 2.0
CASES = {
    "distances": (k.distances, SITES, NEW),
    "distances among": (k.distances, SITES),
    "distances that stay zero": (lambda s: k.distances(SITES * s, SITES[:4] * s), 1.7),
    "exponential at places that move together": (
        lambda a: k.exponential(k.distances(1e3 * SITES @ a, 1e3 * SITES[:4] @ a), 2e-3),
        np.array([[1.7, 0.2], [-0.3, 0.9]]),
    ),
    "exponential": (among(k.exponential), SITES, 2.0),
    "gaussian": (among(k.gaussian), SITES, 2.0),
    "spherical": (among(k.spherical), SITES, 1.5),
    "powered_exponential": (among(k.powered_exponential), SITES, 2.0, 1.4),
    "matern rough": (among(k.matern), SITES, 2.0, 0.7),
    "matern smooth": (among(k.matern), SITES, 2.0, 1.8),
    "matern closed": (among(lambda d, phi: k.matern(d, phi, 1.5)), SITES, 2.0),
    "gaussian_log_likelihood": (
        lambda y, phi: k.gaussian_log_likelihood(y, system(phi, NEW)[0]),
        *(np.stack([Y, Y**2]), 3.0),
    ),
    "vecchia_log_likelihood": (by_blocks, np.sin(3 * LINE), 2.0),
    "simple_kriging": (lambda y, *a: k.simple_kriging(y, *system(*a), 1.0), Y, 3.0, NEW),
    "simple_kriging at the sites": (
        lambda *a: k.simple_kriging(Y, *system(*a), 1.0),
        *(3.0, SITES),
    ),
    "ordinary_kriging": (lambda y, *a: k.ordinary_kriging(y, *system(*a), 1.0), Y, 3.0, SITES),
    "universal_kriging": (
        lambda phi, new: k.universal_kriging(Y, *system(phi, new), 1.0, design(SITES), design(new)),
        *(3.0, np.vstack([NEW, SITES])),
    ),
    "simulate_gaussian": (lambda phi: k.simulate_gaussian(KEY, system(phi, NEW)[0]), 3.0),
    "simulate_gaussian at repeated eigenvalues": (
        lambda a: k.simulate_gaussian(KEY, jnp.eye(3) + a + a.T),
        np.zeros((3, 3)),
    ),
    "simulate_shp": (lambda *a: k.simulate_shp(KEY, *shp(Y, *a)[1:]), *SHP[1:]),
    "shp_correlation": (k.shp_correlation, np.array(0.8), np.array(0.5), 2.0),
    "shp_moments": (k.shp_moments, 2.0, 0.7),
    "conditional_scale": (k.conditional_scale, np.array(0.5), np.array(0.8), 1.2),
    "shp_importance_density": (lambda *a: k.shp_importance_density(*shp(*a)), *SHP),
    "shp_log_likelihood": (lambda *a: k.shp_log_likelihood(KEY, *shp(*a), draws=50), *SHP),
    "effective_sample_size": (k.effective_sample_size, WEIGHTS),
    "pareto_k": (k.pareto_k, WEIGHTS),
    "tps_warp": (k.tps_warp, SITES, IMAGES, NEW),
    "tps_warp at the sites": (lambda images: k.tps_warp(SITES, images, SITES), IMAGES),
    "tps_warp on a line": (lambda at: k.tps_warp(LINE[::8, None], Y[:5, None], at), LINE[:2, None]),
    "tps_warp in space": (k.tps_warp, SPACE[:6], SPACE[:6] ** 2, SPACE[6:]),
    "tps_jacobian": (k.tps_jacobian, SITES, IMAGES, NEW),
    "tps_jacobian at the sites": (lambda images: k.tps_jacobian(SITES, images, SITES), IMAGES),
    "bending_energy": (k.bending_energy, SITES, IMAGES),
    "bending_energy_matrix": (k.bending_energy_matrix, SITES),
    "principal_warps": (k.principal_warps, SITES),
    "principal_axes": (k.principal_axes, JACOBIANS),
    "biorthogonal_grid": (
        lambda images, starts: k.biorthogonal_grid(SITES, images, starts, 0.05, steps=1),
        *(IMAGES, NEW[:1]),
    ),
    "variance_screen": (k.variance_screen, SERIES, 0.1),
    "chi2_quantile": (lambda p: k.chi2_quantile(p, np.array([0.5, 5, 200])), np.full(3, 0.3)),
}
STEP_FUNCTIONS = {"folds", "variance_screen_p_value"}


def on_a_plane(function, arguments):
    """Return a random sum of the outputs, as a function of two random directions of the inputs."""
    rng = np.random.default_rng(1)
    point, unravel = ravel_pytree(arguments)
    directions = rng.normal(size=(2, len(point))) / np.sqrt(len(point))

    def total(t):
        outputs = jax.tree.leaves(function(*unravel(point + t @ directions)))
        numbers = jnp.concatenate([jnp.ravel(a) for a in outputs if a.dtype.kind == "f"])
        return numbers @ np.random.default_rng(2).normal(size=len(numbers))

    return total


def by_differences(function, step):
    """Return the gradient and the Hessian at the origin of the plane, from values alone."""
    moves = step * np.eye(2)
    gradient = [(function(a) - function(-a)) / (2 * step) for a in moves]
    hessian = [
        [function(a + b) - function(a - b) - function(b - a) + function(-a - b) for a in moves]
        for b in moves
    ]
    return np.array(gradient), np.array(hessian) / (4 * step**2)


def test_every_kernel_has_a_case():
    assert {name.split()[0] for name in CASES} | STEP_FUNCTIONS == set(k.__all__)


@pytest.mark.parametrize("name", CASES)
def test_derivatives_agree_with_differences(name):
    total = on_a_plane(CASES[name][0], CASES[name][1:])
    quickly = {"compiler_options": {"xla_backend_optimization_level": 0}}
    gradient, hessian = by_differences(jax.jit(total, **quickly), 1e-4)
    for outer, inner in MODES:
        both = outer(lambda t, inner=inner: (inner(total)(t),) * 2, has_aux=True)
        second, first = jax.jit(both, **quickly)(np.zeros(2))
        np.testing.assert_allclose(first, gradient, atol=1e-4 * np.abs(gradient).max() + 1e-9)
        np.testing.assert_allclose(second, hessian, atol=1e-3 * np.abs(hessian).max() + 1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SMOOTH)
def test_at_zero_distance_the_hessian_is_minus_the_variance_of_the_slope(name, dtype):
    family, variance = SMOOTH[name]
    place = np.array([0.3, -40.0], dtype)

    def between(a, b):
        return family(k.distances(a[None], b[None]), 1.3)[0, 0]

    assert between(place, place) == 1
    for outer, inner in MODES:
        same, across = jax.jit(outer(inner(between), argnums=(0, 1)))(place, place)
        np.testing.assert_allclose(same, -variance * np.eye(2), atol=1e-5 * variance)
        np.testing.assert_allclose(across, variance * np.eye(2), atol=1e-5 * variance)


def test_the_variance_of_the_slope_can_itself_be_differentiated():
    def variance(phi, nu):
        return -jax.hessian(lambda x: k.matern(k.distances(x[None], jnp.ones(1)), phi, nu)[0, 0])(
            1.0
        )

    found = jax.jit(jax.grad(variance, argnums=(0, 1)))(1.3, 3.0)
    np.testing.assert_allclose(found, [4 * 3 * 1.3 / 2, -2 * 1.3**2 / 4], rtol=1e-9)


@pytest.mark.parametrize("name", ROUGH)
def test_a_rough_process_has_a_slope_of_enormous_variance(name):
    def correlation(x):
        return ROUGH[name](k.distances(x[None], jnp.ones(1)), 1.3)[0, 0]

    assert (correlation(jnp.array(1.0)), jax.grad(correlation)(1.0)) == (1, 0)
    assert jax.jit(jax.hessian(correlation))(1.0) < -1e8


@pytest.mark.parametrize(
    ("family", "first", "second"),
    [
        (k.exponential, -1.3, 1.3**2),
        (k.gaussian, 0, -2.6),
        (k.spherical, -1.95, 0),
        (ROUGH["power 1"], -1.3, 1.3**2),
        (SMOOTH["power 2"][0], 0, -2.6),
        (lambda d, phi: k.matern(d, phi, jnp.array(0.5)), -(2**0.5) * 1.3, 2 * 1.3**2),
        (SMOOTH["matern 1.5"][0], 0, -6 * 1.3**2),
        (SMOOTH["matern 2.0"][0], 0, -4 * 1.3**2),
    ],
)
def test_derivatives_in_the_distance_itself_at_zero(family, first, second):
    slope = jax.grad(lambda d: family(d, 1.3))
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(slope))(0.0), [first, second], atol=1e-9)


@pytest.mark.parametrize("nu", [0.7, 1.3, 2.2])
@pytest.mark.parametrize("d", [1e-6, 1e-3])
def test_matern_has_its_second_derivative_at_short_distances(nu, d):
    """With g = x^nu K_nu(x), g'' = x^nu K_(nu-2)(x) - x^(nu-1) K_(nu-1)(x)."""
    x = 2 * nu**0.5 * d
    bend = x**nu * kv(nu - 2, x) - x ** (nu - 1) * kv(nu - 1, x)
    found = jax.jit(jax.hessian(k.matern))(d, 1.0, nu)
    assert found == pytest.approx(4 * nu * bend / (gamma(nu) * 2 ** (nu - 1)), rel=1e-5)


def test_a_spline_in_the_plane_has_a_slope_at_a_site_and_no_finite_curvature():
    def image(points):
        return k.tps_warp(SITES, IMAGES, points)[:, 0]

    points, step = np.stack([SITES[2], NEW[0]]), np.array([1e-7, 0])
    slopes = jax.jit(jax.grad(lambda points: image(points).sum()))(points)
    expected = (image(points + step) - image(points - step)) / 2e-7
    np.testing.assert_allclose(slopes[:, 0], expected, rtol=1e-5)
    for outer, inner in MODES:
        curvature = jax.jit(outer(inner(lambda points: image(points).sum())))(points)
        assert not np.isfinite(curvature[0, 0, 0, 0])
        assert np.isfinite(curvature[1, :, 1]).all()


def test_equal_stretches_have_no_direction_to_differentiate():
    conformal = np.array([[2.0, 0.0], [0.0, 2.0]])
    turn = jax.jacfwd(lambda jacobian: k.principal_axes(jacobian).directions)(conformal)
    assert not np.isfinite(turn).all()

    def log_area(jacobian):
        return jnp.log(k.principal_axes(jacobian).stretches).sum()

    np.testing.assert_allclose(jax.grad(log_area)(conformal), np.eye(2) / 2)
    assert not np.isfinite(jax.hessian(log_area)(conformal)).all()


def test_equal_weights_pass_on_no_nan():
    assert not jax.grad(k.pareto_k)(jnp.zeros(100)).any()


def test_the_quantile_has_one_derivative_in_its_degrees_of_freedom():
    def quantile(t):
        return stats.chi2.ppf(0.3 + t[0], 5 + t[1])

    gradient, hessian = by_differences(quantile, 1e-4)
    in_p, in_df = (jax.grad(k.chi2_quantile, argnums=argument) for argument in (0, 1))
    assert jax.jit(in_df)(0.3, 5.0) == pytest.approx(gradient[1], rel=1e-6)
    for mixed in jax.grad(in_p, argnums=1), jax.grad(in_df, argnums=0):
        assert jax.jit(mixed)(0.3, 5.0) == pytest.approx(hessian[0, 1], rel=1e-5)
    for outer, inner in MODES:
        with pytest.raises(TypeError, match="no second derivative in df"):
            jax.jit(outer(inner(k.chi2_quantile, 1), 1))(0.3, 5.0)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_batch_of_fits_refuses_to_be_differentiated(mode):
    def likelihood(values):
        return ns.fit_batch(ns.gp(), SITES, values).log_likelihood

    with pytest.raises(TypeError, match="cannot be differentiated"):
        mode(likelihood)(Y[None])
    jax.eval_shape(mode(lambda y: y * likelihood(jax.lax.stop_gradient(y))), Y[None])


@pytest.mark.parametrize(
    "model", [ns.gp(correlation="matern32", anisotropic=True), ns.deformation(variance="field")]
)
def test_a_whole_posterior_has_its_hessian(model):
    values = (
        np.random.default_rng(3).normal(size=(30, 7)) @ np.linalg.cholesky(system(2.0, NEW)[0]).T
    )
    target = ns.posterior(model, ns.Data(SITES, values))
    total = on_a_plane(target.log_density, (target.position + 0.1,))
    _, hessian = by_differences(jax.jit(total), 1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(total))(np.zeros(2)), hessian, atol=1e-3)
