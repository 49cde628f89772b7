import jax
import numpy as np
import pytest
from scipy import stats

from nsgp_jax import kernels as k

pytestmark = pytest.mark.usefixtures("x64")
screen = jax.jit(k.variance_screen)


def test_chi2_quantile_agrees_with_scipy():
    p = np.array([1e-6, 0.025, 0.5, 0.975, 1 - 1e-6])[:, None]
    df = np.array([1.0, 2, 5, 199, 10_000])
    np.testing.assert_allclose(jax.jit(k.chi2_quantile)(p, df), stats.chi2.ppf(p, df), rtol=1e-8)


@pytest.mark.parametrize(("times", "interval"), [(200, (0.813, 1.206)), (108, (0.750, 1.285))])
def test_the_papers_intervals(times, interval):
    z = np.random.default_rng(0).normal(size=(times, 8))
    found = screen(z)
    np.testing.assert_allclose([found.lower, found.upper], interval, atol=5e-4)
    np.testing.assert_allclose(found.ratios, z.var(0) / z.var(0).mean())


def test_a_site_with_gaps_is_judged_on_its_own_record():
    z = np.tile([[1.0], [-1.0]], (100, 8))
    z[:, :2] *= 1.2
    z[10:, 0] = np.nan
    found = screen(z)
    assert found.ratios[0] > found.ratios[1] > found.upper
    assert found.outside.tolist() == [False, True] + [False] * 6


def test_p_value_is_small_only_when_variances_differ():
    z = np.random.default_rng(0).normal(size=(100, 12))
    z[::7, 3] = np.nan
    p_value = jax.jit(lambda z: k.variance_screen_p_value(jax.random.key(0), z, simulations=199))
    assert p_value(z) > 0.05
    assert p_value(z * np.linspace(1, 2, 12)) == pytest.approx(1 / 200)
