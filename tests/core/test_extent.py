import jax
import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax.core import lattice
from nsgp_jax.core.copies import without_copies
from nsgp_jax.core.extent import strays
from nsgp_jax.core.frame import site_frame, spacing_by_tree

RNG = np.random.default_rng(0)
COORDS = RNG.uniform(size=(100, 2))
VALUES = np.sin(9 * COORDS[:, 0]) * np.cos(7 * COORDS[:, 1]) + RNG.normal(0, 0.1, 100)


def with_far_sites(*distances):
    return np.vstack([COORDS, np.outer(distances, [1, 0.3])])


def test_only_far_sites_are_strays():
    assert not strays(COORDS).any()
    assert not strays(np.vstack([COORDS, COORDS + 1e3])).any()
    np.testing.assert_array_equal(np.flatnonzero(strays(with_far_sites(30, -1e8))), [100, 101])


def test_far_sites_leave_the_scales_of_a_survey_alone_on_the_host_and_traced():
    coords = with_far_sites(1e4)
    near = site_frame(COORDS, COORDS[:, :0])
    with jax.enable_x64(True):
        traced = jax.jit(site_frame)(coords, coords[:, :0])
    for frame in site_frame(coords, coords[:, :0]), traced:
        np.testing.assert_allclose(frame.centre, COORDS.mean(axis=0))
        assert float(frame.radius) == pytest.approx(near.radius)
        assert float(frame.spacing) == pytest.approx(spacing_by_tree(coords))
        assert float(frame.spacing) < 1.4 * near.spacing
    np.testing.assert_array_equal(*(lattice.build(x)["lattice_box"] for x in (coords, COORDS)))


@pytest.mark.parametrize("options", [{}, {"solver": "vecchia"}, {"warp": "affine"}])
def test_a_far_site_hardly_moves_the_range_and_is_named(options):
    model = ns.gp(correlation="matern32", **options)
    near = ns.fit(model, ns.Data(COORDS, VALUES))
    far = ns.fit(model, ns.Data(with_far_sites(1e7), np.append(VALUES, 0)))
    assert far.params["phi_z"] == pytest.approx(near.params["phi_z"], rel=0.1)
    assert any("check its coordinates" in note for note in far.notes)


@pytest.mark.parametrize("shift", [[1e3, 1e3], [1e3, 0], [0, 1e6]])
@pytest.mark.parametrize("moved", [1, 50])
def test_distant_sites_make_no_copies_of_distinct_ones_and_hide_none(shift, moved):
    coords, values = COORDS.copy(), VALUES.copy()
    coords[-moved:] += shift
    coords[:6] = [[0.2, 0.2], [0.2, 0.6], [0.1, 0.9], [0.5, 0.9], [0.7, 0.7], [0.7, 0.7 + 1e-7]]
    values[[1, 3, 5]] = values[[0, 2, 4]]
    np.testing.assert_array_equal(
        without_copies(ns.Data(coords, values)).coords, np.delete(coords, 5, 0)
    )
