"""The flags for time, from a file to a forecast."""

import json

import numpy as np
import pandas as pd
import pytest

import nsgp_jax as ns
from nsgp_jax.cli import main

import samples


def run(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    assert ended.value.code == 0


def test_a_network_is_forecast_and_validated(tmp_path, capsys):
    data, file, fit, out = (
        samples.network(times=10),
        *(tmp_path / n for n in ("o.csv", "f.nc", "p.csv")),
    )
    days = np.repeat(pd.date_range("2024-02-19", periods=10), 12)
    x, y = np.tile(data.coords, (10, 1)).T
    pd.DataFrame({"x": x, "y": y, "time": days, "value": data.values.ravel()}).to_csv(
        file, index=False
    )
    flags = "--model", "gp", "--autocorrelation", "--trend", "--regions", 2
    run("fit", file, *flags, "--out", fit)
    run("predict", fit, "--grid", 2, "--time", "2024-02-29", "--out", out)
    found = pd.read_csv(out)
    expected = ns.predict(ns.load(fit), found[["x", "y"]], times=["2024-02-29"]).mean[0]
    np.testing.assert_allclose(found["mean"], expected)
    run("simulate", fit, "--grid", 2, "--time", "2024-03-01", "--out", out)
    assert list(pd.read_csv(out).time) == ["2024-03-01"] * 4
    capsys.readouterr()
    run("cv", file, *flags, "--scheme", "rolling", "--folds", 1, "--horizon", 2, "--json")
    assert json.loads(capsys.readouterr().out)["n"] == 60


def test_scattered_observations_take_a_space_time_form(tmp_path):
    data, file, fit = samples.surface(), tmp_path / "o.csv", tmp_path / "f.nc"
    table = pd.DataFrame(data.coords, columns=["x", "y"]).assign(value=data.values[0])
    table.assign(time=np.arange(30.0) % 7 + np.arange(30) / 50).to_csv(file, index=False)
    run("fit", file, "--model", "gp", "--space-time", "gneiting", "--out", fit)
    assert {"speed", "interaction"} < ns.load(fit).params.keys()
