"""The reader's guesses are narrow, and each names the columns that it used."""

import logging

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nsgp_jax.errors import InputError
from nsgp_jax.io.read import read_data
from nsgp_jax.io.times import time_labels

WELLS = pd.DataFrame({"site": list("pqrs"), "x": [0, 40, 10, 70], "y": [5, 0, 60, 30]})
VISITS = pd.DataFrame({"date": ["2029-05-02", "2029-10-07"]}).merge(WELLS, how="cross")
VISITS["value"] = np.arange(8.0)


@pytest.fixture
def read(tmp_path, caplog):
    caplog.set_level(logging.INFO, "nsgp_jax")

    def read_file(content, **options):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "obs.csv").write_text(text)
        return read_data(tmp_path / "obs.csv", **options)

    return read_file


@pytest.mark.parametrize("heading", ["Mn (mg/kg)", "Mn", "SS", "min", "HR (%)", "hour"])
def test_one_duplicate_does_not_part_the_sites_of_a_day(read, heading):
    rows = pd.concat([VISITS, VISITS[:1].assign(value=3.0)])
    data = read(rows.assign(**{heading: np.arange(9, 18)}), repeats="mean")
    assert_array_equal(data.values, [[1.5, 1, 2, 3], [4, 5, 6, 7]])


@pytest.mark.parametrize("heading", ["Mn (ppb)", "Mn", "SS", "MN [MG/L]"])
def test_an_analyte_does_not_tell_duplicates_apart(read, heading):
    rows = pd.concat([VISITS.assign(**{heading: 12}), VISITS.assign(**{heading: 31})])
    with pytest.raises(InputError, match="--repeats"):
        read(rows.assign(hour=9))


@pytest.mark.parametrize(
    "others",
    [{"Mo": 3}, {"Mo": 3, "Dy": 5}, {"MO (ppm)": 3}, {"mo": 2.5}, {"mo": 40}],
)
def test_molybdenum_is_no_month(read, others):
    yearly = VISITS.drop(columns="date").assign(year=np.repeat([2028, 2029], 4), **others)
    assert read(yearly).times.tolist() == [2028, 2029]


def test_a_measurement_with_a_short_heading_can_be_the_value(read):
    assert read(WELLS.assign(**{"T (degC)": [7, 9, 8, 4]})).units == "degC"
    with pytest.raises(InputError, match="--value-column"):
        read(WELLS.assign(Mn=[17, 9, 8, 4], Zn=[5, 1, 9, 3]))


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize(
    ("parts", "first"),
    [
        ({"Yr": 2029, "Mo": 5, "Dy": 2, "Hr": 7, "Mn": [10, 40]}, "2029-05-02T07:10"),
        ({"year": 2029, "mo": [5, 6]}, "2029-05"),
        ({"date": "2029-05-02", "time": ["7:10", "8:10"]}, "2029-05-02T07:10"),
        ({"date": "2029-05-02", "hour": 7, "min": [10, 40]}, "2029-05-02T07:10"),
    ],
)
def test_a_joined_time_names_every_column(read, caplog, parts, first, scattered):
    rows = pd.DataFrame(parts).merge(WELLS, how="cross").assign(value=np.arange(8.0) ** 2)
    data = read(rows.iloc[[0, 5]] if scattered else rows)
    assert time_labels(data.sites.times if scattered else data.times)[0] == first
    assert ", ".join(map(repr, parts)) in caplog.text


def test_columns_of_dates_are_all_named(read, caplog):
    years = {str(year): np.arange(4) * year for year in range(2001, 2013)}
    assert read(WELLS.assign(**years)).values.shape == (12, 4)
    assert ", ".join(map(repr, years)) in caplog.text


def test_wavelengths_are_no_years(read):
    with pytest.raises(InputError, match="--value-column"):
        read(WELLS.assign(**{str(nm): [3, 9, 4, 1] for nm in (850, 1650, 2100)}))


@pytest.mark.parametrize(
    "seasons", [["2003-04", "2004-05"], ["1999/00", "2000/01"], ["2011-12", "2012-13"]]
)
def test_seasons_that_span_two_years_are_labels(read, seasons):
    rows = VISITS.assign(date=np.repeat(seasons, 4))
    data = read(rows)
    assert data.times.tolist() == seasons
    assert read(rows[:4], like=data).times.tolist() == seasons[:1]


