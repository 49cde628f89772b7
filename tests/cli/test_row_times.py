"""Places with a time column, after a fit to a network."""

import json

import numpy as np
import pandas as pd
import pytest

import nsgp_jax as ns
from nsgp_jax.cli import main

import samples

BASE = samples.network(times=8)
DAYS = np.datetime64("2029-10-03") + np.array([0, 1, 2, 4, 5, 6, 7, 9])
HELD = {"sigma2": 1.1, "phi_z": 0.9, "nugget": 0.3, "autocorrelation": 0.5}
NAMES = [f"well {i}" for i in range(12)]
SITE = [4, 2, 4]
ROWS = pd.DataFrame(
    {
        "site": np.take(NAMES, SITE),
        "x": BASE.coords[SITE, 0],
        "y": BASE.coords[SITE, 1],
        "date": ["2029-10-14", "2029-10-06", "2029-10-13"],
    }
)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command):
        with pytest.raises(SystemExit) as ended:
            main(command.split())
        assert ended.value.code == 0

    return run


def saved(**covariates):
    data = ns.Data(BASE.coords, BASE.values, sites=NAMES, times=DAYS, covariates=covariates)
    mean = ns.Mean(covariates=list(covariates))
    ns.save(fit := ns.fit(ns.gp(mean=mean, autocorrelation=True, fixed=HELD), data), "fit.nc")
    return fit


def test_every_command_answers_for_the_rows(run, capsys):
    expected = np.diag(ns.predict(saved(), ROWS[["x", "y"]], times=ROWS.date).mean)
    ROWS.to_csv("rows.csv", index=False)
    ROWS[["site", "date"]].to_csv("names.csv", index=False)
    for places in ("rows.csv", "names.csv"):
        run(f"predict fit.nc --at {places} --out out.csv")
        out = pd.read_csv("out.csv")
        assert (list(out.site), list(out.time)) == (list(ROWS.site), list(ROWS.date))
        np.testing.assert_allclose(out["mean"], expected)

    run("predict fit.nc --at rows.csv --time 2029-10-20 --out out.csv")
    assert list(pd.read_csv("out.csv").site) == ["well 4", "well 2"]
    run("simulate fit.nc --at rows.csv --out out.csv")
    assert list(pd.read_csv("out.csv").time) == list(ROWS.date)
    run("design fit.nc --at rows.csv --count 3 --out out.csv")
    assert set(pd.read_csv("out.csv").time) == set(ROWS.date)

    ROWS.assign(value=expected + 2).to_csv("held.csv", index=False)
    capsys.readouterr()
    run("score fit.nc held.csv --json")
    assert json.loads(capsys.readouterr().out)["rmse"] == pytest.approx(2)


def test_rows_bring_the_covariates_that_change(run):
    fit = saved(rain=np.random.default_rng(1).uniform(size=BASE.values.shape))
    rows = ROWS.assign(rain=[0.1, 0.5, 0.9])
    rows.to_csv("rows.csv", index=False)
    run("predict fit.nc --at rows.csv --out out.csv")
    out = pd.read_csv("out.csv").set_index("time").loc[rows.date]
    np.testing.assert_allclose(out["mean"], ns.predict(fit, rows).mean)
