"""From a file's bytes to its text."""

import codecs
import logging
import re

from nsgp_jax.errors import InputError

log = logging.getLogger("nsgp_jax")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has few accents in a row, few symbols, and no stretch that is valid UTF-8.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]|[\x81-\x84\x86-\x89\x8b\x8d\x8f\x90\x98\x9b\x9d]"
    rb"|[\xa4-\xa8\xac\xaf\xb6\xb8\xb9\xbc-\xbe]"
)
_REMEDY = (
    "name its encoding with --encoding (such as cp1252, cp1250, cp1251, gbk or cp932), or save "
    "it as UTF-8"
)


def decode(raw: bytes, name: str, encoding: str | None) -> str:
    """Decode by the byte-order mark, the user's word, or what the bytes allow."""
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(raw[:2000])
    if codec is None and re.search(rb"[\x01-\x08\x0e-\x19]", raw[:2000]):
        raise InputError(
            f"{name} is not a table; give a CSV, TSV, xlsx, NetCDF, Parquet or GIS file"
        )
    try:
        return raw.decode(codec or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {codec!r} for {name}; {_REMEDY}") from None
    except UnicodeDecodeError as error:
        before = raw[: error.start].decode(codec or "utf-8", errors="replace")
        row = len(re.findall(r"\r\n?|\n", before)) + 1
        if codec is not None or _NOT_WESTERN.search(raw):
            raise InputError(
                f"{name}, row {row}: the text is not {(codec or 'utf-8').upper()}; {_REMEDY}"
            ) from None
        sample = raw[max(error.start - 20, 0) : error.start + 20].decode("cp1252")
    word = re.findall(r"\w*[^\x00-\x7f]\w*", sample)[0]
    log.warning(
        "%s is not UTF-8, so it is read as Windows-1252. If %r in row %d is misspelt, give "
        "--encoding",
        name,
        word,
        row,
    )
    return raw.decode("cp1252")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
