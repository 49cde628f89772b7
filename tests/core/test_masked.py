"""Whatever lies under a mask is never read."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nsgp_jax as ns

X = np.arange(4.0)
MASK = [False, True, False, False]
ROW = np.ma.array([5, -999, 7, 8], mask=MASK)
FILLED = [5, np.nan, 7, 8]


@pytest.mark.parametrize("values", [[ROW, ROW], [list(ROW), list(ROW)], np.ma.stack([ROW, ROW])])
def test_masked_values_are_missing(values):
    assert_array_equal(ns.Data(X, values).values, [FILLED, FILLED])
    assert_array_equal(ns.Data(X, np.ones((2, 4))).with_values(values).values, [FILLED, FILLED])


def test_a_covariate_in_time_may_be_masked_where_the_value_is():
    data = ns.Data(X, [ROW, ROW], covariates={"rain": [ROW, ROW]})
    assert_array_equal(data.sites.histories["rain"].values, [FILLED, FILLED])


DATES = np.ma.array(np.datetime64("2040-02-01") + np.arange(4), mask=MASK)


@pytest.mark.parametrize(
    "arguments",
    [
        {"coords": ROW},
        {"coords": list(np.ma.column_stack([X, ROW]))},
        {"lonlat": list(np.ma.column_stack([X, ROW]))},
        {"coords": X, "covariates": {"depth": list(ROW)}},
        {"coords": X, "covariates": {"rock": np.ma.array(list("abab"), mask=MASK)}},
        {"coords": X, "times": ROW},
        {"coords": X, "times": DATES},
    ],
)
def test_what_a_site_must_have_is_refused_if_masked(arguments):
    with pytest.raises(ns.InputError, match="at site 2"):
        ns.Sites(**arguments)


@pytest.mark.parametrize("times", [ROW, list(ROW), DATES])
def test_a_masked_time_is_refused(times):
    with pytest.raises(ns.InputError, match="time is missing"):
        ns.Data(X, np.ones((4, 4)), times=times)
