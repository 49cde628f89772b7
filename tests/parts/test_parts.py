import numpy as np
import pytest
from scipy import stats

import nsgp_jax as ns
from nsgp_jax import kernels
from nsgp_jax.core.frame import site_frame
from nsgp_jax.model.problem import prepare

import oracles
import samples

pytestmark = pytest.mark.usefixtures("x64")


def test_the_spline_prior_is_the_bending_energy_prior():
    model, data = ns.deformation(), samples.network()
    frame, bend = prepare(model, data).frame, np.random.default_rng(0).normal(size=(9, 2))
    images = model.warp.at_sites({"stretch": np.zeros(2), "warp_scale": 0.3, "bend": bend}, frame)
    assert kernels.bending_energy(data.coords, images) == pytest.approx(0.09 * np.sum(bend**2))


def test_the_affine_warp_keeps_areas_and_reports_its_axes():
    model, params = ns.gp(anisotropic=True), {"stretch": np.array([0.3, -0.4])}
    frame = prepare(model, samples.network()).frame
    values, vectors = np.linalg.eigh(model.warp.matrix(params, frame))
    derived = model.warp.derived(params, frame)
    assert values.prod() == pytest.approx(1)
    assert derived["anisotropy_ratio"] == pytest.approx(values[1] / values[0])
    longest_range = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0])) % 180
    assert derived["anisotropy_angle"] == pytest.approx(longest_range)


def test_the_low_rank_basis_gives_every_point_the_variance_tau2():
    rng, field = np.random.default_rng(0), ns.VarianceField(correlation="gaussian", rank=5)
    basis = field.basis({"tau2": 4.0, "phi_alpha": 3.0}, rng.random((40, 2)), rng.random((5, 2)))
    np.testing.assert_allclose(np.sum(basis**2, axis=1), 4)


def test_the_normal_cdf_warp_is_equation_4_3():
    x = np.linspace(0, 8, 5)[:, None]
    params = {"cdf_linear": 0.25, "cdf_centre": 0.4, "cdf_width": 0.1}
    expected = 8 * (0.25 * x / 8 + 0.75 * stats.norm(0.4, 0.1).cdf(x / 8))
    frame = site_frame(x, np.zeros((5, 0)))
    np.testing.assert_allclose(ns.NormalCdf(domain=(0, 8))(params, frame, x), expected)


def test_the_weighted_model_blends_two_processes():
    x = np.array([[0.5], [1.0], [3.0]])
    blend = ns.Weighted(origin=(0,), reach=4, base=ns.gp().correlation)
    far = np.sqrt(x[:, 0] / 4)
    expected = np.outer(far, far) * oracles.exponential(x, x, 1)
    expected += 3 * np.sqrt(np.outer(1 - far, 1 - far)) * oracles.exponential(x, x, 5)
    np.testing.assert_allclose(blend.between({"phi": 1, "phi_near": 5, "ratio": 3}, x, x), expected)
