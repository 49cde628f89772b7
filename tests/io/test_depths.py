"""A third coordinate is used, or the reader says that it is not."""

import logging

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nsgp_jax.errors import InputError
from nsgp_jax.io.read import read_data, read_sites

COLLARS = pd.DataFrame({"site": list("abc"), "x": [100, 420, 250], "y": [310, 150, 600]})
NAMED = COLLARS.merge(pd.DataFrame({"depth": [2.5, 10, 30]}), how="cross")
NAMED["value"] = np.random.default_rng(0).normal(size=9)
CORES = NAMED.drop(columns="site")
DEGREES = CORES.assign(x=CORES.x / 100, y=CORES.y / 100).rename(columns={"x": "lon", "y": "lat"})
SLANTING = CORES.assign(x=CORES.x + CORES.depth)


@pytest.mark.parametrize(
    ("rows", "options", "advice"),
    [
        (CORES, {}, "x,y,depth"),
        (CORES.rename(columns={"depth": "Elevation_m"}), {}, "x,y,Elevation_m"),
        (CORES.drop(columns="y"), {}, "x,depth"),
        (DEGREES, {}, "x,y,depth"),
        (DEGREES.rename(columns={"depth": "z"}), {}, "x,y,z"),
        (CORES.assign(date=["2026-03-01", "2026-03-02", "2026-03-03"] * 3), {}, "x,y,depth"),
        (NAMED, {"repeats": "mean"}, "x,y,depth"),
        (NAMED, {"repeats": "keep"}, "x,y,depth"),
        (NAMED.drop(columns=["x", "y"]), {"repeats": "first", "sites": COLLARS}, "x,y,depth"),
        (SLANTING.assign(hole_id=NAMED.site), {}, "x,y,depth"),
    ],
)
def test_depths_at_one_location_get_a_warning(caplog, rows, options, advice):
    caplog.set_level(logging.WARNING, "nsgp_jax")
    read_data(rows, **options)
    assert f"--coord-columns {advice}" in caplog.text
    assert "--time-column" not in caplog.text


def test_named_holes_are_refused_with_advice_that_works():
    with pytest.raises(InputError, match="--coord-columns x,y,depth"):
        read_data(NAMED)
    data = read_data(NAMED, coord_columns="x,y,depth")
    assert_array_equal(data.coords, NAMED[["x", "y", "depth"]])
    assert_array_equal(data.values[0], NAMED.value)
    assert data.sites.names[:2] == ("a at 2.5", "a at 10")
    places = read_sites(NAMED, coord_columns="x,y,depth", like=data)
    assert_array_equal(places.coords, data.coords)


@pytest.mark.parametrize("columns", [list(SLANTING), ["x", "y", "value", "depth"]])
def test_a_depth_that_goes_unused_gets_a_note(caplog, columns):
    caplog.set_level(logging.INFO, "nsgp_jax")
    read_data(SLANTING[columns])
    assert "--coord-columns x,y,depth; or give --covariate depth" in caplog.text


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (SLANTING, {"covariates": ["depth"]}),
        (SLANTING, {"ignore_column": "depth"}),
        (SLANTING.rename(columns={"depth": "elevation"}), {}),
        (NAMED, {"select": {"depth": 10}}),
        (NAMED, {"time_column": "depth"}),
        (NAMED.rename(columns={"depth": "pressure"}).assign(time=[1, 2, 3] * 3), {}),
    ],
)
def test_other_uses_of_the_column_get_no_note(caplog, rows, options):
    caplog.set_level(logging.INFO, "nsgp_jax")
    read_data(rows, **options)
    assert not caplog.text
