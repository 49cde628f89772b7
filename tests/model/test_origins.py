"""What the mean's coefficients refer to."""

import re

import numpy as np
import pandas as pd
import pytest

import nsgp_jax as ns

RNG = np.random.default_rng(0)
COORDS = RNG.uniform(size=(12, 2)) * 900 + [512_000, 4_100_000]
COVARIATES = {
    "height": RNG.uniform(200, 900, 12),
    "rock": ["tuff", "basalt", "shale"] * 4,
    "rain": RNG.gamma(2, size=(8, 12)),
}
TIMES = np.datetime64("2044-03-01") + 2 * np.arange(8)
DATA = ns.Data(COORDS, RNG.normal(size=(8, 12)), times=TIMES, covariates=COVARIATES)
HELD = {"sigma2": 1.0, "phi_z": 1.0, "nugget": 0.1}  # so no site is correlated with another


def test_the_mean_at_the_printed_centre_is_the_intercept(caplog):
    mean = ns.Mean("linear", covariates=list(COVARIATES), trend=True)
    beta = [7.0, 0.01, -0.01, 0.02, 3, 4, 0.5, 2]
    fit = ns.fit(ns.gp(mean=mean, fixed=HELD | {"beta": beta}), DATA)
    sentence = re.search(r"centre of the data: (.*?)\. ", " ".join(fit.summary().split()))[1]
    centre = dict(pair.split(" = ") for pair in sentence.split(", "))
    assert (centre.pop("time"), centre.pop("rock")) == ("2044-03-08", "'basalt'")
    place = pd.DataFrame([centre]).astype(float).assign(rock="basalt")
    assert ns.predict(fit, place, times=["2044-03-08"]).mean.item() == pytest.approx(7, abs=1e-3)

    (note,) = (note for note in fit.notes if "fixed beta" in note)
    assert sentence in note
    assert note in caplog.text


@pytest.mark.parametrize(
    ("mean", "noted"),
    [
        (ns.Mean(), False),
        (ns.Mean("site", trend=True), False),
        (ns.Mean("site", trend=True, regions=2), True),
        (ns.Mean("zero", covariates=["height"]), True),
    ],
)
def test_fixed_coefficients_get_a_note_only_if_other_data_would_move_the_mean(mean, noted):
    fit = ns.fit(ns.gp(mean=mean, fixed=HELD | {"beta": 0.1}), DATA)
    assert any("fixed beta" in note for note in fit.notes) == noted


def test_a_category_with_a_level_for_nearly_every_site_is_refused():
    x = np.arange(3000.0)
    data = ns.Data(x, np.sin(x), covariates={"sample": [f"s{i % 2500}" for i in range(3000)]})
    with pytest.raises(ns.InputError, match="'sample' is a category with 2,500 levels"):
        ns.fit(ns.gp(mean=ns.Mean(covariates=["sample"])), data)
