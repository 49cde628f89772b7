"""Predictions written a piece at a time are those of the library, made whole."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import nsgp_jax as ns
from nsgp_jax.cli import main
from nsgp_jax.io.write import make_grid, write_pieces, write_predictions
from nsgp_jax.prediction import laws, pieces

from samples import stand_in

RNG = np.random.default_rng(0)
DATA = ns.Data(RNG.uniform(size=(9, 2)), np.exp(RNG.normal(size=(3, 9))), times=[4, 5, 6])
DRAWS = {"sigma2": [1], "phi_z": [2], "nugget": [0.1], "beta": [[0.2]]}


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "_PIECE_VALUES", 21)


@pytest.fixture(scope="module")
def fit():
    return stand_in(ns.gp(transform="log"), DATA, DRAWS)


def test_the_command_kriges_each_point_once_in_pieces_of_one_size(fit, tmp_path, monkeypatch):
    sizes, work = [], laws._Member.laws
    whole = ns.predict(fit, make_grid(DATA, 5).sites)
    expected = {"mean": whole.mean, "sd": whole.variance**0.5, "q025": whole.quantile(0.025)}
    expected |= {"sd_latent": whole.latent_variance**0.5, "median": whole.median}
    monkeypatch.setattr(laws, "_CHUNK_VALUES", 12)
    monkeypatch.setattr(laws._Member, "laws", lambda m, i, p: sizes.append(len(i)) or work(m, i, p))
    ns.save(fit, tmp_path / "fit.nc")
    with pytest.raises(SystemExit, match="0"):
        main(["predict", str(tmp_path / "fit.nc"), "--grid", "5", "--out", str(tmp_path / "a.nc")])
    assert sizes == [4] * 8
    found = xr.load_dataset(tmp_path / "a.nc")
    for name, column in expected.items():
        assert_allclose(found[name], column.reshape(3, 5, 5), rtol=1e-9)


def test_each_warning_is_given_once(caplog):
    wild = stand_in(ns.gp(transform="log"), DATA, DRAWS | {"sigma2": [1e4]})
    assert len(list(pieces.Pieces(wild, make_grid(DATA, 5).sites))) == 4
    assert caplog.text.count("are far outside") == caplog.text.count("have a tail") == 1
    assert "among points 1 to 7, " in caplog.text


@pytest.mark.parametrize("d", [0, 1, 2, 3])
@pytest.mark.parametrize("times", [None, [4, 5]])
def test_files_do_not_depend_on_the_pieces(tmp_path, d, times):
    where = make_grid(ns.Data(np.eye(3)[:, :d], np.arange(3)), 4) if d else DATA.sites
    values = np.random.default_rng(1).normal(size=(2 if times else 1, 4**d if d else 9))
    cuts = [cut for cut in (3, 5, 14, 51) if cut < values.shape[1]]
    for suffix in ("csv", "nc"):
        write_predictions(tmp_path / f"whole.{suffix}", where, times, {"mean": values})
        parts = ({"mean": part} for part in np.split(values, cuts, axis=1))
        write_pieces(tmp_path / f"parts.{suffix}", where, times, parts)
    assert (tmp_path / "parts.csv").read_text() == (tmp_path / "whole.csv").read_text()
    assert_allclose(pd.read_csv(tmp_path / "parts.csv")["mean"], values.T.ravel())
    found = xr.load_dataset(tmp_path / "parts.nc")
    xr.testing.assert_identical(found, xr.load_dataset(tmp_path / "whole.nc"))
    assert_allclose(found["mean"].values.ravel(), values.ravel())


@pytest.mark.parametrize("name", ["out.csv", "out.nc"])
def test_a_late_failure_or_a_full_disk_keeps_the_earlier_file(tmp_path, name, monkeypatch):
    def failing():
        yield {"mean": np.zeros(4)}
        raise ns.FitError("the second piece")

    (tmp_path / name).write_text("earlier")
    with pytest.raises(ns.FitError):
        write_pieces(tmp_path / name, DATA.sites, None, failing())
    with pytest.raises(ns.InputError, match="4 sites, and there are 9"):
        write_pieces(tmp_path / name, DATA.sites, None, [{"mean": np.zeros(4)}])
    full = shutil.disk_usage(tmp_path)._replace(free=10)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    with pytest.raises(ns.InputError, match="are free"):
        write_pieces(tmp_path / name, DATA.sites, None, failing())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
