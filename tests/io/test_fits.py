import json
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import netCDF4
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import nsgp_jax as ns
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.part import named

import samples

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "fit-format-1.nc"
PRIOR = dist.LogNormal(0.0, 1.0)

correlations = st.sampled_from(
    [*named(ns.Correlation), ns.Matern(nu=0.8), ns.Weighted(origin=(0, 1), reach=3)]
)
models = st.builds(
    ns.Model,
    mean=st.sampled_from(["zero", "quadratic", "site", ns.Mean(covariates=["h"], harmonics=2)]),
    warp=st.sampled_from(
        [
            "identity",
            "affine",
            "spline",
            ns.ThinPlate(rank=3, dimension=3),
            ns.NormalCdf(domain=(0, 8)),
        ]
    ),
    correlation=correlations,
    variance=st.just("constant")
    | st.builds(
        ns.VarianceField,
        correlation=correlations,
        rank=st.sampled_from([None, 3]),
        site_effects=st.booleans(),
    ),
    nugget=st.sampled_from(["none", "relative", ns.Nugget(site_effects=True)]),
    autocorrelation=st.booleans(),
    transform=st.sampled_from(["none", "log", "log1p", "sqrt"]),
    priors=st.sampled_from([None, "damian", {"phi_z": dist.Gamma(2.0, 0.5)}]),
    fixed=st.sampled_from([None, {"sigma2": 0.1, "beta": [1.0, 2.0]}]),
)
labels = st.lists(
    st.text(max_size=6).filter(lambda s: "\0" not in s), min_size=3, max_size=3, unique=True
)


@st.composite
def data_sets(draw):
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    covariates = {name: rng.random(3) for name in draw(labels)[: draw(st.integers(0, 2))]}
    sites = ns.Sites(
        rng.random((3, draw(st.integers(1, 3)))), names=draw(labels), covariates=covariates
    )
    values = np.where(rng.random((3, 3)) < 0.2, np.nan, rng.normal(size=(3, 3)))
    times = [None, [0.5, 1, 4], draw(labels), np.datetime64("1944-11-01T06:30") + np.arange(3)]
    options = [ns.Data(sites, values[0]), ns.Data.from_covariance(sites, np.eye(3), 732)]
    return draw(st.sampled_from(options + [ns.Data(sites, values, times=t) for t in times]))


@settings(max_examples=60)
@given(
    models, data_sets(), st.sampled_from(["wls", "ml", "bayes", "metropolis"]), st.floats(), labels
)
def test_any_fit_survives_saving(tmp_path_factory, model, data, method, figure, notes):
    rng, count = np.random.default_rng(0), 1 if method in ("ml", "wls") else 4
    draws = {
        "sigma2": rng.random(count),
        "bend": rng.random((count, 3, 2)),
        "beta": np.zeros((1, 0)),
    }
    summaries = rng.random(2), *(np.array(x) for x in rng.random(3))
    frame = Frame(data.coords, np.zeros((3, 0)), *summaries, {"times": np.arange(3.0)})
    fit = ns.Fit(
        *(model, data, method, "ok", draws, np.full(count, 1 / count), frame),
        diagnostics={"figure": figure, "folds": False, "at_bound": notes},
        standard_errors={"sigma2": np.array(0.1)} if method == "ml" else {},
        bootstrap=draws if method == "wls" else {},
        notes=tuple(notes),
    )
    samples.assert_survives_saving(fit, tmp_path_factory.mktemp("fit"))


def test_a_fit_of_format_1_opens_and_predicts_as_it_did(tmp_path):
    """The fixture is what the first release wrote. Never make it again."""
    fit, then = ns.load(FORMAT_1), json.loads(FORMAT_1.with_suffix(".json").read_text())
    prediction = ns.predict(fit, then["points"], times=then["time"])
    assert [member.model.describe() for _, member in fit.members] == then["models"]
    np.testing.assert_allclose(prediction.mean[0], then["mean"], rtol=1e-6)
    np.testing.assert_allclose(prediction.variance[0], then["variance"], rtol=1e-6)
    samples.assert_survives_saving(fit, tmp_path)


