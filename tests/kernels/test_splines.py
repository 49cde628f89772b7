import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline, RBFInterpolator

from nsgp_jax import kernels as k

pytestmark = pytest.mark.usefixtures("x64")
rng = np.random.default_rng(0)
SITES = 5e5 + 1e4 * rng.random((15, 2))
UNIT = (SITES - 5e5) / 1e4
AFFINE = np.array([[2.0, 0.5], [-0.3, 0.8]])


@pytest.mark.parametrize(
    ("d", "out", "kernel"),
    [(2, 2, "thin_plate_spline"), (2, 3, "thin_plate_spline"), (1, 2, "cubic"), (3, 3, "linear")],
)
def test_warp_agrees_with_scipy(d, out, kernel):
    rng = np.random.default_rng(d)
    sites = 100 + 10 * (rng.random((12, d)) + np.arange(12)[:, None] * (d == 1))
    images, points = rng.random((12, out)), 100 + 10 * rng.random((30, d))
    expected = RBFInterpolator(sites, images, kernel=kernel, degree=1)(points)
    np.testing.assert_allclose(jax.jit(k.tps_warp)(sites, images, points), expected, atol=1e-8)


def test_bending_energy_matrix_is_the_corner_of_the_inverse_system():
    sites = 7 * UNIT
    r2 = ((sites[:, None] - sites) ** 2).sum(-1)
    p = np.c_[np.ones(15), sites]
    system = np.block([[r2 * np.log(r2 + np.eye(15)), p], [p.T, np.zeros((3, 3))]])
    found = jax.jit(k.bending_energy_matrix)(sites)
    np.testing.assert_allclose(found, np.linalg.inv(system)[:15, :15], atol=1e-9)


def test_energy_on_a_line_is_the_integrated_squared_curvature():
    x, y = np.array([0, 1, 2.5, 3, 5.0]), np.array([0, 2, 1, 3, 2.0])
    grid = np.linspace(0, 5, 20_001)
    integral = np.trapezoid(CubicSpline(x, y, bc_type="natural")(grid, 2) ** 2, grid)
    assert 12 * jax.jit(k.bending_energy)(x, y) == pytest.approx(integral, rel=1e-5)


def test_an_affine_map_has_no_energy_and_constant_axes():
    images = SITES @ AFFINE + 3
    assert abs(jax.jit(k.bending_energy)(SITES, images)) < 1e-18
    jacobians = jax.jit(k.tps_jacobian)(SITES, images, SITES)
    np.testing.assert_allclose(jacobians, np.broadcast_to(AFFINE.T, (15, 2, 2)), atol=1e-8)
    np.testing.assert_allclose(k.principal_axes(jacobians).stretches[4], np.linalg.svdvals(AFFINE))


def test_principal_warps_have_unit_energy_smoothest_first():
    warps = jax.jit(lambda s: k.principal_warps(s, rank=5))(SITES)
    b = np.asarray(jax.jit(k.bending_energy_matrix)(SITES))
    np.testing.assert_allclose(warps.basis.T @ b @ warps.basis, np.eye(5), atol=1e-9)
    np.testing.assert_allclose(warps.energies, np.linalg.eigvalsh(b)[3:8])


def test_swapping_two_sites_folds_the_map_and_a_reflection_does_not():
    check = jax.jit(lambda images: k.folds(k.tps_jacobian(UNIT, images, UNIT)))
    assert check(UNIT[[1, 0, *range(2, 15)]])
    assert not check(UNIT[:, ::-1])


def test_biorthogonal_curves_cross_at_right_angles_in_both_planes():
    images = UNIT @ AFFINE + 0.2 * UNIT**2
    starts = np.array([[0.5, 0.5]])
    curves = jax.jit(lambda: k.biorthogonal_grid(UNIT, images, starts, 0.02, steps=10))()
    ends = np.asarray(curves)[:, 0, [9, 11]].reshape(4, 2)
    for plane in (ends, np.asarray(jax.jit(k.tps_warp)(UNIT, images, ends))):
        a, b = plane[1] - plane[0], plane[3] - plane[2]
        assert abs(a @ b) < 1e-3 * np.linalg.norm(a) * np.linalg.norm(b)


def test_numpys_coordinates_keep_their_precision_when_jax_has_single():
    sites = 4.4e6 + 100 * UNIT
    with jax.enable_x64(False):
        np.testing.assert_allclose(k.tps_warp(sites, UNIT**2, sites), UNIT**2, atol=1e-4)
