import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nsgp_jax as ns
from nsgp_jax.cli import main

import samples

DATA = samples.surface(seed=3)


def nsgp(line):
    with pytest.raises(SystemExit) as ended:
        main(line.split())
    return ended.value.code


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    table = pd.DataFrame(DATA.coords, columns=["x", "y"]).assign(value=DATA.values[0])
    table.to_csv(folder / "obs.csv", index=False)
    table[:5].assign(x=table.x + 0.05).to_csv(folder / "new.csv", index=False)
    assert nsgp(f"fit {folder}/obs.csv --model gp --out {folder}/fit.nc") == 0
    return folder


@pytest.fixture(autouse=True)
def _inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_predictions_and_scores_are_those_of_the_library(capsys):
    fit, new = ns.fit(ns.gp(), DATA), ns.read_data("new.csv")
    assert nsgp("predict fit.nc --at new.csv --out at.csv") == 0
    table, expected = pd.read_csv("at.csv"), ns.predict(fit, new)
    assert ",".join(table) == "site,x,y,mean,sd,sd_latent,q025,q975,median,far"
    np.testing.assert_allclose(table["median"], expected.mean, rtol=1e-6)
    np.testing.assert_allclose(table["mean"], expected.mean, rtol=1e-6)
    np.testing.assert_allclose(table["q975"], expected.mean + 1.959964 * table["sd"], rtol=1e-6)
    assert nsgp("score fit.nc new.csv --json") == 0
    assert json.loads(capsys.readouterr().out) == pytest.approx(ns.score(fit, new)._asdict())


def test_grids_simulations_and_designs_are_written():
    assert nsgp("predict fit.nc --grid 4 --out grid.nc") == 0
    assert xr.load_dataset("grid.nc")["sd"].dims == ("y", "x")
    assert nsgp("simulate fit.nc --grid 4 --draws 2 --out paths.csv") == 0
    assert pd.read_csv("paths.csv")[["draw_1", "draw_2"]].shape == (16, 2)
    assert nsgp("design fit.nc --grid 4 --count 3 --out more.csv") == 0
    assert pd.read_csv("more.csv")["order"].tolist() == [1, 2, 3]


def test_cross_validation_scores_every_observation(capsys):
    assert nsgp("cv obs.csv --model gp --folds 3 --json") == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["n"], printed["folds"], printed["failed"]) == (30, 3, 0)


def test_a_fit_that_fails_exits_with_1_and_replaces_nothing(folder, capsys):
    before = (folder / "fit.nc").read_bytes()
    assert nsgp("fit obs.csv --model gp --method metropolis --warmup 1 --draws 8 --out fit.nc") == 1
    assert "ended as unconverged" in capsys.readouterr().err
    assert (folder / "fit.nc").read_bytes() == before
    assert ns.load("fit.unconverged.nc").status == "unconverged"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv --out a.nc", "absent.csv"),
        ("fit obs.csv --out obs.csv", "also an input"),
        ("fit obs.csv --out nowhere/a.nc", "does not exist"),
        ("fit obs.csv --out a.nc --model kriging", "unknown model"),
        ("fit obs.csv --out a.nc --rank 5", "needs --model shp or deformation"),
        ("fit obs.csv --out a.nc --value-column ozone", "ozone"),
        ("predict fit.nc --out a.csv", "exactly one of --at FILE and --grid N"),
        ("predict fit.nc --grid 6000 --out a.nc", "past the limit"),
        ("predict obs.csv --grid 3 --out a.csv", "not a saved fit"),
        ("screen obs.csv", "add a time column"),
        ("compare fit.nc fit.nc", "no evidence"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(line, message, capsys):
    assert nsgp(line) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out
