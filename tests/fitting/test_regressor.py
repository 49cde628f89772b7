"""The scikit-learn regressor."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import nsgp_jax as ns
from nsgp_jax.fitting import regressor as module

import samples

DATA = samples.surface()
HEIGHT = np.random.default_rng(0).normal(size=30)
TABLE = pd.DataFrame({"height": HEIGHT, "lat": 40 + DATA.coords[:, 1], "lon": DATA.coords[:, 0]})
Y = DATA.values[0] + 2 * HEIGHT


@parametrize_with_checks([ns.Regressor("gp")])
def test_the_estimator_checks(estimator, check):
    check(estimator)


def test_it_is_the_same_fit_as_the_library_makes():
    model = ns.gp(mean=ns.Mean(covariates=["height"]))
    fit = ns.fit(model, ns.Data(TABLE[["lon", "lat"]], Y, covariates={"height": HEIGHT}))
    new = TABLE[:2] + 0.05
    expected = ns.predict(fit, new)
    regressor = pickle.loads(pickle.dumps(clone(ns.Regressor(ns.gp())).fit(TABLE, Y)))
    mean, sd = regressor.predict(new, return_std=True)
    assert (regressor.coords_, regressor.covariates_) == (["lon", "lat"], ["height"])
    assert_allclose([mean, sd**2], [expected.mean, expected.variance])

    draws = regressor.sample_y(new, 2000)
    assert_allclose((draws.mean(axis=1) - mean) / sd, 0, atol=0.08)
    assert_allclose(draws.std(axis=1), sd, rtol=0.06)
    bare = ns.Regressor("gp", coords=[-1, 1], lonlat=True).fit(TABLE.to_numpy(), Y)
    assert_allclose(bare.predict(new.to_numpy()), mean)


@pytest.mark.parametrize(
    ("names", "given", "coords"),
    [
        ("a b c", None, "a b c"),
        ("a b c d", None, "a b"),
        ("a Northing Easting", None, "Easting Northing"),
        ("z a y x", None, "x y z"),
        ("x y Latitude Longitude", None, "Longitude Latitude"),
        ("a lat lon", ["lat", "lon"], "lon lat"),
        ("a b c", "b", "b"),
        ("a b c", ["c", 0], "c a"),
    ],
)
def test_which_columns_are_coordinates(names, given, coords):
    assert module._coordinates(names.split(), given) == coords.split()


def test_columns_that_add_nothing_are_left_out(caplog):
    table = TABLE.assign(ones=0.1, twice=1 - 2 * HEIGHT, se=0.1 + abs(HEIGHT))
    sites = ns.Sites(DATA.coords, covariates=dict(table.drop(columns="lat")))
    assert module._with_covariates(ns.Auto(errors="se"), sites)[1].covariates == ("height", "lon")
    assert "ones, twice" in caplog.text
    assert module._with_covariates(ns.gp(mean="linear"), sites)[0] == ["height", "se"]
    assert module._with_covariates(ns.gp(), sites.select(slice(5)))[0] == ["height"]
    assert module._with_covariates(ns.Auto(covariates=("se",)), sites)[0] == ["se"]


@pytest.mark.parametrize("slope", [0, 3])
def test_a_target_with_nothing_left_to_model_is_predicted_exactly(slope):
    regressor = ns.Regressor().fit(TABLE, 7 + slope * HEIGHT)
    new = TABLE[:1].assign(height=10)
    assert regressor.fit_ is None
    assert_allclose(regressor.predict(new, return_std=True), [[7 + 10 * slope], [0]])
    assert_allclose(regressor.sample_y(new, 2), [[7 + 10 * slope] * 2])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"model": "kriging"}, "choose one of: auto, gp"),
        ({"model": ns.gp}, "unknown model"),
        ({"coords": ["east"]}, "no column east"),
        ({"coords": [3]}, "no column 3"),
        ({"coords": []}, "one, two or three"),
        ({"coords": [0, "height"]}, "different columns"),
        ({"coords": [0, 1, 2]}, "no third coordinate"),
        ({"coords": [0], "lonlat": True}, "are two columns"),
        ({"coords": [0], "crs": "sphere"}, "lonlat=True"),
        ({"model": ns.Auto(covariates=("depth",))}, "needs the covariate depth"),
        ({"model": "gp", "options": {"chains": 2}}, "chains"),
    ],
)
def test_bad_parameters_are_named(options, reason):
    with pytest.raises(ns.InputError, match=reason):
        ns.Regressor(**options).fit(TABLE, Y)


def test_without_scikit_learn_only_making_one_fails():
    program = "import sys\nsys.modules['sklearn'] = None\nfrom nsgp_jax import *\nRegressor('gp')"
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert re.match(r"ImportError: .*nsgp-jax\[sklearn\]", ended.stderr.splitlines()[-1])


def test_the_manual_page():
    page, names = Path(__file__).parents[2] / "docs" / "scikit-learn.md", {}
    exec("".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert names["draws"].shape == (1, 200)
    assert names["scores"].mean() > 0.2
    assert names["pipeline"][-1].coords_ == ["remainder__lon", "remainder__lat"]
    assert len(names["pipeline"][-1].covariates_) == 3  # the four splines sum to one


@pytest.mark.parametrize(
    ("names", "given", "coords"),
    [
        ("num__a num__b remainder__lat remainder__lon", None, "remainder__lon remainder__lat"),
        ("num__a pre__geo__x pre__geo__y", None, "pre__geo__x pre__geo__y"),
        ("num__x num__y remainder__x remainder__y", None, "remainder__x remainder__y"),
        ("num__a remainder__u remainder__v", ["u", "v"], "remainder__u remainder__v"),
    ],
)
def test_a_column_transformers_prefixes_are_passed_over(names, given, coords):
    assert module._coordinates(names.split(), given) == coords.split()


def test_scaling_the_covariates_in_a_pipeline_changes_no_prediction():
    columns = make_column_transformer((StandardScaler(), ["height"]), remainder="passthrough")
    pipeline = make_pipeline(columns, ns.Regressor("gp")).set_output(transform="pandas")
    expected = ns.Regressor("gp").fit(TABLE, Y).predict(TABLE + 0.05)
    assert_allclose(pipeline.fit(TABLE, Y).predict(TABLE + 0.05), expected, rtol=1e-5)


def test_rows_with_a_masked_target_are_left_out_and_a_masked_column_is_refused():
    hidden = np.arange(30) % 10 == 0
    masked = np.ma.array(np.where(hidden, -999, Y), mask=hidden)
    expected = ns.Regressor("gp").fit(TABLE[~hidden], Y[~hidden]).predict(TABLE)
    assert_allclose(ns.Regressor("gp").fit(TABLE, masked).predict(TABLE), expected)
    with pytest.raises(ValueError, match="NaN"):
        ns.Regressor("gp").fit(np.ma.column_stack([DATA.coords, masked]), Y)


def test_a_failed_refit_leaves_the_earlier_fit_whole():
    regressor = ns.Regressor("gp").fit(TABLE, Y)
    before = regressor.predict(TABLE)
    with pytest.raises(ns.InputError, match="too few sites"):
        regressor.fit(pd.DataFrame({"u": np.arange(30) % 2}), Y)
    assert (regressor.coords_, regressor.n_features_in_) == (["lon", "lat"], 3)
    assert_allclose(regressor.predict(TABLE), before)
