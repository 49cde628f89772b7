import numpy as np
import pytest
import scoringrules
from scipy import integrate

from nsgp_jax.core.transforms import TRANSFORMS
from nsgp_jax.prediction.mixture import Mixture

WEIGHTS, MEANS, SDS = np.array([0.5, 0.3, 0.2]), np.array([0.2, 1, 1.5]), np.array([0.2, 0.7, 0.4])


def mixture(transform):
    variances = SDS[:, None, None] ** 2
    return Mixture(WEIGHTS, MEANS[:, None, None], variances, variances, transform)


@pytest.mark.parametrize("y", [-30.0, 0.1, 1.2, 4.0])
def test_scores_agree_with_scoringrules(y):
    at = np.array([[y]])
    crps = scoringrules.crps_mixnorm(y, MEANS, SDS, WEIGHTS, backend="numpy")
    assert mixture("none").crps(at).item() == pytest.approx(crps, rel=1e-3)
    if y > 0:
        log_score = scoringrules.logs_mixnorm(y, MEANS, SDS, WEIGHTS, backend="numpy")
        assert -mixture("none").log_density(at).item() == pytest.approx(log_score)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_density_quantiles_and_crps_are_consistent_in_the_datas_units(transform):
    law = mixture(transform)
    low, high = law.quantile(0.3).item(), law.quantile(0.95).item()
    density = integrate.quad(lambda y: np.exp(law.log_density(np.array([[y]])).item()), low, high)
    assert density[0] == pytest.approx(0.65, abs=1e-5)

    def squared(y):
        return (law.cdf(np.array([[y]])).item() - (y > 1.3)) ** 2

    expected = integrate.quad(squared, -6, 200, points=[-1, 0, 1.3, 5, 20], limit=200)[0]
    assert law.crps(np.array([[1.3]])).item() == pytest.approx(expected, rel=2e-3)
