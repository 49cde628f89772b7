import numpy as np
import pytest
from scipy import stats

from nsgp_jax.core.transforms import TRANSFORMS


@pytest.mark.parametrize("name", TRANSFORMS)
def test_back_transformed_moments_agree_with_quadrature(name):
    transform, law = TRANSFORMS[name], stats.norm(0.4, 0.7)
    first, second = (
        law.expect(lambda z, k=k: transform.inverse(z) ** k, lb=-9, ub=9) for k in (1, 2)
    )
    found = transform.moments(np.array([0.4]), np.array([0.49]))
    np.testing.assert_allclose(np.ravel(found), [first, second - first**2], rtol=1e-6)