def test_a_fit_of_format_2_keeps_its_axes(tmp_path):
    """The fixture is a spline on a vertical section. Never make it again."""
    path = FORMAT_1.with_name("fit-format-2.nc")
    fit, then = ns.load(path), json.loads(path.with_suffix(".json").read_text())
    prediction = ns.predict(fit, pd.DataFrame(then["points"]), times=then["time"])
    assert list(then["points"]) == ["depth", "distance"] != list(fit.data.sites.axes)
    np.testing.assert_allclose(prediction.mean[0], then["mean"], rtol=1e-6)
    np.testing.assert_allclose(prediction.variance[0], then["variance"], rtol=1e-6)
    samples.assert_survives_saving(fit, tmp_path)


def test_a_fit_of_format_3_keeps_its_sphere_solver_and_fields(tmp_path):
    """The fixture is a kernel convolution with Student-t noise. Never make it again."""
    path = FORMAT_1.with_name("fit-format-3.nc")
    fit, then = ns.load(path), json.loads(path.with_suffix(".json").read_text())
    prediction = ns.predict(fit, pd.DataFrame(then["points"]))
    assert fit.model.describe() == then["model"]
    np.testing.assert_allclose(prediction.mean, then["mean"], rtol=1e-6)
    np.testing.assert_allclose(prediction.variance, then["variance"], rtol=1e-6)
    samples.assert_survives_saving(fit, tmp_path)


@pytest.mark.parametrize("name", ["fit-format-4", "fit-format-4-scattered"])
def test_a_fit_of_format_4_keeps_its_times_categories_and_units(name, tmp_path):
    """The fixtures are a network with a rich mean, and a drift. Never make them again."""
    path = FORMAT_1.with_name(f"{name}.nc")
    fit, then = ns.load(path), json.loads(path.with_suffix(".json").read_text())
    prediction = ns.predict(fit, pd.DataFrame(then["points"]), times=then["times"])
    assert (fit.model.describe(), fit.data.name, fit.data.units) == (then["model"], "wind", "m/s")
    np.testing.assert_allclose(prediction.mean, then["mean"], rtol=1e-6)
    np.testing.assert_allclose(prediction.variance, then["variance"], rtol=1e-6)
    samples.assert_survives_saving(fit, tmp_path)


class Tilted(ns.Warp):
    """The warp of the fixture of format 5."""

    slant: float = eqx.field(static=True)

    def __call__(self, params, frame, points):
        return points + self.slant * (points - frame.centre)[:, ::-1]


def tilted_model(slant=0.25):
    mean = ns.Mean("site", covariates=["heat"], harmonics=1)
    return ns.gp(mean=mean, warp=Tilted(slant), autocorrelation=True)


def test_a_fit_of_format_5_keeps_its_probes_levels_and_sampler_statistics():
    """The fixture is a sampled network in UTM, at uneven times. Never make it again."""
    path = FORMAT_1.with_name("fit-format-5.nc")
    fit = ns.load(path, model=tilted_model())
    then = json.loads(path.with_suffix(".json").read_text())
    station_and_new_place = ns.Sites(then["points"], covariates={"heat": [1, -1]})
    prediction = ns.predict(fit, station_and_new_place, times=then["times"])
    np.testing.assert_allclose(prediction.mean, then["mean"], rtol=1e-6)
    np.testing.assert_allclose(prediction.variance, then["variance"], rtol=1e-6)
    assert fit.data.sites.source_crs == "EPSG:32633"
    assert fit.sample_stats["lp"].shape == fit.draws["sigma2"].shape
    with pytest.raises(ns.InputError, match="slant"):
        ns.load(path, model=tilted_model(0.3))


@pytest.mark.parametrize("share", [0.001, 0.3, 0.99])
def test_a_truncated_file_is_named_as_such(tmp_path, share):
    whole = FORMAT_1.read_bytes()
    (tmp_path / "cut.nc").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ns.InputError, match="truncated or damaged"):
        ns.load(tmp_path / "cut.nc")


