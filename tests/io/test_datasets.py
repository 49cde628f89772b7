"""The bundled data sets, and the command that copies them out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nsgp_jax.cli import main
from nsgp_jax.io.datasets import load_dataset
from nsgp_jax.io.read import read_data


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["data", *map(str, arguments)])
    return stop.value.code


@pytest.mark.parametrize(
    ("name", "shape", "complete"),
    [("midwest-ozone", (89, 153), 67), ("colorado-precip", (108, 78), 41)],
)
def test_load(name, shape, complete):
    values = load_dataset(name).values
    assert values.shape == shape
    assert np.isfinite(values).all(axis=0).sum() == complete


def test_the_list_gives_credit_and_terms(capsys):
    assert run() == 0
    listed = capsys.readouterr().out
    assert listed.count("Credit:") == listed.count("GNU General Public License") == 2


def test_export_never_replaces_a_different_file(tmp_path, capsys):
    assert run("colorado-precip", "--out", tmp_path / "new") == 0
    assert run("colorado-precip", "--out", tmp_path / "new") == 0
    (tmp_path / "sites.csv").write_text("mine")
    assert run("colorado-precip", "--out", tmp_path) == 2
    assert "sites.csv exists and is different" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new", "sites.csv"]
    assert run("ozone", "--out", tmp_path) == 2


def test_a_wide_windows_copy_gives_the_same_numbers(tmp_path):
    assert run("midwest-ozone", "--out", tmp_path) == 0
    long = pd.read_csv(tmp_path / "observations.csv", dtype=str)
    wide = long.pivot(index="time", columns="site", values="value").replace(r"\.", ",", regex=True)
    wide.index = pd.to_datetime(wide.index).strftime("%d.%m.%Y")
    wide.to_csv(tmp_path / "wide.csv", sep=";", lineterminator="\r\n", encoding="cp1252")
    data = read_data(tmp_path / "wide.csv", sites=tmp_path / "sites.csv")
    clean = load_dataset("midwest-ozone")
    assert data.values.tobytes() == clean.values.tobytes()
    assert_array_equal(data.coords, clean.coords)
    assert_array_equal(data.times, clean.times)
