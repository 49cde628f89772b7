"""The RDB files of the USGS: comments, a header, a row of formats, and the rows.

A file of several sites has all of those again for each site. Its headings of measurements, such
as 43051_00060_00003, are the number of the site's own series, the parameter and any statistic.
"""

import re
from collections.abc import Collection, Sequence
from typing import Any

from nsgp_jax.errors import InputError
from nsgp_jax.io.dialects import Record, is_comment
from nsgp_jax.io.table import label

_FIELD_FORMAT = re.compile(r"\d*[sdn]", re.IGNORECASE)
_SERIES = re.compile(r"\d+_(?P<code>\d{5}(_\d{5})?(?P<remark>_cd)?)")


def is_format_row(cells: Sequence[Any]) -> bool:
    """Say whether a row gives each field's width and type."""
    if not _FIELD_FORMAT.fullmatch(label(cells[0])):
        return False
    texts = [text for text in map(label, cells) if text]
    return len(texts) > 1 and all(map(_FIELD_FORMAT.fullmatch, texts)) and max(map(len, texts)) > 1


def under_one_header(
    records: list[Record], name: str, asked: Collection[str]
) -> tuple[list[Record], list[str]]:
    """Join the blocks that follow a first header, matching their columns. Return notes too.

    Args:
        asked: The headings that the user names. A joined column takes the one asked for.
    """
    starts = [i - 1 for i, (_, cells) in enumerate(records) if i and is_format_row(cells)]
    if len(starts) == 1:
        return [records[0], *records[2:]], [
            f"row {records[1][0]} holds the fields' formats and is skipped"
        ]
    headers = [[label(cell) for cell in records[start][1]] for start in starts]
    meanings = [_without_series(header) for header in headers]
    spellings: dict[str, dict[str, None]] = {}
    for header, codes in zip(headers, meanings, strict=True):
        for heading, code in zip(header, codes, strict=True):
            spellings.setdefault(code, {})[heading] = None

    body = []
    for start, end, codes in zip(starts, [*starts[1:], len(records)], meanings, strict=True):
        for row, cells in records[start + 2 : end]:
            if is_comment(cells):
                continue
            if len(cells) != len(codes):
                raise InputError(
                    f"{name}, row {row}: the header in row {records[start][0]} has {len(codes)} "
                    f"fields but this row has {len(cells)}; correct it"
                )
            cell_of = dict(zip(codes, cells, strict=True))
            body.append((row, [cell_of.get(code, "") for code in spellings]))

    header = [next((h for h in same if h in asked), code) for code, same in spellings.items()]
    notes = [f"its {len(starts)} blocks, each under a header of its own, are read as one table"]
    for heading, same in zip(header, spellings.values(), strict=True):
        if list(same) != [heading] and not heading.endswith("_cd"):
            notes.append(f"column {heading!r} is made of {', '.join(map(repr, same))}")
    return [(records[0][0], header), *body], notes


def _without_series(header: list[str]) -> list[str]:
    """Return headings that all sites share. A site's second series of a parameter keeps its own."""
    codes: list[str] = []
    for heading in header:
        series = _SERIES.fullmatch(heading)
        codes.append(series["code"] if series and series["code"] not in codes else heading)
    return codes
