"""The bulk reader gives what the careful one gives: numbers to the last bit, notes and errors."""

import logging

import numpy as np
import pytest

from nsgp_jax.errors import InputError
from nsgp_jax.io import records
from nsgp_jax.io.read import read_data, read_sites
from nsgp_jax.io.regular import short_decimals

ROWS = 340
ODD_CELLS = [
    *("", " ", "NA", "nan", "-", ".", "inf", "1e999", "-999", "99", "-0", "+.5", "5.", "1E-3", "e"),
    *("1_0", "0x1", "1 234", " 2.5 ", "1.2.3", "1.234.567", "--1", "1-", "<0.5", "M", "\u22121"),
    *("\u0663", "é", "\xa0", "total", '"3.5"', '""', '"1,5"', '"a""b"', '"', '"3" ', "'=1", "1e30"),
    *("0.1234567890123456789", "9007199254740993", "7" * 1200),
]


def table(layout, form="{:.4f}"):
    rng = np.random.default_rng(1)
    x, y, value = ([form.format(v) for v in rng.uniform(1, 9, ROWS)] for _ in range(3))
    if layout == "single":
        return [["x", "y", "value"], *map(list, zip(x, y, value, strict=True))]
    if layout == "numbered":
        return [["X", "lon", "lat", "z0"], *([str(i), x[i], y[i], value[i]] for i in range(ROWS))]
    rows = (
        [f"s{i % 17}", f"2001-02-{i // 17 + 1:02}", x[i % 17], y[i % 17], value[i]]
        for i in range(ROWS)
    )
    return [["site", "date", "x", "y", "value"], *rows]


def joined(rows, separator=",", ending="\n"):
    return "".join(separator.join(cells) + ending for cells in rows)


@pytest.fixture
def agree(tmp_path, caplog, monkeypatch):
    """Check that the two readers agree on a text, and say whether the bulk one took it."""

    def outcome(read, options):
        caplog.clear()
        try:
            with caplog.at_level(logging.INFO, "nsgp_jax"):
                found = read(tmp_path / "t.csv", **options)
        except InputError as error:
            return str(error), caplog.messages
        sites = getattr(found, "sites", found)
        arrays = sites.coords, getattr(found, "values", None), getattr(found, "times", None)
        held = [(a.dtype, a.shape, a.tobytes()) for a in arrays if a is not None]
        return sites.names, held, caplog.messages

    def check(text, read=read_data, **options):
        (tmp_path / "t.csv").write_bytes(text.encode())
        bulk, taken = records._from_regular, []
        with monkeypatch.context() as patch:
            patch.setattr(records, "_from_regular", lambda *a: taken.append(bulk(*a)) or taken[0])
            quick = outcome(read, options)
            patch.setattr(records, "_from_regular", lambda *_: None)
            assert quick == outcome(read, options)
        return any(taken)

    return check


@pytest.mark.parametrize("layout", ["single", "numbered", "long"])
def test_regular_tables_are_read_in_bulk(agree, layout):
    for form in ("{:.4f}", "{:.3f}", "{:.0f}", "{:.17g}", "{:.5e}", '"{:.2f}"'):
        assert agree(joined(table(layout, form)))
    for separator, ending in ((";", "\r\n"), ("\t", "\r"), (", ", "\n"), ("|", "\r\r\n")):
        assert agree("Title\n\n" + joined(table(layout), separator, ending) + "\n\n")
    assert agree(joined(table(layout)), read_sites)


@pytest.mark.parametrize("cell", ODD_CELLS, ids=lambda cell: ascii(cell[:20]))
def test_an_odd_cell_changes_nothing(agree, cell):
    for layout, row, column in (("single", -1, 2), ("single", 5, 0), ("long", 320, 0)):
        rows = table(layout)
        rows[row][column] = cell
        agree(joined(rows))


@pytest.mark.parametrize(
    "line", ["", ",,", "# note", "#,1,2", "x, y,value", "1,2", "1,2,3,", '"1\n2",3,4', "```,1,2"]
)
@pytest.mark.parametrize("row", [1, 299, 320])
def test_an_odd_row_changes_nothing(agree, line, row):
    rows = table("single")
    rows.insert(row, [line])
    agree(joined(rows))


def test_decimal_marks_and_options_change_nothing(agree):
    doubtful = table("single", "{:.3f}")
    assert agree(joined(doubtful, ";"))
    assert agree(joined(doubtful, ";"), decimal="point")
    assert agree(joined(doubtful, ";"), decimal="comma")
    assert agree(joined(table("single"), ";").replace(".", ","))
    for other in ("1,5", "1.234.567"):
        assert agree(joined([[*cells, other] for cells in doubtful], "\t"))
    rows = table("long")
    rows[330][4], rows[331][4], rows[332][4] = "M", "-999", "<2"
    assert agree(joined(rows), missing=["M", -999], censored="half")
    assert agree(joined(rows), missing=["M", -999, "<2"], select="date=2001-02-20")


def test_short_decimals_are_rounded_as_float_rounds_them():
    rng = np.random.default_rng(0)
    texts = []
    for length in rng.integers(1, 16, 40_000):
        digits, point = f"{rng.integers(10**length):0{length}}", rng.integers(length + 1)
        texts.append(f"{'-' * rng.integers(2)}{digits[:point]}.{digits[point:]}")
    found = short_decimals(np.array(texts, dtype="S"))
    assert found.tobytes() == np.array([float(text) for text in texts]).tobytes()
    others = np.array(["", "-", ".", "1.2.3", "1-", "1e3", "1 2", "9" * 16], dtype="S")
    assert np.isnan(short_decimals(others)).all()
