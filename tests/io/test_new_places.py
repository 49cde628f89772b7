"""Places to predict at for a network's fit, with times or with names alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nsgp_jax.errors import InputError
from nsgp_jax.io.read import read_data, read_sites

STATIONS = pd.DataFrame({"site": list("abc"), "x": [0, 4, 9], "y": [3, 8, 1], "high": [5, 7, 2]})
RECORD = pd.DataFrame({"date": ["2026-02-01", "2026-02-02"]}).merge(STATIONS, how="cross")
RECORD["value"] = np.arange(6.0) ** 2
ASKED = STATIONS.iloc[[2, 0, 2]].assign(date=["2026-02-05", "2026-02-01", "2026-02-02"])


@pytest.mark.parametrize("dropped", [[], ["site"], ["x", "y", "high"]])
def test_each_row_is_a_place_at_its_time(dropped):
    like = read_data(RECORD, covariates=["high"])
    places = read_sites(ASKED.drop(columns=dropped).assign(hour=[9, 10, 11]), like=like)
    assert_array_equal(places.coords, ASKED[["x", "y"]])
    assert_array_equal(places.covariates["high"], ASKED.high)
    assert_array_equal(places.times, ASKED.date.to_numpy().astype("datetime64[s]"))


def test_a_name_alone_must_be_the_fits():
    with pytest.raises(InputError, match="site 'A' is not in the fit, which has 'a'"):
        read_sites(pd.DataFrame({"site": ["b", "A"]}), like=read_data(RECORD))


def test_times_of_another_kind_are_passed_over_unless_named(caplog):
    opened = STATIONS.assign(year=[1990, 1985, 2001])
    assert read_sites(opened, like=read_data(RECORD)).times is None
    assert "without their times" in caplog.text
    with pytest.raises(InputError, match="times like the fit's"):
        read_sites(opened, like=read_data(RECORD), time_column="year")
