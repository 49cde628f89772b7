import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import special

from nsgp_jax import kernels as k

pytestmark = pytest.mark.usefixtures("x64")
FAMILIES = [
    k.exponential,
    k.gaussian,
    k.spherical,
    lambda d, phi: k.powered_exponential(d, phi, 0.7),
    lambda d, phi: k.matern(d, phi, 0.8),
    lambda d, phi: k.matern(d, phi, 1.5),
]


def scipy_matern(d, phi, nu):
    x = 2 * np.sqrt(nu) * phi * d
    scale = nu * np.log(x) - special.gammaln(nu) - (nu - 1) * np.log(2) - x
    return np.exp(scale) * special.kve(nu, x)


@pytest.mark.parametrize("nu", [0.05, 0.3, 0.5, 1.0, 1.01, 1.5, 2.0, 2.5, 3.7, 10.0, 25.0])
def test_matern_agrees_with_scipy(nu):
    d = np.logspace(-10, 2, 400)
    for order in (nu, jnp.asarray(nu)):
        np.testing.assert_allclose(k.matern(d, 1.3, order), scipy_matern(d, 1.3, nu), 1e-8, 1e-300)


def test_matern_of_huge_order_is_gaussian():
    d = np.linspace(0, 3, 30)
    np.testing.assert_allclose(k.matern(d, 1.3, 1e5), k.gaussian(d, 1.3**2), atol=1e-5)


def test_matern_is_differentiable_twice_in_its_order():
    d = jnp.array([0.01, 0.3, 2.0])
    check_grads(jax.jit(k.matern), (d, 1.3, jnp.asarray(0.9)), order=2, eps=1e-6)


def test_conventions():
    assert k.exponential(2.0, 0.5) == pytest.approx(np.exp(-1))
    assert k.gaussian(2.0, 0.5) == pytest.approx(np.exp(-2))
    assert k.powered_exponential(4.0, 0.5, 1.5) == pytest.approx(np.exp(-4))
    np.testing.assert_allclose(k.spherical(np.array([0, 1, 2, 3.0]), 0.5), [1, 0.3125, 0, 0])


@pytest.mark.parametrize("family", FAMILIES)
def test_derivatives_are_finite_at_coincident_points(family):
    points = jnp.array([[0.0, 0.0], [0.0, 0.0], [0.3, 0.4]])

    def total(x, phi):
        return family(k.distances(x), phi).sum()

    derivatives = jax.jit(jax.hessian(total, argnums=(0, 1)))(points, 1.2)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(derivatives))


@pytest.mark.parametrize("family", FAMILIES)
def test_single_precision_stays_single(family):
    d = jnp.linspace(0, 2, 9, dtype=jnp.float32)
    assert family(d, 1.2).dtype == jnp.float32
    np.testing.assert_allclose(family(d, 1.2), family(d.astype(float), 1.2), atol=1e-5)


@pytest.mark.parametrize("double", [False, True])
def test_distances_are_exact_far_from_the_origin(double):
    with jax.enable_x64(double):
        assert k.distances(np.array([[1e9, 0.0], [1e9 + 3, 4.0]]))[0, 1] == 5