def test_foreign_altered_and_newer_files_are_refused(tmp_path):
    (tmp_path / "text.nc").write_text("x,value\n")
    xr.Dataset({"a": ("x", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="netcdf4")
    with netCDF4.Dataset(shutil.copy(FORMAT_1, tmp_path / "newer.nc"), "a") as file:
        file.format_version = 99
    with netCDF4.Dataset(shutil.copy(FORMAT_1, tmp_path / "altered.nc"), "a") as file:
        file["data/values"][0, 0] = 0
    for name, message in {
        "text": "not a saved fit",
        "other": "NetCDF but not a saved fit",
        "newer": "format 99.*upgrade",
        "altered": "checksum",
        "absent": "no fit file",
    }.items():
        with pytest.raises(ns.InputError, match=message):
            ns.load(tmp_path / f"{name}.nc")


def test_another_library_reads_a_saved_fit(tmp_path):
    pytest.importorskip("h5py", reason="it has no wheel for the newest Python")
    import h5netcdf

    fit = ns.load(FORMAT_1)
    ns.save(fit, tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc", "r") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("nsgp_jax fit", 5)
        assert json.loads(file.attrs["record"])["fit"]["status"] == fit.status
        np.testing.assert_array_equal(file["data/values"][...], fit.data.values)


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "full")

    (tmp_path / "fit.nc").write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space left"):
        ns.save(ns.load(FORMAT_1), tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
@pytest.mark.parametrize("room", [0, 3_000, 30_000])
def test_a_save_that_runs_out_of_room_names_the_cause(tmp_path, room):
    (tmp_path / "fit.nc").write_text("earlier")
    program = f"""
import resource, sys, nsgp_jax as ns
fit, save = ns.load({str(FORMAT_1)!r}), ns.save
resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))
try:
    save(fit, "fit.nc")
except OSError as error:
    print(error)
"""
    printed = subprocess.check_output(
        [sys.executable, "-B", "-c", program], cwd=tmp_path, text=True
    )
    assert "cannot write fit.nc: File too large" in printed
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_thousands_of_names_are_saved(tmp_path):
    """They make an attribute of over 64 kB, which HDF5's oldest layout cannot hold."""
    names, x = [f"stätion number {i}" for i in range(4000)], np.linspace(0, 1, 4000)
    draws = {"sigma2": [1], "phi_z": [1], "nugget": [1]}
    fit = samples.stand_in(ns.gp(solver="vecchia"), ns.Data(x, np.sin(x), sites=names), draws)
    ns.save(fit, tmp_path / "fit.nc")
    assert list(ns.load(tmp_path / "fit.nc").data.sites.names) == names


def test_a_part_of_the_users_own_must_be_given_back(tmp_path):
    model = ns.gp(variance=ns.KnownVariance(lambda points: 1 + points[:, 0]))
    draws = {"sigma2": [1], "phi_z": [1], "nugget": [1]}
    ns.save(samples.stand_in(model, samples.surface(), draws), tmp_path / "fit.nc")
    with pytest.raises(ns.InputError, match=r"KnownVariance.*model=your_model"):
        ns.load(tmp_path / "fit.nc")
    found = ns.variance_field(ns.load(tmp_path / "fit.nc", model=model), [[2.0, 0.0]])
    assert found.mean == pytest.approx(3)


def test_arviz_gets_the_divergences_and_the_log_density_of_a_saved_fit(tmp_path):
    """With sigma2 alone unknown, the density of its logarithm has a closed form."""
    pytest.importorskip("arviz_base")
    x = np.linspace(0, 6, 12)
    model = ns.gp(mean="zero", correlation="white", nugget="none", priors={"sigma2": PRIOR})
    ns.save(ns.fit(model, ns.Data(x, np.sin(x)), method="bayes", draws=50), tmp_path / "fit.nc")
    fit = ns.load(tmp_path / "fit.nc")
    tree = ns.to_arviz(fit)
    diverging, variance = tree.sample_stats["diverging"], tree.posterior["sigma2"].to_numpy()
    assert (diverging.shape, diverging.dtype) == ((4, 50), bool)
    assert diverging.sum() == fit.diagnostics["divergences"]
    expected = -(np.log(variance) ** 2 + 12 * np.log(variance) + np.sum(np.sin(x) ** 2) / variance)
    assert np.ptp(tree.sample_stats["lp"].to_numpy() - expected / 2) < 1e-5
