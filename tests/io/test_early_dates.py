"""Dates that nanoseconds cannot hold, which set the floor on xarray."""

import numpy as np
import xarray as xr

import nsgp_jax as ns


def test_dates_before_1678_survive_in_an_xarray_object():
    times = np.arange("1600-01-01", "1600-01-04", dtype="datetime64[D]").astype("datetime64[s]")
    values = np.random.default_rng(0).normal(size=(3, 4))
    coords = {"time": times, "x": ("site", [0.0, 1, 2, 3]), "y": ("site", [0.0, 1, 5, 3])}
    data = ns.read_data(xr.Dataset({"value": (("time", "site"), values)}, coords))
    np.testing.assert_array_equal(data.times, times)
