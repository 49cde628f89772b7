"""Compressed tables, the limits on a file's size, and scattered observations."""

import bz2
import gzip
import io
import logging
import lzma
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nsgp_jax.errors import InputError
from nsgp_jax.io import archives
from nsgp_jax.io.read import read_data, read_sites

TABLE = b"site,x,y,value\na,0,0,1.5\nb,1,2,2.5\nc,2,1,4\n"


def zipped(raw, names=("folder/table.csv",), method=zipfile.ZIP_DEFLATED):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", method) as archive:
        for name in names:
            archive.writestr(name, raw)
    return out.getvalue()


def tarred(raw):
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w:gz") as archive:
        member = tarfile.TarInfo("table.csv")
        member.size = len(raw)
        archive.addfile(member, io.BytesIO(raw))
    return out.getvalue()


packers = pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])


@pytest.fixture
def save(tmp_path):
    def write(raw, name="table.dat"):
        (tmp_path / name).write_bytes(raw)
        return tmp_path / name

    return write


@packers
@pytest.mark.parametrize("held", [10, 10**6])
def test_a_compressed_table_is_known_by_its_content(save, pack, held, monkeypatch):
    monkeypatch.setattr(archives, "_HELD_UNMEASURED", held)
    sites = save(pack(TABLE))
    assert_array_equal(read_data(sites).values, [[1.5, 2.5, 4]])
    assert read_sites(sites).names == ("a", "b", "c")
    data = read_data(save(pack(b"site,value\nc,7\na,8\n"), "values.csv"), sites=sites)
    assert_array_equal(data.coords, [[0, 0], [2, 1]])


def test_hidden_files_of_a_zip_are_passed_over(save):
    names = ("a/", "a/.DS_Store", "__MACOSX/a/._t.csv", "a/t.csv")
    assert len(read_sites(save(zipped(TABLE, names)))) == 3


@packers
def test_damage_is_an_error_or_harmless(save, pack):
    whole = pack(TABLE)
    for length in (12, len(whole) // 2, len(whole) - 3):
        with pytest.raises(InputError, match="damaged or cut short"):
            read_data(save(whole[:length]))
    for at in range(10, len(whole)):
        try:
            raw = archives.read_bytes(
                io.BytesIO(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]), "it"
            )
        except InputError:
            continue
        assert raw == TABLE


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (zipped(TABLE, ("a.csv", "b.csv")), "holds a.csv, b.csv"),
        (zipped(TABLE, ()), "holds no file"),
        (zipped(TABLE, method=zipfile.ZIP_BZIP2), "other than deflate"),
        (tarred(TABLE), "tar archive"),
        (gzip.compress(b"CDF\x01" + bytes(40)), "compressed NetCDF"),
        (gzip.compress(b""), "is empty"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_what_is_not_one_table_is_named(save, raw, cause):
    with pytest.raises(InputError, match=cause):
        read_data(save(raw))


@packers
def test_too_much_to_unpack_is_refused(save, pack, monkeypatch):
    monkeypatch.setattr(archives, "MOST_UNPACKED_BYTES", 10_000)
    with pytest.raises(InputError, match="unpacks past the limit"):
        read_data(save(pack(TABLE * 1000)))


def test_a_refused_file_is_never_held(save):
    path = save(gzip.compress(b"1" * 10**7, 9) * 500)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="unpacks past the limit of 1 GB"):
            read_data(path)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("ending", [b"\n", b"\r"])
def test_too_many_rows_are_refused(save, ending):
    rows = archives.LIMITS["observations"].most + 2
    with pytest.raises(InputError, match="too many rows"):
        read_data(save((b"1" + ending) * rows))


def floats(rows):
    """Each row has its own place and day, but for a few."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(size=(rows, 4)), columns=["x", "y", "value", "day"])
    table.loc[[3, 4], ["x", "y"]] = 0.5
    table.loc[[7, 8], "day"] = 0.5
    return table


def test_scattered_observations_are_one_realisation(caplog):
    table = floats(200)
    with caplog.at_level(logging.INFO, "nsgp_jax"):
        data = read_data(table, covariates=["day"])
    assert "its own time in column 'day'" in caplog.text
    assert data.times is None
    assert_array_equal(data.values[0], table["value"])
    assert_array_equal(data.sites.covariates["day"], table["day"])
    assert read_data(floats(20), like=data).values.shape == (1, 20)


def test_scattered_observations_stay_replicates_if_asked_or_few():
    replicates = read_data(floats(200), time_column="day")
    assert replicates.values.shape == (199, 199)
    assert read_data(floats(200), like=replicates).values.shape == (199, 199)
    assert read_data(floats(20)).values.shape == (19, 19)
    assert read_data(floats(200).assign(day=np.arange(200) % 5)).values.shape == (5, 199)
