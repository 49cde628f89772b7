import numpy as np
import pytest
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import nsgp_jax as ns
from nsgp_jax.report import maps
from nsgp_jax.report.places import mesh


@pytest.mark.parametrize("top", [120, 4000, 6500, 9900])
def test_the_colours_of_a_skewed_map_are_logarithmic_and_cover_every_value(top):
    sites = ns.Sites([[0, 0], [1, 0], [0, 1]])
    points = mesh(sites.coords, 8)
    values = np.linspace(0, top, points.size // 2)
    surface = maps.Surface(sites, points, values, values, None, np.arange(3.0), "", skewed=True)
    contours, dots = maps.draw_surface(surface, Figure().subplots()).collections[:2]
    assert isinstance(contours.norm, LogNorm)
    assert contours.levels[0] <= contours.zmin < contours.zmax == top <= contours.levels[-1]
    assert dots.get_array().min() >= contours.levels[0]