@pytest.mark.parametrize("heading", ["week", "quarter", "Growing season"])
def test_other_periods_are_no_months(read, heading):
    rows = VISITS.drop(columns="date").assign(**{heading: np.repeat(["2029-4", "2030-1"], 4)})
    assert read(rows, time_column=heading).times.tolist() == ["2029-4", "2030-1"]


def test_months_stay_months(read):
    rows = VISITS.assign(date=np.repeat(["2003-04", "2003-05"], 4))
    assert read(rows).times.dtype.kind == "M"
    rows = VISITS.assign(date=np.repeat(["2003-04", "2004-05"], 4))
    assert read(rows, date_format="%Y-%m").times.dtype.kind == "M"


@pytest.mark.parametrize(("count", "named"), [(6, True), (6, False), (150, False)])
def test_merged_profiles_are_scattered(read, count, named):
    rng = np.random.default_rng(2)
    casts = pd.DataFrame(rng.uniform(0, 900, (count, 2)).round(), columns=["x", "y"])
    casts["time"] = np.datetime64("2029-01-01") + rng.permutation(count)
    casts["site"] = [f"c{i}" for i in range(count)]
    if count > 100:
        casts.loc[1, ["x", "y"]] = casts.loc[0, ["x", "y"]]
    values = rng.normal(size=(3, count))
    rows = pd.concat([casts.assign(value=level) for level in values])
    data = read(rows if named else rows.drop(columns="site"), repeats="mean")
    assert data.times is None
    assert_allclose(data.values[0], values.mean(axis=0))
    assert_array_equal(data.sites.times, casts["time"])
    assert_array_equal(data.coords, casts[["x", "y"]])


@pytest.mark.parametrize("separator", [",", ";", "\t", "|"])
@pytest.mark.parametrize("words", ["at the site that day no value", "one two three four"])
def test_free_text_does_not_choose_the_separator(read, separator, words):
    remarks = ["dry", "very dry", *[words] * 6]
    rows = [f"k{i},{i * i},{9 - i},{i / 4},{text}" for i, text in enumerate(remarks)]
    text = "\n".join(["Key,Across,Up,Amount,Said", *rows]).replace(",", separator)
    with pytest.raises(InputError, match="'Key', 'Across', 'Up', 'Amount', 'Said'"):
        read(text)


@pytest.mark.parametrize("unit", ["mg/kg", "µg/m³", "ppm", "%", "NTU", "mg kg-1", "cfu/100ml"])
def test_a_row_of_bare_units(read, caplog, unit):
    block = f"x,y,Cu\n,,{unit}\n0,1,4.5\n2,0,3.5\n"
    data = read(block + block.replace("0,1", "5,5").replace("2,0", "7,1"))
    assert (data.units, data.values.tolist()) == (unit, [[4.5, 3.5, 4.5, 3.5]])
    assert f"'Cu' in {unit}" in caplog.text


def test_a_first_row_with_no_number_may_be_data(read):
    with pytest.raises(InputError, match="'T' is not a number"):
        read("site,value,unit\np,T,mg/l\nq,2,mg/l\nr,3,mg/l\n", sites=WELLS)


@pytest.mark.parametrize("head", ["Trial\n3\nx\ny\nvalue\n", "x\ty\tvalue\n", "x y value\n"])
@pytest.mark.parametrize("regular", [0, 1, 400])
def test_tabs_and_spaces_may_be_mixed(read, head, regular):
    numbers = np.random.default_rng(3).uniform(size=(regular + 6, 3)).round(4)
    forms = ["{}\t{}\t{}"] * regular + ["{}  {} \t{}", "{} {} {}", "{}\t{}   {}"] * 2
    data = read(head + "\n".join(map(str.format, forms, *numbers.T)))
    assert_array_equal(np.column_stack([data.coords, data.values[0]]), numbers)


@pytest.mark.parametrize("count", [3, 500])
@pytest.mark.parametrize("comments", [30, 180, 700])
def test_any_number_of_comments_may_come_first(read, comments, count):
    rows = [f"{i},{i * i % 17},{i % 5}" for i in range(count)]
    text = "# a remark, at length\n" * comments + "\n".join(["x,y,value", *rows])
    assert read(text).values.shape == (1, count)
    with pytest.raises(InputError, match=f"row {comments + count + 2},"):
        read(text + "\n1,1,oops")
