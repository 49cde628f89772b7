"""From the rows of a text file or a sheet to a table: its header, any units, and its body."""

import logging
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from nsgp_jax.errors import InputError, listing
from nsgp_jax.io import dialects, rdb
from nsgp_jax.io.dialects import Record
from nsgp_jax.io.headings import key
from nsgp_jax.io.regular import split_regular
from nsgp_jax.io.splitting import (
    Expected,
    choose_separator,
    find_header,
    split_rows,
    without_early_comments,
)
from nsgp_jax.io.table import Table, label
from nsgp_jax.io.units import is_unit
from nsgp_jax.limits import check_limit

log = logging.getLogger("nsgp_jax")

_ROWS_SEARCHED = 200
_HEAD = 300  # lines of a long text that the csv module splits; the rest may be regular
_MARKS = set("TtSsLlVWJ")  # units, but likelier a trace or a flag in a row of data
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average"}
_UNIT = re.compile(r"[(\[].*[)\]]|°.?|deg(rees?)?([_ ].*)?|utc", re.IGNORECASE)


def table_from_text(text: str, name: str, expected: Expected) -> Table:
    """Split text by the separator that yields the most convincing header."""
    text = text.replace("\0", "").rstrip("\x1a")
    if "\r" in text:
        text = re.sub(r"\r+\n", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    check_limit("observations", text.count("\n"))
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    skipped, text = without_early_comments(text)
    lines = text.split("\n", _HEAD)
    start = "\n".join(lines[:_ROWS_SEARCHED])
    separator = declared[1] if declared else choose_separator(start, name, expected)
    early = enumerate(lines[:_ROWS_SEARCHED], 1 + skipped)
    quoted = {row for row, line in early if line.startswith('"')}
    if len(lines) > _HEAD and (
        table := _from_regular(lines, skipped, name, expected, separator, quoted)
    ):
        return table
    del lines
    try:
        records = list(split_rows(text, name, separator, skipped))
    except InputError:  # The csv module allows no space after a closing quotation mark.
        trimmed = re.sub(rf'(?m)" +(?={re.escape(separator)}|$)', '"', text)
        records = list(split_rows(trimmed, name, separator, skipped))
    return table_from_records(records, name, expected, separator, quoted)


def _from_regular(
    lines: list[str],
    skipped: int,
    name: str,
    expected: Expected,
    separator: str,
    quoted: Collection[int],
) -> Table | None:
    """Read the first lines with care and the rest in bulk, or return None if that could differ."""
    try:
        records = list(split_rows("\n".join(lines[:-1]) + "\n", name, separator, skipped))
    except InputError:
        return None
    if len(records) < _ROWS_SEARCHED:
        return None
    formats = [i for i, (_, cells) in enumerate(records) if i and rdb.is_format_row(cells)]
    if formats and (len(formats) > 1 or f"\n{records[formats[0] - 1][1][0]}" in f"\n{lines[-1]}"):
        return None  # Another site's block follows, under a header of its own.
    headed = _headed(records, name, expected, separator, quoted)[0]
    headings = headed[0][1]
    body = [cells for _, cells in headed[1:] if cells != headings]
    if sum(len(cells) == len(headings) for cells in body) < 2:
        return None
    rest = split_regular(lines[-1], separator, headings)
    if rest is None:
        return None
    # One long cell would widen every cell of its column.
    pairs = (pair for cells in body for pair in zip(cells, rest, strict=False))
    if any(len(cell) > column.itemsize + 100 for cell, column in pairs):
        return None
    head = _table(records, name, expected, separator, quoted)
    columns = [
        np.concatenate([[cell.encode(errors="replace") for cell in above], below])
        for above, below in zip(head.columns, rest, strict=True)
    ]
    rows = np.concatenate([head.rows, skipped + len(lines) + np.arange(len(rest[0]))])
    table = Table(
        name, head.header, columns, rows, separator, described=head.described, encoded=True
    )
    _refuse_summary(table)
    return table


def table_from_records(
    records: list[Record],
    name: str,
    expected: Expected,
    separator: str | None = None,
    quoted: Collection[int] = (),
) -> Table:
    """Find the header among numbered rows, none of them blank, and check the rows below it.

    Args:
        quoted: The early rows that start with a quotation mark.
    """
    table = _table(records, name, expected, separator, quoted)
    _refuse_summary(table)
    return table


def _headed(
    records: list[Record],
    name: str,
    expected: Expected,
    separator: str | None,
    quoted: Collection[int],
) -> tuple[list[Record], list[str]]:
    """Return the rows from the header on, with a heading for each column, and notes on that."""
    sample = records[:_ROWS_SEARCHED]
    if not sample:
        raise InputError(f"{name} is empty")
    if joined := dialects.geo_eas(sample):
        columns = ", ".join(map(repr, joined[0][1]))
        note = f"it is read as a Geo-EAS file, with the columns {columns}"
        return joined + records[_ROWS_SEARCHED:], [note]
    position, merit = find_header(sample, expected)
    (row, headings), body = sample[position], records[position + 1 :]
    if (
        merit[0] < 2
        and not expected.sites
        and (bare := dialects.bare_header(sample, position, expected.axes, name))
    ):
        taken = listing(filter(None, bare))
        note = f"there is no header, so from row {row} the columns are taken for {taken}"
        return [(row, bare), *records[position:]], [note]
    notes = [f"the header is row {row}; the rows above it are skipped"] if position else []
    early = [cells for _, cells in sample[position + 1 :]]
    if early and rdb.is_format_row(early[0]):
        joined, more = rdb.under_one_header(records[position:], name, expected.headings)
        return joined, notes + more
    if (
        early
        and separator
        and dialects.has_row_names(headings, early, separator, body[0][0] in quoted)
    ):
        notes.append("the first column has no heading, and is taken for row names")
        headings = ["", *headings]
    return [(row, headings), *body], notes


def _table(
    records: list[Record],
    name: str,
    expected: Expected,
    separator: str | None,
    quoted: Collection[int],
) -> Table:
    ((header_row, headings), *records), notes = _headed(records, name, expected, separator, quoted)
    for note in notes:
        log.info("%s: %s", name, note)
    width = len(headings)
    rows, body = [], []
    for row, cells in records:
        if len(cells) != width:
            if dialects.is_comment(cells):
                continue
            if separator == "\t" and len(numbers := dialects.free_format(cells)) == width:
                cells = numbers
            cells = _fit_width(cells, headings, f"{name}, row {row}", separator)
        if cells != headings:
            rows.append(row)
            body.append(cells)
    described = {}
    if body and (are_units(body[0]) or _are_bare_units(headings, body)):
        units = (re.sub(r"^[(\[](.*)[)\]]$", r"\1", label(cell)) for cell in body[0])
        described = {column: {"units": unit} for column, unit in enumerate(units)}
        stated = ", ".join(
            f"{label(heading)!r} in {described[column]['units']}"
            for column, heading in enumerate(headings)
            if described[column]["units"] not in ("", "-")
        )
        log.info("%s: row %d holds units and is skipped%s", name, rows[0], stated and f": {stated}")
        # Files that were joined end to end repeat it, with the header.
        kept = [i for i, cells in enumerate(body) if cells != body[0]]
        rows = [rows[i] for i in kept]
        body = [body[i] for i in kept]
    if not body:
        raise InputError(f"{name} has no rows of data below its header (row {header_row})")
    columns = list(np.array(body, dtype=object).T)
    header = [label(cell) for cell in headings]
    return Table(name, header, columns, np.array(rows), separator, described=described)


def _fit_width(cells: list[Any], headings: list[Any], where: str, separator: str | None) -> list:
    """Allow a row to differ from the header by empty fields at the end, and by nothing else."""
    width = len(headings)
    if any(map(label, cells[width:] + headings[len(cells) :])):
        if len(cells) < width:
            remedy = "complete the row, or delete it if it is a note"
        elif separator == ",":
            remedy = "put quotation marks round any text or number that holds a comma"
        else:
            remedy = "give every column a heading, and quote text that holds the separator"
        raise InputError(
            f"{where}: the header has {width} fields but this row has {len(cells)}; {remedy}"
        )
    return (cells + [""] * width)[:width]


def are_units(cells: list[Any]) -> bool:
    """Say whether a row holds units, and no data."""
    texts = [label(cell) for cell in cells]
    numeric = any(map(_starts_as_number, texts))
    return not numeric and (set(texts) <= {"", "-"} or any(map(_UNIT.fullmatch, texts)))


def _are_bare_units(headings: list[Any], body: list[list[Any]]) -> bool:
    """Say whether the first row has no number, and has a unit such as ug/l over numbers."""
    first = [label(cell) for cell in body[0]]
    names = [label(heading) for heading, text in zip(headings, first, strict=True) if text]
    # Sites that each head several columns have what those measure in the row below.
    if any(map(_starts_as_number, first)) or "" in names or len(set(names)) < len(names):
        return False
    below = body[1:_ROWS_SEARCHED]
    return any(
        is_unit(text)
        and text not in _MARKS
        and any(_starts_as_number(label(cells[column])) for cells in below)
        for column, text in enumerate(first)
    )


def _starts_as_number(text: str) -> bool:
    return re.match(r"\W*\d", text) is not None


def _refuse_summary(table: Table) -> None:
    for column, cells in enumerate(table.columns):
        if key(cells[-1]) in _SUMMARIES and len(cells) > 1 and cells[-1] not in cells[:-1]:
            raise table.error(
                -1, column, f"{label(cells[-1])!r} marks a summary, not data; delete the row"
            )
