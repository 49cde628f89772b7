"""Split text into rows, and find the separator and the header among them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from nsgp_jax.errors import InputError
from nsgp_jax.io import dialects, rdb
from nsgp_jax.io.dialects import Record
from nsgp_jax.io.headings import ROLE_OF, key
from nsgp_jax.io.numbers import is_number
from nsgp_jax.io.table import label

_SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENTS_KEPT = 50


class Expected(NamedTuple):
    """What a header may hold, besides the usual headings; and how many coordinates, if known."""

    headings: Collection[str] = ()
    sites: Collection[str] = ()
    axes: int | None = None


def split_rows(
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


def without_early_comments(text: str) -> tuple[int, str]:
    """Cut a long opening comment to its last lines, one of which may be the header.

    Returns:
        The number of lines cut, and the rest of the text.
    """
    opening = re.match(r'(?:(?:"?#.*)?\n)*+(?=.)(?!"?#)', text)
    lines = opening[0].split("\n") if opening else []
    cut = lines[:-_COMMENTS_KEPT]
    return len(cut), text[sum(len(line) + 1 for line in cut) :]


def choose_separator(start: str, name: str, expected: Expected) -> str:
    """Choose the separator, from the first lines."""

    def merit(separator: str) -> tuple[int, ...]:
        try:
            sample = list(split_rows(start, name, separator, strict=False))
        except InputError:
            return ()
        if not sample:
            return (0,)
        if joined := dialects.geo_eas(sample):
            return (2, _rows_as_wide(joined))
        position, heading_merit = find_header(sample, expected)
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


def find_header(sample: list[Record], expected: Expected) -> tuple[int, tuple[int, ...]]:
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
