"""From the rows of a text file or a sheet to a table: the separator, the header and the body."""

import csv
import io
import logging
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from nsgp_jax.errors import InputError, listing
from nsgp_jax.io import dialects, rdb
from nsgp_jax.io.dialects import Record
from nsgp_jax.io.headings import ROLE_OF, key
from nsgp_jax.io.numbers import is_number
from nsgp_jax.io.regular import split_regular
from nsgp_jax.io.table import Table, label
from nsgp_jax.io.units import is_unit
from nsgp_jax.limits import check_limit

log = logging.getLogger("nsgp_jax")

_SEPARATORS = ("\t", ";", ",", "|", " ")
_ROWS_SEARCHED = 200
_HEAD = 300  # lines of a long text that the csv module splits; the rest may be regular
_COMMENTS_KEPT = 50
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average"}
_UNIT = re.compile(r"[(\[].*[)\]]|°.?|deg(rees?)?([_ ].*)?|utc", re.IGNORECASE)


class Expected(NamedTuple):
    """What a header may hold, besides the usual headings; and how many coordinates, if known."""

    headings: Collection[str] = ()
    sites: Collection[str] = ()
    axes: int | None = None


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
    skipped, text = _without_early_comments(text)
    lines = text.split("\n", _HEAD)
    start = "\n".join(lines[:_ROWS_SEARCHED])
    separator = declared[1] if declared else _separator(start, name, expected)
    early = enumerate(lines[:_ROWS_SEARCHED], 1 + skipped)
    quoted = {row for row, line in early if line.startswith('"')}
    if len(lines) > _HEAD and (
        table := _from_regular(lines, skipped, name, expected, separator, quoted)
    ):
        return table
    del lines
    try:
        records = list(_split(text, name, separator, skipped))
    except InputError:  # The csv module allows no space after a closing quotation mark.
        trimmed = re.sub(rf'(?m)" +(?={re.escape(separator)}|$)', '"', text)
        records = list(_split(trimmed, name, separator, skipped))
    return table_from_records(records, name, expected, separator, quoted)


def _without_early_comments(text: str) -> tuple[int, str]:
    """Cut a long opening comment to its last lines, one of which may be the header.

    Returns:
        The number of lines cut, and the rest of the text.
    """
    opening = re.match(r'(?:(?:"?#.*)?\n)*+(?=.)(?!"?#)', text)
    lines = opening[0].split("\n") if opening else []
    cut = lines[:-_COMMENTS_KEPT]
    return len(cut), text[sum(len(line) + 1 for line in cut) :]


def _separator(start: str, name: str, expected: Expected) -> str:
    """Choose the separator, from the first lines."""

    def merit(separator: str) -> tuple[int, ...]:
        try:
            sample = list(_split(start, name, separator, strict=False))
        except InputError:
            return ()
        if not sample:
            return (0,)
        if joined := dialects.geo_eas(sample):
            return (2, _rows_as_wide(joined))
        position, heading_merit = _find_header(sample, expected)
        # Spaces also split titles and dates, so they lose to any other convincing separator.
        convincing = separator != " " and heading_merit[:2] == (2, True)
        return (
            convincing,
            # Words of free text can pass for a header, but not for one that the rows fit.
            0 if convincing else _rows_as_wide(sample[position:]),
            *heading_merit,
            dialects.are_numbers(sample[-1][1]),
        )

    # Any that is absent splits nothing, so one of them stands for all.
    alike = [mark for mark in _SEPARATORS if mark not in start and mark != " "][1:]
    return max((mark for mark in _SEPARATORS if mark not in alike), key=merit)


def _rows_as_wide(records: list[Record]) -> int:
    """Count the rows with as many fields as the first, if that has been split at all."""
    width = len(records[0][1])
    return sum(len(cells) == width for _, cells in records) if width > 1 else 0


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
        records = list(_split("\n".join(lines[:-1]) + "\n", name, separator, skipped))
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
    position, merit = _find_header(sample, expected)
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


def _split(
    text: str, name: str, separator: str, skipped: int = 0, strict: bool = True
) -> Iterator[Record]:
    """Yield the rows that are not blank, numbered as if `skipped` lines came first."""
    lines: Iterable[str] = io.StringIO(text)
    if separator == " ":
        lines = (re.sub(r"^# ", "", line.replace("\t", " ").strip()) + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    row = 1
    try:
        for cells in reader:
            if strict and reader.line_num > row and _swallows_rows(cells, separator):
                raise csv.Error
            if "".join(cells).strip() and not cells[0].startswith("```"):
                yield skipped + row, cells
            row = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}, row {skipped + row}: a quotation mark is out of place or never closed; "
            "correct it"
        ) from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Say whether a quoted cell holds whole rows, as it does between two ditto marks."""
    inner = (line for cell in cells for line in cell.split("\n")[1:] if re.search(r"\d", line))
    return separator != " " and any(line.count(separator) >= len(cells) - 1 for line in inner)


def _find_header(sample: list[Record], expected: Expected) -> tuple[int, tuple[int, ...]]:
    """Return the header's position, and its merit for comparison with other separators."""
    rows = [cells for _, cells in sample if not dialects.is_comment(cells)]
    if len(rows) < 2:
        rows = [cells for _, cells in sample]
    widths = Counter(map(len, rows[len(rows) // 2 :]))
    usual = widths.most_common(1)[0][0]
    named = {key(heading) for heading in expected.headings}
    merits, headed = [], False
    for position, (_, cells) in enumerate(sample):
        if position + 1 < len(sample) and rdb.is_format_row(sample[position + 1][1]):
            return position, (2, True, len(cells), True)
        texts = [text for text in map(label, cells) if text]
        words = {key(text) for text in texts if not text[-1].isdigit() or key(text) in named}
        score = len({ROLE_OF.get(word, word) for word in words if word in ROLE_OF or word in named})
        sites = sum(text in expected.sites for text in set(texts))
        fits = abs(len(cells) - usual) <= (not label(cells[-1]))
        merits.append((min(score, 2), fits, score, len(cells) > 1))
        # Small counts under an unfamiliar header can pass for a list of numbered sites.
        counts = headed and all(map(is_number, texts))
        worded = not any(map(is_number, texts))  # A name may head several columns.
        headed = headed or (fits and len(texts) == len(cells))
        if (
            fits
            and sites >= 2
            and 2 * (sites + score) > len(set(texts) if worded else texts)
            and not counts
        ):
            # The first row that lists sites heads a wide table, if no better row came before.
            dated = any(ROLE_OF.get(word) == "time" for word in words)
            merits[-1] = (2, fits, score + (len(cells) if dated else 1), True)
            break
        if fits and len(texts) > 1 and max(merits)[:2] == (2, True) and not score:
            break
    best = max(merits)
    if best[0] == 2:
        return merits.index(best), best
    full = max(sum(bool(label(cell)) for cell in cells) for _, cells in sample)
    for position, (_, cells) in enumerate(sample):
        filled = sum(bool(label(cell)) for cell in cells)
        if merits[position][1] and 2 * filled > full:
            return position, merits[position]
    return 0, merits[0]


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
        is_unit(text) and any(_starts_as_number(label(cells[column])) for cells in below)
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
