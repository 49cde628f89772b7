"""Text as people save it: every form gives the clean file's numbers, or a message."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from nsgp_jax.errors import InputError
from nsgp_jax.io.read import read_data
from nsgp_jax.io.write import time_labels

NAMES = ["NA", "007", "7", "Zürich", "a b", "St. John's, NL", 'the "pit"', "x", "1e3", "a;b"]
DAYS = np.array(["1969-12-31", "1987-06-03", "1987-06-14", "2024-02-29"], dtype="datetime64[s]")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spellings")

    def read_content(content, sites=None, **options):
        (folder / "obs.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        if sites is not None:
            (folder / "sites.csv").write_bytes(sites)
            options["sites"] = folder / "sites.csv"
        return read_data(folder / "obs.csv", **options)

    return read_content


def values_file(*cells):
    return "x;value\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells))


def times_file(*cells):
    return "site;x;time;value\n" + "".join(f"a;0;{cell};{i}\n" for i, cell in enumerate(cells))


@st.composite
def writers(draw):
    separator = draw(st.sampled_from(",;\t |"))
    ending = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    title = draw(st.sampled_from([[], [["Ozone value by site and date"], []]]))
    mark = draw(st.sampled_from(".,"))
    missing = draw(st.sampled_from(["NA", "NaN", "n/a", "-"] + [""] * (separator != " ")))
    form = draw(st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y"]))

    def spell(cell):
        if isinstance(cell, np.datetime64):
            return cell.item().strftime(form)
        if isinstance(cell, float):
            return missing if np.isnan(cell) else f"{cell:.17e}".replace(".", mark)
        return cell

    def write(rows):
        text = io.StringIO()
        writer = csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting)
        writer.writerows([*title, *([spell(cell) for cell in row] for row in rows)])
        return text.getvalue().encode(encoding)

    return write


@settings(max_examples=60)
@given(st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True), writers(), st.data())
def test_every_layout_and_dialect_gives_the_same_data(read, names, write, drawn):
    values = drawn.draw(arrays(float, (4, len(names)), elements=st.floats(-50, 50)))
    values[1:, 1:][drawn.draw(arrays(bool, (3, len(names) - 1)))] = np.nan
    sites = write([["Station", "X"], *([name, i / 3] for i, name in enumerate(names))])
    rows = [[name, day, values[t, i]] for t, day in enumerate(DAYS) for i, name in enumerate(names)]
    long = [["SITE", "Date", "Value"], *drawn.draw(st.permutations(rows))]
    wide = [["time", *names[::-1]], *([day, *values[t, ::-1]] for t, day in enumerate(DAYS))]
    for layout in (long, wide):
        data = read(write(layout), sites)
        assert data.sites.names == tuple(names)
        assert_array_equal(data.coords[:, 0], np.arange(len(names)) / 3)
        assert_array_equal(data.values, values)
        assert_array_equal(data.times, DAYS, strict=True)


@pytest.mark.parametrize(
    "table",
    [
        "time\ta\tb\tc\n31 Dec 1969\t1\t2\t3\n",
        "site\tdate\tvalue\na\t31 Dec 1969 00:00\t1\n",
        "time a b c d e\n1969-12-31 1 2 3 4 5\n",
    ],
)
def test_a_title_with_as_many_words_as_a_row_is_not_the_header(read, table):
    data = read("Ozone value by site and date\n" + table, b"site,x\na,0\nb,1\nc,2\nd,3\ne,4\n")
    assert (data.sites.names[0], data.values[0, 0]) == ("a", 1)


@settings(max_examples=150)
@given(st.integers(0, 70), st.integers(0, 6), st.text(',;"\n -.:/<e019aT\0é', max_size=4))
def test_a_damaged_file_is_read_or_refused_by_name(read, start, length, junk):
    clean = "site,x,time,value\na,0,2020-01-02,1.5\nb,1,2020-01-02,2\na,0,2020-01-13,3\n"
    try:
        outcome = np.isfinite(read(clean[:start] + junk + clean[start + length :]).values).any()
    except InputError as error:
        outcome = "obs.csv" in str(error)
    assert outcome


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nx;value\n1;5\n2;6\n",
        "# x value\n1   5\n 2\t6\n",
        '"x" , "value" \n1 , 5\n2 , 6\n',
        "Station,Elm\nDate,2020\n,\nx,value\n1,5\n,\n2,6\n# end\n",
        "x,value,\n(m),(ppb),\n1,5,\n2,6\n",
        "x,value\n1,5\nx,value\n2,6\n\x1a",
    ],
)
def test_clutter_round_the_table(read, text):
    data = read(text)
    assert (data.coords.tolist(), data.values.tolist()) == ([[1], [2]], [[5, 6]])


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,5", "1,234"], {}, [1.5, 1.234]),
        (["1.234,5", "1.234"], {}, [1234.5, 1234]),
        (["1,234.5", "1,234"], {}, [1234.5, 1234]),
        (["1\xa0234,5", "\u22122"], {}, [1234.5, -2]),
        (["1.234", "5"], {"decimal": "point"}, [1.234, 5]),
        (["1.234", "5"], {"decimal": ","}, [1234, 5]),
        (["1", "-999.0", "M"], {"missing": [-999, "m"]}, [1]),
        (["1", "-999"], {"not_missing": -999}, [1, -999]),
        (["-120", "-99", "998", "999"], {}, [-120, -99, 998, 999]),
        (["1", "< 0,5"], {"censored": "half"}, [1, 0.25]),
        (["1", "<0.5", ">9"], {"censored": "limit"}, [1, 0.5, 9]),
    ],
)
def test_numbers(read, cells, options, expected):
    assert read(values_file(*cells), **options).values[0].tolist() == expected


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1944-12", "1944-11"], ["1944-11", "1944-12"]),
        (["11.1944", "01.1945"], ["1944-11", "1945-01"]),
        (["Nov 1944", "3/1945"], ["1944-11", "1945-03"]),
        (["19870603", "19870614"], ["1987-06-03", "1987-06-14"]),
        (["June 3rd, 1987", "1987/6/14"], ["1987-06-03", "1987-06-14"]),
        (["6/14/1987 1:30 PM", "6/3/1987 24:00"], ["1987-06-04T00:00", "1987-06-14T13:30"]),
        (["2020-01-01T01:00+02:00", "2020-01-01T00:00Z"], ["2019-12-31T23:00", "2020-01-01T00:00"]),
        (["10", "9,5"], ["9.5", "10"]),
        (["t10", "t2"], ["t2", "t10"]),
        (["Apr", "Jan"], ["Jan", "Apr"]),
    ],
)
def test_times(read, cells, expected):
    assert time_labels(read(times_file(*cells)).times) == expected


def test_dates_settled_by_options(read):
    for cells, options, expected in (
        (["01/02/2024", "01/03/2024"], {"date_order": "dmy"}, ["2024-02", "2024-03"]),
        (["01/02/2024", "01/03/2024"], {"date_order": "mdy"}, ["2024-01-02", "2024-01-03"]),
        (["1/2/87", "1/3/87"], {"date_format": "%d/%m/%y"}, ["1987-02", "1987-03"]),
        (["1999-00", "2000-01"], {"date_format": "text"}, ["1999-00", "2000-01"]),
    ):
        assert time_labels(read(times_file(*cells), **options).times) == expected


def test_dates_split_over_columns(read):
    data = read("site,x,year,month,day,value\na,0,1987,6,14,1\na,0,1987,6,3,2\n")
    assert time_labels(data.times) == ["1987-06-03", "1987-06-14"]
    data = read("site,x,date,time,value\na,0,1987-06-03,8:00,1\na,0,1987-06-04,8:00,2\n")
    assert time_labels(data.times) == ["1987-06-03T08:00", "1987-06-04T08:00"]


def test_a_named_encoding(read):
    content = "site,x,value\nМосква,1,2\n".encode("cp1251")  # noqa: RUF001
    with pytest.raises(InputError, match=r"row 2: the text is not UTF-8.*--encoding"):
        read(content)
    assert read(content, encoding="cp1251").sites.names == ("Москва",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (values_file("5", "1.234"), "row 3.*decimals or thousands.*--decimal"),
        (values_file("5,5", "1.234"), "row 3.*--decimal"),
        (values_file("5,5", "1.5"), "row 3.*different decimal marks"),
        (values_file("5", "-999"), "row 3.*--missing=-999.*--not-missing=-999"),
        (values_file("5", "9.96921e36"), "row 3.*code for a missing value"),
        (values_file("5", "<0.5"), "row 3.*--censored"),
        (values_file("5", "trace"), "row 3.*--missing 'trace'"),
        (values_file("5", "1_0"), "row 3.*not a number"),
        (values_file("5", "1e999"), "row 3.*infinite"),
        (times_file("01/02/2024", "01/03/2024"), "row 2.*--date-order"),
        (times_file("13/02/2024", "02/13/2024"), "row 3.*not a date"),
        (times_file("1/2/87", "1/3/87"), "row 2.*--date-format"),
        (times_file("2023-02-28", "2023-02-30"), "row 3.*not a date"),
        (times_file("1986", "l987"), "row 3.*not a number"),
        (times_file("1986", ""), "row 3.*time is missing"),
        (times_file("2020-01-01 00:00", "2020-01-01 01:00Z"), "row 3.*time zone"),
        ("x,value\n1,2\n2,3,5\n3,4\n4,5\n", "row 3: the header has 2 fields but this row has 3"),
        ("x,value\n1,2,5\n2,3,5\n", "row 2: the header has 2 fields but this row has 3"),
        ("x,y,value\n1,1,2\n2,3", "row 3: the header has 3 fields but this row has 2"),
        ('site,x,value\n"a,1,2\nb,2,3\n', "row 2: a quotation mark"),
        ("site,x,value\na,1,2\nb,2,3\nTotal,3,5\n", "row 4.*summary"),
        ('x,value,note\n1,2,dry\n2,3,"\n3,4,"\n', "row 3: a quotation mark"),
        ("x,value\n", "no rows of data"),
        ("\n", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x01", "not a table"),
        (b"PK\x03\x04 cut short", "as an xlsx workbook"),
    ],
)
def test_doubt_is_refused_with_its_row_and_remedy(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
